"""What a random sample of the rows says about each column. Lengths are in halves of its unit."""

from typing import NamedTuple

import numpy as np

from rbl._base.arrays import Flags, Floats
from rbl._fallback.mean.fences import BEYOND, ODDS, ROUNDING, before_code, walk
from rbl._fallback.mean.tail_tests import median

SPARSE, GROSS = 16, 1e3
LEAST_UNIT, MOST_UNIT, NO_FENCE = 1e-308, 1e300, 1e60


class Scales(NamedTuple):
    """One entry per column. The kernel's column_scales.pxd says what each is."""

    centres: Floats
    units: Floats
    fences: Floats
    spreads: Floats
    steps: Floats
    ties: Floats


def draw_sample(n: int, count: int, rng: np.random.Generator) -> Flags:
    """Flag one random row from each of `count` equal stretches, or all `n` rows."""
    if count >= n:
        return np.ones(n, dtype=bool)
    starts = np.arange(count + 1) * n // count
    chosen = starts[:-1] + (rng.random(count) * np.diff(starts)).astype(np.intp)
    return np.isin(np.arange(n), chosen)


def measure(halves: Floats, sampled: Flags, share: float) -> Scales:
    """Measure each column, of whose values a `share` may lie beyond its fence."""
    n, d = halves.shape
    with np.errstate(over="ignore"):
        columns = [_measure(column, sampled, share, d, d > n) for column in halves.T]
    return Scales(*np.array(columns).T)


def fit_fences(halves: Floats, scales: Scales, budget: int) -> tuple[Flags, int]:
    """Flag the rows inside the fences, opening the worst columns' until the rest fit the budget.

    Also return the count of rows that opening let in.
    """
    sizes = np.abs(halves - scales.centres)
    with np.errstate(over="ignore"):
        beyond = sizes / scales.units > scales.fences
    at_first, opened = int(beyond.any(axis=1).sum()), []
    while beyond.any(axis=1).sum() > budget:
        opened.append(int(beyond.sum(axis=0).argmax()))
        beyond[:, opened[-1]] = False
    inside = np.asarray(~beyond.any(axis=1))
    for j in opened:  # an open column is measured by the largest value that stays
        scales.units[j] = min(max(scales.units[j], sizes[inside, j].max()), MOST_UNIT)
        scales.fences[j] = NO_FENCE
    return inside, at_first - int((~inside).sum())


def _measure(column: Floats, sampled: Flags, share: float, d: int, wide: bool) -> list[float]:
    centre, m = median(column[sampled]), int(sampled.sum())
    everything = np.abs(column - centre)
    everything[everything <= ROUNDING * abs(centre)] = 0
    spread, sizes, seen = median(everything[sampled]), everything[sampled], float(m)
    ties = (m - np.count_nonzero(sizes) - 1) / m
    if np.count_nonzero(sizes) < max(SPARSE, share * m) and m < len(column):
        sizes = everything[everything > 0]
        stride = max(1, -(-len(sizes) // m))
        sizes, seen = sizes[::stride], len(column) / stride
    sizes = np.sort(sizes[sizes > 0])
    if len(sizes) == 0:
        return [centre, np.clip(abs(centre), 1, MOST_UNIT), NO_FENCE, 0, 0, ties]
    sure = max(1, len(sizes) - int(share * seen + 0.5))
    count, fence = walk(sizes, sure, d)
    if not wide:
        count, fence = before_code(sizes[:count], sure, seen, d) or (count, fence)
    lower = sizes[: (len(sizes) + 1) // 2]
    tied = len(sizes) + 1 < seen or (lower[1:] == lower[:-1]).any()
    while wide and tied and count < len(sizes) and sizes[count] < BEYOND * sizes[count - 1]:
        count, fence = walk(sizes, count + 1, d)
    inside = sizes[:count]
    step = inside[0] if spread else median(inside) * (len(sizes) > 1 or seen < 3)
    # Wide data has no test of single columns, so a group must not inflate its column's unit.
    if wide and not spread:
        seen = count
    if wide and not tied:
        jumps = np.log(inside[sure:] / inside[sure - 1 : -1]) * np.arange(count - sure, 0, -1)
        detached = np.flatnonzero(jumps > np.log(ODDS * d))
        inside = np.minimum(inside, inside[sure - 1 + detached[0] if len(detached) else -1])
    unit = inside[-1] * np.sqrt(((inside / inside[-1]) ** 2).sum() / seen)
    unit = np.clip(max(unit, step), LEAST_UNIT, MOST_UNIT)
    return [
        centre,
        unit,
        np.clip(fence / unit, wide * GROSS * d**0.5, NO_FENCE),
        spread,
        step,
        ties,
    ]
