"""Weigh down long tails that are symmetric, and alike in every row.

Such tails may be honest or false. Either way an M-estimator aims at the same coefficients as least
squares, and varies less. It is used only if the two agree as closely as chance allows, which
skewed noise and a curved response prevent.
"""

import math

import numpy as np
from scipy.special import chdtri

from rbl._base.residuals import EDGES, Rule
from rbl._estimators.regression import filter
from rbl._estimators.regression.filter import Fit, Window
from rbl._estimators.regression.shard import Table
from rbl._estimators.regression.taper import Taper, pulls

_WIDTHS = 2.0 ** (np.arange(2, 10) / 4)[:, None, None]  # scales, at which a weight is halved
_POWERS = np.array([2, 8])[:, None]
_KURTOSIS = 1.0  # in excess of a Gaussian's: below it no weights gain enough
_FEWEST, _ROWS_PER_COLUMN = 40, 10  # to tell which weights are best
_GAIN, _GAIN_BY_CHANCE = 1.1, 60  # the least ratio of variances, plus this over the rows
_SYMMETRY_Z, _MANY = (2.6, 3.1), 2000  # standard errors; from so many rows on, skew is plain
_CHANCE = 1e-3  # that symmetric, equal noise fails a test on the regressors
_STILL = 0.15  # standard errors: the next step would be several times smaller


def weigh_down(
    table: Table, fit: Fit, window: Window, rank: int, removable: int
) -> tuple[Fit, float] | None:
    """Return the M-estimate and its inliers' deviation, or None and leave `table` as it was."""
    if window.kurtosis < _KURTOSIS or window.kept < max(_FEWEST, _ROWS_PER_COLUMN * rank):
        return None
    taper = _least_variance(fit, window, removable)
    if taper is None or not _is_even(table, fit, taper):
        return None
    for _ in range(filter.MOST_SWEEPS):
        taper = taper._replace(coef=fit.coef)
        count, slopes, squares = table.temper(taper)
        fit = filter.refit(table, Rule(fit.coef, fit.unit, -math.inf, math.inf), rank)
        taper = taper._replace(slope=max(slopes / max(count, 1), taper.slope / 2))
        if fit.moved <= _STILL * window.scale:
            break
    return fit, taper.width * math.sqrt(squares / max(count - rank, 1))


def _least_variance(fit: Fit, window: Window, removable: int) -> Taper | None:
    """Return the best weights for the tally, if it is symmetric and they gain enough."""
    counts, squares = fit.sums.tally.swapaxes(0, 1)
    used = (counts > 0) & (np.array([[-window.low], [window.high]]) > EDGES)
    counts, squares = counts[used], squares[used]
    n, widths = counts.sum(), _WIDTHS * window.scale
    places = np.sqrt(squares / counts) * (2 * np.nonzero(used)[0] - 1)
    weights, pulled, slopes = pulls(places / widths, _POWERS)
    slope, dropped = np.maximum(slopes @ counts / n, 1e-3), (weights == 0) @ counts
    pulled *= widths / slope[..., None]
    variances = np.where(dropped <= removable, pulled**2 @ counts, np.inf)
    best = np.unravel_index(np.argmin(variances), variances.shape)
    lost = places - pulled[best]
    if not squares.sum() > (_GAIN + _GAIN_BY_CHANCE / n) * variances[best] > 0:
        return None
    if abs(lost @ counts) > _SYMMETRY_Z[bool(n >= _MANY)] * math.sqrt(lost**2 @ counts):
        return None
    width, power = widths[best[0], 0, 0] * fit.unit, _POWERS[best[1], 0]
    return Taper(fit.coef, float(width), int(power), float(slope[best] * n / (n - dropped[best])))


def _is_even(table: Table, fit: Fit, taper: Taper) -> bool:
    """Test that the regressors predict neither what the weights take off, nor the weights."""
    n, rank = fit.sums.kept, fit.root.shape[1]
    sums = table.taper_sums(taper, fit.root)
    covariance, (lost, weighted, ones), totals = sums[:rank, :rank], sums[rank:-1, :rank], sums[-1]
    total, squares, levered, leverages = totals[:4]
    hausman = lost @ np.linalg.lstsq(covariance, lost, rcond=1e-9)[0]
    # Breusch and Pagan's test, with the leverage as one more regressor.
    mean = total / n
    explained = np.sum((weighted - mean * ones) ** 2)
    explained += (levered - mean * rank) ** 2 / max(leverages - rank**2 / n, 1e-9 * leverages)
    variance = squares / n - mean**2
    return bool(
        hausman < chdtri(rank, _CHANCE) and explained < variance * chdtri(rank + 1, _CHANCE)
    )
