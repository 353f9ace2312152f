"""Which reports to believe: the three values of `estimator`."""

import math
from dataclasses import dataclass

import numpy as np

from rbl._backend.mean import kernels
from rbl._base.arrays import Flags, Floats, Integers
from rbl._estimators.grouped import GroupFit, Groups
from rbl._evidence.noise import LARGEST_REPORT, Noise

_SAMPLED_ROUNDS = 2  # the second filters residuals that the first has freed of the start's error
_FARTHEST = 1e100  # a residual, in standard deviations, whose square still fits a float


@dataclass(frozen=True)
class Sifted:
    """A fit to the reports that were kept, with one entry of `kept` and `squares` per group."""

    theta: Floats
    kept: Integers
    squares: Floats  # the kept residuals' sum of squares, over scale**2
    scale: float


@dataclass(frozen=True)
class Estimator:
    """The default: remove reports in order, until their variance is the declared one."""

    noise: Noise
    single_rewards: bool
    lead: float  # see `votes_needed`
    seed: int

    @property
    def votes(self) -> float:
        return self.lead

    def admits(self, values: Floats, pulls: int) -> Flags:
        return self.noise.admits(values, pulls)

    def sift(self, groups: Groups, deviation: float) -> GroupFit | Sifted:
        if not self.votes or (self.single_rewards and self.noise.range_says_all()):
            return groups.least_squares()
        return self._filter(groups, deviation)

    def _filter(self, groups: Groups, deviation: float) -> GroupFit | Sifted:
        result = groups.filter(groups.robust_start(), deviation)
        tails = self.single_rewards and self.noise.tails
        return groups.refit_censored(result, *tails) if tails else result


class Sampled(Estimator):
    """The paper's Algorithm 2 on the rows `M^-1/2 a r`, whose honest covariance is the noise's."""

    def _filter(self, groups: Groups, deviation: float) -> Sifted:
        group = np.repeat(np.arange(len(groups.rows)), np.diff(groups.starts))
        white, theta = groups.rows @ groups.basis, groups.robust_start()
        rng = np.random.default_rng([self.seed, len(group)])
        for _ in range(_SAMPLED_ROUNDS):
            scale = max(deviation, groups.resolution(theta))
            residuals = groups.values - (white @ theta)[group]
            sizes = residuals.clip(-_FARTHEST * scale, _FARTHEST * scale) / scale
            scores = white[group] * (sizes * math.sqrt(len(group)))[:, None]
            keep = kernels(groups.backend).filter_sampled(scores, 1.0, rng, groups.threads)[1]
            kept = np.bincount(group[keep], minlength=len(white))
            pull = np.bincount(group[keep], residuals[keep], len(white)) @ white
            theta = theta + np.linalg.lstsq(white.T * kept @ white, pull, rcond=1e-10)[0]
        squares = np.bincount(group[keep], sizes[keep] ** 2, len(white)).astype(float)
        return Sifted(theta, kept, squares, scale)


class LeastSquares(Estimator):
    """The baseline, which believes whatever it can add up."""

    @property
    def votes(self) -> float:
        return 0.0

    def admits(self, values: Floats, pulls: int) -> Flags:
        return np.abs(values) <= LARGEST_REPORT


ESTIMATORS = {"filter": Estimator, "sampled": Sampled, "least_squares": LeastSquares}


def votes_needed(contamination: float, delta: float, rank: int, horizon: int) -> float:
    """Return by how many the kept reports must outnumber the removed ones to be believed.

    With a lead of m, the odds that the kept ones are the false ones are (alpha / (1 - alpha))^m.
    One more vote costs `rank` pulls and a mistake up to `horizon`, so the odds stay below the
    ratio of the two, as well as far below `delta`.
    """
    if contamination == 0:
        return 0.0
    rank = max(rank, 1)
    odds = min(delta / (100 * rank), rank / horizon)
    return math.log(odds) / math.log(contamination / (1 - contamination))
