"""Decide which values of a one-dimensional projection are outliers. docs/mean.md has the rules."""

import itertools

import numpy as np
from scipy.special import ndtr, xlogy

from rbl._base.arrays import Flags, Floats

# Distances from the median in robust standard deviations: 16 steps an octave, from 1/4 to 4096.
EDGES = np.append(np.outer(2.0 ** np.arange(-2, 12), 1 + np.arange(16) / 16), 4096.0)
WINDOWS = (1, 2, 4, 8, 16, 32)
MAD_TO_SD, GAP_EDGES, HEAVY, DENSER, PULL = 1.4826, 20, 2, 1.5, 0.25
NEAR_DEVIANCE, FAR_DEVIANCE, FAR, PER_ROW = 16, 10, 5, 0.1
STRIDE, STRAYS = 2, 0.01


def median(values: Floats) -> float:
    """Return the lower median, which is always one of the values."""
    return float(np.sort(values)[(len(values) - 1) // 2])


def centred(values: Floats) -> Floats:
    """Return the deviations from the median."""
    return values - median(values)


def robust_scale(deviations: Floats) -> float:
    """Return the normal-consistent median absolute deviation, widened for small samples."""
    n = len(deviations)
    return MAD_TO_SD * (1 + (4 + 30 / n) / n) * median(np.abs(deviations))


def misfits(deviations: Floats, scale: float, step: float, isolated: float) -> list[Flags]:
    """Flag deviations that no single-peaked law of moderate tails explains, above and below.

    `step` is the spacing of discrete data. Isolation alone flags values only if there are at
    least `isolated` of them.
    """
    n, scale, sides = len(deviations), max(scale, step, 1e-290), []
    for z in (deviations / scale, -deviations / scale):
        beyond = (n - np.searchsorted(np.sort(z), EDGES)).astype(np.float64)
        cut = min(_far(beyond, n, isolated), _bump(beyond, n, step / scale))
        if cut < len(EDGES):
            cut = _mid_gap(beyond, _descend(beyond, cut, step / scale))
        sides.append(z >= np.append(EDGES, np.inf)[cut])
    return sides


def too_long(lengths: Floats, d: int, step: float) -> Flags:
    """Flag the long misfits among distances from a centre in d dimensions."""
    return misfits(centred(lengths), length_scale(lengths, d, step), step, 1)[0]


def length_scale(lengths: Floats, d: int, step: float) -> float:
    """Return the robust standard deviation of distances in d dimensions."""
    # Folding hides spread. For d = 1 this floor is the scale of the unfolded values.
    floor = MAD_TO_SD * median(lengths) / (2 * d - 1) ** 0.5
    return max(robust_scale(centred(lengths)), floor, step)


def trim(deviations: Floats, scale: float, target: float) -> Flags:
    """Flag the largest deviations, as few as bring the variance of the rest down to `target`."""
    # Outliers pull the median their way, if less than the mean: step back by the difference.
    deviations = deviations + np.clip(deviations.mean(), -PULL * scale, PULL * scale)
    order = np.lexsort((-np.arange(len(deviations)), np.abs(deviations)))  # early ties go first
    kept, too_many = 1, len(order)
    while too_many - kept > 1:
        middle = (kept + too_many) // 2
        if deviations[order[:middle]].var() <= target:
            kept = middle
        else:
            too_many = middle
    flags = np.ones(len(order), dtype=bool)
    flags[order[:kept]] = False
    return flags


def _far(beyond: Floats, n: int, fewest: float) -> int:
    """Return the edge where a tail outweighs Chebyshev's bound, or is cut off by a wide gap."""
    cut = len(EDGES)
    outside = np.flatnonzero((EDGES >= 4) & (beyond > 0))
    excess = beyond[outside] - HEAVY * n / EDGES[outside] ** 2
    if len(outside) and excess.max() > 0:
        best = excess.argmax()
        if excess[best] ** 2 > 4 * (beyond[outside[best]] - excess[best]):
            cut = outside[best]
    isolated = outside[beyond[outside] == beyond[outside - GAP_EDGES]]
    return int(min([cut, *isolated[beyond[isolated] >= fewest]]))


def _bump(beyond: Floats, n: int, step: float) -> int:
    """Return the edge before a stretch that is denser than the stretch just inside it."""
    best, cut = 0.0, len(EDGES)
    heavy = np.flatnonzero((EDGES >= 1) & (beyond > 2 * n * ndtr(-EDGES))).tolist()
    for edge, back, ahead in itertools.product(heavy, WINDOWS, WINDOWS):
        start, stop = edge - back, min(edge + ahead, len(EDGES) - 1)
        inner, outer = beyond[start] - beyond[edge], beyond[edge] - beyond[stop]
        # A lattice can put one point fewer in the inner window and one more in the outer.
        inner_width = EDGES[edge] - EDGES[start] - step
        outer_width = EDGES[stop] - EDGES[edge] + step
        if inner_width <= 0 or outer * inner_width <= DENSER * inner * outer_width:
            continue
        density = (inner + outer) / (inner_width + outer_width)
        deviance = 2 * (
            xlogy(inner, inner / (density * inner_width))
            + xlogy(outer, outer / (density * outer_width))
        )
        needed = (FAR_DEVIANCE if EDGES[edge] >= FAR else NEAR_DEVIANCE) + PER_ROW * beyond[edge]
        if deviance > max(best, needed):
            inward = np.arange(edge, start, -1)
            valley = beyond[inward] + inner / inner_width * EDGES[inward]
            best, cut = deviance, inward[valley.argmax()]
    return int(cut)


def _descend(beyond: Floats, edge: int, step: float) -> int:
    """Move a cut inward for as long as the density clearly falls: down a group's near flank."""
    while EDGES[edge - 2 * STRIDE] >= 1:
        marks = [edge - 2 * STRIDE, edge - STRIDE, edge]
        widths, (inner, outer) = np.diff(EDGES[marks]), -np.diff(beyond[marks])
        inner = inner / widths[0] * widths[1]
        if widths[0] <= 2 * step or outer - inner <= (outer + inner) ** 0.5:
            break
        edge -= STRIDE
    return edge


def _mid_gap(beyond: Floats, edge: int) -> int:
    """Move a cut to the middle of the widest empty stretch just inside it, if there is one."""
    near = np.flatnonzero((EDGES >= 1) & (beyond <= (1 + STRAYS) * beyond[edge]))
    near = near[near <= edge]
    counts, firsts, lengths = np.unique(beyond[near], return_index=True, return_counts=True)
    if not len(counts) or lengths.max() == 1:
        return edge
    widest = lengths.argmax()
    return int(near[firsts[widest]] + (lengths[widest] - 1) // 2)
