"""Reports in, estimates out."""

from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from rbl._base.archive import Archive, Members
from rbl._base.arrays import Floats, Integers
from rbl._evidence.clients import Clients
from rbl._evidence.estimators import Estimator
from rbl._evidence.fit import Fit, fit_arms
from rbl._evidence.report_store import Reports, ReportStore


class Evidence:
    """The stored reports and their fit, which is made when first needed."""

    def __init__(
        self,
        features: Floats,
        clients: Clients,
        estimator: Estimator,
        batches: int,
        backend: str,
        keep_open_batch: bool,
    ) -> None:
        self.features, self.clients, self.estimator = features, clients, estimator
        self.rank, self.batches, self.backend = features.shape[1], batches, backend
        self.received = 0
        self._keep_open_batch = keep_open_batch
        self._pooled, self._recent = ReportStore(), ReportStore()
        self._fit: Fit | None = None

    def add(self, arms: Integers, values: Floats, pulls: Integers, late: bool) -> None:
        """Store reports. Each of arm a's has `pulls[a]` rewards behind it."""
        if (arms[1:] < arms[:-1]).any():
            # NumPy sorts 16-bit keys by radix, in linear time.
            order = np.argsort(arms.astype(np.min_scalar_type(arms.max())), kind="stable")
            arms, values = arms[order], values[order]
        edges = [0, *(np.flatnonzero(arms[1:] != arms[:-1]) + 1).tolist(), len(arms)]
        for start, end in pairwise(edges):
            arm, own = int(arms[start]), values[start:end]
            possible = own[self.estimator.admits(own, int(pulls[arm]))]
            entry = arm, int(pulls[arm]), possible, len(own) - len(possible)
            self._pooled.add(*entry)
            if self._keep_open_batch and not late:
                self._recent.add(*entry)
        self.received += len(arms)
        self._fit = None

    def close_batch(self) -> None:
        self._recent = ReportStore()

    def reports(self) -> Reports:
        return self._pooled.reports()

    def fit(self) -> Fit:
        if self._fit is None:
            self._fit = self._fit_of(self.reports())
        return self._fit

    def fit_of_open_batch(self) -> tuple[Fit, int]:
        """Return the fit to the open batch alone, and how many reports it has."""
        reports = self._recent.reports()
        return self._fit_of(reports), int((reports.counts + reports.rejected).sum())

    def intervals(self) -> tuple[Floats, Floats, str]:
        fit, delta = self.fit(), self.clients.noise.delta
        reach = -ndtri(delta / 2) * np.linalg.norm(fit.loadings, axis=1) + fit.doubt
        reach[~fit.known] = np.inf
        coverage = (
            f"Each interval is a nominal {100 * (1 - delta):.6g}% one for sampling and privacy "
            "noise. It does not cover false reports inside the noise."
        )
        return fit.estimate - reach, fit.estimate + reach, coverage

    def state(self) -> Members:
        return self._pooled.state("pooled") | self._recent.state("recent")

    def restore(self, saved: Archive, answered: Integers) -> None:
        """Take back the reports, of which the batches say that each arm has `answered`."""
        self._pooled = ReportStore.restore(saved, "pooled", len(answered))
        if self._keep_open_batch:
            self._recent = ReportStore.restore(saved, "recent", len(answered))
        pooled, recent = (
            np.bincount(part.arms, part.counts + part.rejected, len(answered))
            for part in (self.reports(), self._recent.reports())
        )
        if np.any((pooled != answered) | (recent > pooled)):
            raise ValueError("its reports contradict its batches")
        self.received = int(answered.sum())

    def _fit_of(self, reports: Reports) -> Fit:
        noise = self.clients.noise
        return fit_arms(self.features, reports, noise, self.clients, self.estimator, self.backend)
