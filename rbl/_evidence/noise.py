"""What an honest report can look like."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rbl._base.arrays import Flags, Floats, Integers
from rbl._estimators.privacy import Laplace, RandomizedResponse

LARGEST_SCALE = 1e140
LARGEST_REPORT = 1e150
# The share of `delta` spent on the chance that any honest report is rejected as impossible.
REJECTION_SHARE = 1e-3
_SINGLE_PRECISION = 1e-6  # reports may have travelled as float32
_NEGLIGIBLE = 1e-3  # the share of the range that such rounding may excuse
_NEAR_RANGES = 11  # a report up to this many ranges above the lower bound may be an honest one


@dataclass(frozen=True)
class Noise:
    """The declared noise. `pulls` is how many rewards one report averages."""

    noise_scale: float | None
    bounds: tuple[float, float] | None
    privacy: Laplace | RandomizedResponse | None
    horizon: int
    delta: float

    @property
    def reward_range(self) -> tuple[float, float] | None:
        """The range of a reward as it enters a report."""
        return self.privacy.bounds if self.privacy else self.bounds

    @property
    def report_range(self) -> tuple[float, float] | None:
        """The range of an honest report, if it has one."""
        if isinstance(self.privacy, RandomizedResponse):
            return self.privacy.outputs
        return None if self.privacy else self.bounds

    @property
    def mean_range(self) -> tuple[float, float]:
        """Where the mean of an arm's honest reports can lie."""
        low, high = self.reward_range or (-math.inf, math.inf)
        least, most = self.bounds or (low, high)
        return min(max(least, low), high), max(min(most, high), low)

    @cached_property
    def reward_deviation(self) -> float:
        """A positive bound on the standard deviation of a clean reward."""
        limits = [(span[1] - span[0]) / 2 for span in (self.bounds, self.reward_range) if span]
        if self.noise_scale is not None:
            limits.append(self.noise_scale)
        return max(min(limits), 1 / LARGEST_SCALE)

    @property
    def unit(self) -> float:
        """What the paper calls 1: the noise's scale, or half the range that privacy must hide."""
        low, high = self.privacy.bounds if self.privacy else (0, 0)
        return max(self.reward_deviation, (high - low) / 2)

    @property
    def tails(self) -> tuple[float, float, float] | None:
        """Return where Laplace reports stop depending on the reward, and their mean overshoot.

        Beyond the bounds the noise is memoryless, so how far out a report lies says nothing.
        Putting it at its mean keeps it unbiased, with less variance and less room for a lie.
        """
        if not isinstance(self.privacy, Laplace):
            return None
        (low, high), step = self.privacy.bounds, self.privacy.step
        overshoot = step / -math.expm1(-step / self.privacy.scale) - step / 2
        return low - step / 2, high + step / 2, overshoot

    def censored(self, values: Floats) -> Floats:
        """Put the values in the `tails`, if there are any, at their means."""
        if not self.tails:
            return values
        low, high, overshoot = self.tails
        values = np.where(values < low, low - overshoot, values)
        values[values > high] = high + overshoot
        return values

    def deviation(self, pulls: int) -> float:
        """Bound the standard deviation of an honest report."""
        if isinstance(self.privacy, RandomizedResponse):
            return math.sqrt(self.privacy.variance)
        added = self.privacy.mean_variance(pulls) if self.privacy else 0.0
        return math.hypot(self.reward_deviation / math.sqrt(pulls), math.sqrt(added))

    @cached_property
    def single_deviation(self) -> float:
        return self.deviation(1)

    def deviations(self, pulls: Integers) -> Floats:
        distinct, places = np.unique(pulls, return_inverse=True)
        return np.array([self.deviation(each) for each in distinct.tolist()])[places]

    @cached_property
    def range_says_all(self) -> bool:
        """Whether any values within `report_range` would have the declared variance."""
        span = self.report_range
        return span is not None and self.deviation(1) >= (span[1] - span[0]) / 2 * (1 - 1e-6)

    def possible(self, pulls: int) -> tuple[float, float]:
        """Return the limits beyond which a report is certainly, or all but certainly, false."""
        span = self.report_range or self.reward_range
        if span is None:
            return -LARGEST_REPORT, LARGEST_REPORT
        low, high = span
        margin = min(_SINGLE_PRECISION * max(abs(low), abs(high)), _NEGLIGIBLE * (high - low))
        if isinstance(self.privacy, Laplace):
            tail = math.log(2 * self.horizon / REJECTION_SHARE) - math.log(self.delta)
            margin += self.privacy.mean_scale(pulls) * tail
        return max(low - margin, -LARGEST_REPORT), min(high + margin, LARGEST_REPORT)

    def admits(self, values: Floats, pulls: int) -> Flags:
        """Flag the values that an honest client could have sent."""
        low, high = self.possible(pulls)
        inside = (values >= low) & (values <= high)
        if isinstance(self.privacy, RandomizedResponse):
            inside &= np.minimum(values - low, high - values) <= 2 * _NEGLIGIBLE * (high - low)
        return inside

    def heights(self, impossible: Floats) -> Floats:
        """Return the place in `bounds`, in quarters, of values a little above them, else 0."""
        heights = np.zeros(len(impossible))
        if self.bounds:
            low, high = self.bounds
            near = (impossible > high) & (impossible <= low + _NEAR_RANGES * (high - low))
            heights[near] = np.floor(4 * (impossible[near] - low) / (high - low)) / 4
        return heights
