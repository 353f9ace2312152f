"""Two kinds of source along one direction. `rbl/_core/sources/mixture.pyx` has the method."""

from typing import Any

import numpy as np
from scipy.special import expit

from rbl._base.arrays import Floats

_STEPS, _SETTLING_STEPS = 12, 4
_SEPARATION = 2.0
_LOOSENESS = 0.3
_SKEW = 6.0
_LEAST_VARIANCE = 1e-12
_NEARLY_NORMAL = 1e-4
_NOBODY = 1e-3


def fit_mixture(
    leanings: Floats, weights: Floats, most: float
) -> tuple[float, float, float, float, float]:
    """Return the fields of a Mixture in which at most a share `most` lean upwards."""
    used = (leanings[:, 1] > _LEAST_VARIANCE) & (weights > 0)
    leanings, weights = leanings[used], weights[used]
    if len(weights) < 3:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    sums, variances = leanings[:, :2].T
    common = _settle(leanings, weights, 0.0, 0.0, 2 * _SETTLING_STEPS)
    first = deviates(leanings, *common)
    order = np.argsort(first, kind="stable")[::-1]
    suspects = np.count_nonzero(np.cumsum(weights[order]) <= most * weights.sum())
    false = (first > first[order[np.clip(suspects, 1, len(first) - 1)]]).astype(float)
    centre, between = _settle(leanings, weights * (1 - false), *common, _SETTLING_STEPS)
    for _ in range(_STEPS):
        mass = weights @ false
        if mass < _NOBODY:
            return 0.0, *common, 0.0, 0.0
        pull = weights * false / (1 + between * variances)
        least = _SEPARATION * np.sqrt(between + mass / ((weights * false) @ variances))
        shift = max(pull @ sums / (pull @ variances) - centre, least)
        share = min(mass / weights.sum(), most)
        false = expit(_log_ratios(leanings, centre, between, shift) + np.log(share / (1 - share)))
        centre, between = _settle(leanings, weights * (1 - false), centre, between, 1)

    def gain(around: float) -> float:
        ratios = _log_ratios(leanings, around, between, shift)
        return float(weights @ np.logaddexp(np.log1p(-share), np.log(share) + ratios))

    change = _log_density(leanings, centre, between) - _log_density(leanings, *common)
    refit = float(weights @ change)
    return min(gain(centre) + refit, gain(common[0])), centre, between, shift, share


def log_odds(leanings: Floats, mixture: Any) -> Floats:
    """Return each source's log odds of being among those who lean."""
    odds = np.full(len(leanings), -np.inf)
    used = leanings[:, 1] > _LEAST_VARIANCE
    odds[used] = _log_ratios(leanings[used], mixture.centre, mixture.between, mixture.shift)
    return np.asarray(odds + np.log(mixture.share / (1 - mixture.share)))


def deviates(leanings: Floats, centre: float, between: float) -> Floats:
    """Return how far each source leans, as the normal deviate that is as unlikely."""
    sums, variances, above, below = leanings.T
    used = variances > _LEAST_VARIANCE
    variances = np.where(used, variances, 1)
    excess, total = sums - centre * variances, variances * (1 + between * variances)
    x = np.where(excess > 0, above, below) * np.abs(excess) / total
    x *= 1 + _SKEW * between * variances
    safe = np.maximum(x, _NEARLY_NORMAL)
    discount = np.where(x > _NEARLY_NORMAL, 2 * ((1 + safe) * np.log1p(safe) - safe) / safe**2, 1)
    return np.where(used, excess * np.sqrt(discount / total), 0)


def _settle(
    leanings: Floats, weights: Floats, centre: float, between: float, steps: int
) -> tuple[float, float]:
    sums, variances = leanings[:, :2].T
    for _ in range(steps):
        damped = 1 / (1 + between * variances)
        information = weights @ (variances * damped) ** 2
        if not information > 0:
            break
        centre = float((weights * damped) @ sums / ((weights * damped) @ variances))
        excess = (sums - centre * variances) ** 2 - variances
        between = max(float((weights * damped**2) @ excess / information), 0.0)
    return centre, between


def _log_density(leanings: Floats, centre: float, between: float) -> Floats:
    return -(deviates(leanings, centre, between) ** 2 + np.log1p(between * leanings[:, 1])) / 2


def _log_ratios(leanings: Floats, centre: float, between: float, shift: float) -> Floats:
    sums, variances, tail = leanings[:, :3].T
    excess, damped = sums - centre * variances, 1 / (1 + between * variances)
    spread = (_LOOSENESS * shift) ** 2
    stretch = 1 + spread * variances * damped
    own = np.maximum((shift + spread * excess * damped) / stretch, 0)
    x = tail * own * damped * (1 + _SKEW * between * variances)
    safe = np.maximum(x, _NEARLY_NORMAL)
    tilt = np.where(x > _NEARLY_NORMAL, np.log1p(safe) / safe, 1)
    cost = np.where(x > _NEARLY_NORMAL, (1 - tilt) / safe, 0.5)
    ratio = own * damped * (tilt * excess - cost * own * variances)
    return np.asarray(ratio - (own - shift) ** 2 / (2 * spread) - np.log(stretch) / 2)
