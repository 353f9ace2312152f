"""Which reports to believe: the three values of `estimator`."""

import math
from dataclasses import dataclass

import numpy as np

from rbl._backend.mean import kernels
from rbl._base import resources
from rbl._base.arrays import Flags, Floats
from rbl._evidence.clients import Clients
from rbl._evidence.features import Features
from rbl._evidence.noise import LARGEST_REPORT
from rbl._evidence.sample import Readings, Sample
from rbl._evidence.span import whiten

_FARTHEST = 1e100  # a residual, in standard deviations, whose square still fits a float
_MOST_ROWS = 4096  # of one arm, beside one for each cell, that Algorithm 2 is run on
_RESOLUTION = 1e-14


@dataclass(frozen=True)
class Estimator:
    """The default: remove reports in order, until their variance is the declared one."""

    clients: Clients
    contamination: float
    seed: int
    robust = True

    def admits(self, values: Floats, pulls: int) -> Flags:
        return self.clients.noise.admits(values, pulls)

    def keep(self, sample: Sample) -> Floats:
        """Return the weight kept of each cell, judging each arm by its own reports."""
        if not self.contamination:
            return sample.weights
        return self.clients.filter(sample, self.contamination)

    def read(self, sample: Sample, kept: Floats) -> Readings:
        return self.clients.read(sample, kept, robust=self.robust)


class Sampled(Estimator):
    """The paper's Algorithm 2 on the rows `M^-1/2 a r`, whose honest covariance is the noise's."""

    def second_look(self, sample: Sample, features: Features, centres: Floats) -> Floats:
        """Return the weights to keep in the end, given a robust estimate of the means."""
        arms, backend = sample.arms, self.clients.backend
        thinning = np.minimum(_MOST_ROWS / sample.totals[arms], 1)
        copies = np.maximum(np.rint(sample.weights * thinning), 1).astype(np.int64)
        cells, per_arm = np.arange(len(arms)).repeat(copies), sample.sums(copies.astype(float))
        alone = np.flatnonzero(features.alone & (per_arm > 0))
        resources.require_memory(
            "estimator='sampled'", 24 * len(cells) * (features.shared.shape[1] + len(alone))
        )
        shared = features.shared @ whiten(features.shared * np.sqrt(per_arm)[:, None], backend)
        own = (np.arange(sample.n_arms)[:, None] == alone) / np.sqrt(per_arm[alone])
        white = np.column_stack([shared, own])
        if white.shape[1] == 0:
            return sample.weights
        scale = np.maximum(self.clients.deviations(sample), _RESOLUTION * np.abs(centres).max())
        sizes = (
            np.clip(sample.values - centres[arms], -_FARTHEST * scale, _FARTHEST * scale) / scale
        )
        scores = white[arms[cells]] * (sizes[cells] * math.sqrt(len(cells)))[:, None]
        rng = np.random.default_rng([self.seed, len(cells)])
        keep = kernels(backend).filter_sampled(scores, 1.0, rng, resources.thread_count())[1]
        return sample.weights * np.bincount(cells[keep], minlength=len(arms)) / copies


class LeastSquares(Estimator):
    """The baseline, which believes whatever it can add up."""

    robust = False

    def admits(self, values: Floats, pulls: int) -> Flags:
        return np.abs(values) <= LARGEST_REPORT

    def keep(self, sample: Sample) -> Floats:
        return sample.weights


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
