"""A summary of reports whose size does not grow with their number."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rbl._backend.arms import kernels
from rbl._base import resources
from rbl._base.archive import Archive, Members
from rbl._base.arrays import Floats, Integers
from rbl._base.cell_layout import CODE_BITS, CellArrays, Grid
from rbl._evidence.noise import LARGEST_REPORT, Noise

REJECTED = 1 << 62  # in a key: impossible reports are only counted, in groups after all the others
LOW, HIGH, WEIGHT, HEAD, TAIL = range(5)

_PULL_BITS = 5  # pulls are rounded down to this many, which overstates the noise by at most 3%
_LAST_CODE = 56 - _PULL_BITS << _PULL_BITS - 1  # of 2^54 pulls
_MOST_CELLS = 1024
_MOST_CELLS_OF_MEANS = 32  # an arm's means fall into many groups, by their pulls
_WINDOW_DEVIATIONS = 8
_WINDOW_STEPS = 128  # so cells near the median are at most an eighth of a deviation wide
_FLOPS_PER_REWARD = 100
_FORGOTTEN = 1e-6  # the weight below which a cell goes


def grid_for(noise: Noise, single_rewards: bool = True) -> Grid:
    """Return cells that are fine where honest reports lie, and that end where their role does."""
    quantum = 2.0 ** math.ceil(math.log2(_WINDOW_DEVIATIONS * noise.single_deviation))
    low, high = noise.tails[:2] if noise.tails else noise.possible(1)
    most = _MOST_CELLS if single_rewards else _MOST_CELLS_OF_MEANS
    return Grid(most, quantum, _WINDOW_STEPS, low, high)


def code_of(pulls: Integers) -> Integers:
    dropped = np.maximum(np.frexp(pulls)[1] - _PULL_BITS, 0).astype(np.int64)
    return np.add(dropped << _PULL_BITS - 1, pulls >> dropped, dtype=np.int64)


def pulls_of(codes: Integers) -> Integers:
    dropped = np.maximum((codes >> _PULL_BITS - 1) - 1, 0)
    return np.left_shift(codes - (dropped << _PULL_BITS - 1), dropped, dtype=np.int64)


@dataclass(frozen=True)
class Cells:
    """Group g, named `keys[g]`, has the rows `table[starts[g]:starts[g + 1]]`, ascending.

    `rbl._core.arms.cells` describes the rows and `shifts`.
    """

    keys: Integers
    starts: Integers
    shifts: Integers
    table: Floats

    @classmethod
    def empty(cls) -> Self:
        none = np.zeros(0, dtype=np.int64)
        return cls(none, np.zeros(1, dtype=np.int64), none, np.zeros((0, 5)))

    @classmethod
    def of(
        cls, keys: Integers, values: Floats, counts: Floats | None, grid: Grid, backend: str
    ) -> Self:
        """Summarise `counts[i]` reports of `values[i]` in group `keys[i]`."""
        order = np.lexsort((values, keys))
        keys, values = keys[order], values[order]
        opens = np.flatnonzero(np.diff(keys, prepend=-1))
        counts = None if counts is None else counts[order]
        starts = np.append(opens, len(keys))
        return cls(*kernels(backend).tally(keys[opens], starts, values, counts, grid))

    @classmethod
    def of_rewards(
        cls, arms: Integers, values: Floats, n_arms: int, grid: Grid, backend: str
    ) -> Self:
        """The same for single possible rewards, without a sort across arms."""
        threads = resources.threads_for(_FLOPS_PER_REWARD * len(arms))
        return cls(*kernels(backend).summarise(arms, values, n_arms, grid, threads))

    @cached_property
    def values(self) -> Floats:
        """Each cell's mean."""
        low, high, weight, head, tail = self.table.T
        return np.minimum(np.maximum((head + tail) / weight, low), high)

    @property
    def cell_keys(self) -> Integers:
        return np.repeat(self.keys, np.diff(self.starts))

    @property
    def cell_arms(self) -> Integers:
        return (self.cell_keys & REJECTED - 1) >> CODE_BITS

    def merged(self, other: Self, grid: Grid, backend: str) -> Self:
        if not (len(self.keys) and len(other.keys)):
            return self if len(self.keys) else other
        return type(self)(*kernels(backend).merge(self.arrays(), other.arrays(), grid))

    def scaled(self, factor: float | Floats) -> Self:
        """Return the cells with their weights multiplied, by one factor or by one per cell."""
        table = self.table.copy()
        table[:, WEIGHT:] *= np.reshape(factor, (-1, 1))
        left = table[:, WEIGHT] >= _FORGOTTEN
        if left.all():
            return type(self)(self.keys, self.starts, self.shifts, table)
        ends = np.append(0, np.cumsum(left))[self.starts]
        filled = np.diff(ends) > 0
        starts = np.append(0, ends[1:][filled])
        return type(self)(self.keys[filled], starts, self.shifts[filled], table[left])

    def lowered(self, amount: float, grid: Grid, backend: str) -> Self:
        """Return the cells of the same reports less `amount`."""
        keys = self.cell_keys
        values = np.clip(self.values - amount * (keys < REJECTED), -LARGEST_REPORT, LARGEST_REPORT)
        return self.of(keys, values, self.table[:, WEIGHT], grid, backend)

    def state(self, name: str) -> Members:
        groups = np.column_stack([self.keys, np.diff(self.starts), self.shifts])
        return {f"{name}_groups": groups, f"{name}_cells": self.table}

    @classmethod
    def restore(cls, saved: Archive, name: str, n_arms: int) -> Self:
        keys, sizes, shifts = saved.array(f"{name}_groups", np.int64, (None, 3), 0).T.copy()
        table = saved.array(f"{name}_cells", np.float64, (sum(sizes.tolist()), 5))
        cells = cls(keys, np.append(0, np.cumsum(sizes)), shifts, np.ascontiguousarray(table))
        codes = keys & (1 << CODE_BITS) - 1
        if not (
            np.all(np.diff(keys) > 0)
            and np.all((sizes > 0) & (shifts < 64) & (codes > 0) & (codes <= _LAST_CODE))
            and np.all(cells.cell_arms < n_arms)
            and np.all((table[:, LOW] <= table[:, HIGH]) & (table[:, WEIGHT] > 0))
            and np.all(np.abs(table[:, :WEIGHT]) <= LARGEST_REPORT)
            and np.all((np.diff(table[:, LOW]) >= 0) | (np.diff(cells.cell_keys) > 0))
        ):
            raise ValueError(f"{name}_cells contradict one another")
        return cells

    def arrays(self) -> CellArrays:
        return self.keys, self.starts, self.shifts, self.table
