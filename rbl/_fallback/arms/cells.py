"""The twin of `rbl._core.arms.cells`."""

from itertools import pairwise

import numpy as np

from rbl._base.arrays import Floats, Integers
from rbl._base.cell_layout import CODE_BITS, CellArrays, Grid

_TAIL_BITS = 26


def tally(
    keys: Integers, starts: Integers, values: Floats, counts: Floats | None, grid: Grid
) -> CellArrays:
    values = values + 0.0
    weights = np.ones(len(values)) if counts is None else counts
    heads = (values.view(np.int64) >> _TAIL_BITS << _TAIL_BITS).view(np.float64)
    table = np.column_stack([values, values, weights, weights * heads, weights * (values - heads)])
    return _stack(keys, [_join(table[start:end], 0, grid) for start, end in pairwise(starts)])


def merge(first: CellArrays, second: CellArrays, grid: Grid) -> CellArrays:
    groups: dict[int, tuple[int, Floats]] = {}
    for keys, starts, shifts, table in first, second:
        for key, shift, (start, end) in zip(keys, shifts, pairwise(starts), strict=True):
            earlier, cells = groups.get(key, (0, table[:0]))
            both = np.concatenate([cells, table[start:end]])
            groups[key] = max(shift, earlier), both
            if len(cells) and start < end:
                ascending = both[np.argsort(both[:, 0], kind="stable")]
                groups[key] = _join(ascending, max(shift, earlier), grid)
    keys = np.array(sorted(groups), dtype=np.int64)
    return _stack(keys, [groups[key] for key in keys])


def unpack(cells: CellArrays, n_arms: int) -> tuple[Integers, Floats, Floats, Floats]:
    keys, ends, _, table = cells
    starts = ends[keys.searchsorted(np.arange(n_arms + 1) << CODE_BITS)]
    low, high, weights, head, tail = table[: starts[-1]].T.copy()
    totals = np.bincount(np.arange(n_arms).repeat(np.diff(starts)), weights, n_arms)
    return starts, np.clip((head + tail) / weights, low, high), weights, totals.astype(float)


def _join(cells: Floats, shift: int, grid: Grid) -> tuple[int, Floats]:
    if len(cells) == 0:
        return shift, cells
    lows = cells[:, 0].copy()
    bits = lows.view(np.int64)
    differing = np.sort((bits[1:] ^ bits[:-1]).view(np.uint64))
    if len(differing) >= grid.most:
        shift = max(shift, int(differing[-grid.most]).bit_length())
    labels = [bits >> shift, lows < grid.low_wall, lows > grid.high_wall]
    if shift:
        seen = np.cumsum(cells[:, 2])
        centre = np.rint(lows[np.searchsorted(seen, seen[-1] / 2)] / grid.quantum) * grid.quantum
        slots = np.floor((lows - centre) * (grid.steps / grid.quantum))
        labels.append(slots.clip(-2 * grid.steps - 1, 2 * grid.steps))
    opens = np.flatnonzero(np.r_[True, np.any([each[1:] != each[:-1] for each in labels], axis=0)])
    highs = np.maximum.reduceat(cells[:, 1], opens)
    return shift, np.column_stack([lows[opens], highs, np.add.reduceat(cells[:, 2:], opens)])


def _stack(keys: Integers, groups: list[tuple[int, Floats]]) -> CellArrays:
    starts = np.cumsum([0, *(len(cells) for _, cells in groups)], dtype=np.int64)
    shifts = np.array([shift for shift, _ in groups], dtype=np.int64)
    return keys, starts, shifts, np.concatenate([np.zeros((0, 5)), *(cells for _, cells in groups)])
