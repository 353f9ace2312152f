"""The ask and tell protocol."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbl._base import archive
from rbl._base.arrays import Integers
from rbl._base.warnings import DataWarning
from rbl._estimators.privacy import Laplace, RandomizedResponse
from rbl._estimators.source_table import NO_SOURCES, Sources
from rbl._evidence.report_store import Reports
from rbl._policies import intake
from rbl._policies.allocator import Turn
from rbl._policies.batch import Batch
from rbl._policies.parts import Parts
from rbl._policies.summary import Summary, summarise


class Policy:
    """The base of `RobustElimination` and `RobustThompson`, for type checks; not for subclassing.

    A policy is not thread-safe: call it from one thread at a time.
    """

    _parts: Parts

    @property
    def horizon(self) -> int | None:
        """The total number of pulls, or None for a run without end."""
        return self._parts.settings.horizon

    @property
    def clients(self) -> str:
        """The client model: "per_reward" or "per_arm"."""
        return self._parts.settings.clients

    @property
    def privacy(self) -> Laplace | RandomizedResponse | None:
        """The mechanism that clients are expected to run."""
        return self._parts.settings.privacy

    @property
    def done(self) -> bool:
        """Whether the horizon is spent and the last batch has closed."""
        return self._parts.done

    @property
    def active(self) -> Integers:
        """The row numbers of the arms that are neither eliminated nor retired."""
        return self._parts.active

    @property
    def best_arm(self) -> int | None:
        """The active arm with the highest estimate; None while the reports determine none."""
        active = self.active
        return int(active[0]) if len(active) == 1 else self._parts.evidence.fit().leader(active)

    @property
    def removed(self) -> int:
        """How many of the reports so far are set aside as false."""
        return int(self._parts.situation().removed().sum())

    def __repr__(self) -> str:
        parts = self._parts
        planned = f" of {parts.course().batches}" if self.horizon else ""
        return (
            f"{type(self).__name__}({len(self.active)} of {len(parts.arms)} arms active, "
            f"{parts.book.closed}{planned} batches closed)"
        )

    def ask(self, size: int | None = None) -> Batch:
        """Return the open batch, or else open the next one. It is an error once `done`.

        Parameters
        ----------
        size : int, optional
            The batch's pulls, cut to what is left of the horizon. The default follows the plan, or
            without a horizon is the last batch's size, and at first 1,000.
        """
        parts, book = self._parts, self._parts.book
        if book.is_complete():
            _warn(self._close())
        if (batch := book.open) is not None:
            _warn(self._reopening(batch, size))
            return batch
        if parts.done:
            raise RuntimeError(f"the run is done: all {self.horizon:,} pulls have been asked for")
        size = parts.schedule.size(size, book.spent, book.latest_size)
        if book.unasked_lately:
            self._learn(None)
        active, last = parts.active, book.spent + size == self.horizon
        turn = Turn(book.issued, size, last, book.pulls, parts.rng)
        counts = parts.allocator.allocate(parts.evidence, active, turn)
        counts = parts.floors.raised(counts, active, parts.arms.retired, turn.index)
        parts.evidence.fade()
        batch = book.issue(counts, parts.arms.names)
        _warn(self._guarantee())
        return batch

    def tell(
        self,
        arms: ArrayLike,
        reports: ArrayLike,
        *,
        batch: int | None = None,
        counts: ArrayLike | None = None,
        sources: ArrayLike | None = None,
    ) -> None:
        """Add any part of a batch's reports, in any order. The last one closes the batch.

        Parameters
        ----------
        arms : array_like of int or str
            The row number behind each report, or the arm's name if that is text. One arm may stand
            for all.
        reports : array_like of float
            One per pull, or with `clients="per_arm"` one mean per arm. They must be privatized
            already if `privacy` is set. A NaN, masked or impossible value counts as a false report.
        batch : int, optional
            The `Batch.index` that they answer, needed once that batch has closed.
        counts : array_like of int, optional
            How many equal reports each value stands for.
        sources : array_like of int or str, optional
            Who sent each report, or one label for all. Sources whose reports are unlike the others'
            lose their weight: see `sources()`. Without a label, a report is a source of its own.

        Raises
        ------
        ValueError
            For an unknown arm, unequal lengths, a missing label, or more reports than pulls.
            Nothing changes.
        """
        parts, book = self._parts, self._parts.book
        told, senders = self._take(arms, reports, counts, None, sources)
        index = book.index_of(batch)
        if len(told.arms) == 0:
            return
        asked = book.answer(index, self._per_arm(told), parts.arms.names)
        if not book.clients.single_rewards:
            told = told._replace(pulls=asked.counts[asked.arms.searchsorted(told.arms)])
        parts.evidence.add(told, book.issued - 1 - index, senders)
        if book.is_complete():
            _warn(self._close())

    def observe(
        self,
        arms: ArrayLike,
        reports: ArrayLike,
        *,
        counts: ArrayLike | None = None,
        pulls: ArrayLike | None = None,
        sources: ArrayLike | None = None,
    ) -> None:
        """Add reports that no batch asked for: traffic drawn by `Batch.probabilities`, or a log.

        They spend none of the horizon, and close no batch: call `close_batch` when its time is up.

        Parameters
        ----------
        arms, reports, counts, sources
            As for `tell`.
        pulls : array_like of int, optional
            With `clients="per_arm"`, how many rewards each report is the mean of.

        Examples
        --------
        37 clicks of 5,000 on one arm, and 80 of 5,000 on the other:

        >>> import numpy as np, rbl
        >>> policy = rbl.RobustThompson(np.eye(2), None, bounds=(0, 1), rng=0)
        >>> policy.observe([0, 0, 1, 1], [1, 0, 1, 0], counts=[37, 4963, 80, 4920])
        >>> policy.best_arm
        1
        """
        parts = self._parts
        if parts.book.clients.single_rewards and pulls is not None:
            raise ValueError("pulls applies only with clients='per_arm'; did you mean counts?")
        if not parts.book.clients.single_rewards and pulls is None:
            raise ValueError(
                "with clients='per_arm', observe needs pulls: how many rewards each report averages"
            )
        told, senders = self._take(arms, reports, counts, pulls, sources)
        if len(told.arms):
            parts.book.observe(self._per_arm(told))
            parts.evidence.add(told, 0, senders)
            _warn(self._guarantee())

    def close_batch(self) -> None:
        """Close the open batch without its missing reports. Its pulls stay spent.

        With no batch open, the reports observed since the last call count as one batch.
        """
        _warn(self._close())

    def retire(self, arms: ArrayLike) -> None:
        """Withdraw arms, by row number or name, from all later batches and from `best_arm`.

        Their reports still inform the other arms. An open batch stays as it was asked: skip the
        retired arms' pulls and call `close_batch`. Arms that a retired arm had eliminated are
        tested again.
        """
        parts = self._parts
        parts.arms = parts.arms.retiring(arms)
        parts.allocator.reconsider(parts.evidence, parts.course())

    def add_arms(self, arms: ArrayLike, *, new_features: int = 0) -> Integers:
        """Append arms, which later batches may pull, and return their row numbers.

        Parameters
        ----------
        arms : array_like of shape (m, d + new_features)
            If the first arms were a DataFrame too, columns are matched by name.
        new_features : int, default 0
            How many columns are new. They are zero for the old arms.

        Examples
        --------
        >>> import numpy as np, rbl
        >>> policy = rbl.RobustThompson(np.eye(2), None, bounds=(0, 1))
        >>> policy.add_arms([[0, 0, 1]], new_features=1).tolist()
        [2]
        """
        parts, old = self._parts, self._parts.arms
        parts.add_arms(arms, new_features)
        if hasattr(arms, "iloc") and not old.columns and old.names.labels[0] != 0:
            _warn([DataWarning("this run has no column names, so arms was matched by position")])
        _warn(parts.alerts.of_names(parts.arms.names) + self._guarantee())
        return np.arange(len(old), len(parts.arms))

    def summary(self) -> Summary:
        """Return each arm's estimate, interval and chance of being best, from all reports."""
        parts, course = self._parts, self._parts.course()
        intervals = parts.allocator.intervals(parts.evidence, course)
        return summarise(parts.situation(), course.offered, *intervals)

    def sources(self) -> Sources:
        """Return the sources of all reports so far, most suspect first.

        Examples
        --------
        Nine shops sell to 30 of 100 visitors. One claims 90:

        >>> import numpy as np, rbl
        >>> policy = rbl.RobustThompson(np.eye(2), None, bounds=(0, 1))
        >>> for shop, sales in zip("abcdefghij", [30] * 9 + [90]):
        ...     policy.observe([0, 0], [1, 0], counts=[sales, 100 - sales], sources=shop)
        >>> policy.sources().names[0], policy.sources().weight[:2].tolist()
        ('j', [0.0, 1.0])
        """
        judgement = self._parts.evidence.judgement()
        return judgement.table if judgement else NO_SOURCES

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole run to a file, atomically. `rbl.load` continues it exactly."""
        header, members = self._parts.state()
        archive.write(path, {"policy": type(self).__name__} | header, members)

    def _begin(self, parts: Parts) -> None:
        self._parts = parts
        _warn(parts.alerts.of_names(parts.arms.names) + self._guarantee(), depth=1)

    def _take(
        self, arms: Any, reports: Any, counts: Any, pulls: Any, sources: Any
    ) -> tuple[Reports, intake.Senders | None]:
        parts = self._parts
        if sources is not None and not parts.book.clients.single_rewards:
            raise ValueError(
                "sources cannot be combined with clients='per_arm', where a report is an arm's "
                "mean over a whole batch: use clients='per_reward'"
            )
        if sources is not None and parts.allocator.linear:
            raise ValueError(
                f"sources cannot be combined with rule={parts.allocator.arguments['rule']!r}, "
                "whose guarantee needs false reports that fall at random: use rule='adaptive'"
            )
        told, senders = intake.reports_of(parts.arms.names, arms, reports, counts, pulls, sources)
        if senders:
            parts.evidence.sources.require_same_kind(senders[0])
        return told, senders

    def _per_arm(self, told: Reports) -> Integers:
        return intake.per_arm(told, len(self._parts.arms), self._parts.settings.backend)

    def _learn(self, batch: Batch | None) -> None:
        parts = self._parts
        if parts.allocator.learns and (parts.book.unasked_lately or parts.book.answered()):
            parts.allocator.learn(parts.evidence, parts.course(), batch)
        parts.book.unasked_lately = 0

    def _close(self) -> list[Warning]:
        parts, book = self._parts, self._parts.book
        if (batch := book.open) is not None:
            self._learn(batch)
            book.close()
            parts.evidence.settle()
        elif book.unasked_lately:
            self._learn(None)
            parts.evidence.fade()
        else:
            return []
        return parts.alerts.at_close(parts.situation())

    def _reopening(self, batch: Batch, size: Any) -> list[Warning]:
        parts, book = self._parts, self._parts.book
        before = book.spent - book.latest_size
        if size is not None and parts.schedule.size(size, before, 0) != book.latest_size:
            raise ValueError(
                f"size differs from the {book.latest_size:,} pulls of batch {batch.index}, which "
                "is still open; call close_batch() first"
            )
        message = (
            f"batch {batch.index} is still open after {book.unasked_lately:,} observed reports, "
            "so its shares do not change; call close_batch() before ask()"
        )
        stale = book.unasked_lately >= book.latest_size
        return parts.alerts.once("stale", lambda: message * stale, DataWarning)

    def _guarantee(self) -> list[Warning]:
        parts = self._parts
        if not parts.allocator.linear:
            return []
        return parts.alerts.once("guarantee", lambda: parts.allocator.uncovered(parts.course()))


def _warn(alerts: Iterable[Warning], depth: int = 0) -> None:
    """Warn the caller of a public method. Call it last, as a warning may be raised."""
    for alert in alerts:
        warnings.warn(alert, stacklevel=3 + depth)
