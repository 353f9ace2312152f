"""The arms: their features, their names, and which are retired."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rbl._base import arrays, checks, resources
from rbl._base.archive import Archive, Members
from rbl._base.arrays import Flags, Floats, Matrix
from rbl._base.printable import quoted
from rbl._base.table import column_names
from rbl._evidence.features import Features
from rbl._policies.names import Names, plain

Columns = tuple[Hashable, ...]


@dataclass(frozen=True)
class ArmSet:
    matrix: Floats  # as given
    single: bool  # whether they came as float32, whose rounding error is no dimension
    features: Features
    names: Names
    columns: Columns | None
    retired: Flags
    original: int  # how many there were at the start

    @classmethod
    def of(cls, arms: Any, linear: bool, backend: str) -> Self:
        matrix = _checked(arms)
        n = len(matrix)
        names = Names(tuple(map(plain, arms.index) if hasattr(arms, "iloc") else range(n)))
        own, features = (
            np.array(matrix, np.float64, order="C"),
            Features.of(matrix, linear, backend),
        )
        single = matrix.dtype == np.float32
        return cls(own, single, features, names, _columns(arms), np.zeros(n, dtype=bool), n)

    def __len__(self) -> int:
        return len(self.matrix)

    def retiring(self, arms: Any) -> Self:
        retired = self.retired.copy()
        retired[self.names.rows(arms)] = True
        if retired.all():
            raise ValueError("arms would retire every arm; at least one must stay on offer")
        return replace(self, retired=retired)

    def adding(self, arms: Any, new_features: Any, linear: bool, backend: str) -> Self:
        extra = checks.integer("new_features", new_features)
        if hasattr(arms, "to_frame") and hasattr(arms, "iloc"):
            arms = arms.to_frame(len(self) if arms.name is None else arms.name).T
        values = arrays.real("arms", arms, keep_single=True)
        added, width = _checked(values[None] if values.ndim == 1 else values), self.matrix.shape[1]
        columns = self.columns and self.columns + (None,) * min(extra, added.shape[1])
        if self.columns and (given := _columns(arms)):
            columns = _matched(self.columns, given, extra)
            if given != columns:
                added = added[:, [given.index(name) for name in columns]]
        if added.shape[1] != width + extra:
            raise ValueError(
                f"arms must have {width + extra:,} columns, the policy's {width:,} and "
                f"new_features={extra:,} more; got {added.shape[1]:,}"
            )
        _require_room(len(self) + len(added), width + extra)
        matrix = np.vstack([np.pad(self.matrix, ((0, 0), (0, extra))), added], dtype=np.float64)
        single = bool(self.single and np.abs(matrix).max() < np.finfo(np.float32).max)
        features = Features.of(matrix.astype(np.float32) if single else matrix, linear, backend)
        names = Names(self.names.labels + self._new_names(arms, len(added)))
        retired = np.pad(self.retired, (0, len(added)))
        return type(self)(matrix, single, features, names, columns, retired, self.original)

    def header(self) -> dict[str, Any]:
        own = {"columns": self.columns, "single": self.single, "original": self.original}
        return {"names": self.names.labels} | own

    def state(self) -> Members:
        features = {"shared": self.features.shared, "alone": self.features.alone}
        return {"arms": self.matrix, "retired": self.retired} | features

    @classmethod
    def restore(cls, saved: Archive) -> Self:
        # Features are read, not derived, so that every machine continues with the same ones.
        header, names = saved.header, Names(tuple(map(plain, saved.header["names"])))
        n = len(names.labels)
        matrix = saved.array("arms", np.float64, (n, None))
        shared = np.ascontiguousarray(saved.array("shared", np.float64, (n, None), -2, 2))
        features = Features(shared, saved.array("alone", np.bool_, (n,)))
        columns = header["columns"] and tuple(map(plain, header["columns"]))
        if features.rank > n or (columns and len(columns) != matrix.shape[1]):
            raise ValueError("its arms contradict one another")
        retired, original = saved.array("retired", np.bool_, (n,)), int(header["original"])
        return cls(matrix, bool(header["single"]), features, names, columns, retired, original)

    def _new_names(self, arms: Any, count: int) -> tuple[Hashable, ...]:
        names = tuple(map(plain, arms.index)) if hasattr(arms, "iloc") else None
        if names is None or names == tuple(range(count)):
            return tuple(range(len(self), len(self) + count))
        taken = set(self.names.labels)
        for name in names:
            if name in taken:
                raise ValueError(f"arms has the name {quoted(str(name))}, which is taken")
            taken.add(name)
        return names


def _checked(arms: Any) -> Matrix:
    matrix = arrays.matrix("arms", arms)
    _require_room(*matrix.shape)
    arrays.require_finite("arms", matrix)
    return matrix


def _require_room(n: int, d: int) -> None:
    resources.require_memory(f"arms of shape {(n, d)}", 64 * (n + min(n, d)) * d)


def _columns(arms: Any) -> Columns | None:
    names = column_names(arms)
    return names and tuple(map(plain, names))


def _matched(old: Columns, given: Columns, extra: int) -> Columns:
    """Return the old columns and then the new ones, which `given` must hold in any order."""
    if given[: len(old)] == old and len(given) == len(old) + extra:
        return given
    if len(set(old)) < len(old) or len(set(given)) < len(given) or None in old:
        raise ValueError(
            "arms cannot be matched by name, as some columns share a name or have none; "
            "pass an array in the policy's order of columns"
        )
    for name in (name for name in old if name not in given):
        raise ValueError(f"arms lacks the column {quoted(str(name))}")
    new = tuple(name for name in given if name not in old)
    if len(new) != extra:
        listed = f" ({', '.join(quoted(str(name)) for name in new[:5])})" if new else ""
        raise ValueError(
            f"arms has {len(new)} columns that the policy lacks{listed}, but new_features={extra}"
        )
    return old + new
