"""The twin of `rbl._core.arms.trim`."""

import math
from bisect import bisect_left
from itertools import pairwise

import numpy as np

from rbl._base.arrays import Floats, Integers

_FARTHEST = 1e60
_RESOLUTION = 1e-14
_GAP = 2
_CLEARLY_FARTHER = 1.5


def trim(
    values: Floats,
    weights: Floats,
    starts: Integers,
    deviation: float,
    trigger: float,
    stop: float,
    near: float,
) -> tuple[Floats, float]:
    kept, most = np.array(weights), 0.0
    for start, end in pairwise(starts):
        if end - start > 1:
            own, seen = values[start:end], np.cumsum(kept[start:end])
            centre = own[np.searchsorted(seen, seen[-1] / 2)]
            z = distances(own, centre, max(deviation, _RESOLUTION * abs(centre)))
            _trim_group(z, kept[start:end], trigger, stop)
            if (removed := weights[start:end] - kept[start:end]).any():
                apart = own - centre - np.average(own - centre, weights=kept[start:end])
                most = max(most, float(removed @ (np.abs(apart) < near * deviation)))
    return kept, most


def distances(values: Floats, centre: float, deviation: float) -> Floats:
    return np.clip((values - centre) / deviation, -_FARTHEST, _FARTHEST)


def _exceeds(sums: Floats, level: float) -> bool:
    n, first, second, _, fourth = sums
    squares, expected = second - first**2 / n, max(n - 1, n / 2)
    if squares <= expected:
        return False
    deviance = 2 * (squares * math.log(squares / expected) - squares + expected)
    return bool(deviance > level * min(fourth / second, 3 + n / 2))


def _trim_group(z: Floats, kept: Floats, trigger: float, stop: float) -> None:
    powers, total = np.vander(z, 5, increasing=True), kept.sum()
    low, high, last = 0, len(z) - 1, math.inf
    while low < high:
        sums, size = kept @ powers, max(-z[low], z[high])
        if 2 * sums[0] <= total or not _exceeds(sums, trigger if _GAP * size < last else stop):
            return
        last = size
        clear = size > _CLEARLY_FARTHER * min(-z[low], z[high])
        end = low if (-z[low] > z[high] if clear else sums[3] < 0) else high
        weight, kept[end] = kept[end], 0
        most = min(weight, math.ceil(sums[0] - total / 2))
        kept[end] = weight - _enough(kept @ powers, powers[end], weight, most, stop)
        if kept[end] > 0:
            return
        low, high = low + (end == low), high - (end == high)


def _enough(rest: Floats, powers: Floats, weight: float, most: float, stop: float) -> float:
    def suffices(amount: float) -> bool:
        return not _exceeds(rest + (weight - amount) * powers, stop)

    if most <= 1 or not suffices(most):
        return most
    return min(1 + bisect_left(range(1, math.ceil(most)), True, key=suffices), most)
