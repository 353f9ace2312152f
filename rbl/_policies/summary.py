"""The state of an experiment, arm by arm."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from rbl._base.arrays import Flags, Floats, Integers
from rbl._base.printable import printable

_COLUMNS = ("estimate", "low", "high", "pulls", "reports", "removed", "active")
_ROWS_SHOWN = 20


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

    def to_dict(self) -> dict[str, list[object]]:
        """Return the columns as lists, ready for `pandas.DataFrame` or `json`."""
        return {"arm": list(self.names)} | {name: getattr(self, name).tolist() for name in _COLUMNS}

    def __repr__(self) -> str:
        return f"Summary({len(self.names)} arms, {self.active.sum()} active)"

    def __str__(self) -> str:
        table: list[tuple[str, ...]] = [("arm", *_COLUMNS)]
        for arm in np.argsort(-self.estimate, kind="stable")[:_ROWS_SHOWN]:
            table.append(
                (
                    printable(str(self.names[arm])),
                    *(f"{column[arm]:#.4g}" for column in (self.estimate, self.low, self.high)),
                    *(f"{column[arm]:,}" for column in (self.pulls, self.reports, self.removed)),
                    "yes" if self.active[arm] else "no",
                )
            )
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in table
        ]
        if len(self.names) > _ROWS_SHOWN:
            lines.append(f"... and {len(self.names) - _ROWS_SHOWN:,} more arms")
        return "\n".join([*lines, self.coverage])
