"""What was asked for, and which reports are still due."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rbl._base import checks
from rbl._base.archive import Archive, Members
from rbl._base.arrays import Integers
from rbl._evidence.clients import Clients
from rbl._policies.batch import Batch


@dataclass
class BatchBook:
    closed: int = 0
    _batches: list[Batch] = field(default_factory=list)
    _due: list[Integers] = field(default_factory=list)  # per batch and arm

    @property
    def open(self) -> Batch | None:
        return self._batches[-1] if len(self._batches) > self.closed else None

    def issue(self, counts: Integers, clients: Clients) -> Batch:
        arms = np.flatnonzero(counts)
        self._batches.append(Batch(self.closed, arms, counts[arms]))
        self._due.append(_expected(self._batches[-1], clients))
        return self._batches[-1]

    def index_of(self, batch: Any) -> int:
        """Return the index that the argument `batch` stands for."""
        index = self.closed if batch is None else checks.integer("batch", batch)
        if batch is not None and index >= len(self._batches):
            raise ValueError(f"batch {index} has not been asked for; {len(self._batches)} have")
        return index

    def answer(self, index: int, told: Integers, clients: Clients) -> Integers:
        """Book `told[a]` reports of each arm a, and return the pulls behind each arm's."""
        if index == len(self._batches):
            raise ValueError("no batch is open: call ask(), or pass batch= for late reports")
        batch = self._batches[index]
        due, pulls = np.zeros((2, max(len(told), batch.arms[-1] + 1)), dtype=np.int64)
        due[batch.arms], pulls[batch.arms] = self._due[index], clients.pulls_behind(batch.counts)
        for arm in np.flatnonzero(told > due[: len(told)])[:1]:
            if not pulls[arm]:
                raise ValueError(f"arms holds arm {arm}, which batch {index} does not pull")
            raise ValueError(
                f"reports holds {told[arm]:,} for arm {arm}, but batch {index} expects only "
                f"{due[arm]:,} more" + ("" if clients.single_rewards else " (one mean per arm)")
            )
        due[: len(told)] -= told
        self._due[index] = due[batch.arms]
        return pulls

    def is_answered(self, clients: Clients) -> bool:
        """Whether the latest batch has any report."""
        return bool(np.any(self._due[-1] < _expected(self._batches[-1], clients)))

    def is_complete(self) -> bool:
        return self.open is not None and not self._due[-1].any()

    def totals(self, n_arms: int, clients: Clients) -> tuple[Integers, Integers]:
        """Return each arm's pulls and reports."""
        pulls, reports = np.zeros((2, n_arms), dtype=np.int64)
        for batch, due in zip(self._batches, self._due, strict=True):
            pulls[batch.arms] += batch.counts
            reports[batch.arms] += _expected(batch, clients) - due
        return pulls, reports

    def state(self) -> Members:
        table = [
            np.column_stack([np.full(len(due), batch.index), batch.arms, batch.counts, due])
            for batch, due in zip(self._batches, self._due, strict=True)
        ]
        return {"batches": np.concatenate([np.zeros((0, 4), dtype=np.int64), *table])}

    @classmethod
    def restore(cls, saved: Archive, n_arms: int, sizes: Integers) -> Self:
        table, closed = saved.array("batches", np.int64, (None, 4), 0), int(saved.header["closed"])
        parts = np.split(table, np.flatnonzero(np.diff(table[:, 0])) + 1) if len(table) else []
        if not (
            0 <= closed <= len(parts) <= closed + 1
            and [part[:, 2].sum() for part in parts] == sizes[: len(parts)].tolist()
            and np.all((table[:, 1] < n_arms) & (table[:, 3] <= table[:, 2]))
        ):
            raise ValueError("its batches contradict one another")
        batches = [Batch(index, part[:, 1], part[:, 2]) for index, part in enumerate(parts)]
        return cls(closed, batches, [part[:, 3].copy() for part in parts])


def _expected(batch: Batch, clients: Clients) -> Integers:
    return batch.counts // clients.pulls_behind(batch.counts)
