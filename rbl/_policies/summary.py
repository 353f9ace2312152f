"""The state of an experiment, arm by arm."""

import os
import textwrap
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from rbl._base import arrays
from rbl._base.arrays import Flags, Floats, Integers
from rbl._base.table import ROWS_SHOWN, figures, render
from rbl._evidence.fit import Fit
from rbl._policies.alerts import Situation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("estimate", "low", "high", "pulls", "reports", "removed", "active", "p_best")
_DRAWS = 20_000  # so p_best has a standard error of at most 0.004


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What a policy knows about each arm. Print it for a table of the leading arms.

    Attributes
    ----------
    names : tuple
        The index of the DataFrame of arms, or else row numbers.
    estimate : ndarray
        The mean reward. NaN where the reports do not determine it yet.
    low, high : ndarray
        An interval for the mean reward; `coverage` says what it covers.
    pulls : ndarray of int
        Pulls asked for, the open batch included.
    reports, removed : ndarray of int
        Reports received, and how many of them are set aside as false.
    active : ndarray of bool
        Neither eliminated nor retired.
    coverage : str
    p_best : ndarray
        The posterior probability of being the best arm that is not retired, if the reports that
        were kept are honest.
    notes : tuple of str
        What to know before trusting the table, such as that the features fit badly.
    """

    names: tuple[Hashable, ...]
    estimate: Floats
    low: Floats
    high: Floats
    pulls: Integers
    reports: Integers
    removed: Integers
    active: Flags
    coverage: str
    p_best: Floats = field(default_factory=lambda: np.zeros(0))
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.p_best) == 0:
            object.__setattr__(self, "p_best", np.full(len(self.names), np.nan))

    def to_dict(self) -> dict[str, list[object]]:
        """Return the columns as lists, ready for `pandas.DataFrame` or `json`."""
        return {"arm": list(self.names)} | {name: getattr(self, name).tolist() for name in _COLUMNS}

    def plot(self, path: str | os.PathLike[str] | None = None, *, title: str = "") -> "Figure":
        """Draw the leading arms' intervals, and return the figure. Needs matplotlib.

        Parameters
        ----------
        path : path-like, optional
            Where to save it. The extension sets the format.
        title : str
            Drawn as plain text, like the arms' names.
        """
        from rbl._policies.chart import Row, draw

        if not isinstance(title, str):
            raise TypeError(f"title must be text, got {type(title).__name__}")
        columns = self.estimate, self.low, self.high, self.p_best, self.active
        rows = [
            Row(str(self.names[arm]), *(column[arm].item() for column in columns))
            for arm in self._leading()
        ]
        return draw(rows, len(self.names), path, title)

    def __repr__(self) -> str:
        return f"Summary({len(self.names)} arms, {self.active.sum()} active)"

    def __str__(self) -> str:
        shown = self._leading()
        numbers = np.array([self.estimate, self.low, self.high])[:, shown]
        scale = float(np.abs(numbers[0, np.isfinite(numbers[0])]).max(initial=0))
        rows = [
            (
                self.names[arm],
                *(text.replace(",", "") for text in figures(own, scale=scale)),
                f"{self.p_best[arm]:.3f}",
                *(f"{column[arm]:,}" for column in (self.pulls, self.reports, self.removed)),
                "yes" if self.active[arm] else "no",
            )
            for arm, own in zip(shown, numbers.T, strict=True)
        ]
        headings = ("arm", *_COLUMNS[:3], "p_best", *_COLUMNS[3:-1])
        table = render(headings, rows, more=len(self.names) - len(shown), noun="arms")
        notes = (textwrap.shorten(f"Note: {note}.", 1000) for note in self.notes)
        return "\n".join([table, *notes, self.coverage])

    def _leading(self) -> list[int]:
        return np.argsort(-self.estimate, kind="stable")[:ROWS_SHOWN].tolist()


def summarise(now: Situation, offered: Flags, low: Floats, high: Floats, coverage: str) -> Summary:
    fit, book = now.fit, now.book
    estimate = np.where(fit.known, np.clip(fit.estimate, low, high), np.nan)
    active = np.isin(np.arange(len(offered)), now.active)
    columns = estimate, low, high, book.pulls.copy(), book.reports.copy(), now.removed(), active
    p_best = arrays.frozen(_chances(fit, offered))
    for column in columns:
        arrays.frozen(column)
    notes = now.misfit(), now.tail(), now.removals(), now.silence()
    return Summary(now.names.labels, *columns, coverage, p_best, tuple(filter(None, notes)))


def _chances(fit: Fit, offered: Flags) -> Floats:
    """An arm that nothing is known of has an equal share, and the others compete for the rest."""
    chances, known = offered / offered.sum(), np.flatnonzero(offered & fit.known)
    if len(known):
        posterior = fit.posterior.widened(fit.doubt / 2)  # an interval spans about two errors
        # A seed of its own, so that looking at a run does not change it.
        wins = posterior.wins(known, _DRAWS, np.random.default_rng(0))
        chances[known] = wins / _DRAWS * (len(known) / offered.sum())
    return chances
