"""Rows whose regressors lie apart from the others'. They stay only if they agree with the rest.

One by one their residuals may look ordinary, as the fit is uncertain so far out. Together they
would still decide it.
"""

import math
from typing import NamedTuple

import numpy as np

from rbl._base.arrays import Floats, Integers, Matrix
from rbl._base.residuals import BINS, EDGES
from rbl._estimators.regression import filter
from rbl._estimators.regression.filter import Fit, Window
from rbl._estimators.regression.shard import Table

_FAR = 12  # median deviations: a column with no value so far out is not searched
_VALLEY_BINS = 8  # a factor of 2
_EMPTY = 5  # times more rows beyond a valley than in it
_NARROW = 1.5  # deviations: most honest rows are within it, and a group that disagrees is not
_AGREEMENT = 1.75  # standard errors, beyond the square root of the number of columns


class Remote(NamedTuple):
    """The rows with a value outside a column's limits, and the multiple that they are judged by."""

    columns: Integers
    low: Floats
    high: Floats
    multiple: float = 0.0  # which admits none

    def of(self, rows: Matrix) -> Floats:
        """Return each row's multiple."""
        values = rows[:, self.columns]
        return np.where(
            ((values < self.low) | (values > self.high)).any(axis=1), self.multiple, 1.0
        )


def column_tallies(
    rows: Matrix, values: Floats, columns: Integers, centres: Floats, spreads: Floats
) -> Floats:
    """Tally some columns' deviations as a sweep tallies residuals."""
    tallies = np.empty((len(columns), 2, 2, BINS))
    for tally, column, centre, spread in zip(tallies, columns, centres, spreads, strict=True):
        with np.errstate(over="ignore"):
            gaps = (rows[:, column][values == values].astype(float) - centre) / spread
        sizes = np.clip(np.abs(gaps), EDGES[0], EDGES[-1])
        # The exponent and the first three bits of a float are its bin.
        cells = (sizes.view(np.int64) >> 49) - (EDGES[:1].view(np.int64) >> 49) + BINS * (gaps >= 0)
        tally[:, 0] = np.bincount(cells, minlength=2 * BINS).reshape(2, BINS)
        tally[:, 1] = np.bincount(cells, sizes**2, 2 * BINS).reshape(2, BINS)
    return tallies


def find(table: Table, survey: Floats, removable: int) -> Remote | None:
    """Search for valleys in the columns that the start's survey found far values in."""
    if not survey[2].max() > _FAR:
        return None
    columns = np.flatnonzero(survey[2] > _FAR)
    centres, spreads, _ = survey[:, columns]
    limits = np.tile([[-np.inf], [np.inf]], len(columns))
    for at, tally in enumerate(table.total(column_tallies, columns, centres, spreads)):
        low, high, _, kept, *_ = table.kernels.find_cuts(tally, 1, _FAR / 3, _VALLEY_BINS, 1)
        # A heap at the end of a scale, such as "14 or more", has many rows just before it.
        before = sum(
            counts[max(cut - _VALLEY_BINS // 2, 0) : cut + _VALLEY_BINS // 4].sum()
            for counts, cut in zip(tally[:, 0], (low, high), strict=True)
            if counts[cut:].any()
        )
        if _EMPTY * (before - 1) < table.n - kept <= removable and kept < table.n:
            limits[:, at] = centres[at] + spreads[at] * np.array([-EDGES[low], EDGES[high]])
    found = np.isfinite(limits[1])
    return Remote(columns[found], *limits[:, found]) if found.any() else None


def readmit(table: Table, remote: Remote, fit: Fit, window: Window, rank: int) -> Fit:
    """Add to `fit`, which left them out, the remote rows that fit; unless they move it too far."""
    deviation, before = max(window.spread, window.scale), table.save()
    sizes = np.abs(fit.root).max(axis=1, initial=1e-300)

    def admit(start: Fit, multiple: float) -> Fit:
        table.judge_by("remote", remote._replace(multiple=multiple))
        return filter.refit(table, filter.within(start, window.low, window.high, window.bar), rank)

    def agrees(wider: Fit) -> bool:
        change = (wider.coef - fit.coef) / sizes / (fit.unit * deviation)
        moved = np.linalg.norm(np.linalg.lstsq(fit.root / sizes[:, None], change, rcond=None)[0])
        return bool(moved <= _AGREEMENT + math.sqrt(len(remote.columns)))

    if agrees(wider := admit(fit, 1)) or fit.root.shape[1] < rank:
        return wider
    # The rows that fit best make the fit certain out there, and it then judges the others.
    table.restore(before)
    narrow = admit(fit, min(_NARROW * deviation / max(-window.low, window.high), 1))
    if narrow.sums.kept > fit.sums.kept and agrees(wider := admit(narrow, 1)):
        return wider
    table.restore(before)
    return fit
