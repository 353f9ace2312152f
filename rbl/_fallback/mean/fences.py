"""Where a column's miscoded values begin, given its sorted departures from the median."""

import numpy as np

from rbl._base.arrays import Floats

REPEATS, SUPPORT, GAP, ODDS, REACH, BEYOND, ROUNDING = 3, 10, 5, 100, 20, 60, 2.0**-51
ALIKE, DETACHED, REMOTE, FEW, TAIL, TAIL_ERRORS, THIN = 1.03, 2, 7, 0.25, 2, 2, 0.02


def before_code(sizes: Floats, sure: int, seen: float, d: int) -> tuple[int, float] | None:
    """Return what `walk` does, if the largest values are a repeated code."""
    others, codes = np.split(sizes, [np.count_nonzero(ALIKE * sizes < sizes[-1])])
    if len(codes) < REPEATS or len(others) < sure:
        return None
    if len(others) < FEW * seen and sizes[0] < sizes[1]:
        return None
    detached = codes[0] > others[-1] * max(DETACHED, (ODDS * d) ** (1 / len(others)))
    remote = REMOTE**2 * ((others / codes[0]) ** 2).mean() <= 1
    return (len(others), codes[0] / ALIKE) if detached and remote else None


def walk(sizes: Floats, sure: int, d: int) -> tuple[int, float]:
    """Walk up the sorted departures, and return how many are inside the fence, and the fence."""
    means = np.cumsum(sizes / len(sizes)) * (len(sizes) / np.arange(1, len(sizes) + 1))
    for count in range(sure, len(sizes)):
        left, last, mean = len(sizes) - count, sizes[count - 1], means[count - 1]
        if sizes[count] > GAP * last and sizes[count] > last * _gap(sizes, count, d):
            return count, last * _gap(sizes, count, d)
        far = sizes[count + (left - 1) // 2]
        halfway = np.clip(mean**0.5 * far**0.5, REACH * mean, BEYOND * mean)
        tail = left <= THIN * len(sizes) and far / last <= min(
            GAP, TAIL * np.exp(TAIL_ERRORS / left**0.5)
        )
        if count >= SUPPORT and far > BEYOND * mean and sizes[count] > halfway and not tail:
            return count, max(halfway, last * (1 + 4 * ROUNDING))
    return len(sizes), sizes[-1] * _gap(sizes, len(sizes), d)


def _gap(sizes: Floats, count: int, d: int) -> float:
    jump = (ODDS * d * max(1.0, len(sizes) - count) ** 4) ** (1 / count)
    flag = len(sizes) > 2 and sizes[0] == sizes[count - 1] and (sizes[count:] == sizes[-1]).all()
    return max(GAP, min(jump, REACH) if flag else jump)
