"""log det M of weights and of exact designs, where the optimum is known. Run it for the tables."""

import itertools
import time
from collections.abc import Iterator
from importlib.util import find_spec

import markdown_table
import numpy as np

import rbl
from rbl._base.arrays import Floats, Integers
from rbl._estimators.design import round_quickly

TOL = 1e-9
PEER_STEPS = 10_000


def polynomial(degree: int, points: int) -> Floats:
    """Powers of x on a grid of [-1, 1] that also holds the roots of (1 - x^2) P'(x)."""
    roots = np.polynomial.Legendre.basis(degree).deriv().roots().real
    return np.vander(np.r_[np.linspace(-1, 1, points), roots], degree + 1)


def problems() -> dict[str, tuple[Floats, float]]:
    """Return each problem's arms and its largest log det M."""
    x, y = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=2))).T
    quadratic = np.column_stack([np.ones(9), x, y, x * x, x * y, y * y])
    weighings = np.array(list(itertools.product([0.0, 1.0], repeat=5)))
    return {
        "cubic on [-1, 1]": (polynomial(3, 21), -5.274600840),
        "cubic, fine grid": (polynomial(3, 2001), -5.274600840),
        "quintic on [-1, 1]": (polynomial(5, 21), -16.237611762),
        "quintic, fine grid": (polynomial(5, 2001), -16.237611762),
        "full quadratic on the 3x3 grid": (quadratic, -4.471776419),
        "spring balance, 5 objects": (weighings, float(np.log(0.01458))),
    }


def peer_weights(arms: Floats) -> Floats:
    """Run accbpg's Frank-Wolfe with away steps from its Kumar-Yildirim start."""
    import accbpg

    columns = np.ascontiguousarray(arms.T)
    np.random.seed(0)  # noqa: NPY002 (its start draws from the global generator)
    start = accbpg.D_opt_KYinit(columns)
    with np.errstate(all="ignore"):  # cells() reports a breakdown
        return accbpg.D_opt_FW_away(columns, start, TOL, PEER_STEPS, verbose=False)[0]


def cells(arms: Floats, weights: Floats) -> list[str]:
    """Return log det M and the tolerance reached, both computed from the weights alone."""
    if not np.isfinite(weights).all():
        return ["NaN weights", "-"]
    moments = (arms.T * weights) @ arms
    variances = np.sum(arms.T * np.linalg.solve(moments, arms.T), axis=0)
    excess = max(variances.max() / arms.shape[1] - 1, 0)
    return [f"{np.linalg.slogdet(moments)[1]:.9f}", f"{excess:.1e}"]


def weights_table() -> str:
    with_peer = find_spec("accbpg") is not None
    header = ["problem", "arms", "known log det M", "rbl", "rbl's excess"]
    header += ["accbpg", "accbpg's excess"] if with_peer else []
    rows = []
    for name, (arms, known) in problems().items():
        row = [name, f"{len(arms):,}", f"{known:.9f}"]
        row += cells(arms, rbl.optimal_design(arms, tol=TOL).weights)
        rows.append(row + (cells(arms, peer_weights(arms)) if with_peer else []))
    note = f"The excess is the largest variance over the rank, less 1; `tol` is {TOL:g}. "
    if with_peer:
        note += f"accbpg's `D_opt_FW_away` had one seeded start and at most {PEER_STEPS:,} steps."
    else:
        note += "accbpg is not installed, and was skipped."
    return f"{markdown_table.table(header, rows)}\n\n{note}"


def exact_problems() -> Iterator[tuple[int, int, str, float]]:
    """Yield two-level factors, runs, and a bound on log det M that some design attains."""
    for factors, n in [(7, 8), (7, 12), (11, 12), (12, 16), (15, 16), (10, 20), (13, 24)]:
        yield factors, n, "orthogonal", (factors + 1) * np.log(n)
    yield 12, 13, "Barba's bound", np.log(2 * 13 - 1) + 12 * np.log(12)
    for n in (10, 14):
        yield n - 1, n, "Ehlich and Wojtas's bound", 2 * np.log(2 * n - 2) + (n - 2) * np.log(n - 2)


def efficiency(arms: Floats, counts: Integers, best: float) -> str:
    log_det = np.linalg.slogdet((arms.T * counts) @ arms)[1]
    return f"{np.exp((log_det - best) / arms.shape[1]):.3f}"


def exact_table() -> str:
    header = ["two-level factors", "runs", "best design", "`round`", "within the support"]
    rows = []
    for factors, n, kind, best in exact_problems():
        arms = np.array([(1, *row) for row in itertools.product([-1.0, 1.0], repeat=factors)])
        design, start = rbl.optimal_design(arms), time.perf_counter()
        counts = design.round(n)
        milliseconds = markdown_table.figure(1e3 * (time.perf_counter() - start), 2)
        found = [efficiency(arms, each, best) for each in (counts, round_quickly(design, n))]
        rows.append([str(factors), str(n), kind, *found, milliseconds])
    note = (
        "Exact designs for an intercept and main effects. Each cell is the D-efficiency beside the "
        "best design. The policies use the quicker rounding within the support."
    )
    return f"{markdown_table.table([*header, '`round`, ms'], rows, 3)}\n\n{note}"


def table() -> str:
    """Return the comparisons as Markdown."""
    return f"{weights_table()}\n\n{exact_table()}"


if __name__ == "__main__":
    print(table())
