"""Checks on scalar arguments. Every error names the argument and the cause."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a finite float within the given limits."""
    if type(value) not in (float, int):  # which spares the slow test against an abstract class
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a real number, got {type(value).__name__}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, got {result}")
    for words, limit, holds in (
        ("above", above, above is None or result > above),
        ("at least", at_least, at_least is None or result >= at_least),
        ("below", below, below is None or result < below),
        ("at most", at_most, at_most is None or result <= at_most),
    ):
        if not holds:
            raise ValueError(f"{name} must be {words} {limit:g}, got {result:g}")
    return result


def integer(name: str, value: Any, *, at_least: int = 0, at_most: int = 2**53) -> int:
    """Return `value` as an int within the limits. A whole float such as 1e6 is accepted."""
    if type(value) is not int and (type(value) is bool or not isinstance(value, numbers.Integral)):
        value = number(name, value)
        if not value.is_integer():
            raise ValueError(f"{name} must be a whole number, got {value}")
    result = int(value)
    if result < at_least:
        raise ValueError(f"{name} must be at least {at_least:,}, got {result:,}")
    if result > at_most:
        raise ValueError(f"{name} must be at most {at_most:,}, got {result:,}")
    return result


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def interval(name: str, value: Any) -> tuple[float, float]:
    """Return `value` as finite `(low, high)` with low < high."""
    try:
        low, high = value
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair (low, high), got {value!r}") from None
    low, high = number(f"{name}[0]", low), number(f"{name}[1]", high)
    if not low < high:
        raise ValueError(f"{name} must have low < high, got ({low:g}, {high:g})")
    if not math.isfinite(high - low):
        raise ValueError(f"{name} is too wide: high - low overflows")
    return low, high


def generator(rng: Any) -> np.random.Generator:
    """Return `numpy.random.default_rng(rng)`."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a NumPy generator: {error}") from None
