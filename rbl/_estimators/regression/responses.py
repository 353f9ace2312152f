"""Which responses take part, and in what unit, so that no sum overflows or loses its digits."""

import math
from typing import NamedTuple

import numpy as np

from rbl._base.arrays import Floats, Integers

_SWAMPING = 60  # octaves, beyond the 53 bits of a float
_LARGEST_SAFE = 960  # the exponent beyond which sums of responses could overflow
_LEAST, _EXPONENTS = -1073, 2098  # those of a float
_ZERO, _MISSING = _EXPONENTS, _EXPONENTS + 1


class Extent(NamedTuple):
    """The responses of positive weight."""

    finite: int
    missing: int = 0
    limit: float = math.inf  # fitting one of this size would erase every digit of the typical ones
    unit: float = 1.0  # a power of two, which changes no digit

    def usable(self, values: Floats, weights: Floats | None) -> Floats:
        """Return the responses in units, with NaN for those that take no part."""
        if self == (len(values), 0, math.inf, 1):
            return values
        used = np.abs(values) < self.limit
        return np.where(
            used if weights is None else used & (weights > 0), values / self.unit, np.nan
        )


def census(values: Floats, weights: Floats | None) -> Integers:
    """Count the responses of positive weight by exponent, then the zeros and the missing ones."""
    values = values if weights is None else values[weights > 0]
    cells = np.frexp(values)[1] - _LEAST
    cells[values == 0], cells[~np.isfinite(values)] = _ZERO, _MISSING
    return np.bincount(cells, minlength=_MISSING + 1)


def from_census(counts: Integers, filtered: bool) -> Extent:
    """Return the extent of those responses. Unless they are `filtered`, it has no limit."""
    finite, limit = int(counts[:_MISSING].sum()), math.inf
    if counts.sum() == 0:
        raise ValueError("sample_weight is zero in every row")
    if finite == 0:
        raise ValueError("y has no finite entry, other than at a weight of zero")
    sized = counts[:_EXPONENTS].copy()
    if sized.sum() == 1 and finite > 2:
        sized[1 - _LEAST] += 2  # zeros have no size to compare a lone value with
    end = int(np.cumsum(sized).searchsorted(sized.sum() // 2 + 1)) + _SWAMPING
    if filtered and sized.sum() >= 3 and sized[end + 1 :].any():
        limit, sized[end + 1 :] = math.ldexp(1, end + _LEAST), 0
    unit = 2.0**64 if sized[_LARGEST_SAFE - _LEAST :].any() else 1.0
    return Extent(finite, int(counts[_MISSING]), limit, unit)


def extent(values: Floats, weights: Floats | None, filtered: bool) -> Extent:
    """Return the extent of responses in memory. Most need no census."""
    if weights is None:
        sizes = np.abs(values)
        if sizes.max() < min(
            float(sizes.min()) * 2.0 ** (_SWAMPING - 1), 2.0 ** (_LARGEST_SAFE - 1)
        ):
            return Extent(len(values))
    return from_census(census(values, weights), filtered)


def require_weights(weights: Floats, first_row: int = 0) -> None:
    """Raise an error that names the first weight that is negative or not finite."""
    wrong = ~((weights >= 0) & (weights < np.inf))
    if wrong.any():
        row = int(np.argmax(wrong))
        raise ValueError(
            f"sample_weight must be finite and not negative, but row {first_row + row} has "
            f"{weights[row]}"
        )
