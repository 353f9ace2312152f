"""What a user must hear while a run goes on. Each kind of warning is given once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rbl._base.arrays import Integers
from rbl._base.table import figures
from rbl._base.warnings import ConvergenceWarning, DataWarning
from rbl._evidence.filters import allowance
from rbl._evidence.fit import Fit
from rbl._evidence.tails import honest_tail
from rbl._policies.batch_book import BatchBook
from rbl._policies.names import Names

_OVERDUE = 9  # reports that an arm would have had at the others' rate of response
_OVERDUE_MEANS = 3
_LISTED = 5


@dataclass(frozen=True)
class Situation:
    """Each method returns a message, or else nothing."""

    fit: Fit
    book: BatchBook
    names: Names
    active: Integers
    done: bool
    too_many_suspects: str

    def removed(self) -> Integers:
        return np.rint(self.fit.removed_share * self.book.reports).astype(np.int64)

    def removals(self) -> str:
        if self.too_many_suspects:
            return self.too_many_suspects
        received = int(self.book.reports.sum())
        removed = round(self.fit.removed_overall * received)
        contamination = self.fit.model.estimator.contamination
        if removed <= 1.25 * allowance(contamination, received) + 4:
            return ""
        return (
            f"{removed:,} of {received:,} reports ({removed / received:.1%}) were removed, far "
            f"more than contamination={contamination:g}: either more are false, or "
            "noise_scale or bounds does not fit the rewards"
        )

    def tail(self) -> str:
        if not (tail := honest_tail(self.fit, self.active, self.done)):
            return ""
        now, believed = figures([tail.estimate, tail.believed])
        arm = self.names.shown(tail.arm)
        effect = ", and it would lead" if tail.would_lead else ""
        if tail.deviation is None:
            return (
                f"reports of {arm} were removed for lying above bounds, but could be an honest "
                f"tail. With them its estimate of {now} would be at least {believed}{effect}. "
                "If rewards can be that large, widen bounds"
            )
        return (
            f"reports of {arm} were removed for varying more than noise_scale allows, but could "
            f"be an honest tail. With them its estimate of {now} would be {believed}{effect}. "
            f"If such rewards are real, raise noise_scale to at least {tail.deviation:.3g}"
        )

    def silence(self) -> str:
        book, sample = self.book, self.fit.sample
        empty = sample.totals == 0
        if (book.closed < 2 and not self.done) or not np.count_nonzero(book.expected[empty]):
            return ""
        asked = book.expected * empty
        others = int(book.expected.sum() - asked.sum())
        rate = min(int(book.reports[~empty].sum()) / others, 1) if others else float(self.done)
        least = _OVERDUE if book.clients.single_rewards else _OVERDUE_MEANS
        # An arm's reports can also have faded away.
        never = (book.reports == 0) | (sample.rejected > 0)
        silent = self.active[((asked * rate >= least) & never)[self.active]].tolist()
        if not silent:
            return ""
        more = f" and {len(silent) - _LISTED:,} more" if len(silent) > _LISTED else ""
        return (
            f"no usable report has come from {', '.join(map(self.names.shown, silent[:_LISTED]))}"
            f"{more}, in {book.pulls[silent].sum():,} pulls. Check that such an arm is shown, that "
            "a missed reward is reported as 0, and that bounds allow its rewards; or retire it"
        )

    def misfit(self) -> str:
        if not self.fit.posterior.misfit:
            return ""
        return (
            "the features fit badly: the arms' means are not linear in them, so each estimate "
            "rests mostly on the arm's own reports"
        )


@dataclass
class Alerts:
    given: set[str]

    def at_close(self, situation: Situation) -> list[Warning]:
        if not np.count_nonzero(situation.book.reports):  # a dry run, or all reports are late
            return []
        return [
            *self.once("removals", situation.removals),
            *self.once("tail", situation.tail),
            *self.once("silence", situation.silence, DataWarning),
        ]

    def once(
        self, kind: str, message: Callable[[], str], category: type[Warning] = ConvergenceWarning
    ) -> list[Warning]:
        if kind in self.given or not (text := message()):
            return []
        self.given.add(kind)
        return [category(text)]

    def of_names(self, names: Names) -> list[Warning]:
        def message() -> str:
            if (row := names.misleading()) is None:
                return ""
            return (
                f"the index of arms calls row {row} {names.labels[row]}, but integers always "
                "stand for row numbers. To refer to arms by name, make the index text, as by "
                "arms.rename(index=str)"
            )

        return self.once("index", message, DataWarning)
