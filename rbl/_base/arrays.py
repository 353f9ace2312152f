"""Turn array-like arguments into float arrays, copying only when the type demands it."""

import numbers
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbl._base import resources

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Matrix = NDArray[np.float64] | NDArray[np.float32]

_SCAN_ENTRIES = 1 << 18  # 2 MB at a time
_MOST_DIMENSIONS = 32  # NumPy's own limit, which also ends a list that holds itself
_PLAIN = {float, int, bool, np.float64, np.float32, np.int64, np.ndarray, memoryview}


def real(name: str, value: Any, *, keep_single: bool = False) -> NDArray[Any]:
    """Return `value` as a native, aligned float64 array of any shape and strides.

    Masked entries, `None` and pandas' missing values become NaN. With `keep_single`, float32
    stays float32. The result may share the caller's memory: never write to it.
    """
    if type(value) is np.ndarray and value.dtype == np.float64 and value.flags.aligned:
        return value
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is sparse; pass a dense array, such as {name}.toarray()")
    try:
        array = np.asarray(_unmasked(value))
    except ValueError:
        raise ValueError(f"{name} must be rectangular, but its rows differ in length") from None
    if array.dtype.kind == "O":
        array = _from_objects(name, array)
    elif array.dtype.kind not in "biuf":
        held = {"c": "complex numbers", "U": "text", "S": "text", "T": "text"}
        raise TypeError(
            f"{name} must hold real numbers, got {held.get(array.dtype.kind, array.dtype)}"
        )
    single = keep_single and array.dtype == np.float32
    if not single and array.dtype != np.float64:
        resources.require_memory(f"{name} of shape {array.shape}, as float64,", 8.0 * array.size)
    with np.errstate(over="ignore"):
        return np.require(array, np.float32 if single else np.float64, "A")


def matrix(name: str, value: Any) -> Matrix:
    """Return a non-empty 2-D float64 or float32 array, with the caller's strides."""
    array = real(name, value, keep_single=True)
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    if array.ndim != 2:
        hint = "; for a single column, reshape it to (-1, 1)" if array.ndim == 1 else ""
        raise ValueError(f"{name} must be 2-dimensional, got shape {array.shape}{hint}")
    return array


def vector(name: str, value: Any, *, allow_empty: bool = False) -> Floats:
    """Return a contiguous 1-D float64 array. A single column counts as a vector."""
    array = real(name, value)
    if array.size == 0 and not allow_empty:
        raise ValueError(f"{name} is empty")
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must be 1-dimensional, got shape {array.shape}")
    return np.ascontiguousarray(array)


def require_finite(name: str, array: Matrix) -> None:
    """Raise an error that names the first row of a 2-D array with a NaN or an infinity."""
    step = max(1, _SCAN_ENTRIES // array.shape[1])
    for start in range(0, len(array), step):
        finite = np.isfinite(array[start : start + step])
        if not finite.all():
            row, column = np.argwhere(~finite)[0]
            raise ValueError(
                f"{name} must be finite and not missing, but row {start + row} has "
                f"{array[start + row, column]} in column {column}"
            )


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Mark an array that rbl owns as read-only, and return it."""
    array.flags.writeable = False
    return array


def _unmasked(value: Any, depth: int = 0) -> Any:
    """Put NaN for the masked entries at any depth, where `np.asarray` would drop their masks."""
    if type(value) in _PLAIN or isinstance(value, str | bytes):
        return value
    if isinstance(value, Sequence):
        if depth > _MOST_DIMENSIONS:
            raise ValueError("nested too deeply")
        plain = _PLAIN.issuperset(map(type, value))
        return value if plain else [_unmasked(item, depth + 1) for item in value]
    array = np.asanyarray(value)
    if array.dtype.kind in "biufO" and np.ma.is_masked(array):
        return np.where(np.ma.getmask(array), np.nan, np.asarray(array))
    return array if array.ndim else value


def _from_objects(name: str, array: NDArray[Any]) -> Floats:
    result = np.empty(array.size)
    for position, item in enumerate(array.flat):
        if item is None or type(item).__name__ in ("NAType", "MaskedConstant"):
            result[position] = np.nan
        elif isinstance(item, numbers.Real | Decimal | np.bool_):
            try:
                result[position] = float(item)
            except OverflowError:
                result[position] = -np.inf if item < 0 else np.inf
        else:
            held = "text" if isinstance(item, str | bytes) else type(item).__name__
            raise TypeError(f"{name} must hold real numbers, got {held} ({item!r:.40})")
    return result.reshape(array.shape)
