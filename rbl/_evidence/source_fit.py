"""Fit the arms with each source weighed, and widen the errors by how much sources differ."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rbl._backend.sources import Cells as SourceCells
from rbl._base.arrays import Floats
from rbl._estimators.source_filter import RIDGE, Verdict, heaviness, judge
from rbl._estimators.source_labels import Labels, find
from rbl._estimators.source_limits import comparable
from rbl._estimators.source_table import Sources, ranked
from rbl._evidence.fit import Fit, Model
from rbl._evidence.sample import Sample
from rbl._evidence.source_ledger import Bins, Ledger
from rbl._evidence.source_pairs import extra_variances, repetition
from rbl._evidence.source_reweighting import ratio
from rbl._evidence.source_store import SourceStore
from rbl._evidence.source_weighing import Weighing

_OWN_ARMS = 64  # the busiest arms each have a direction; the rest are seen by their features
_MOST_FEATURES = 32
_FLAT = 1e-9  # of the largest eigenvalue: a direction that no report bears on
_FARTHEST = 1e3  # standard deviations, beyond which a residual says no more


@dataclass(frozen=True)
class Judgement:
    """The arms' fit, and the verdict on the sources behind it."""

    fit: Fit
    ledger: Ledger
    verdict: Verdict
    counted: Floats

    @cached_property
    def table(self) -> Sources:
        weight, score, _ = self.verdict
        return ranked(self.ledger.names, self.ledger.reports, weight, score, self.counted)

    def weights_of(self, names: Labels) -> Floats:
        """Return the weights of these sources. One that was not judged is believed."""
        return np.append(self.verdict.weight, 1)[find(names, self.ledger.names)]


def fit_with_sources(
    model: Model, sample: Sample, level: float, ledger: Ledger, store: SourceStore
) -> Judgement:
    """Judge the sources in `ledger`, and fit `sample` as if each had sent what it counts for."""
    arms = _Arms(model, sample, level, ledger, store.bins)
    pairs, weighing, sent = arms.pairs, arms.weighing, arms.weighing.pairs.counts
    sizes = pairs.by_source(pairs.counts)
    set_aside = ledger.rejected + np.maximum(pairs.by_source(sent) - sizes, 0)
    terms = sizes, weighing.standing, weighing.contamination, model.backend
    verdict = judge(arms.cells, *terms, rejected=set_aside)
    # Liars repeat themselves too, so only the believed sources can show that honest ones do.
    if (repeated := arms.repetition(verdict.weight)).any():
        verdict = judge(partial(arms.cells, repeated=repeated), *terms, rejected=set_aside)
    fit, factors = arms.fit(verdict.weight), weighing.factors(verdict.weight)
    readings, deviations = fit.readings, _deviations(fit)
    own, shared = extra_variances(pairs, arms.residuals(verdict.weight), factors, readings.kept)
    # Decisions serve the traffic to come. As far as the same sources return, their tastes are its
    # tastes, and no further pull would average them out: that part only widens the intervals.
    newcomers = store.newcomers()
    errors = np.hypot(readings.errors, deviations * np.sqrt(newcomers * own))
    shared_errors = np.sqrt(shared + (1 - newcomers) * own)
    shared_errors *= np.where(readings.kept > 0, deviations, readings.spread)
    distrusted = pairs.by_arm((1 - verdict.weight[pairs.sources]) * sent)
    filtered = np.maximum(1 - ratio(readings.kept, fit.sample.totals), 0)
    received = sample.totals + sample.rejected
    removed = sample.rejected + distrusted + filtered * (sample.totals - distrusted)
    fit = replace(
        fit,
        readings=replace(readings, errors=errors),
        shared_errors=shared_errors,
        set_aside=ratio(removed, received),
        received=received,
    )
    return Judgement(fit, ledger, verdict, pairs.by_source(factors * pairs.counts))


class _Arms:
    """The arms' means as the model that sources are judged by."""

    def __init__(
        self, model: Model, sample: Sample, level: float, ledger: Ledger, bins: Bins
    ) -> None:
        self._model, self._level = model, level
        self.weighing = weighing = Weighing(model, sample, ledger, bins)
        every, self._reweighting, self._limits = (
            weighing.pairs,
            weighing.reweighting,
            weighing.limits,
        )
        self._latest: tuple[Floats, Fit] | None = None
        self._residuals: Floats | None = None  # of that fit

        # Values that the filter of single reports removes are not held against a source twice.
        fit = self.fit(np.ones(len(ledger.names)))
        low, high = np.full((2, sample.n_arms), [[np.inf], [-np.inf]])
        np.minimum.at(low, fit.sample.arms[fit.kept > 0], fit.sample.values[fit.kept > 0])
        np.maximum.at(high, fit.sample.arms[fit.kept > 0], fit.sample.values[fit.kept > 0])
        means = self._reweighting.piece_means()
        nearest = np.where(
            (low <= high)[ledger.arms], np.clip(means, low[ledger.arms], high[ledger.arms]), np.inf
        )
        inside = np.abs(means - nearest) <= bins.widths(means) / 2
        kept = ledger.moments[0] * inside
        self.pairs = replace(every, counts=every.sums(kept))
        values = self._as_read(np.where(inside, nearest, 0))
        self._means = ratio(every.sums(kept * values), self.pairs.counts)
        self._kept, self._values = kept, values

    def fit(self, weights: Floats) -> Fit:
        if self._latest is None or not np.array_equal(weights, self._latest[0]):
            self._latest = weights, self._model.fit(self.weighing.sample(weights), self._level)
            self._residuals = None
        return self._latest[1]

    def residuals(self, weights: Floats) -> Floats:
        """Return each pair's mean less its arm's, in standard deviations of a report."""
        fit, arms = self.fit(weights), self.pairs.arms
        if self._residuals is None:
            apart = self._means - fit.readings.means[arms]
            self._residuals = _standardised(apart, _deviations(fit)[arms])
        return self._residuals

    def repetition(self, weights: Floats) -> Floats:
        """Return for each arm the share of a report's variance that its source repeats."""
        fit, pairs, pieces = self.fit(weights), self.pairs, self.pairs.of_pieces
        deviations = _deviations(fit)[pairs.arms][pieces]
        apart = _standardised(self._values - self._means[pieces], deviations)
        inside = _standardised(self._reweighting.piece_deviations(), deviations)
        scatter = ratio(pairs.sums(self._kept * (apart**2 + inside**2)), pairs.counts)
        return repetition(pairs, self.residuals(weights), scatter, weights[pairs.sources])

    def cells(self, weights: Floats, repeated: Floats | None = None) -> SourceCells:
        fit, pairs = self.fit(weights), self.pairs
        sample, kept = fit.sample, fit.readings.kept
        apart = self._as_read(sample.values) - fit.readings.means[sample.arms]
        cubes = fit.kept * _standardised(apart, _deviations(fit)[sample.arms]) ** 3
        sides = [ratio(sample.sums(np.maximum(side * cubes, 0)), kept) for side in (1, -1)]
        totals = kept[pairs.arms]
        counts = pairs.counts * comparable(pairs.counts, self._limits, np.maximum(totals, 1))
        if repeated is not None:
            counts /= 1 + repeated[pairs.arms] * np.maximum(counts - 1, 0)
        return SourceCells(
            self._directions,
            heaviness(np.column_stack(sides)),
            pairs.arms,
            pairs.starts,
            counts * (totals > 0),
            self.residuals(weights),
        )

    @cached_property
    def _directions(self) -> np.ndarray:
        """The arms' rows of features, in which the busiest arms are free, whitened."""
        reports = self.pairs.by_arm(self.pairs.counts * self._limits)
        busiest = np.argsort(-reports, kind="stable")[: min(_OWN_ARMS, np.count_nonzero(reports))]
        rows = 1.0 * (np.arange(len(reports))[:, None] == busiest)
        rest = ~rows.any(axis=1)
        shared = self._model.features.shared[:, :_MOST_FEATURES]
        rows = np.column_stack([rows, rest, rest[:, None] * shared * np.sqrt(len(rows))])
        sizes, axes = np.linalg.eigh(rows.T @ (reports[:, None] * rows))
        used = sizes >= _FLAT * sizes[-1]
        white = rows @ (axes[:, used] * np.sqrt(reports.sum() / (sizes[used] + RIDGE)))
        return np.ascontiguousarray(white, dtype=np.float32)

    def _as_read(self, values: Floats) -> Floats:
        estimator = self._model.estimator
        censored = estimator.robust and not estimator.clients.shifted
        return estimator.clients.noise.censored(values) if censored else values


def _deviations(fit: Fit) -> Floats:
    """Return the standard deviation of one report of each arm, or 0 if none is kept."""
    kept = fit.readings.kept
    return np.where(kept > 0, fit.readings.errors, 0) * np.sqrt(kept)


def _standardised(apart: Floats, deviations: Floats) -> Floats:
    reach = _FARTHEST * deviations
    return ratio(np.clip(apart, -reach, reach), deviations)
