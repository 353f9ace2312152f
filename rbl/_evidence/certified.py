"""Confidence intervals that hold under every attack. `docs/algorithms.md` derives them."""

import math
from collections import defaultdict

import numpy as np
from scipy.optimize import brentq
from scipy.special import bdtrc

from rbl._base.arrays import Flags, Floats, Integers
from rbl._evidence.features import whiten, within_span
from rbl._evidence.fit import absolute_sums
from rbl._evidence.ledger import Reports
from rbl._evidence.noise import REJECTION_SHARE, Noise

_UNBOUNDED = -math.inf, math.inf
_CANTELLI = 10.0  # an honest mean passes this many standard deviations once in 101, on one side
_ROOT_TOLERANCE = 1e-6


class Certificate:
    """Intervals `low` and `high` that hold for all arms and all batches at once."""

    def __init__(self, features: Floats, low: Floats, high: Floats, backend: str) -> None:
        """Extend intervals for the pulled arms to all of them, through the linear model."""
        measured = np.flatnonzero(np.isfinite(high - low))
        centre = (high[measured] + low[measured]) / 2
        radius = (high[measured] - low[measured]) / 2 + 1e-12 * np.abs(centre)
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
        gaps = self._centre[leader] - self._centre[arms] - 1e-12 * np.abs(self._centre).max()
        linear = (gaps > reach) & self._known[arms] & self._known[leader]
        return linear | (self.high[arms] < self.low[leader])


def certify(
    features: Floats,
    reports: Reports,
    noise: Noise,
    contamination: float,
    batches: int,
    per_arm: bool,
    backend: str,
) -> Certificate:
    """Return intervals that all hold with probability `1 - noise.delta`."""
    n_arms = len(features)
    low, high = np.full(n_arms, -np.inf), np.full(n_arms, np.inf)
    # One event per arm, side and stage. A stage is a batch, or an octave of n and a method.
    stages = batches if per_arm else 2 * noise.horizon.bit_length()
    log_odds = math.log(2 * n_arms * stages / (1 - REJECTION_SHARE)) - math.log(noise.delta)
    groups = defaultdict(list)
    for arm, pulls, values, rejected in reports:
        groups[arm].append((pulls, values, rejected))
    for arm, own in groups.items():
        low[arm], high[arm] = (
            _from_means(own, noise, contamination, log_odds)
            if per_arm
            else _from_rewards(own[0][1], own[0][2], noise, contamination, log_odds)
        )
    return Certificate(features, low, high, backend)


def _from_rewards(
    values: Floats, rejected: int, noise: Noise, alpha: float, log_odds: float
) -> tuple[float, float]:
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
    return (low, high) if low < high else _UNBOUNDED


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


def _from_means(
    groups: list[tuple[int, Floats, int]], noise: Noise, alpha: float, log_odds: float
) -> tuple[float, float]:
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
    return (low, high) if low < high else _UNBOUNDED
