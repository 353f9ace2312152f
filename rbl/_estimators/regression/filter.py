"""Alternate between choosing a window of residuals, and least squares on the rows inside it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbl._base.arrays import Floats
from rbl._base.residuals import BINS, EDGES, Rule, Sums
from rbl._estimators.regression.shard import Table

MOST_SWEEPS = 12  # only a cycle takes so many
SETTLED = 0.25  # standard errors: a refit that moves less adds 6% to the variance
_MOST_GROWTH = 1e5  # of rounding error in the Gram matrix, which leaves eleven digits
_UNIT_SLACK = 8  # the tally resolves a scale within this factor of its unit
_HIGH_LEVERAGE = 0.2  # and twice the mean: such a row has a fifth of the say in its own fit
_LEVERED_REACH = 3  # deviations
_SLIGHT_SHIFT = 0.1  # scales, of the fitted values: the margin of a window absorbs it
_EDGES = EDGES.tolist()
_SAME_COUNT = 0.01  # times sqrt(n): so few rows at a cut move the fit by 0.05 standard errors


class Fit(NamedTuple):
    """Least squares on the rows that a table keeps."""

    coef: Floats
    unit: float  # near the scale of the noise; that of `sums`
    root: Floats  # root @ root.T is the inverse of the kept rows' Gram matrix
    inflation: float  # bounds the factor by which removals raised any variance
    moved: float  # by the last refit, in standard errors at a noise of one unit
    sums: Sums  # of the last sweep


class Window(NamedTuple):
    """The residuals to keep, in units, as chosen from a tally."""

    low: float
    high: float
    scale: float  # of the central residuals
    kept: int  # of those tallied
    skew: float = 0.0  # of the kept ones
    kurtosis: float = 0.0  # in excess of a Gaussian's
    spread: float = 0.0  # their root mean square
    bar: float = math.inf  # the largest residual of a row of high leverage
    capped: bool = False  # whether a cut was placed by variance, for want of a valley


# From a tally, its unit and the rounding error of a residual. None gives up.
Chooser = Callable[[Fit, float], Window | None]


def refit(table: Table, rule: Rule, rank: int) -> Fit:
    """Apply `rule`, and fit the rows that it keeps. All the rows together have this `rank`."""
    sums = table.sweep(rule)
    inverse, inflation = table.kernels.inverse_root(table.gram)
    size = len(inverse)
    if size < rank or not inflation * table.gram.trace() <= _MOST_GROWTH * size:
        table.whiten()
        inverse, inflation = table.gram, math.inf
    root = table.basis @ inverse
    step = sums.gradient @ root
    moved = math.sqrt(step @ step / max(len(step), 1))
    return Fit(rule.coef + root @ step * rule.unit, rule.unit, root, inflation, moved, sums)


def least_squares(table: Table) -> Fit:
    """Fit every row. The second step recovers the digits that the first rounded away."""
    d, rank = table.basis.shape
    rule = Rule(np.zeros(d), max(table.largest_response(), 1e-300), -math.inf, math.inf)
    return refit(table, rule._replace(coef=refit(table, rule, rank).coef), rank)


def within(fit: Fit, low: float, high: float, bar: float = math.inf) -> Rule:
    """Return the rule that studentizes residuals from `fit`, and keeps a window of them."""
    inflation = fit.inflation if fit.inflation < math.inf else 1.0
    lever = max(_HIGH_LEVERAGE, 2 * fit.root.shape[1] / max(fit.sums.kept, 1))
    return Rule(fit.coef, fit.unit, low, high, fit.root, inflation, lever, bar)


def resolution(fit: Fit, precision: float) -> float:
    """Return the size of residual that rounding alone explains."""
    return max(float((4 * precision * fit.sums.largest) @ np.abs(fit.coef)), 1e-300)


def gaussian_reach(n: int) -> float:
    """Return the size that about one of n standard normal draws exceeds, or a little more."""
    return math.sqrt(2 * math.log(n + 8))


def settle(
    table: Table, fit: Fit, rank: int, precision: float, choose: Chooser
) -> tuple[Fit, Window] | None:
    """Sweep until the fit stands still, and `choose` wants the rows that it rests on."""
    widenings = set()
    for turn in range(MOST_SWEEPS + 1):
        window = choose(fit, resolution(fit, precision) / fit.unit)
        if window is None:
            return None
        if not 1 / _UNIT_SLACK < window.scale < _UNIT_SLACK:
            # A power of two leaves the bins' edges where they were.
            unit = min(fit.unit * 2.0 ** math.frexp(min(window.scale, 1e300))[1], 1e300)
            reach = gaussian_reach(table.n)
            rule = within(fit, -reach, reach, reach)._replace(unit=max(unit, 1e-300))
        else:
            slack = _SAME_COUNT * math.sqrt(table.n) * (window.kept < table.n)
            same = abs(window.kept - fit.sums.kept) <= slack and not fit.sums.barred < window.bar
            if same and fit.moved <= SETTLED * window.scale:
                break
            if window.kept > fit.sums.kept:
                # Rows that were admitted before and then refused only seem to fit from outside.
                if (fit.sums.kept, window.kept) in widenings:
                    break
                widenings.add((fit.sums.kept, window.kept))
            rule = within(fit, window.low, window.high, window.bar)
        if turn < MOST_SWEEPS:
            fit = refit(table, rule, rank)
    assert window is not None
    return fit, window


def by_valleys(table: Table, step: float, width: int, honest: float) -> Chooser:
    """Cut where the tail stops thinning out as honest tails do. No scale is below `step`."""

    def choose(fit: Fit, rounding: float) -> Window:
        floor, tally, rank = max(step / fit.unit, rounding), fit.sums.tally, fit.root.shape[1]
        cuts = table.kernels.find_cuts(tally, rank, min(floor, 1e100), width, honest)
        ends = [_EDGES[cuts.low], _EDGES[cuts.high]]
        # The tally is from before the last refit. A side that lost nothing must lose nothing by it.
        shift = fit.moved * math.sqrt(rank / max(fit.sums.kept, 1))
        if shift > _SLIGHT_SHIFT * cuts.scale:
            for side, cut in enumerate(cuts[:2]):
                ends[side] += 0 if tally[side, 0, int(cut) : -1].any() else _LEVERED_REACH * shift
        # A row of high leverage may be as far off as the others are, but may not extend their tail.
        bar = max(_LEVERED_REACH * max(cuts.spread, floor), _EDGES[min(cuts.end, BINS - 1)])
        shape = cuts.skew, cuts.kurtosis, cuts.spread
        return Window(
            -ends[0], ends[1], max(cuts.scale, floor), cuts.kept, *shape, bar, cuts.capped
        )

    return choose
