"""An environment that draws each reward from the answers that a real experiment recorded."""

import os
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

import rbl
from rbl import checks
from rbl.simulation._cells import quoted
from rbl.simulation._environments import LARGEST_REWARD, Environment
from rbl.simulation._levels import Combinations
from rbl.simulation._table import read_table
from rbl.simulation._types import Flags, Floats, Integers

_DECIMAL = re.compile(r"[+-]?\d+([.,]\d*)?")


class ReplayEnvironment(Environment):
    """Replay a factorial experiment: a pull draws one of its arm's real answers, with replacement.

    Each combination of levels that has an answer is an arm, in order of first appearance. Its
    features are the one-hot codes of its levels. `means` are the table's own arm means, which
    need not be linear in the features, and `bounds` is the range of the rewards.

    Parameters
    ----------
    factors : mapping of str to sequence, or DataFrame
        Each factor's level in each row. Levels are compared as text. They may make at most
        10,000 arms and have at most 200 levels in all.
    rewards : array_like, shape (n,)
        Rows with a missing reward are left out, with a `rbl.DataWarning`.
    sources : sequence, optional
        Who gave each row, compared as text. A pull then reports its answer's source too. A row
        whose source is blank or missing is a source of its own, with a `rbl.DataWarning`.

    Attributes
    ----------
    factors : tuple of str
        The factors' names.
    levels : tuple of tuple of str
        Each arm's level of each factor. `names` joins them with " | ".
    answers : ndarray, shape (k,)
        The number of rows behind each arm.
    blank_rewards : int
        The number of rows left out.
    sources : tuple of str
        The distinct sources, in order of first appearance. Empty if none were given.
    source_answers : ndarray of int
        The number of rows from each.

    Examples
    --------
    >>> environment = ReplayEnvironment(
    ...     {"price": ["9", "9", "12", "12"], "button": ["red", "red", "red", "blue"]},
    ...     [1, 0, 0, 1],
    ... )
    >>> environment.names
    ('9 | red', '12 | red', '12 | blue')
    >>> environment.means.tolist()
    [0.5, 0.0, 1.0]
    """

    def __init__(
        self,
        factors: Mapping[str, Iterable[Any]],
        rewards: ArrayLike,
        *,
        sources: Iterable[Any] | None = None,
    ) -> None:
        values = checks.array("rewards", rewards, ndim=1)
        names, columns = _columns(factors, len(values))
        present = ~np.isnan(values)
        values = values[present]
        _check_rewards(values)
        combinations = Combinations(names)
        rows = zip(present.tolist(), zip(*columns, strict=True), strict=True)
        arm = np.array([combinations.number(tuple(map(str, row))) for kept, row in rows if kept])

        self.factors = names
        self.levels = combinations.levels
        self.answers = np.bincount(arm)
        self.answers.flags.writeable = False
        self.blank_rewards = len(present) - len(values)
        by_arm = np.argsort(arm, kind="stable")
        self._rewards = values[by_arm]
        self.sources, who = _number_sources(sources, present)
        self.source_answers = np.bincount(who)
        self._who = who[by_arm] if self.sources else who
        self._starts = np.cumsum(self.answers) - self.answers
        means = np.bincount(arm, values) / self.answers
        super().__init__(
            combinations.one_hot(),
            means,
            np.sqrt(np.bincount(arm, (values - means[arm]) ** 2) / self.answers),
            (values.min(), values.max()),
            (" | ".join(level or "(blank)" for level in levels) for levels in self.levels),
        )
        for doubt in self._doubts():
            warnings.warn(doubt, rbl.DataWarning, stacklevel=2)

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        *,
        reward: str,
        factors: Sequence[str],
        source: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> Self:
        """Read the experiment from a text table with one row per answer.

        The separator and the header's line are those at which the named columns are found.

        Parameters
        ----------
        path : path-like
            A file of at most 256 MiB.
        reward : str
            The column of rewards. Column names match in any letter case.
        factors : sequence of str
            The columns that define the arms.
        source : str, optional
            The column that says who gave each answer.
        encoding : str, optional
            By default UTF-8, UTF-16 and UTF-32 are recognized. Anything else is read as
            Windows-1252, with a `rbl.DataWarning`.
        decimal : {".", ","}, optional
            The rewards' decimal mark. Needed only where the column could be read both ways.

        Raises
        ------
        ValueError
            If the file is malformed or ambiguous. The message gives the line and the cause.
        """
        levels, rewards, sources = read_table(path, reward, factors, source, encoding, decimal)
        return cls(levels, rewards) if sources is None else cls(levels, rewards, sources=sources)

    def draw(self, pulled: Integers, rng: np.random.Generator) -> Floats:
        """Return one independent reward for each row number in `pulled`."""
        return self._rewards[self._rows(pulled, rng)]

    def draw_with_sources(
        self, pulled: Integers, rng: np.random.Generator
    ) -> tuple[Floats, Integers]:
        """Draw rewards, and return them with the position of each one's source in `sources`."""
        if not self.sources:
            raise ValueError("the table has no sources")
        rows = self._rows(pulled, rng)
        return self._rewards[rows], self._who[rows]

    def _rows(self, pulled: Integers, rng: np.random.Generator) -> Integers:
        return self._starts[pulled] + rng.integers(self.answers[pulled])

    def _doubts(self) -> Iterable[str]:
        if self.blank_rewards:
            rows = self.blank_rewards + len(self._rewards)
            yield f"left out {self.blank_rewards:,} of {rows:,} rows, whose reward is blank"
        for factor, column in zip(self.factors, zip(*self.levels, strict=True), strict=True):
            if blank := sum(n for n, level in zip(self.answers, column, strict=True) if not level):
                yield (
                    f"factor {quoted(factor)} is blank in {blank:,} of {len(self._rewards):,} "
                    "rows; blank counts as a level"
                )
            spellings: dict[str, str] = {}
            for level in column:
                if (first := spellings.setdefault(_gist(level), level)) != level:
                    yield (
                        f"factor {quoted(factor)} has the levels {quoted(first)} and "
                        f"{quoted(level)}, which look alike but are kept apart"
                    )
                    break


def _columns(factors: Any, n_rows: int) -> tuple[tuple[str, ...], list[list[Any]]]:
    if not hasattr(factors, "items") or getattr(factors, "ndim", 2) != 2:
        raise TypeError(f"factors must map names to columns, got {type(factors).__name__}")
    names, columns = [], []
    for name, column in factors.items():
        names.append(str(name))
        columns.append(_column(f"factors[{name!r}]", column, n_rows))
    if not names:
        raise ValueError("factors is empty: name at least one column")
    return tuple(names), columns


def _column(name: str, column: Any, n_rows: int) -> list[Any]:
    if isinstance(column, str) or not isinstance(column, Iterable):
        raise TypeError(f"{name} must be a sequence of levels, one per reward")
    if len(cells := list(column)) != n_rows:
        raise ValueError(f"{name} has {len(cells)} rows, rewards {n_rows}")
    return cells


def _number_sources(sources: Any, present: Flags) -> tuple[tuple[str, ...], Integers]:
    """Return the distinct labels of the rows that are present, and each row's position in them."""
    if sources is None:
        return (), np.zeros(0, np.int64)
    cells = _column("sources", sources, len(present))
    numbers: dict[str, int] = {}
    who, blank = [], 0
    for row in np.flatnonzero(present).tolist():
        label = str(cells[row])
        # None, NaN and pandas' NA are missing, but the same words as text are labels.
        if not label or (label in ("None", "nan", "<NA>") and not isinstance(cells[row], str)):
            label, blank = f"(blank in row {row + 1})", blank + 1
        who.append(numbers.setdefault(label, len(numbers)))
    if blank:
        message = f"the source is blank in {blank:,} of {len(who):,} rows; each counts as its own"
        warnings.warn(message, rbl.DataWarning, stacklevel=3)
    return tuple(numbers), np.array(who)


def _check_rewards(values: Floats) -> None:
    if not values.size:
        raise ValueError("every reward is blank")
    if (largest := abs(values).max()) > LARGEST_REWARD:
        raise ValueError(f"rewards must be at most {LARGEST_REWARD:g} in size, got {largest:g}")
    if values.min() == values.max():
        raise ValueError(f"every reward is {values[0]:g}, so no arm is better than another")


def _gist(level: str) -> str:
    """Return what is left of a level without case, spacing and the spelling of a number."""
    text = "".join(unicodedata.normalize("NFKC", level).casefold().split())
    text = "".join(filter(str.isprintable, text)).rstrip(".")
    if _DECIMAL.fullmatch(text):
        whole, _, fraction = text.replace(",", ".").partition(".")
        return f"{whole.lstrip('+0')}.{fraction.rstrip('0')}"
    return text
