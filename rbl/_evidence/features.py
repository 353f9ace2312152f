"""What the arms' features say about one another's means."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rbl._base.arrays import Flags, Floats, Matrix
from rbl._evidence.span import orthonormal

_FULL_LEVERAGE = 1 - 1e-9


@dataclass(frozen=True)
class Features:
    """An arm is `alone` if the others say nothing of its mean, as with one-hot features.

    The rest have their rows in `shared`, whose columns are orthonormal. Its other rows are zero.
    """

    shared: Floats
    alone: Flags

    @classmethod
    def of(cls, arms: Matrix, linear: bool, backend: str) -> Self:
        """Unless the means must be `linear`, a row of zeros has a mean of its own too."""
        filled = arms != 0
        alone = np.zeros(len(arms), dtype=bool) if linear else ~filled.any(axis=1)
        # A column with one entry is found without algebra, which is all that one-hot arms need.
        alone[filled[:, filled.sum(axis=0) == 1].any(axis=1)] = True
        white = orthonormal(arms[~alone][:, filled[~alone].any(axis=0)], backend)
        free = np.sum(white**2, axis=1) > _FULL_LEVERAGE
        if free.any():
            alone[np.flatnonzero(~alone)[free]] = True
            # What is left has singular values of 1, and of rounding error.
            directions, sizes, _ = np.linalg.svd(white[~free], full_matrices=False)
            white = orthonormal(directions[:, sizes > 0.5], backend)
        shared = np.zeros((len(arms), white.shape[1]))
        shared[~alone] = white
        return cls(shared, alone)

    @cached_property
    def rank(self) -> int:
        return self.shared.shape[1] + int(self.alone.sum())

    @cached_property
    def joined(self) -> Flags:
        return ~self.alone

    @cached_property
    def with_level(self) -> Floats:
        """`shared`, and a column of ones for a level that the features may lack."""
        return np.ascontiguousarray(np.column_stack([self.shared, self.joined]))
