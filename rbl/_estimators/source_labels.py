"""Read the labels that say who sent each report."""

import numbers
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbl._base.arrays import Integers

Labels = NDArray[Any]  # int64, or objects that are all str or all int

_DENSE = 4  # integers that span at most this many times their count are numbered without a sort
_MISSING_TYPES = ("NoneType", "NAType", "NaTType", "MaskedConstant")


def read_labels(sources: Any, count: int, what: str = "report") -> tuple[Labels, Integers]:
    """Return the distinct labels in ascending order, and each of `count` reports' place in them."""
    labels = _as_array(sources)
    if labels.ndim == 0:
        names, _ = _numbered(labels.reshape(1))
        return names[:count], np.zeros(count, dtype=np.int64)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise ValueError(f"sources must be 1-dimensional, got shape {labels.shape}")
    if len(labels) != count:
        raise ValueError(
            f"sources must have one label per {what}, or be a single label: got a length of "
            f"{len(labels):,} for {count:,} {what}s"
        )
    if count == 0:
        return np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
    return _numbered(labels)


def find(names: Labels, among: Labels) -> Integers:
    """Return each label's place among ascending ones, or -1."""
    if len(among) == 0:
        return np.full(len(names), -1)
    places = np.minimum(among.searchsorted(names), len(among) - 1)
    return np.where(among[places] == names, places, -1)


def are_text(names: Labels) -> bool:
    return len(names) > 0 and isinstance(names[0], str)


def as_labels(names: list[Any]) -> Labels:
    """Hold a list of str, or of int, as an array."""
    if names and (isinstance(names[0], str) or not -(2**63) <= min(names) <= max(names) < 2**63):
        return np.array(names, dtype=object)
    return np.array(names, dtype=np.int64)


def _as_array(sources: Any) -> Labels:
    if isinstance(sources, Set | Mapping):
        raise TypeError(f"sources must be in the reports' order, got a {type(sources).__name__}")
    if np.ma.is_masked(sources):
        return np.where(np.ma.getmaskarray(sources), np.array(None), np.asarray(sources, object))
    # NumPy would turn a list of numbers and text into text, and large integers into floats.
    return np.asarray(sources, dtype=None if hasattr(sources, "__array__") else object)


def _numbered(labels: Labels) -> tuple[Labels, Integers]:
    if labels.dtype.kind in "iu" and labels.max() < 2**63:
        return _numbered_integers(labels.astype(np.int64, copy=False))
    items = labels.tolist() if labels.dtype.kind not in "mM" else list(labels)
    kinds = {_kind(each) for each in set(map(type, items))}
    if kinds not in ({int}, {str}, {bytes}):
        raise _refusal(items)
    distinct = sorted(set(items))
    if kinds != {int} and not distinct[0]:
        raise _refusal(items)
    places = {label: place for place, label in enumerate(distinct)}
    codes = np.fromiter(map(places.__getitem__, items), np.int64, len(items))
    if kinds == {bytes}:
        names, order = _numbered(as_labels([b.decode(errors="surrogateescape") for b in distinct]))
        return names, order[codes]
    return as_labels(list(map(int if kinds == {int} else str.__str__, distinct))), codes


def _numbered_integers(labels: Integers) -> tuple[Labels, Integers]:
    low = int(labels.min())
    if int(labels.max()) - low > _DENSE * len(labels):
        names, codes = np.unique(labels, return_inverse=True)
        return names, codes.astype(np.int64, copy=False)
    offsets = labels - low
    seen = np.bincount(offsets) > 0
    return np.flatnonzero(seen) + low, (np.cumsum(seen) - 1)[offsets]


def _kind(of: type) -> type | None:
    if issubclass(of, numbers.Integral) and not issubclass(of, bool | np.timedelta64):
        return int
    return next((kind for kind in (str, bytes) if issubclass(of, kind)), None)


def _refusal(items: list[Any]) -> Exception:
    for position, item in enumerate(items):
        blank = isinstance(item, str | bytes) and not item
        not_a_number = isinstance(item, float | np.floating) and np.isnan(item)
        if blank or not_a_number or type(item).__name__ in _MISSING_TYPES:
            return ValueError(
                f"sources has a missing label ({item!r}) at position {position}: give every "
                "report a label, such as a new one for each unknown sender"
            )
    kinds = [_kind(type(item)) for item in items]
    if None in kinds:
        item = items[kinds.index(None)]
        return TypeError(
            f"sources must hold integers or strings, got {type(item).__name__} ({item!r:.40}): "
            "convert the labels with int or str"
        )
    other = next(item for item, kind in zip(items, kinds, strict=True) if kind is not kinds[0])
    return TypeError(
        f"sources has labels of mixed types, such as {items[0]!r:.40} and {other!r:.40}: "
        "use only integers, or only strings"
    )
