"""Find the valleys in a tally of residuals. The kernel documents the method and the constants."""

import math

import numpy as np

from rbl._base.arrays import Floats
from rbl._base.residuals import BINS, EDGES, Cuts

MAD_TO_SD, CORE_SHARE, MARGIN, GAP = 1 / 0.6745, 0.8, 3.0, 4
FALSE_ALARM, SMALL_ALARM, MOST_FALSE = 0.02, 1.5, 0.1
MOST_EVIDENCE, USUAL_EVIDENCE, USUAL_ROWS, CROWD, FEW_ROWS = 4.5, 2.0, 80, 2.0, 3
RATE_ROWS, RATE_BINS, PRIOR_RATE, DROP, HOPELESS = 10, 6, 3.0, 8.0, -3.0
PRIOR_ROWS, FEWEST_MIRRORED, MIRROR_Z, WIDEST = 6, 5, 3.3, 6.0
WIDTHS = np.log(EDGES[1:] / EDGES[:-1])


def find_cuts(tally: Floats, rank: int, floor: float, width: int, honest: float) -> Cuts:
    """Return where to cut each side of a tally, and the shape of the residuals kept."""
    counts, squares = tally[:, 0].copy(), tally[:, 1].copy()
    both = counts.sum(axis=0)
    inside, n = np.cumsum(both), both.sum()
    middle = inside.searchsorted((n + 1) // 2)
    scale = max(MAD_TO_SD * math.sqrt(squares[:, middle].sum() / both[middle]), floor)
    core = int(inside.searchsorted(min((n + rank + 1) // 2, n))) + 1
    shoulder = int(EDGES.searchsorted(scale / 2))
    cuts, before, capped = [BINS - 1, BINS - 1], None, False
    while cuts != before:
        before = cuts.copy()
        for side, cut in enumerate(cuts):
            counts[side, cut:] = squares[side, cut:] = 0
        reach = _gaussian_reach(counts, squares, core, rank, max(CORE_SHARE * scale, floor))
        count, skew, kurtosis = _shapes(counts, squares)
        usual = USUAL_EVIDENCE * min(n / USUAL_ROWS, 1)
        needed = np.minimum(usual + count * (skew**2 + kurtosis**2 / 4) / 12, MOST_EVIDENCE)
        for side in 0, 1:
            cuts[side] = min(
                cuts[side], _valley(counts[side], shoulder, core, reach, width, needed)
            )
        if cuts == before and _mirrored(tally, min(cuts)):
            cuts = [min(cuts)] * 2
        if cuts == before and not capped:
            cap = max(_variance_cap(counts, squares, honest, floor), core)
            capped = bool(counts[:, cap:].any())
            cuts = [min(cut, cap) if capped else cut for cut in cuts]
    for side, cut in enumerate(cuts):
        last = int(np.flatnonzero(counts[side]).max(initial=0))
        wanted = max(last + 1 + GAP, int(EDGES.searchsorted(MARGIN * scale)))
        following = cut + int(np.argmax(np.r_[tally[side, 0, cut:-1], 1] > 0))
        cuts[side] = min(wanted, max(cut, following - GAP // 2))
    spread = math.sqrt(squares.sum() / max(count[-1], 1))
    end = int(np.flatnonzero(counts.sum(axis=0)).max(initial=0)) + 1
    shape = float(skew[-1]), float(kurtosis[-1]), spread
    return Cuts(cuts[0], cuts[1], scale, int(count[-1]), *shape, end, capped)


def _mirrored(tally: Floats, cut: int) -> bool:
    beyond = np.cumsum(tally[:, 0, cut:-1][:, ::-1], axis=1)
    if cut == BINS - 1 or beyond[:, -1].min() < FEWEST_MIRRORED:
        return False
    return bool(np.abs(beyond[0] - beyond[1]).max() <= MIRROR_Z * math.sqrt(beyond[:, -1].sum()))


def _variance_cap(counts: Floats, squares: Floats, honest: float, floor: float) -> int:
    inside, total = np.cumsum(counts.sum(axis=0)), np.cumsum(squares.sum(axis=0))
    inner = min(int(inside.searchsorted(math.floor(honest * inside[-1]))), BINS - 1)
    variance = max(total[inner] / max(inside[inner], 1), floor * floor)
    return int(total.searchsorted(WIDEST**2 * variance * inside[-1], "right"))


def _gaussian_reach(counts: Floats, squares: Floats, core: int, rank: int, least: float) -> int:
    inside, total = np.cumsum(counts.sum(axis=0)), np.cumsum(squares.sum(axis=0))
    for edge in range(core, BINS):
        beyond, freedom = inside[-1] - inside[edge - 1], max(inside[edge - 1] - rank, 1)
        if beyond == 0:
            break
        variance = max(total[edge - 1] / inside[edge - 1], least**2, 1e-200)
        normal = (freedom - 0.5) * math.log1p(EDGES[edge] ** 2 / freedom / variance)
        expected = inside[-1] * math.erfc(math.sqrt(normal / 2))
        alarm = max(FALSE_ALARM * math.sqrt(beyond), SMALL_ALARM / inside[-1])
        if expected <= beyond * min(alarm, MOST_FALSE):
            return edge
    return BINS


def _shapes(counts: Floats, squares: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the count, skewness and excess kurtosis of the residuals up to each bin's end."""
    places = np.sqrt(squares / np.maximum(counts, 1)) * [[-1], [1]]
    count = np.cumsum(counts.sum(axis=0))
    m1, m2, m3, m4 = (
        np.cumsum((counts * places**k).sum(axis=0)) / np.maximum(count, 1) for k in (1, 2, 3, 4)
    )
    spread = m2 - m1**2 > np.maximum(1e-9 * m2, 1e-100)
    variance = np.where(spread, m2 - m1**2, 1)
    skew = (m3 - 3 * m1 * m2 + 2 * m1**3) / variance**1.5
    kurtosis = (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / variance**2 - 3
    return count, skew * spread, kurtosis * spread


def _valley(
    counts: Floats, shoulder: int, core: int, reach: int, width: int, needed: Floats
) -> int:
    if not counts[reach:].any():
        return BINS
    last = np.flatnonzero(counts)[-1]
    exposure = WIDTHS * (counts.sum() - np.cumsum(counts) + counts / 2)[:-1]
    for start in range(max(core, shoulder + 1), last - width + 1):
        back = max(start - RATE_BINS, shoulder)
        while back > shoulder and counts[back:start].sum() < RATE_ROWS:
            back -= 1
        rate = (counts[back:start].sum() + PRIOR_ROWS) / (
            exposure[back:start].sum() + PRIOR_ROWS / PRIOR_RATE
        )
        steps = (1 - 1 / DROP) * rate * exposure[start:last] - math.log(DROP) * counts[start:last]
        evidence, ends = np.cumsum(steps), np.arange(start, last) + 1
        nearest = max(start + width, reach)
        valid = (ends >= nearest) & (np.minimum.accumulate(evidence) >= HOPELESS)
        crowd = CROWD * math.log(max(counts[start:].sum() / FEW_ROWS, 1))
        if valid.any() and evidence[valid].max() > needed[nearest - 1] + crowd:
            end = ends[valid][np.argmax(evidence[valid])]
            windows = np.convolve(counts[start:end], np.ones(GAP), "valid")
            runs = np.flatnonzero(np.diff(np.r_[False, windows == windows.min(), False]))
            longest = runs[::2][np.argmax(runs[1::2] - runs[::2])]
            return max(int(start + longest + GAP // 2), reach)
    return BINS
