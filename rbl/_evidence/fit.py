"""Estimate every arm's mean reward, and say how far false reports could have moved it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rbl._backend.arms import kernels
from rbl._base.arrays import Flags, Floats, Integers
from rbl._evidence.cross_check import cross_check
from rbl._evidence.estimators import Estimator, Sampled
from rbl._evidence.features import Features
from rbl._evidence.filters import allowance
from rbl._evidence.posterior import Posterior, Span
from rbl._evidence.sample import Readings, Sample
from rbl._evidence.span import absolute_sums

_JUST_ABOVE_ONE = 1 + 1e-9
# An arm stops being pulled when its estimate is low, so it tends to end low. Its upper limit is
# set as if for this many independent looks.
_LOOKS = 4


@dataclass(frozen=True)
class Model:
    """All that a fit needs beside the reports."""

    features: Features
    linear: bool  # whether the means are taken to be exactly linear
    estimator: Estimator
    votes: float  # see `votes_needed`
    backend: str

    def fit(self, sample: Sample, level: float = 0.0) -> "Fit":
        """Fit the reports that the estimator keeps. They were stored less `level`."""
        estimator = self.estimator
        kept = estimator.keep(sample)
        readings = estimator.read(sample, kept)
        reported = readings.kept > 0
        span = Span.of(self.features, reported, self.backend)
        thin = underrated = np.zeros(len(reported), dtype=bool)
        if self.votes:
            thin = reported & (readings.kept + readings.kept - sample.totals < self.votes)
        deviations = estimator.clients.deviations(sample)
        checked = cross_check(sample, kept, deviations, readings, span, thin, self.backend)
        # If more reports are out of line than can be false, it is the features that are wrong.
        if checked and kept.sum() - checked[0].sum() <= allowance(
            estimator.contamination, sample.totals[thin].sum()
        ):
            kept, underrated = checked
            readings = estimator.read(sample, kept)
            span = Span.of(self.features, readings.kept > 0, self.backend)
        fit = Fit(self, sample, kept, readings, span, thin, underrated, level)
        if isinstance(estimator, Sampled) and self.votes and len(kept):
            centres = np.where(fit.known, fit.posterior.estimate, readings.means)
            return self.refit(fit, estimator.second_look(sample, self.features, centres))
        return fit

    def refit(self, fit: "Fit", kept: Floats, sample: Sample | None = None) -> "Fit":
        """Return the fit that keeps other weights, of the same sample by default."""
        sample = sample or fit.sample
        readings = self.estimator.read(sample, kept)
        span = Span.of(self.features, readings.kept > 0, self.backend)
        return Fit(self, sample, kept, readings, span, fit.thin, fit.underrated, fit.level)


@dataclass(frozen=True)
class Fit:
    """Arrays have one entry per arm, apart from `kept`, which has a weight per cell."""

    model: Model
    sample: Sample
    kept: Floats
    readings: Readings
    span: Span
    thin: Flags  # its own reports are too few to outvote false ones
    underrated: Flags  # its reports were removed for being better than the features allow
    level: float
    shared_errors: Floats | None = None  # from sources that move every mean alike
    set_aside: Floats | None = None  # the share removed, if sources were weighed into `sample`
    received: Floats | None = None  # the reports before that weighing

    @property
    def known(self) -> Flags:
        """Flag the arms whose mean the kept reports determine."""
        return self.span.known

    @cached_property
    def posterior(self) -> Posterior:
        """The posterior of the means less `level`."""
        model = self.model
        return Posterior.of(
            self.span, model.features.alone, self.thin, self.readings, model.linear, model.backend
        )

    @cached_property
    def estimate(self) -> Floats:
        return self.posterior.estimate + self.level

    @cached_property
    def fragile(self) -> Flags:
        """Flag the arms that were judged on reports that could all be false."""
        alone = self.model.features.alone
        if self.posterior.misfit or len(self.span.seen) == 0:
            return (self.thin & (self.readings.kept > 0)) | self.underrated
        return (self.thin & alone & self.known) | self._outvoted | self.underrated

    @cached_property
    def doubt(self) -> Floats:
        """Return how far the fragile arms' reports could have moved each estimate."""
        if not self.fragile.any() or not self.known.any():
            return np.zeros(len(self.known))
        shares = self.fragile.astype(float)
        if (weak := self._outvoted).any():
            white = self.span.rows @ self._leverages[1]
            influence = white[weak].T * self.readings.kept[weak]
            shares = np.maximum(shares, absolute_sums(white, influence))
        return shares * np.ptp(self.estimate[self.known])

    @property
    def removed_overall(self) -> float:
        """The share of all reports that is set aside."""
        sample = self.sample
        if self.set_aside is not None and (each := self.received) is not None:
            return float(self.set_aside @ each / (each.sum() or 1))
        received, kept = sum(sample.totals.tolist()), sum(self.readings.kept.tolist())
        if len(sample.cells.table) > len(sample.values):
            received += sample.rejected.sum()
        return 1 - kept / received if received else 0.0

    @property
    def removed_share(self) -> Floats:
        if self.set_aside is not None:
            return self.set_aside
        received = self.sample.totals + self.sample.rejected
        removed = np.maximum(received - self.readings.kept, 0)
        return np.divide(removed, received, out=removed, where=received > 0)

    def leader(self, among: Integers) -> int | None:
        """Return the arm of highest estimate, the first of any that tie up to rounding."""
        among = among[self.known[among]]
        if len(among) == 0:
            return None
        values = self.estimate[among]
        best = values.max()
        return int(among[(values >= best - 1e-12 * abs(best)).argmax()])

    def intervals(self, delta: float, adaptive: bool) -> tuple[Floats, Floats]:
        """Return nominal intervals. One that lies off the possible means is moved onto them."""
        above = delta / 2 / (_LOOKS if adaptive else 1)
        low, high = self.posterior.interval(delta / 2, above, self.shared_errors, adaptive)
        least, most = self.model.estimator.clients.noise.mean_range
        low, high = low + self.level - self.doubt, high + self.level + self.doubt
        inwards = np.clip(self.estimate, least, most) - self.estimate
        low = np.clip(low + inwards, least, most)
        return low, np.clip(high + inwards, low, most)

    @cached_property
    def _leverages(self) -> tuple[Floats, Floats]:
        span = self.span
        return kernels(self.model.backend).leverages(span.rows, span.seen, self.readings.kept)

    @cached_property
    def _outvoted(self) -> Flags:
        """Flag the thin arms whose direction has too few more reports kept than removed."""
        if not (len(self.span.seen) and np.count_nonzero(self.thin)):
            return np.zeros(len(self.thin), dtype=bool)
        needed = self.model.votes + (self.sample.totals - self.readings.kept)
        # A direction has 1 / leverage reports' worth.
        return self.thin & (self._leverages[0] * needed > _JUST_ABOVE_ONE)
