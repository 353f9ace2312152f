"""How many pulls each batch has."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from rbl._base import checks
from rbl._base.arrays import Integers
from rbl._estimators.apportionment import apportion

MOST_BATCHES = 100_000
MOST_PULLS = 10**15
_FIRST_ENDLESS_SIZE = 1000
_ENDLESS_BATCHES = 12  # what an endless run counts as planned, until it has had more


@dataclass(frozen=True)
class Schedule:
    """`ends` has the pulls spent after each planned batch. A run without end plans none."""

    ends: Integers

    @property
    def horizon(self) -> int | None:
        return int(self.ends[-1]) if len(self.ends) else None

    def size(self, asked: Any, spent: int, previous: int) -> int:
        """Return the next batch's size: as asked, or up to the plan's next end, or as before."""
        if asked is not None:
            size = checks.integer("size", asked, at_least=1, at_most=MOST_PULLS)
        elif len(self.ends):
            size = int(self.ends[self.ends.searchsorted(spent, side="right")]) - spent
        else:
            size = previous or _FIRST_ENDLESS_SIZE
        if not len(self.ends) and spent + size > MOST_PULLS:
            raise ValueError(f"size would take the run past {MOST_PULLS:,} pulls")
        return min(size, (self.horizon or MOST_PULLS) - spent)

    def batches(self, issued: int, spent: int) -> int:
        """Return how many batches the run has in all, if it follows the plan from here."""
        if not len(self.ends):
            return max(issued, _ENDLESS_BATCHES)
        return issued + len(self.ends) - int(self.ends.searchsorted(spent, side="right"))


def batch_sizes(horizon: int, batches: int | None, rank: int, repeats: int) -> Integers:
    """Return at most `batches` positive sizes that grow geometrically and sum to `horizon`.

    The first is the paper's `horizon ** (1 / batches)`, raised, as far as half the horizon allows,
    to `repeats` pulls for each of the arms' `rank` dimensions.
    """
    batches = min(batches or max(round(math.log(horizon)), 1), MOST_BATCHES)
    first = max(round(horizon ** (1 / batches)), min(repeats * rank, horizon // 2), rank)
    if batches == 1 or first >= horizon:
        return np.array([horizon])
    rest = horizon - first
    steps = np.arange(1, min(batches - 1, rest) + 1)
    if first * len(steps) >= rest:
        shares = np.ones(len(steps))
    else:  # first * (q + q^2 + ...) = rest
        most = math.log(2 * rest / first) / len(steps)
        growth = brentq(lambda g: np.exp(g * steps).sum() - rest / first, 0, most)
        shares = np.exp(growth * steps)
    return np.concatenate([[first], apportion(shares, rest)])
