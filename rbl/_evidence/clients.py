"""What one report is: the two values of `clients`."""

import math
from dataclasses import dataclass

import numpy as np

from rbl._base.arrays import Floats, Integers
from rbl._evidence import certified, paper
from rbl._evidence.noise import Noise

DEFAULT_NU = 0.5  # as a part of an equal share
_PRIOR_REPORTS = 5  # the declared variance counts as this many reports of each group
_FEWEST_SHARES = 8


@dataclass(frozen=True)
class PerReward:
    """A report is one reward (the paper's M1)."""

    noise: Noise
    single_rewards = True
    certified_interval = staticmethod(certified.from_rewards)

    def pulls_behind(self, counts: Integers) -> Integers:
        """Return the pulls behind each report of arms that a batch pulls `counts` times."""
        return np.ones_like(counts)

    def variance(self, declared: Floats, share: Floats, squares: Floats, kept: Integers) -> Floats:
        # The declared noise is only a bound: rare clicks vary far less than their range.
        return (squares + _PRIOR_REPORTS * declared) / (kept + _PRIOR_REPORTS)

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


@dataclass(frozen=True)
class PerArm:
    """A report is the mean of an arm's rewards in one batch (M2)."""

    noise: Noise
    single_rewards = False
    certified_interval = staticmethod(certified.from_means)

    def pulls_behind(self, counts: Integers) -> Integers:
        return counts

    def variance(self, declared: Floats, share: Floats, squares: Floats, kept: Integers) -> Floats:
        return declared * share**2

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


def _epsilon(noise: Noise) -> float:
    return noise.privacy.epsilon if noise.privacy else math.inf


Clients = PerReward | PerArm
CLIENTS: dict[str, type[Clients]] = {"per_reward": PerReward, "per_arm": PerArm}
