"""Confidence intervals that hold under every attack. `docs/algorithms.md` derives them."""

import math
from collections import defaultdict
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import bdtrc

from rbl._base.arrays import Flags, Floats, Integers
from rbl._evidence.features import absolute_sums, whiten, within_span
from rbl._evidence.noise import REJECTION_SHARE, Noise
from rbl._evidence.report_store import Reports

_UNBOUNDED = -math.inf, math.inf
_CANTELLI = 10.0  # an honest mean passes this many standard deviations once in 101, on one side
_ROOT_TOLERANCE = 1e-6
_ROUNDING = 1e-12  # the relative error of the arithmetic, with room to spare

Groups = list[tuple[int, Floats, int]]  # of one arm: pulls per report, values, number rejected


class Certificate:
    """Intervals `low` and `high` that hold for all arms and all batches at once."""

    def __init__(self, features: Floats, low: Floats, high: Floats, backend: str) -> None:
        """Extend intervals for the pulled arms to all of them, through the linear model."""
        measured = np.flatnonzero(np.isfinite(high - low))
        centre = (high[measured] + low[measured]) / 2
        radius = (high[measured] - low[measured]) / 2 + _ROUNDING * np.abs(centre)
        unit = radius.min(initial=1.0)
        rows = features[measured] * (unit / radius)[:, None]
        basis = whiten(rows, backend)
        self._white = features @ basis
        # Arm b's mean is _white[b] @ _shares @ (mean / radius), over the measured arms.
        self._shares = (rows @ basis).T * unit
        self._known = within_span(features, rows, basis)
        self._centre = self._white @ (self._shares @ (centre / radius))
        reach = np.where(self._known, absolute_sums(self._white, self._shares), np.inf)
        self.low = np.maximum(low, self._centre - reach)
        self.high = np.minimum(high, self._centre + reach)
        clash = self.low > self.high  # the linear model is contradicted: trust the arm's own
        self.low[clash], self.high[clash] = low[clash], high[clash]

    def beaten(self, leader: int, arms: Integers) -> Flags:
        """Flag the arms that are certainly worse than `leader`."""
        reach = absolute_sums(self._white[arms] - self._white[leader], self._shares)
        gaps = self._centre[leader] - self._centre[arms] - _ROUNDING * np.abs(self._centre).max()
        linear = (gaps > reach) & self._known[arms] & self._known[leader]
        return linear | (self.high[arms] < self.low[leader])


def certify(
    features: Floats,
    reports: Reports,
    noise: Noise,
    interval: Callable[[Groups, Noise, float, float], tuple[float, float]],
    stages: int,
    contamination: float,
    backend: str,
) -> Certificate:
    """Return intervals that all hold, at each of `stages`, with probability `1 - noise.delta`."""
    n_arms = len(features)
    low, high = np.full(n_arms, -np.inf), np.full(n_arms, np.inf)
    # One event per arm, side and stage.
    log_odds = math.log(2 * n_arms * stages / (1 - REJECTION_SHARE)) - math.log(noise.delta)
    groups = defaultdict(list)
    for arm, pulls, values, rejected in reports:
        # The proof needs the range check, whatever the estimator has let into the store.
        possible = values[noise.admits(values, pulls)]
        groups[arm].append((pulls, possible, rejected + len(values) - len(possible)))
    for arm, own in groups.items():
        low[arm], high[arm] = interval(own, noise, contamination, log_odds)
    # Noise below the rewards' own rounding error would leave intervals empty.
    rounding = _ROUNDING * np.abs(high[np.isfinite(high - low)]).max(initial=0)
    low, high = low - rounding, high + rounding
    empty = ~(low < high)
    low[empty], high[empty] = _UNBOUNDED
    return Certificate(features, low, high, backend)


def from_rewards(
    groups: Groups, noise: Noise, alpha: float, log_odds: float
) -> tuple[float, float]:
    """Intersect Catoni's interval with Hoeffding's."""
    [(_, values, rejected)] = groups
    n = len(values) + rejected
    planned = 1.5 * 2 ** (n.bit_length() - 1)  # the tuning may depend on n only by its octave
    sigma = noise.deviation(1)
    slope = min(math.sqrt(2 * (alpha + log_odds / planned)), 1.0)
    level = n * math.log1p(alpha + (1 - alpha) * slope**2 / 2) + log_odds
    unit = sigma / slope
    low, high = -_catoni_upper(-values[::-1], unit, level), _catoni_upper(values, unit, level)
    if noise.report_range:
        bottom, top = noise.possible(1)
        mean = (values.sum() + rejected * (bottom + top) / 2) / n
        rate = math.sqrt(8 * log_odds / planned)
        reach = (top - bottom) * (alpha + rate / 8 + log_odds / (rate * n))  # Hoeffding
        low, high = max(low, mean - reach), min(high, mean + reach)
    return low, high


def _catoni_upper(values: Floats, unit: float, level: float) -> float:
    """Solve `sum(psi((values - mean) / unit)) = -level`. `values` ascend, and |psi| <= log 2."""
    pivot = math.floor((len(values) + level / math.log(2)) / 2)
    if pivot >= len(values):
        return math.inf
    offsets = np.clip(values - values[pivot], -3 * unit, 3 * unit) / unit

    def surplus(shift: float) -> float:
        size = np.minimum(np.abs(offsets - shift), 1)
        return level - np.sum(np.sign(offsets - shift) * np.log1p(size * (size / 2 - 1)))

    # psi is flat beyond 1, so the root is within one unit of the pivot.
    root = -1.0 if surplus(-1) <= 0 else 1.0
    if root == 1 and surplus(1) < 0:
        root = brentq(surplus, -1, 1, xtol=_ROOT_TOLERANCE)
    return float(values[pivot] + unit * (root + 2 * _ROOT_TOLERANCE))


def from_means(groups: Groups, noise: Noise, alpha: float, log_odds: float) -> tuple[float, float]:
    """Each report proposes limits; keep the tightest that more reports back than could be wrong."""
    span = noise.reward_range
    width = span[1] - span[0] if span else 0.0
    lows: list[float] = []
    highs: list[float] = []
    n = 0
    for pulls, values, rejected in groups:
        # False single rewards move a mean by at most their share of the range.
        deviation = noise.deviation(pulls) + width * math.sqrt(alpha / pulls)
        reach = _CANTELLI * deviation + alpha * width
        lows.extend(values - reach)
        highs.extend(values + reach)
        n += len(values) + rejected
    chance = alpha + (1 - alpha) / (1 + _CANTELLI**2)
    wrong = int(np.sum(bdtrc(np.arange(n), n, chance) > math.exp(-log_odds)))
    if wrong >= len(lows):
        return _UNBOUNDED
    low, high = sorted(lows)[-1 - wrong], sorted(highs)[wrong]
    return low, high
