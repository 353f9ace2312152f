"""How much each source's reports count: its weight, times the limits on its size."""

import numpy as np

from rbl._base.arrays import Floats
from rbl._estimators.source_filter import RIDGE
from rbl._estimators.source_limits import standing
from rbl._evidence.fit import Model
from rbl._evidence.sample import Sample
from rbl._evidence.source_ledger import Bins, Ledger
from rbl._evidence.source_pairs import Pairs
from rbl._evidence.source_reweighting import Reweighting, ratio

_UNEVEN = 2  # times an arm's mean reports per source, below which none can be over the limit


class Weighing:
    """`ledger` says who sent the reports in `sample`, or some of them."""

    def __init__(self, model: Model, sample: Sample, ledger: Ledger, bins: Bins) -> None:
        estimator = model.estimator
        self.contamination = estimator.contamination if estimator.robust else 0.0
        self.reweighting = Reweighting(sample, ledger, bins, estimator.clients.noise, model.backend)
        self.pairs = pairs = Pairs.of(ledger, sample.n_arms)
        sizes, singles = pairs.by_source(pairs.counts), self.reweighting.unlabelled.sum()
        self.standing = standing(sizes, self.contamination, ledger.presence, singles)
        self.limits = self.standing.limits[pairs.sources]
        self._limit_each_arm(ledger.presence)

    def factors(self, weights: Floats) -> Floats:
        """Return the factor on each pair's reports."""
        return weights[self.pairs.sources] * self.limits

    def sample(self, weights: Floats) -> Sample:
        """Return the sample as if each source had sent what it counts for."""
        return self.reweighting.sample(self.factors(weights)[self.pairs.of_pieces])

    def _limit_each_arm(self, presence: Floats) -> None:
        """A source of ordinary size could still swamp an arm that others seldom report on."""
        pairs, singles = self.pairs, self.reweighting.unlabelled
        sizes, present = pairs.counts * self.limits, presence[pairs.sources]
        largest = np.zeros(pairs.n_arms)
        np.maximum.at(largest, pairs.arms, sizes / present)
        mean = ratio(pairs.by_arm(sizes) + singles, pairs.by_arm(present) + singles)
        uneven = np.flatnonzero(largest > _UNEVEN * np.maximum(mean, RIDGE))
        if self.contamination and len(uneven):
            order = np.argsort(pairs.arms.astype(np.min_scalar_type(pairs.n_arms)), kind="stable")
            starts = np.append(0, np.cumsum(np.bincount(pairs.arms, minlength=pairs.n_arms)))
            for arm in uneven.tolist():
                own = order[starts[arm] : starts[arm + 1]]
                crowd = standing(sizes[own], self.contamination, present[own], singles[arm])
                self.limits[own] *= crowd.limits
