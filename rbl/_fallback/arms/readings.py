"""The twin of `rbl._core.arms.readings`."""

from itertools import pairwise

import numpy as np

from rbl._base import arm_model as model
from rbl._base.arrays import Floats, Integers
from rbl._fallback.arms.trim import distances

_TINY = 1e-300


def read(
    values: Floats,
    kept: Floats,
    starts: Integers,
    unit: float,
    widest: float,
    declared: bool,
    most: float,
) -> tuple[Floats, Floats, Floats, float]:
    n, means, sizes, squares, fourths = table = np.zeros((5, len(starts) - 1))
    for arm, (start, end) in enumerate(pairwise(starts)):
        counted = start + np.flatnonzero(kept[start:end])
        if len(counted):
            own, weight = values[counted], kept[counted]
            mean = own[0] + np.average(own - own[0], weights=weight)
            z = distances(own, mean, unit)
            table[:, arm] = weight.sum(), mean, weight @ np.abs(z), weight @ z**2, weight @ z**4
    total, freedom = float(squares.sum()), np.maximum(n - 1, n / 2)
    pooled = total / float(freedom.sum()) if total else 0.0
    credited, floor = freedom + model.TYPICAL_REPORTS, squares + _TINY
    large = fourths / floor / credited
    if pooled:
        carried = model.LARGE_REPORTS * float(fourths.sum()) / total
        large = np.maximum(large, carried / (credited + carried / (model.MOST_BORROWED * pooled)))
    events = sizes / floor * sizes / 4
    unseen = np.minimum(credited, widest) * np.exp(-events)
    typical = model.TYPICAL_REPORTS * (1.0 if declared else pooled)
    variances = (squares + unseen + typical) / credited + large
    if declared:
        variances **= (events + _TINY) / (events + model.DECLARED_EVENTS)
    variances = np.minimum(variances, np.clip(squares / (freedom + _TINY), 1, most))
    errors = np.divide(variances, n, out=np.full(len(n), np.inf), where=n > 0)
    return n, means, unit * np.sqrt(errors), pooled or 1.0


def tail_sums(
    values: Floats,
    weights: Floats,
    kept: Floats,
    starts: Integers,
    centres: Floats,
    deviations: Floats,
    absurd: float,
    bounded: bool,
) -> tuple[Floats, Floats] | None:
    arms = np.arange(len(centres)).repeat(np.diff(starts))
    apart, reach = values - centres[arms], absurd * deviations
    plausible = weights * (bounded | (np.abs(apart) < reach))
    if not np.any(plausible > kept):
        return None
    z, removed = np.clip(apart, -reach, reach) / deviations, plausible - kept
    terms = plausible, plausible * z**2, plausible * z**4, removed, removed * z
    return plausible, np.array([np.bincount(arms, term, len(centres)) for term in terms])
