"""The stored reports, arm by arm, and what is read from them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rbl._backend.arms import kernels
from rbl._base.arrays import Floats, Integers
from rbl._base.cell_layout import CODE_BITS
from rbl._evidence.cells import WEIGHT, Cells, pulls_of


@dataclass(frozen=True)
class Sample:
    """Arm a's possible reports are the cells from `starts[a]` to `starts[a + 1]`."""

    cells: Cells
    starts: Integers
    values: Floats
    weights: Floats
    totals: Floats  # each arm's weight

    @classmethod
    def of(cls, cells: Cells, n_arms: int, backend: str) -> Self:
        return cls(cells, *kernels(backend).unpack(cells.arrays(), n_arms))

    @property
    def n_arms(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def arms(self) -> Integers:
        """Each cell's arm."""
        return np.arange(self.n_arms).repeat(self.starts[1:] - self.starts[:-1])

    @cached_property
    def pulls(self) -> Integers:
        """The rewards behind each of a cell's reports."""
        return pulls_of(self.cells.cell_keys[: len(self.values)] & (1 << CODE_BITS) - 1)

    @cached_property
    def rejected(self) -> Floats:
        """Each arm's impossible reports."""
        return self._rejected_sums(self.cells.table[len(self.values) :, WEIGHT])

    @property
    def overflowed(self) -> tuple[Floats, Floats]:
        """Each arm's reports that lay a little above `bounds`, and the sum of their `heights`."""
        rest = slice(len(self.values), None)
        weights, heights = self.cells.table[rest, WEIGHT], self.cells.values[rest]
        return self._rejected_sums(weights * (heights > 0)), self._rejected_sums(weights * heights)

    def sums(self, per_cell: Floats) -> Floats:
        return np.bincount(self.arms, per_cell, self.n_arms).astype(float, copy=False)

    def _rejected_sums(self, per_cell: Floats) -> Floats:
        if len(per_cell) == 0:
            return np.zeros(self.n_arms)
        arms = self.cells.cell_arms[len(self.values) :]
        return np.bincount(arms, per_cell, self.n_arms).astype(float, copy=False)


@dataclass(frozen=True)
class Readings:
    """What each arm's own kept reports say. With none, its mean is 0 and its error infinite."""

    kept: Floats
    means: Floats
    errors: Floats  # the means' standard errors
    spread: float  # the standard deviation of a reward, over all arms
