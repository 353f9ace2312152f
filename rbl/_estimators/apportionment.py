"""Split a whole number in proportion to shares."""

import numpy as np

from rbl._base.arrays import Floats, Integers

_SHARE_BITS = 36  # shares that agree this far are equal, so rounding errors decide no tie


def apportion(shares: Floats, total: int, least: Integers | None = None) -> Integers:
    """Return counts that sum to `total`, in proportion to the positive `shares`.

    This is Pukelsheim and Rieder's efficient apportionment, or Adams's method: from `least` on,
    each unit goes to the smallest count / share, and ties go to the lowest index. So every share
    gets one before any gets two, and a larger total lowers no count.
    """
    mantissas, exponents = np.frexp(shares / shares.max())
    shares = np.ldexp(np.rint(mantissas * 2.0**_SHARE_BITS), exponents)
    # The counts are ceil(level * shares) at some level. Two levels bracket it, with room for
    # the ceilings and for rounding errors, and the units between them are handed out in order.
    slack = 2 + (total >> 46)
    totals = np.array([[max(total - len(shares) - slack, 0)], [total + slack]])
    if least is None:
        low, high = np.ceil(totals / shares.sum() * shares).astype(np.int64)
    else:
        order = np.argsort(least / shares)
        untouched = least.sum() - np.cumsum(least[order])
        levels = ((totals - untouched) / np.cumsum(shares[order])).min(axis=1, keepdims=True)
        low, high = np.maximum(np.ceil(levels.clip(0) * shares).astype(np.int64), least)
    owners = np.repeat(np.arange(len(shares)), high - low)
    held = np.arange(len(owners)) + (high - np.cumsum(high - low))[owners]
    first = np.argsort(held / shares[owners], kind="stable")[: total - low.sum()]
    return low + np.bincount(owners[first], minlength=len(shares))
