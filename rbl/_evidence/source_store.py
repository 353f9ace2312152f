"""The sources of the reports received: past batches as one ledger, and the latest apart."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from rbl._base.archive import Archive, Members
from rbl._base.arrays import Floats
from rbl._estimators.source_labels import Labels, are_text, find
from rbl._evidence.source_ledger import Bins, Ledger

_MOST_WAITING = 1 << 16  # reports that are held one by one, so that small calls stay cheap
_MOST_CALLS = 1 << 10

# What was done to the reports of each age: the amount taken off, and a factor for each arm.
LineUp = dict[int, tuple[float, Floats]]


@dataclass
class SourceStore:
    """It follows `ReportStore`, and is empty until a report has a source."""

    bins: Bins
    settled: Ledger | None = None
    _recent: dict[int, list[Ledger]] = field(default_factory=dict)
    _waiting_rows: int = 0
    _pooled: Ledger | None = None
    _newcomers: float = 1.0  # in the last batch that was settled
    _pooled_by: LineUp | None = None

    def __bool__(self) -> bool:
        return self.settled is not None or bool(self._recent)

    def require_same_kind(self, names: Labels) -> None:
        ledgers = self.settled, *(calls[0] for calls in self._recent.values())
        for earlier in (ledger.names for ledger in ledgers if ledger and len(ledger.names)):
            if len(names) and are_text(earlier) != are_text(names):
                raise TypeError(
                    f"sources has labels of mixed types: {names[:1].tolist()[0]!r:.40} now, and "
                    f"{earlier[:1].tolist()[0]!r:.40} earlier. Use only integers, or only strings"
                )

    def add(self, ledger: Ledger, age: int) -> None:
        calls = self._recent.setdefault(age, [])
        calls.append(ledger)
        self._pooled = None
        self._waiting_rows += len(ledger.arms) + len(ledger.names)
        # Joining takes as long as the largest part, so the others must be worth it.
        worthwhile = max(_MOST_WAITING, len(calls[0].arms) + 1)
        if self._waiting_rows >= worthwhile:
            self._recent[age], self._waiting_rows = [Ledger.joined(calls)], 0
        elif len(calls) >= _MOST_CALLS:
            calls[1:] = [Ledger.joined(calls[1:])]

    def pooled(self, fading: float, line_up: LineUp) -> Ledger:
        if self.settled is not None and not self._recent:
            return self.settled
        if self._pooled is None or (line_up and line_up is not self._pooled_by):
            self._pooled = Ledger.joined(self._parts(self._recent, fading, line_up))
            self._pooled_by = line_up  # reports without a source move it too
        return self._pooled

    def lined_up(self, fading: float, line_up: LineUp) -> Ledger | None:
        """Return the sources of the past, and of the ages in `line_up`, if there are any."""
        if not line_up:
            return self.settled
        parts = self._parts(line_up.keys() & self._recent.keys(), fading, line_up)
        return Ledger.joined(parts) if parts else None

    def of_age(self, age: int) -> Ledger | None:
        return Ledger.joined(self._recent[age]) if age in self._recent else None

    def newcomers(self) -> float:
        """Return the share of the latest batch's reports whose sources were not known before."""
        calls = [call for calls in self._recent.values() for call in calls]
        sent = sum(int(call.reports.sum()) for call in calls)
        if self.settled is None or not sent:
            return self._newcomers
        known = self.settled.names
        return sum(int(call.reports[find(call.names, known) < 0].sum()) for call in calls) / sent

    def settle(self, pooled: Ledger) -> None:
        self._newcomers = self.newcomers()
        self.settled, self._recent, self._waiting_rows, self._pooled = pooled, {}, 0, None

    def fade(self, fading: float) -> None:
        if self.settled is not None:
            self.settled = self.settled.faded(fading)

    def state(self) -> Members:
        members = {} if self.settled is None else self.settled.state("sources")
        if members:
            members["source_newcomers"] = np.array([self._newcomers])
        if self._recent:
            members["source_ages"] = np.array(list(self._recent), dtype=np.int64)
        for age, calls in self._recent.items():
            members |= Ledger.joined(calls).state(f"sources_{age}")
        return members

    def restore(self, saved: Archive, n_arms: int) -> None:
        if "sources_reports" in saved:
            self.settled = Ledger.restore(saved, "sources", n_arms)
            self._newcomers = saved.array("source_newcomers", np.float64, (1,), 0, 1).item()
        if "source_ages" in saved:
            for age in saved.array("source_ages", np.int64, (None,), 0).tolist():
                ledger = Ledger.restore(saved, f"sources_{age}", n_arms)
                self.require_same_kind(ledger.names)
                self._recent[age] = [ledger]

    def _parts(self, ages: Iterable[int], fading: float, line_up: LineUp) -> list[Ledger]:
        parts = [] if self.settled is None else [self.settled]
        for age in sorted(ages):
            calls = self._recent[age]
            if age in line_up:
                amount, by_arm = line_up[age]
                calls = [Ledger.joined(calls).lowered(amount, self.bins).faded(fading**age, by_arm)]
            elif fading < 1:
                calls = [Ledger.joined(calls).faded(fading**age)]
            parts += calls
        return parts
