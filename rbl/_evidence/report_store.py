"""The reports received: those of past batches as one summary, and the latest apart."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rbl._base.archive import Archive, Members
from rbl._base.arrays import Flags, Floats, Integers
from rbl._base.cell_layout import CODE_BITS, Grid
from rbl._evidence.cells import REJECTED, Cells, code_of

_MOST_WAITING = 1 << 16  # reports that are held one by one, so that small calls stay cheap
_MOST_CALLS = 1 << 10


class Reports(NamedTuple):
    """Row i stands for `counts[i]` equal reports, each a mean of `pulls[i]` rewards. None is 1."""

    arms: Integers
    values: Floats
    counts: Floats | None = None
    pulls: Integers | None = None

    def where(self, chosen: Flags | Integers) -> "Reports":
        counts, pulls = self.counts, self.pulls
        return Reports(
            self.arms[chosen],
            self.values[chosen],
            None if counts is None else counts[chosen],
            None if pulls is None else pulls[chosen],
        )


@dataclass
class ReportStore:
    """What it returns does not depend on the order or the grouping of the reports.

    Reports since the last `settle` are kept by their age: how many batches late they came.
    """

    n_arms: int
    grid: Grid
    backend: str
    settled: Cells = field(default_factory=Cells.empty)
    _recent: dict[int, Cells] = field(default_factory=dict)
    _waiting: dict[tuple[int, bool], list[Reports]] = field(default_factory=dict)
    _waiting_rows: int = 0

    def add(self, reports: Reports, age: int, *, rejected: bool = False) -> None:
        """Store reports, and keep none of their arrays."""
        if len(reports.arms) >= _MOST_WAITING:
            self._absorb(reports, age, rejected)
        elif len(reports.arms):
            calls = self._waiting.setdefault((age, rejected), [])
            calls.append(Reports._make(None if part is None else part.copy() for part in reports))
            self._waiting_rows += len(reports.arms)
            if self._waiting_rows >= _MOST_WAITING or len(calls) >= _MOST_CALLS:
                self.recent()

    def recent(self) -> dict[int, Cells]:
        for (age, rejected), calls in self._waiting.items():
            self._absorb(calls[0] if len(calls) == 1 else _joined(calls), age, rejected)
        self._waiting, self._waiting_rows = {}, 0
        return dict(sorted(self._recent.items()))

    def settle(self, pooled: Cells) -> None:
        """Replace all reports so far by `pooled`."""
        self.settled, self._recent, self._waiting, self._waiting_rows = pooled, {}, {}, 0

    def state(self) -> Members:
        recent = self.recent()
        members = self.settled.state("settled") | {"ages": np.array(list(recent), dtype=np.int64)}
        for age, cells in recent.items():
            members |= cells.state(f"recent_{age}")
        return members

    def restore(self, saved: Archive) -> None:
        self.settled = Cells.restore(saved, "settled", self.n_arms)
        for age in saved.array("ages", np.int64, (None,), 0).tolist():
            self._recent[age] = Cells.restore(saved, f"recent_{age}", self.n_arms)

    def _absorb(self, reports: Reports, age: int, rejected: bool) -> None:
        arms, values, counts, pulls = reports
        if counts is None and pulls is None and not rejected:
            cells = Cells.of_rewards(arms, values, self.n_arms, self.grid, self.backend)
        else:
            codes = REJECTED | 1 if rejected else 1 if pulls is None else code_of(pulls)
            cells = Cells.of(arms << CODE_BITS | codes, values, counts, self.grid, self.backend)
        if age in self._recent:
            cells = self._recent[age].merged(cells, self.grid, self.backend)
        self._recent[age] = cells


def _joined(calls: list[Reports]) -> Reports:
    counts = pulls = None
    if any(call.counts is not None for call in calls):
        counts = np.concatenate(
            [np.ones(len(call.arms)) if call.counts is None else call.counts for call in calls]
        )
    if calls[0].pulls is not None:
        pulls = np.concatenate([call.pulls for call in calls if call.pulls is not None])
    arms, values = [call.arms for call in calls], [call.values for call in calls]
    return Reports(np.concatenate(arms), np.concatenate(values), counts, pulls)
