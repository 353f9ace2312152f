"""The twin of `rbl._core.arms.rewards`."""

import numpy as np

from rbl._base.arrays import Floats, Integers
from rbl._base.cell_layout import CODE_BITS, CellArrays, Grid
from rbl._fallback.arms.cells import tally


def summarise(arms: Integers, values: Floats, n_arms: int, grid: Grid, threads: int) -> CellArrays:
    present, sizes = np.unique(arms, return_counts=True)
    starts, ascending = np.append(0, np.cumsum(sizes)), values[np.lexsort((values, arms))]
    return tally(present << CODE_BITS | 1, starts, ascending, None, grid)


def count(arms: Integers, n_arms: int) -> Integers:
    return np.bincount(arms, minlength=n_arms).astype(np.int64)
