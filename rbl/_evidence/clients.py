"""What one report is: the two values of `clients`."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rbl._backend.arms import kernels
from rbl._base.arrays import Floats, Integers
from rbl._evidence import certified, filters, paper
from rbl._evidence.noise import Noise
from rbl._evidence.sample import Readings, Sample

DEFAULT_NU = 0.5  # as a part of an equal share
_FEWEST_SHARES = 8
_PRIOR_MEANS = 5  # the declared variance counts as this many means of each arm
_FARTHEST = 1e100  # a distance whose square still fits a float
_TINY = 1e-300


@dataclass(frozen=True)
class PerReward:
    """A report is one reward (the paper's M1). With `shifted`, batches were lined up."""

    noise: Noise
    backend: str
    shifted: bool = False
    single_rewards = True
    certified_interval = staticmethod(certified.from_rewards)

    def deviations(self, sample: Sample) -> Floats:
        """Bound the standard deviation of each cell's reports. One entry stands for all."""
        return self._deviation

    def filter(self, sample: Sample, contamination: float) -> Floats:
        """Return the weight to keep of each cell, judging each arm by its own reports."""
        noise, kept = self.noise, sample.weights
        if noise.bounds and not (noise.privacy or self.shifted):
            kept = filters.keep_two_values(sample, noise.bounds, contamination)
        if noise.range_says_all:
            return kept
        return filters.trim(sample, kept, noise.single_deviation, self.backend)

    def read(self, sample: Sample, kept: Floats, *, robust: bool) -> Readings:
        """Return each arm's mean and its error. Unless `robust`, the declared noise caps that."""
        noise, values = self.noise, sample.values
        if robust and not self.shifted:
            values = noise.censored(values)
        unit = noise.single_deviation
        declared = noise.noise_scale is not None or noise.privacy is not None
        n, means, errors, pooled = kernels(self.backend).read(
            values, kept, sample.starts, unit, self._widest, declared, math.inf if robust else 1
        )
        return Readings(n, means, errors, min(unit * math.sqrt(pooled), noise.reward_deviation))

    def most_shares(self, size: int, rank: int) -> int:
        """Return into how many parts it pays to split `size` pulls."""
        return size

    def certified_stages(self, batches: int) -> int:
        return 2 * self.noise.horizon.bit_length()  # an octave of n, and a method

    def paper_width(
        self, rank: int, received: int, asked: Integers, nu: float | None, alpha: float
    ) -> float:
        noise = self.noise
        return noise.unit * paper.width_per_reward(
            rank, received, alpha, _epsilon(noise), noise.delta
        )

    @cached_property
    def _deviation(self) -> Floats:
        return np.array([self.noise.single_deviation])

    @cached_property
    def _widest(self) -> float:
        low, high = self.noise.report_range or (-math.inf, math.inf)
        return min((high - low) / self.noise.single_deviation, _FARTHEST) ** 2


@dataclass(frozen=True)
class PerArm:
    """A report is the mean of an arm's rewards in one batch (M2)."""

    noise: Noise
    backend: str
    shifted: bool = False
    single_rewards = False
    certified_interval = staticmethod(certified.from_means)

    def deviations(self, sample: Sample) -> Floats:
        return self.noise.deviations(sample.pulls)

    def filter(self, sample: Sample, contamination: float) -> Floats:
        return filters.keep_near_median(sample, self.deviations(sample))

    def read(self, sample: Sample, kept: Floats, *, robust: bool) -> Readings:
        noise, deviations = self.noise, self.deviations(sample)
        precisions = kept * (noise.single_deviation / deviations) ** 2
        precision, n = sample.sums(precisions), sample.sums(kept)
        means = sample.sums(precisions / (precision[sample.arms] + _TINY) * sample.values)
        reach = _FARTHEST * deviations
        z = np.clip(sample.values - means[sample.arms], -reach, reach) / deviations
        # Means that disagree by more than the declared noise widen the error.
        observed = (sample.sums(kept * z**2) + _PRIOR_MEANS) / (np.maximum(n - 1, 0) + _PRIOR_MEANS)
        share = np.where(observed > 1, observed if robust else 1, self._room(sample, kept, means))
        errors = np.divide(share, precision, out=np.full(len(n), np.inf), where=precision > 0)
        return Readings(n, means, noise.single_deviation * np.sqrt(errors), noise.reward_deviation)

    def most_shares(self, size: int, rank: int) -> int:
        if self.noise.privacy is None:
            return size
        # A private mean of few rewards is mostly privacy noise, so shares are few and large.
        worthwhile = self.noise.privacy.variance / self.noise.reward_deviation**2
        return max(int(size / max(worthwhile, 1)), 2 * rank, _FEWEST_SHARES)

    def certified_stages(self, batches: int) -> int:
        return batches

    def paper_width(
        self, rank: int, received: int, asked: Integers, nu: float | None, alpha: float
    ) -> float:
        # The paper pulls m max(pi, nu) times. Where nu binds, nu m is the least count, and where
        # it does not, m is the batch's size.
        nu_m = min(asked.min(), (nu or DEFAULT_NU / len(asked)) * asked.sum())
        noise = self.noise
        return noise.unit * paper.width_per_arm(
            rank, received, nu_m, alpha, _epsilon(noise), noise.delta
        )

    def _room(self, sample: Sample, kept: Floats, means: Floats) -> Floats | float:
        """Return the share of the declared variance that a mean near a bound leaves possible."""
        noise = self.noise
        if noise.privacy or not noise.bounds or self.shifted:
            return 1.0
        low, high = noise.bounds
        # Bhatia and Davis: a variance is at most (mean - low) (high - mean). The mean is moved
        # inwards as by a few more rewards at each bound.
        pulls = sample.sums(kept * sample.pulls)
        place = (np.clip((means - low) / (high - low), 0, 1) * pulls + 3) / (pulls + 6)
        width = min((high - low) / noise.reward_deviation, _FARTHEST)
        return np.minimum(place * (1 - place) * width**2, 1)


def _epsilon(noise: Noise) -> float:
    return noise.privacy.epsilon if noise.privacy else math.inf


Clients = PerReward | PerArm
CLIENTS: dict[str, type[Clients]] = {"per_reward": PerReward, "per_arm": PerArm}
