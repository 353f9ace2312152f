"""Intervals that hold whatever values false reports take. `docs/algorithms.md` derives them."""

import math
from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import betainc

from rbl._base.arrays import Flags, Floats, Integers
from rbl._evidence.cells import HIGH, LOW
from rbl._evidence.features import Features
from rbl._evidence.noise import REJECTION_SHARE, Noise
from rbl._evidence.sample import Sample
from rbl._evidence.span import absolute_sums, whiten, within_span

_UNBOUNDED = -math.inf, math.inf
_CANTELLI = 10.0  # an honest mean passes this many standard deviations once in 101, on one side
_ROOT_TOLERANCE = 1e-6
_ROUNDING = 1e-12  # the relative error of the arithmetic, with room to spare


class Own(NamedTuple):
    """One arm's cells of possible reports, and how many reports it has in all."""

    lows: Floats
    means: Floats
    highs: Floats
    weights: Floats
    pulls: Integers
    n: int

    def mirrored(self) -> "Own":
        lows, means, highs = -self.highs[::-1], -self.means[::-1], -self.lows[::-1]
        return Own(lows, means, highs, self.weights[::-1], self.pulls[::-1], self.n)


class Certificate:
    """Intervals `low` and `high` that hold for all arms and all batches at once."""

    def __init__(self, arms: Features, low: Floats, high: Floats, backend: str) -> None:
        """Extend intervals for the pulled arms to all of them, through the linear model."""
        features, measured = arms.shared, np.flatnonzero(np.isfinite(high - low))
        centre = (high[measured] + low[measured]) / 2
        radius = (high[measured] - low[measured]) / 2 + _ROUNDING * np.abs(centre)
        unit = radius.min(initial=1.0)
        rows = features[measured] * (unit / radius)[:, None]
        basis = whiten(rows, backend)
        self._white = features @ basis
        # Arm b's mean is _white[b] @ _shares @ (mean / radius), over the measured arms.
        self._shares = (rows @ basis).T * unit
        self._known = within_span(features, rows, basis) & ~arms.alone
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
    features: Features,
    sample: Sample,
    noise: Noise,
    interval: Callable[[Own, Noise, float, float], tuple[float, float]],
    stages: int,
    contamination: float,
    backend: str,
) -> Certificate:
    """Return intervals that all hold, at each of `stages`, with probability `1 - noise.delta`."""
    n_arms = sample.n_arms
    low, high = np.full(n_arms, -np.inf), np.full(n_arms, np.inf)
    # One event per arm, side and stage.
    log_odds = math.log(2 * n_arms * stages / (1 - REJECTION_SHARE)) - math.log(noise.delta)
    for arm in np.flatnonzero(sample.totals):
        rows = np.arange(sample.starts[arm], sample.starts[arm + 1])
        # The proof needs the range check, whatever the estimator has let into the store.
        for pulls in set(sample.pulls[rows].tolist()):
            rows = rows[(sample.pulls[rows] != pulls) | noise.admits(sample.values[rows], pulls)]
        table, n = sample.cells.table[rows], math.ceil(sample.totals[arm] + sample.rejected[arm])
        own = Own(
            table[:, LOW], sample.values[rows], table[:, HIGH], sample.weights[rows],
            sample.pulls[rows], n,
        )  # fmt: skip
        low[arm], high[arm] = interval(own, noise, contamination, log_odds)
    # Noise below the rewards' own rounding error would leave intervals empty.
    rounding = _ROUNDING * np.abs(high[np.isfinite(high - low)]).max(initial=0)
    low, high = low - rounding, high + rounding
    empty = ~(low < high)
    low[empty], high[empty] = _UNBOUNDED
    return Certificate(features, low, high, backend)


def from_rewards(own: Own, noise: Noise, alpha: float, log_odds: float) -> tuple[float, float]:
    """Intersect Catoni's interval with Hoeffding's."""
    n = own.n
    # The tuning may depend on n only by its octave, of which the horizon has so many.
    planned = 1.5 * 2 ** (min(n, noise.horizon).bit_length() - 1)
    slope = min(math.sqrt(2 * (alpha + log_odds / planned)), 1.0)
    level = n * math.log1p(alpha + (1 - alpha) * slope**2 / 2) + log_odds
    unit = noise.single_deviation / slope
    low, high = -catoni_upper(own.mirrored(), unit, level), catoni_upper(own, unit, level)
    if noise.report_range:
        bottom, top = noise.possible(1)
        mean = (own.weights @ own.means + (n - own.weights.sum()) * (bottom + top) / 2) / n
        rate = math.sqrt(8 * log_odds / planned)
        reach = (top - bottom) * (alpha + rate / 8 + log_odds / (rate * n))  # Hoeffding
        low, high = max(low, mean - reach), min(high, mean + reach)
    return low, high


def catoni_upper(own: Own, unit: float, level: float) -> float:
    """Bound the mean that solves `sum(psi((reports - mean) / unit)) = -level`. |psi| <= log 2."""
    seen = np.cumsum(own.weights)
    pivot = seen.searchsorted((own.weights.sum() + level / math.log(2)) / 2, side="right")
    if pivot >= len(seen):
        return math.inf
    centre = own.highs[pivot]
    means, highs = (np.clip(x - centre, -3 * unit, 3 * unit) / unit for x in (own.means, own.highs))
    # |psi''| <= 2, so within a cell psi averages at most psi(mean) plus the cell's variance.
    with np.errstate(over="ignore", invalid="ignore"):
        variances = (own.highs - own.means) / unit * ((own.means - own.lows) / unit)

    def surplus(shift: float) -> float:
        bounds = np.fmin(_psi(highs - shift), _psi(means - shift) + variances)
        return level + float(own.weights @ bounds)

    # psi is flat beyond 1, so the root is at most one unit above the pivot.
    root = -1.0 if surplus(-1) <= 0 else 1.0
    if root == 1 and surplus(1) < 0:
        root = brentq(surplus, -1, 1, xtol=_ROOT_TOLERANCE)
    return float(centre + unit * (root + 2 * _ROOT_TOLERANCE))


def _psi(x: Floats) -> Floats:
    size = np.minimum(np.abs(x), 1)
    return -np.sign(x) * np.log1p(size * (size / 2 - 1))


def from_means(own: Own, noise: Noise, alpha: float, log_odds: float) -> tuple[float, float]:
    """Each report proposes limits; keep the tightest that more reports back than could be wrong."""
    span = noise.reward_range
    width = span[1] - span[0] if span else 0.0
    # False single rewards move a mean by at most their share of the range.
    deviations = noise.deviations(own.pulls) + width * np.sqrt(alpha / own.pulls)
    reach = _CANTELLI * deviations + alpha * width
    chance, n = alpha + (1 - alpha) / (1 + _CANTELLI**2), own.n
    odds = math.exp(-log_odds)
    wrong = bisect_left(range(n), True, key=lambda k: float(betainc(k + 1, n - k, chance)) <= odds)
    if wrong >= own.weights.sum():
        return _UNBOUNDED

    def tightest(limits: Floats) -> float:
        order = np.argsort(limits)
        passed = int(np.cumsum(own.weights[order]).searchsorted(wrong, side="right"))
        return float(limits[order[min(passed, len(order) - 1)]])

    return -tightest(reach - own.lows), tightest(own.highs + reach)
