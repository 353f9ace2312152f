"""Say so when the rows that were removed may well be honest noise."""

import math

import numpy as np

from rbl._base.residuals import EDGES
from rbl._estimators.regression import filter, noise_level
from rbl._estimators.regression.filter import Fit, Window
from rbl._estimators.regression.shapes import Copy
from rbl._estimators.regression.shard import Sample, Table

_SKEWED = 0.2  # a skewness that a Gaussian core with false rows beside it does not reach
_LONG_TAILED = 0.4  # an excess kurtosis, likewise
_NEAR, _SPIKE_NEAR = 2, 8  # times the largest residual kept
_MATERIAL = 2.0  # standard errors
_NEGLIGIBLE = 1e-3  # of the responses' spread
EXACT = 1e3  # roundings: noise below that is none
REMEDY = "give its standard deviation as noise_scale, or contamination=0 for least squares"


def of_copy(copy: Copy, removed: int) -> str:
    """Name the doubt about a shifted copy that skewed noise explains nearly as well."""
    return (
        f"about {copy.share:.0%} of the responses seem to be shifted by {copy.shift:.1f} standard "
        f"deviations, and {removed} were removed to undo that: if the noise is only skewed, "
        f"{REMEDY}"
    )


def of_core(removed: int) -> str:
    """Name the doubt about a tail that a Gaussian core does not explain, and that moves the fit."""
    return (
        f"the noise is Gaussian but for a tail that moves the fit, so {removed} responses were "
        f"removed, though no gap sets them apart: if they are honest noise, {REMEDY}"
    )


def of_removals(
    table: Table, sample: Sample, fit: Fit, window: Window, spiked: bool, precision: float
) -> str:
    """Name the doubt if honest noise like that of the kept rows could have given the others."""
    if fit.sums.kept == table.n:
        return ""
    if window.scale * fit.unit <= EXACT * filter.resolution(fit, precision):
        return _of_exact_fit(table, sample, fit)
    if window.capped:
        return (
            "the noise has a tail so long that it would swamp the other rows, and no gap marks "
            f"where errors begin: {table.n - fit.sums.kept} responses were removed, and some false "
            f"ones may remain. If they are honest noise, {REMEDY}"
        )
    chance = 4 * math.sqrt(6 / max(window.kept, 1))  # four standard errors of a skewness
    skewed = abs(window.skew) > max(_SKEWED, chance)
    if not skewed and window.kurtosis < max(_LONG_TAILED, 2 * chance):
        return ""
    counts, squares = fit.sums.tally.swapaxes(0, 1)
    cuts = EDGES.searchsorted([-window.low, window.high])
    pulls, numbers = np.zeros(2), np.zeros(2)
    for side, cut in enumerate(cuts):
        largest = EDGES[
            min(np.flatnonzero(counts[side, :cut]).max(initial=0) + 1, cut, len(EDGES) - 1)
        ]
        near = slice(cut, EDGES.searchsorted((_SPIKE_NEAR if spiked else _NEAR) * largest))
        numbers[side] = counts[side, near].sum()
        pulls[side] = np.sqrt(counts[side, near] * squares[side, near]).sum()
    side = int(pulls[1] > pulls[0])
    shift = abs(pulls[1] - pulls[0]) / (window.spread * math.sqrt(window.kept))
    balanced = numbers.min() > 0.5 * numbers.max()  # what goes from both sides leaves no bias
    if shift < _MATERIAL or balanced or numbers[side] < counts[side, cuts[side] :].sum() / 4:
        return ""
    return (
        f"the noise is {'skewed' if skewed else 'long-tailed'}, and {numbers[side]:.0f} responses "
        f"just beyond its tail were removed, which moved the fit by about {shift:.0f} standard "
        f"errors: if they are honest noise, {REMEDY}"
    )


def _of_exact_fit(table: Table, sample: Sample, fit: Fit) -> str:
    low, high = np.quantile(sample.values[: sample.even], [0.25, 0.75], method="nearest")
    nearest = fit.sums.nearest * fit.unit
    ordinary = _NEGLIGIBLE * (high - low) < nearest < noise_level.ORDINARY * (high - low)
    constant = high == low and (high == 0 or _NEGLIGIBLE * nearest < abs(high))
    if table.n - fit.sums.kept > 1 and (ordinary or constant):
        return (
            f"{fit.sums.kept} of {table.n} responses fit exactly, and the others were removed: "
            f"if those are rare events and not errors, they are the noise, so {REMEDY}"
        )
    return ""
