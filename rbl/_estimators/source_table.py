"""The verdict on each source, as users see it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbl._base import arrays, table
from rbl._base.arrays import Floats
from rbl._estimators.source_labels import Labels

_COLUMNS = ("reports", "weight", "score", "counted")


@dataclass(frozen=True, eq=False, repr=False)
class Sources:
    """The sources of the reports, most suspect first. Print it for a table of the first few.

    Attributes
    ----------
    names : tuple
        The labels, as integers or strings.
    reports : ndarray
        How many reports each has sent.
    weight : ndarray
        How far each is believed, from 0 to 1. A low weight means unusual, not proven false.
    score : ndarray
        The log odds that it does not belong with the others. Above 0, its weight is below 1/2.
    counted : ndarray
        How many reports it counts for, after its weight and the limit on any source's size.
    """

    names: tuple[int | str, ...]
    reports: NDArray[Any]
    weight: Floats
    score: Floats
    counted: Floats

    def to_dict(self) -> dict[str, list[object]]:
        """Return the columns as lists, ready for `pandas.DataFrame` or `json`."""
        columns = {name: getattr(self, name).tolist() for name in _COLUMNS}
        return {"source": list(self.names), **columns}

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Sources({len(self):,} sources, {np.sum(self.weight < 0.5):,} suspect)"

    def __str__(self) -> str:
        shown = (getattr(self, name)[: table.ROWS_SHOWN] for name in ("names", *_COLUMNS))
        rows = [
            (name, f"{reports:,.0f}", f"{weight:.2f}", f"{score:,.1f}", f"{counted:,.0f}")
            for name, reports, weight, score, counted in zip(*shown, strict=True)
        ]
        more = len(self) - len(rows)
        return table.render(("source", *_COLUMNS), rows, more=more, noun="sources")


def ranked(
    names: Labels, reports: NDArray[Any], weight: Floats, score: Floats, counted: Floats
) -> Sources:
    """Return the table of sources that are given in the order of their labels."""
    order = np.argsort(-score, kind="stable")
    columns = (arrays.frozen(column[order]) for column in (reports, weight, score, counted))
    return Sources(tuple(names[order].tolist()), *columns)


NO_SOURCES = ranked(*np.zeros((2, 0), dtype=np.int64), *np.zeros((3, 0)))
