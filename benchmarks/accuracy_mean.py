"""The error of robust_mean beside other estimates of a mean. Run it to print the table."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import markdown_table
import numpy as np

import rbl
from rbl._base.arrays import Floats

SEEDS = range(5)
SHARE = 0.1
TIGHT = 0.1  # the standard deviation of a tight cluster
PEER_ROWS = 1_000  # MinCovDet takes seconds even at this size


class Case(NamedTuple):
    """Clean rows of one law, of which a share is replaced by an attack."""

    inliers: str
    attack: str
    n: int
    d: int = 100


def clean_rows(law: str, n: int, d: int, rng: np.random.Generator) -> tuple[Floats, float]:
    """Return rows of mean 0, and their largest variance in any direction."""
    normal = rng.normal(size=(n, d))
    match law:
        case "normal":
            return normal, 1.0
        case "correlated":
            covariance = 0.9 ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
            return normal @ np.linalg.cholesky(covariance).T, np.linalg.eigvalsh(covariance)[-1]
        case "scales 0.1 to 10":
            return normal * np.geomspace(0.1, 10, d), 100.0
        case "t5":
            return normal / np.sqrt(rng.chisquare(5, size=(n, 1)) / 5), 5 / 3
        case "exponential":
            return rng.exponential(size=(n, d)) - 1, 1.0
        case "0/1, rates 0.5% to 40%":
            rates = np.geomspace(0.005, 0.4, d)
            return (rng.random((n, d)) < rates) - rates, 0.24
        case "0/1, rate 2%":
            return (rng.random((n, d)) < 0.02) - 0.02, 0.0196
    raise ValueError(law)


def false_rows(attack: str, m: int, d: int, rng: np.random.Generator) -> Floats:
    """Return m outliers. Their directions are random, not along the axes."""
    axes = np.linalg.qr(rng.normal(size=(d, 10)))[0].T
    noise, turn, angle = rng.normal(size=(m, d)), np.arange(m), np.radians(75)
    pair = np.array([axes[0], np.cos(angle) * axes[0] + np.sin(angle) * axes[1]])
    return {
        "cluster at sqrt(d)": d**0.5 * axes[0] + TIGHT * noise,
        "cluster at 20 sqrt(d)": 20 * d**0.5 * axes[0] + TIGHT * noise,
        "two clusters, 75 degrees": d**0.5 * pair[turn % 2] + TIGHT * noise,
        "ten orthogonal clusters": d**0.5 * axes[turn % 10] + TIGHT * noise,
        "uniform on [0, 2]^d": rng.uniform(0, 2, size=(m, d)),
        "cluster at 3": 3 * axes[0] + TIGHT * noise,
        "cluster at 2": 2 * axes[0] + TIGHT * noise,
        "clean rows shifted by 3": 3 * axes[0] + noise,
    }[attack]


STANDARD = (
    "cluster at sqrt(d)",
    "cluster at 20 sqrt(d)",
    "two clusters, 75 degrees",
    "ten orthogonal clusters",
    "uniform on [0, 2]^d",
)
OTHER_LAWS = ("correlated", "scales 0.1 to 10", "t5", "exponential", "0/1, rates 0.5% to 40%")
CASES = [
    *(Case("normal", attack, n) for n in (10_000, 1_000) for attack in STANDARD),
    Case("normal", "cluster at 3", 10_000),
    Case("normal", "clean rows shifted by 3", 10_000),
    Case("normal", "cluster at 2", 10_000),
    *(Case(law, "none", n) for n in (10_000, 1_000) for law in ("normal", *OTHER_LAWS[:3])),
    *(Case(law, "none", 10_000) for law in OTHER_LAWS[3:]),
    Case("0/1, rate 2%", "none", 10_000, d=1),
    *(Case(law, "cluster at sqrt(d)", 10_000) for law in OTHER_LAWS),
]


def geometric_median(X: Floats) -> Floats:
    """Run Weiszfeld's iteration."""
    point = X.mean(axis=0)
    for _ in range(50):
        gaps = X - point
        weights = 1 / np.maximum(np.sqrt(np.einsum("ij,ij->i", gaps, gaps)), 1e-12)
        step = weights @ gaps / weights.sum()
        point = point + step
        if np.linalg.norm(step) < 1e-4:
            break
    return point


def min_cov_det(X: Floats, seed: int) -> Floats:
    """Return scikit-learn's reweighted MCD location, told the share of outliers."""
    from sklearn.covariance import MinCovDet

    return MinCovDet(support_fraction=1 - SHARE, random_state=seed).fit(X).location_


def estimators(
    X: Floats, variance: float, seed: int, with_peer: bool
) -> dict[str, Callable[[], Floats]]:
    """Return the estimates to compare on one data set."""
    robust = partial(rbl.robust_mean, X, contamination=SHARE, rng=seed)
    methods = {
        "robust_mean": lambda: robust().mean,
        "robust_mean, given variance": lambda: robust(variance=variance).mean,
        "spectral_filter": lambda: rbl.spectral_filter(X, variance, rng=seed).mean,
        "mean": lambda: X.mean(axis=0),
        "median": lambda: np.median(X, axis=0),
        "geometric median": lambda: geometric_median(X),
    }
    if with_peer:
        methods["MinCovDet"] = lambda: min_cov_det(X, seed)
    return methods


def error_ratios(case: Case) -> dict[str, float]:
    """Return each estimate's median error, relative to the mean of the clean rows alone."""
    ratios: dict[str, list[float]] = {}
    for seed in SEEDS:
        rng = np.random.default_rng([seed, case.n])
        X, variance = clean_rows(case.inliers, case.n, case.d, rng)
        m = 0 if case.attack == "none" else int(SHARE * case.n)
        if m:
            X[:m] = false_rows(case.attack, m, case.d, rng)
        reference = np.linalg.norm(X[m:].mean(axis=0))
        with_peer = seed == 0 and m > 0 and case.n <= PEER_ROWS and bool(find_spec("sklearn"))
        for name, estimate in estimators(rng.permutation(X), variance, seed, with_peer).items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # an estimate that warns is scored all the same
                ratios.setdefault(name, []).append(float(np.linalg.norm(estimate()) / reference))
    return {name: float(np.median(values)) for name, values in ratios.items()}


def table() -> str:
    """Return the comparison as Markdown."""
    results = [error_ratios(case) for case in CASES]
    names = list(max(results, key=len))
    header, rows = ["clean rows", f"{SHARE:.0%} outliers", "n", "d", *names], []
    for case, ratios in zip(CASES, results, strict=True):
        cells = [f"{ratios[name]:.2f}" if name in ratios else "-" for name in names]
        rows.append([case.inliers, case.attack, f"{case.n:,}", str(case.d), *cells])
    peer = (
        f"scikit-learn's MinCovDet is slow: it runs one seed of the attacks at n = {PEER_ROWS:,}."
        if "MinCovDet" in names
        else "MinCovDet was skipped: scikit-learn is not installed."
    )
    note = (
        "Each cell is the L2 error over that of the mean of the clean rows alone, as a median of "
        f"{len(SEEDS)} seeds. A cluster has standard deviation {TIGHT}. {peer}"
    )
    return f"{markdown_table.table(header, rows, 2)}\n\n{note}"


if __name__ == "__main__":
    print(table())
