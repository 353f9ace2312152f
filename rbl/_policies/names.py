"""Refer to arms by row number or by name."""

from collections import Counter
from collections.abc import Hashable, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbl._base import arrays
from rbl._base.arrays import Integers
from rbl._base.printable import quoted


@dataclass(frozen=True)
class Names:
    labels: tuple[Hashable, ...]

    def rows(self, value: Any, argument: str = "arms") -> Integers:
        """Return an argument as a vector of row numbers. Only text is looked up by name."""
        if isinstance(value, np.ndarray) and type(value) is np.ndarray and value.dtype.kind in "iu":
            return self._checked(np.atleast_1d(value), argument)
        if isinstance(value, Set):
            value = list(value)
        if np.ma.is_masked(value):
            raise ValueError(f"{argument} has masked entries, but every entry must be an arm")
        value = self._looked_up(value, argument)
        rows = np.atleast_1d(arrays.real(argument, value))
        if _holds_booleans(value):
            raise TypeError(
                f"{argument} must be row numbers, not booleans; use numpy.flatnonzero on a mask"
            )
        return self._checked(rows, argument)

    def shown(self, row: int) -> str:
        """Return an arm as a message calls it."""
        label = self.labels[row]
        return f"arm {quoted(label) if isinstance(label, str) else row}"

    def misleading(self) -> int | None:
        """Return the first row whose name is a whole number other than its own."""
        wrong = (r for r, name in enumerate(self.labels) if type(name) is int and name != r)
        return next(wrong, None)

    @cached_property
    def _by_text(self) -> dict[str, int | None]:
        """The row of each name that is text, or None where several share it."""
        uses = Counter(self.labels)
        named = ((name, row) for row, name in enumerate(self.labels) if isinstance(name, str))
        return {name: row if uses[name] == 1 else None for name, row in named}

    def _looked_up(self, value: Any, argument: str) -> Any:
        if not isinstance(value, list | tuple):
            array = np.atleast_1d(np.asarray(value))
            if array.dtype.kind not in "OUT":
                return value
            _require_vector(array, argument)
            value = array.tolist()
        rows = [self._by_text.get(item) if isinstance(item, str) else item for item in value]
        for item, row in zip(value, rows, strict=True):
            if row is None and isinstance(item, str):
                if not self._by_text:
                    raise TypeError(
                        f"{argument} holds the text {quoted(item)}, but must be row numbers: arms "
                        "have names only if they came as a DataFrame with an index of text"
                    )
                cause = "several arms have" if item in self._by_text else "no arm has"
                raise ValueError(f"{argument} holds the name {quoted(item)}, which {cause}")
        return rows

    def _checked(self, rows: np.ndarray, argument: str) -> Integers:
        _require_vector(rows, argument)
        n = len(self.labels)
        # Seen as unsigned, a negative number is a huge one.
        if rows.size and not (rows.dtype == np.int64 and rows.view(np.uint64).max() < n):
            unknown = ~((rows >= 0) & (rows < n) & (rows == np.floor(rows)))
            if unknown.any():
                first = rows[unknown][0]
                cause = f"numbers are rows, from 0 to {n - 1}"
                if np.isnan(first):
                    cause = f"entry {unknown.argmax()} is missing"
                raise ValueError(f"{argument} holds the unknown arm {first:g}: {cause}")
        return rows.astype(np.int64, copy=False)


def plain(label: Any) -> Hashable:
    """Return a label of a DataFrame as a value that can be saved."""
    if isinstance(label, tuple | list):
        return tuple(map(plain, label))
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    return label if isinstance(label, str | int | float | None) else str(label)


def _require_vector(array: np.ndarray, argument: str) -> None:
    if array.ndim != 1:
        raise ValueError(f"{argument} must be 1-dimensional, got shape {array.shape}")


def _holds_booleans(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        value = np.asarray(value).ravel()
        if value.dtype != object:
            return bool(value.dtype == bool)
    return not {bool, np.bool_}.isdisjoint(map(type, value))
