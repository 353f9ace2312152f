"""The stored reports and their fit, which is made when first needed."""

from dataclasses import astuple, replace

import numpy as np

from rbl._base.archive import Archive, Members
from rbl._base.arrays import Flags, Floats, Integers
from rbl._estimators.source_labels import Labels
from rbl._evidence.cells import WEIGHT, Cells, grid_for
from rbl._evidence.drift import Drift, worth
from rbl._evidence.fit import Fit, Model
from rbl._evidence.noise import LARGEST_REPORT
from rbl._evidence.report_store import Reports, ReportStore
from rbl._evidence.sample import Readings, Sample
from rbl._evidence.source_fit import Judgement, fit_with_sources
from rbl._evidence.source_ledger import Bins, Ledger
from rbl._evidence.source_store import LineUp, SourceStore
from rbl._evidence.source_weighing import Weighing


class Evidence:
    """`fading` is the weight that a report keeps with each later batch."""

    def __init__(self, model: Model, fading: float) -> None:
        self.model, self.fading, self.clients = model, fading, model.estimator.clients
        grid = grid_for(self.clients.noise, self.clients.single_rewards)
        self._store = ReportStore(self.n_arms, grid, model.backend)
        self.sources = SourceStore(Bins.of(self.clients.noise))
        self._drift = Drift()
        self._line_up: LineUp = {}
        self._judgement: Judgement | None = None
        self._pooled: tuple[Cells, Drift] | None = None
        self._fit: Fit | None = None

    @property
    def n_arms(self) -> int:
        return len(self.model.features.alone)

    @property
    def revisable(self) -> bool:
        """Whether what the reports once showed may no longer hold."""
        return self.fading < 1 or bool(self.sources) or self.fit().posterior.misfit

    def add(
        self, reports: Reports, age: int, senders: tuple[Labels, Integers] | None = None
    ) -> None:
        """Store reports that come `age` batches late, and the labels of their `senders`."""
        if self.fading == 1 and not self.clients.shifted:
            age = min(age, 1)
        possible = self._admits(reports)
        if senders:
            self.sources.add(Ledger.of(senders, reports, possible, self.sources.bins), age)
        if np.count_nonzero(possible) < len(possible):
            refused, reports = reports.where(~possible), reports.where(possible)
            heights = self.clients.noise.heights(refused.values)
            self._store.add(Reports(refused.arms, heights, refused.counts), age, rejected=True)
        self._store.add(reports, age)
        self._pooled = self._fit = None

    def settle(self) -> None:
        """End a batch: later reports belong to another."""
        cells, self._drift = self._pool()
        self._store.settle(cells)
        if self.sources:
            self.sources.settle(self.sources.pooled(self.fading, self._line_up))

    def fade(self) -> None:
        """Let one batch pass."""
        self.settle()
        if self.fading < 1:
            self._store.settle(self._store.settled.scaled(self.fading))
            self.sources.fade(self.fading)
            self._drift = replace(self._drift, weight=self.fading * self._drift.weight)
            self._pooled = self._fit = None

    def remodel(self, model: Model) -> None:
        """Go on with more arms."""
        self.model, self._pooled, self._fit = model, None, None
        self._store.n_arms = self.n_arms

    def fit(self) -> Fit:
        if self._fit is None:
            cells, drift = self._pool()
            self._judgement = judged = self._judge(cells, drift) if self.sources else None
            self._fit = judged.fit if judged else self.model.fit(self._sample(cells), drift.level)
        return self._fit

    def judgement(self) -> Judgement | None:
        """Return the verdict on the sources, unless no report has had one."""
        if self.sources:
            self.fit()
        return self._judgement

    def fit_of_open_batch(self) -> Fit:
        return self.model.fit(self._sample(self._store.recent().get(0, Cells.empty())))

    def intervals(self, adaptive: bool) -> tuple[Floats, Floats, str]:
        """The run is `adaptive` if its reports have steered its pulls."""
        delta = self.clients.noise.delta
        coverage = (
            f"Each interval is a nominal {100 * (1 - delta):.6g}% one for sampling and privacy "
            "noise. It does not cover false reports inside the noise."
        )
        if self.sources:
            coverage += " It allows for what one source's reports have in common."
        return *self.fit().intervals(delta, adaptive), coverage

    def state(self) -> Members:
        return (
            self._store.state() | self.sources.state() | {"drift": np.array(astuple(self._drift))}
        )

    def restore(self, saved: Archive, received: Integers) -> None:
        """Take back the reports, of which the batches say that each arm has `received`."""
        self._store.restore(saved)
        self.sources.restore(saved, self.n_arms)
        limit = 2 * LARGEST_REPORT
        self._drift = Drift(*saved.array("drift", np.float64, (3,), -limit, limit).tolist())
        held = np.zeros(self.n_arms)
        for cells in self._store.settled, *self._store.recent().values():
            held += np.bincount(cells.cell_arms, cells.table[:, WEIGHT], self.n_arms)
        whole = self.fading == 1 and not self.clients.shifted
        if np.any(held != received if whole else held > received * (1 + 1e-9)):
            raise ValueError("its reports contradict its batches")

    def _admits(self, reports: Reports) -> Flags:
        admits = self.model.estimator.admits
        if reports.pulls is None:
            return admits(reports.values, 1)
        possible, order = np.empty(len(reports.values), dtype=bool), np.argsort(reports.pulls)
        for rows in np.split(order, np.flatnonzero(np.diff(reports.pulls[order])) + 1):
            possible[rows] = admits(reports.values[rows], int(reports.pulls[rows[0]]))
        return possible

    def _pool(self) -> tuple[Cells, Drift]:
        if self._pooled is None:
            self._pooled = self._merge(None)
            if self._line_up and self.sources:
                # False sources must not set a batch's shift, but a shift is needed to find them.
                judged = self._judge(*self._pooled)
                if judged.verdict.weight.min(initial=1) < 1:
                    self._pooled = self._merge(judged)
        return self._pooled

    def _merge(self, judged: Judgement | None) -> tuple[Cells, Drift]:
        store, drift, sources = self._store, self._drift, self.sources
        pooled, self._line_up = store.settled, {}
        for age, cells in store.recent().items():
            weight = self.fading**age
            if self.clients.shifted:
                past = self._read(pooled, sources.lined_up(self.fading, self._line_up), judged)
                now = self._read(cells, sources.of_age(age), judged)
                drift = drift.after(past, now, weight)
                cells = cells.lowered(drift.latest, store.grid, store.backend)
                self._line_up[age] = drift.latest, (shares := worth(past, now))
                cells = cells.scaled(weight * shares[cells.cell_arms])
            elif weight < 1:
                cells = cells.scaled(weight)
            pooled = pooled.merged(cells, store.grid, store.backend)
        return pooled, drift

    def _judge(self, cells: Cells, drift: Drift) -> Judgement:
        ledger = self.sources.pooled(self.fading, self._line_up)
        return fit_with_sources(self.model, self._sample(cells), drift.level, ledger, self.sources)

    def _sample(self, cells: Cells) -> Sample:
        return Sample.of(cells, self.n_arms, self.model.backend)

    def _read(self, cells: Cells, ledger: Ledger | None, judged: Judgement | None) -> Readings:
        sample, estimator = self._sample(cells), self.model.estimator
        if ledger:
            weights = judged.weights_of(ledger.names) if judged else np.ones(len(ledger.names))
            sample = Weighing(self.model, sample, ledger, self.sources.bins).sample(weights)
        return estimator.read(sample, estimator.keep(sample))
