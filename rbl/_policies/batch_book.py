"""What was asked for, and which reports are still due."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rbl._base import checks
from rbl._base.archive import Archive, Members
from rbl._base.arrays import Integers
from rbl._evidence.clients import Clients
from rbl._policies.batch import Batch
from rbl._policies.intake import MOST_REPORTS
from rbl._policies.names import Names

_PATIENCE = 366  # batches for which late reports are taken, unless more are planned
_COUNTERS = ("issued", "closed", "latest_size", "unasked", "unasked_lately")


@dataclass
class BatchBook:
    clients: Clients
    patience: int  # so that batches which are never fully told do not pile up
    pulls: Integers  # per arm, like the next two
    expected: Integers
    reports: Integers
    issued: int = 0
    closed: int = 0
    spent: int = 0
    latest_size: int = 0
    unasked: int = 0  # reports that came through `observe`
    unasked_lately: int = 0  # those since the policy last acted on its reports
    _due: dict[int, tuple[Batch, Integers]] = field(default_factory=dict)  # by index

    @classmethod
    def blank(cls, clients: Clients, planned: int, n_arms: int) -> Self:
        return cls(clients, max(planned, _PATIENCE), *np.zeros((3, n_arms), dtype=np.int64))

    @property
    def open(self) -> Batch | None:
        return self._due[self.closed][0] if self.issued > self.closed else None

    def issue(self, counts: Integers, names: Names) -> Batch:
        arms = counts.nonzero()[0]
        batch = _named(self.issued, arms, counts[arms], names)
        due = self._expected(batch)
        self._due[self.issued] = batch, due
        self._due.pop(self.issued - self.patience - 1, None)
        self.pulls += counts
        self.expected[arms] += due
        self.latest_size = int(batch.counts.sum())
        self.issued, self.spent = self.issued + 1, self.spent + self.latest_size
        return batch

    def close(self) -> None:
        self.closed += 1
        self._drop_if_complete(self.closed - 1)

    def index_of(self, batch: Any) -> int:
        """Return the index that the argument `batch` stands for."""
        index = self.closed if batch is None else checks.integer("batch", batch)
        if batch is not None and index >= self.issued:
            raise ValueError(f"batch {index} has not been asked for; {self.issued} have")
        return index

    def answer(self, index: int, told: Integers, names: Names) -> Batch:
        """Book `told[a]` reports of each arm a, and return their batch."""
        if index == self.issued:
            raise ValueError(
                "no batch is open: call ask(), pass batch= for late reports, or use observe()"
            )
        if index not in self._due:
            if index < self.issued - self.patience - 1:
                raise ValueError(
                    f"batch {index} is more than {self.patience:,} batches old; use observe()"
                )
            raise ValueError(f"batch {index} expects only 0 more reports; use observe() for others")
        batch, due = self._due[index]
        excess = told.copy()
        excess[batch.arms] -= due
        if excess[excess.argmax()] > 0:
            arm = int((excess > 0).argmax())
            if arm not in batch.arms:
                raise ValueError(
                    f"arms holds {names.shown(arm)}, which batch {index} does not pull"
                )
            kind = "" if self.clients.single_rewards else " (one mean per arm)"
            raise ValueError(
                f"reports holds {told[arm]:,} for {names.shown(arm)}, but batch {index} expects "
                f"only {told[arm] - excess[arm]:,} more{kind}; use observe() for others"
            )
        self._due[index] = batch, -excess[batch.arms]
        self.reports += told
        self._drop_if_complete(index)
        return batch

    def observe(self, told: Integers) -> None:
        count = int(told.sum())
        if self.unasked + count > MOST_REPORTS:
            raise ValueError(f"counts would take the run past {MOST_REPORTS:,} reports")
        self.reports += told
        self.unasked, self.unasked_lately = self.unasked + count, self.unasked_lately + count

    def answered(self) -> int:
        """Return how many of the open batch's reports have come."""
        batch, due = self._due[self.closed]
        return int((self._expected(batch) - due).sum())

    def is_complete(self) -> bool:
        return self.issued > self.closed and not np.count_nonzero(self._due[self.closed][1])

    def add_arms(self, count: int) -> None:
        totals = np.pad([self.pulls, self.expected, self.reports], ((0, 0), (0, count)))
        self.pulls, self.expected, self.reports = totals

    def header(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _COUNTERS}

    def state(self) -> Members:
        table = [
            np.column_stack([np.full(len(due), batch.index), batch.arms, batch.counts, due])
            for batch, due in self._due.values()
        ]
        return {
            "totals": np.array([self.pulls, self.expected, self.reports]),
            "due": np.concatenate([np.zeros((0, 4), dtype=np.int64), *table]),
        }

    def restore(self, saved: Archive, names: Names) -> None:
        totals = saved.array("totals", np.int64, (3, len(self.pulls)), 0, 2 * MOST_REPORTS)
        self.pulls, self.expected, self.reports = totals.copy()
        self.spent = sum(self.pulls.tolist())
        for name in _COUNTERS:
            setattr(self, name, checks.integer(name, saved.header[name]))
        table = saved.array("due", np.int64, (None, 4), 0, MOST_REPORTS)
        index, arms, counts, due = table.T
        if not (
            self.closed <= self.issued <= self.closed + 1
            and (self.closed == self.issued or self.closed in index)
            and np.all((index < self.issued) & (arms < len(self.pulls)))
            and np.all((due <= counts) & (counts > 0))
            and np.all((np.diff(index) > 0) | ((np.diff(index) == 0) & (np.diff(arms) > 0)))
            and np.all(np.bincount(arms, counts, len(self.pulls)) <= self.pulls)
        ):
            raise ValueError("its batches contradict one another")
        for part in np.split(table, np.flatnonzero(np.diff(index)) + 1) if len(table) else []:
            batch = _named(int(part[0, 0]), part[:, 1], part[:, 2], names)
            self._due[batch.index] = batch, part[:, 3].copy()
            self._drop_if_complete(batch.index)

    def _drop_if_complete(self, index: int) -> None:
        if index < self.closed and not np.count_nonzero(self._due[index][1]):
            del self._due[index]

    def _expected(self, batch: Batch) -> Integers:
        return batch.counts if self.clients.single_rewards else np.ones_like(batch.counts)


def _named(index: int, arms: Integers, counts: Integers, names: Names) -> Batch:
    return Batch(index, arms, counts, tuple(map(names.labels.__getitem__, arms.tolist())))
