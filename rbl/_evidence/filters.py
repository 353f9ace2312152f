"""Judge each arm's reports by that arm's other reports. Each returns the weight kept per cell."""

import math

import numpy as np

from rbl._backend.arms import kernels
from rbl._base.arrays import Floats
from rbl._evidence.sample import Sample

BAND = 4.0  # deviations within which a report agrees with what it is compared to

_TRIGGER = 6.0  # a deviance that honest reports reach less than once in a hundred
_STOP = 0.5
_NEAR = 4.0  # lies within this many deviations can hide in a small sample
_EVIDENT = 30  # removed reports of one arm, which chance does not explain
_WITNESS_REJECTED, _WITNESS_RARER = 3, 5
_ROUNDING = 1e-6  # of the range


def allowance(contamination: float, reports: Floats | float) -> Floats | float:
    """Return how many of so many reports may be false by chance."""
    expected = contamination * reports
    return 1.25 * expected + 3 * expected**0.5


def trim(sample: Sample, weights: Floats, deviation: float, backend: str) -> Floats:
    """Remove the farthest reports of each arm whose variance is clearly above the declared one.

    Lies inside the noise show only on arms with many reports. Correcting those alone would favour
    some arms over others, so once such lies are evident every arm is held to the declared variance.
    """
    family, values, starts = kernels(backend), sample.values, sample.starts
    kept, near = family.trim(values, weights, starts, deviation, _TRIGGER, _STOP, _NEAR)
    return kept if near < _EVIDENT else family.trim(values, kept, starts, deviation, 0, 0, 0)[0]


def keep_two_values(sample: Sample, bounds: tuple[float, float], contamination: float) -> Floats:
    """Drop values between the bounds, where the rewards are evidently only ever at the bounds.

    The range check can remove a liar's reports on some arms and let them through on others. An arm
    that it has cleaned then shows what honest rewards look like.
    """
    if len(sample.cells.table) == len(sample.values):
        return sample.weights
    (low, high), weights = bounds, sample.weights
    margin = _ROUNDING * (high - low)
    bottom, top = sample.values <= low + margin, sample.values >= high - margin
    between = sample.sums(weights * ~(bottom | top))
    rarer = np.minimum(sample.sums(weights * bottom), sample.sums(weights * top))
    witness = (sample.rejected >= _WITNESS_REJECTED) & (between == 0) & (rarer >= _WITNESS_RARER)
    if not witness.any():
        return weights
    few = between <= allowance(contamination, sample.totals + sample.rejected)
    return weights * (bottom | top | ~few[sample.arms])


def keep_near_median(sample: Sample, deviations: Floats) -> Floats:
    """Keep the reports, of unequal precision, that agree with their arm's median report."""
    if len(sample.values) == 0:
        return sample.weights
    order = np.lexsort((sample.values, sample.arms))
    seen = np.cumsum(sample.weights[order])
    halves = np.append(0, seen)[sample.starts[:-1]] + sample.totals / 2 * (1 - 1e-9)
    middle = np.clip(seen.searchsorted(halves), sample.starts[:-1], sample.starts[1:] - 1)
    median = order[middle][sample.arms]
    reach = BAND * np.hypot(deviations, deviations[median])
    reach += 4 * math.ulp(1) * np.abs(sample.values[median])
    return sample.weights * (np.abs(sample.values - sample.values[median]) <= reach)
