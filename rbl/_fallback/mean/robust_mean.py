"""The block filter: remove miscoded values, then groups that misfit, then excess variance."""

import numpy as np

from rbl._base.arrays import Floats, Matrix
from rbl._fallback.mean.collusion import colluding
from rbl._fallback.mean.column_scales import Scales, draw_sample, fit_fences, measure
from rbl._fallback.mean.inlier_moments import Report, finite_rows, narrowed, report, spectrum
from rbl._fallback.mean.shape_filter import ShapeFilter
from rbl._fallback.mean.tail_removal import Remover, edge, trim_top
from rbl._fallback.mean.tail_tests import centred, misfits, robust_scale

MEASURED, FEWEST, MOST, OVERCUT, TIGHT = 1024, 4096, 16384, 1.5, 0.7
SAMPLED = 2**18


def filter_blocks(
    X: Matrix,
    contamination: float,
    variance: float,
    rng: np.random.Generator,
    threads: int,
    record: bool = False,
) -> Report:
    """Filter the finite rows of `X`. A `variance` of 0 stands for an unknown one."""
    finite = finite_rows(X)
    n, d = int(finite.sum()), X.shape[1]
    if n == 0:
        return report(X, finite, budget=0, refused=0)
    halves, expected = X[finite].astype(np.float64) / 2, contamination * n
    budget = min((n - 1) // 2, int(OVERCUT * expected + 2 * expected**0.5))
    enough = int(min(n, 4 / (0.5 - contamination) ** 2))
    measured = draw_sample(n, n if d > n else max(MEASURED, enough), rng)
    sampled = draw_sample(n, max(FEWEST, 4 * d, min(MOST, SAMPLED // d)), rng)

    scales = measure(halves, measured, budget / n)
    inside, fenced = fit_fences(halves, scales, budget)
    remover = Remover(inside, budget)
    plausible = int(expected + 3 * expected**0.5)
    if d > n:
        scales = _screen_wide(halves, scales, remover, expected, plausible)
    ShapeFilter(halves, scales, remover, contamination, plausible).run(measured, sampled)
    # A stated variance that the rows meet vouches for whatever could not be removed.
    refused = max(remover.refused, fenced)
    if variance:
        refused = _bound_variance(halves, scales.centres, scales.units, remover, variance)

    inliers = finite.copy()
    inliers[finite] = remover.kept
    result = report(X, inliers, budget, refused)
    if not remover.kept.all() and result[2]["top_eigenvalue"] < TIGHT * variance:
        whole = report(X, finite, budget, refused)
        if TIGHT <= whole[2]["top_eigenvalue"] / variance <= edge(n, d):
            result = whole  # the variance is that of all rows, and not that of the rest
    if record:
        cuts = np.reshape(remover.directions, (-1, d)), np.reshape(remover.bounds, (-1, 2))
        result[2]["rules"] = (scales.centres, scales.units, scales.fences, remover.limit, *cuts)
    return result


def _screen_wide(
    halves: Floats, scales: Scales, remover: Remover, expected: float, plausible: int
) -> Scales:
    """Remove colluding rows, and return plain units if the present ones blame too many others."""
    kept = remover.kept
    standard = (halves[kept] - scales.centres) / scales.units
    kept[kept] = ~colluding(narrowed(standard), min(remover.room, plausible))
    with np.errstate(over="ignore"):
        beyond = np.abs(halves - scales.centres) / scales.units > kept.sum() ** 0.5
    blamed = (beyond.any(axis=1) | ~kept).sum()
    if beyond[:, scales.ties > 0].any() and blamed > expected + expected**0.5:
        return measure(halves[kept], kept[kept], 0)
    return scales


def _bound_variance(
    halves: Floats, centres: Floats, units: Floats, remover: Remover, variance: float
) -> int:
    """Bring the top eigenvalue within `variance`, and return the count of rows that did not fit."""
    d = halves.shape[1]
    while True:
        _, _, deviation, values = spectrum(halves[remover.kept])
        if deviation <= (variance * edge(len(values), d)) ** 0.5 / 2:
            return 0
        values = values / values.std()
        bound, deviations = (variance**0.5 / 2 / deviation) ** 2, centred(values)
        scale = robust_scale(deviations)
        flags = np.logical_or(*misfits(deviations, scale, 0, 1))
        # Misfits go as a whole only if at least half of the variance that they add is in excess.
        added = (deviations[flags] ** 2).sum() / len(values)
        if not (0 < flags.sum() <= remover.room and added <= 2 * (1 - bound)):
            flags = trim_top(values, d, scale, 1, bound)
        if flags.sum() > remover.room:
            return int(flags.sum())
        Z = (halves[remover.kept] - centres) / units
        direction = values @ Z * (units / units.max()) ** 2
        remover.remove(np.flatnonzero(remover.kept), flags, Z @ direction, direction)
