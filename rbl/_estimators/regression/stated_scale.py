"""Trim residuals until their variance is the stated one, overall and in every direction.

Both tests look at variance and not at shape, so a true `noise_scale` leaves any noise alone.
"""

import math

import numpy as np

from rbl._base.arrays import Flags, Floats
from rbl._base.residuals import BINS, EDGES, Rule
from rbl._estimators.regression.filter import MOST_SWEEPS, SETTLED, Chooser, Fit, Window, refit
from rbl._estimators.regression.shard import Shard, Table

_POOLED_Z = 2.0  # standard errors: clean noise seldom fails, and then loses little
_SPECTRAL_Z = 1.5  # the bulk's edge is at 1; the rest allows for its fluctuation
_NO_EXCESS = 1e-6  # an eigenvalue that rounding explains
_MARGIN = 1.5  # times the largest residual kept: room for the next refit to move it
_PATIENCE = 2  # windows that remove too much, while the fit may still be the cause


def by_variance(table: Table, noise_scale: float, fewest: int) -> Chooser:
    """Cut where the pooled variance passes `noise_scale`. Give up if under `fewest` rows stay."""
    failures = 0

    def choose(fit: Fit, rounding: float) -> Window | None:
        nonlocal failures
        scale = max(noise_scale / fit.unit, rounding)
        counts, squares = fit.sums.tally.sum(axis=0)
        squares = squares / min(max(scale, 1e-50), 1e50) ** 2
        typical = squares / np.maximum(counts, 1)
        inside, excess = np.cumsum(counts), np.cumsum(squares - counts)
        bar = _POOLED_Z * np.sqrt(np.cumsum(squares * typical))
        # From the inside out, or a few huge residuals would widen their own error bar. A bin goes
        # if one row of it breaks the test, or if half of it does.
        before = excess[:-1]
        refused = (before + typical[1:] - 1 > bar[:-1]) | (before + excess[1:] > bar[:-1] + bar[1:])
        refused &= (counts[1:] > 0) & (inside[:-1] > table.n / 2)
        cut = int(np.argmax(refused)) + 1 if refused.any() else BINS - 1
        kept = int(inside[cut - 1])
        last = int(inside.searchsorted(kept))
        edge = min(EDGES[cut], _MARGIN * max(EDGES[last], scale))
        failures += kept < fewest or excess[cut - 1] > kept / 2 + bar[cut - 1]
        return None if failures > _PATIENCE else Window(-edge, edge, scale, kept, spread=scale)

    return choose


def trim_rows(shard: Shard, fit: Fit, scale: float, fewest: int, rank: int) -> Fit:
    """Finish row by row what `by_variance` did bin by bin, and test each direction too."""
    values, candidates = shard.values, shard.kept.copy()
    for _ in range(MOST_SWEEPS):
        kept, shard.kept = shard.kept, candidates
        squares = np.where(candidates, (values - shard.times(fit.coef)) / scale, 0) ** 2
        keep = candidates.copy()
        _trim_pooled(squares, keep, fewest)
        _trim_directions(shard, squares, keep, fewest)
        shard.kept = kept
        if np.array_equal(keep, kept):
            break
        shard.values = np.where(keep, values, np.nan)
        fit = refit(shard, Rule(fit.coef, fit.unit, -math.inf, math.inf), rank)
        shard.values = values
        if fit.moved * fit.unit <= SETTLED * scale:
            break
    return fit


def _trim_pooled(squares: Floats, keep: Flags, fewest: int) -> None:
    """Drop the largest residuals until the mean square is within sampling error of 1."""
    count = int(np.count_nonzero(keep))
    excess, fourths = squares.sum() - count, squares @ squares
    if excess <= _POOLED_Z * math.sqrt(fourths):
        return
    order = _descending(squares, squares > 1)[: max(count - fewest, 0)]
    gone = squares[order]
    bars = _POOLED_Z * np.sqrt(np.maximum(fourths - np.cumsum(gone**2), 0))
    keep[order[: np.count_nonzero(excess - np.cumsum(gone - 1) > bars) + 1]] = False


def _trim_directions(shard: Shard, squares: Floats, keep: Flags, fewest: int) -> None:
    """Drop rows while `sum z z' (square - allowance)` has a positive eigenvalue.

    A direction that few rows cover has a noisy variance, so the allowance grows with leverage.
    """
    kurtosis = max(3.0, float(np.mean(squares[keep] ** 2)))
    allowance = (1 + _SPECTRAL_Z * np.sqrt(kurtosis * np.where(keep, shard.leverage, 0))) ** 2
    weights, excess = keep * (squares - allowance), np.zeros_like(shard.gram)
    for _ in range(20 + 4 * len(excess)):  # a few turns for each direction
        excess += shard.kernels.moments(shard.rows, shard.basis, weights, shard.threads)
        eigenvalues, eigenvectors = np.linalg.eigh(excess)
        room = int(np.count_nonzero(keep)) - fewest
        if eigenvalues[-1] <= _NO_EXCESS or room <= 0:
            return
        # Trimming to half the allowance leaves room, so that nearby directions pass too.
        along = shard.times(shard.basis @ eigenvectors[:, -1])
        scores = keep * along**2 * (squares - (1 + allowance) / 2)
        order = _descending(scores, scores > 0)[:room]
        gone = order[: np.count_nonzero(np.cumsum(scores[order]) < scores.sum()) + 1]
        keep[gone], weights = False, np.zeros(len(keep))
        weights[gone] = allowance[gone] - squares[gone]


def _descending(scores: Floats, among: Flags) -> np.ndarray[tuple[int], np.dtype[np.intp]]:
    rows = np.flatnonzero(among)
    return rows[np.argsort(-scores[rows])]
