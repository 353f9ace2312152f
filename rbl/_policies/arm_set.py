"""The arms: their features, their names, and which are retired."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rbl._base import arrays, resources
from rbl._base.archive import Archive, Members
from rbl._base.arrays import Flags, Floats, Integers
from rbl._evidence.features import features_of


@dataclass
class ArmSet:
    matrix: Floats  # as given
    features: Floats  # whitened
    names: tuple[Hashable, ...]
    retired: Flags

    @classmethod
    def of(cls, arms: Any, backend: str) -> Self:
        matrix = arrays.matrix("arms", arms)
        n, d = matrix.shape
        resources.require_memory(f"arms of shape {matrix.shape}", 64 * (n + min(n, d)) * d)
        arrays.require_finite("arms", matrix)
        names = tuple(map(_plain, arms.index) if hasattr(arms, "iloc") else range(n))
        own = np.array(matrix, dtype=np.float64, order="C")
        return cls(own, features_of(matrix, backend), names, np.zeros(n, dtype=bool))

    def __len__(self) -> int:
        return len(self.matrix)

    def rows(self, value: Any) -> Integers:
        """Return the argument `arms` as a vector of row numbers."""
        if isinstance(value, set | frozenset):
            value = list(value)
        if np.ma.is_masked(value):
            raise ValueError("arms has masked entries, but every entry must be a row number")
        whole = isinstance(value, np.ndarray) and value.dtype.kind in "iu"
        arms = np.atleast_1d(np.asarray(value) if whole else arrays.real("arms", value))
        if not whole and _holds_booleans(value):
            raise TypeError(
                "arms must be row numbers, not booleans; use numpy.flatnonzero on a mask"
            )
        if arms.ndim != 1:
            raise ValueError(f"arms must be 1-dimensional, got shape {arms.shape}")
        if arms.size and not (whole and arms.min() >= 0 and arms.max() < len(self)):
            unknown = ~((arms >= 0) & (arms < len(self)) & (arms == np.floor(arms)))
            if unknown.any():
                raise ValueError(
                    f"arms holds the unknown arm {arms[unknown][0]:g}: "
                    f"arms are row numbers from 0 to {len(self) - 1}"
                )
        return arms.astype(np.int64, copy=False)

    def retire(self, arms: Any) -> None:
        retired = self.retired.copy()
        retired[self.rows(arms)] = True
        if retired.all():
            raise ValueError("arms would retire every arm; at least one must stay on offer")
        self.retired = retired

    def state(self) -> Members:
        return {"arms": self.matrix, "features": self.features, "retired": self.retired}

    @classmethod
    def restore(cls, saved: Archive) -> Self:
        # Features are read, not derived: the saved arms have lost the precision that they came in.
        names = tuple(map(_plain, saved.header["names"]))
        matrix = saved.array("arms", np.float64, (len(names), None))
        features = saved.array("features", np.float64, (len(names), None), -2, 2)
        return cls(matrix, features, names, saved.array("retired", np.bool_, (len(names),)))


def _holds_booleans(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        value = np.asarray(value).ravel()
        if value.dtype != object:
            return bool(value.dtype == bool)
    return not {bool, np.bool_}.isdisjoint(map(type, value))


def _plain(label: Any) -> Hashable:
    """Return a label of a DataFrame's index as a value that can be saved."""
    if isinstance(label, tuple | list):
        return tuple(map(_plain, label))
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    return label if isinstance(label, str | int | float | None) else str(label)
