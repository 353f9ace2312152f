"""The regression filter, one report at a time. `docs/regression.md` gives the reasons."""

import numpy as np
from scipy.stats import norm

from rbl._backend.regression import Reports
from rbl._base.arrays import Flags, Floats, Integers
from rbl._fallback.regression.whitened_rows import newton_step

MAX_REFITS, SETTLED, REACH, POOLED_Z, SPECTRAL_Z, NO_EXCESS = 40, 0.25, 16, 2.0, 1.5, 1e-6
MAD_TO_SD, WINDOW, FEW, SCALE_STEPS, SCALE_TOL, SCALE_Z = 1 / 0.6745, 2, 8, 30, 1e-3, 2.5


def filter_fit(
    data: Reports, start: Floats, *, scale: float, limit: float, most: int, threads: int
) -> tuple[Floats, Integers, Floats, float, Floats]:
    """Filter and refit from `start`; the kernel documents the arguments."""
    values, starts, leverage, theta = data.values, data.starts, data.leverage, start
    z = data.rows @ data.basis
    n, rank = len(values), z.shape[1]
    group = np.repeat(np.arange(len(z)), np.diff(starts))
    spectral = False
    for refit in range(MAX_REFITS):
        residuals = values - (z @ theta)[group]
        size = np.abs(residuals)
        majority = np.sort(size)[n - most - 1]
        resolution = float(data.rounding @ np.abs(data.basis @ theta))
        floor = max(resolution, majority / REACH, 1e-300)
        if scale < 0:
            sigma = max(_core_scale(size, rank), floor)
            keep = size <= max(limit * sigma, majority)
            sigma *= 1 + SCALE_Z / np.sqrt(max(n - rank, 1))
        else:
            sigma = max(scale, floor)
            keep = np.ones(n, dtype=bool)
        with np.errstate(over="ignore"):
            squares = np.minimum(size / sigma, 2.0**31) ** 2
        _trim_pooled(squares, keep, n - most)
        pooled_count = keep.sum()
        if spectral:
            _trim_directions(z, group, squares, leverage, keep, n - most)
        kept = np.bincount(group[keep], minlength=len(z))
        step = newton_step(z[group[keep]], np.ones(keep.sum()), residuals[keep])
        theta = theta + step
        tolerance = SETTLED * sigma + resolution * np.sqrt(n)
        with np.errstate(over="ignore"):
            settled = np.sqrt(np.mean((step / tolerance) ** 2)) <= 1 or refit == MAX_REFITS // 2
        if settled and not spectral:
            spectral, trial = True, keep.copy()
            _trim_directions(z, group, squares, leverage, trial, n - most)
            settled = trial.sum() == pooled_count
        if settled:
            break
    gram = z.T @ (z * kept[:, None])
    first = starts[:-1] + np.bincount(group[~keep & (residuals < 0)], minlength=len(z))
    windows = np.column_stack([first, first + kept])
    sums = np.bincount(group[keep], squares[keep], len(z)).astype(float)
    return theta, windows, sums, float(sigma), gram


def _core_scale(size: Floats, rank: int) -> float:
    """The standard deviation of a Gaussian that matches the residuals near zero."""
    n = len(size)
    middle = np.sort(size)[min((n + rank) // 2, n - 1)]
    if middle == 0:
        return 0.0
    window = WINDOW + FEW / np.sqrt(max(n - rank, 1))
    shrink = 1 - 2 * window * norm.pdf(window) / (2 * norm.cdf(window) - 1)
    scale = MAD_TO_SD  # in units of `middle`
    for _ in range(SCALE_STEPS):
        inside = size[size <= max(window * scale, 1) * middle] / middle
        before, scale = scale, np.sqrt(inside @ inside / (max(len(inside) - rank, 1) * shrink))
        if abs(scale - before) <= SCALE_TOL * before:
            break
    return float(scale * middle)


def _trim_pooled(squares: Floats, keep: Flags, fewest: int) -> None:
    """Drop the largest residuals until the mean square is within sampling error of 1."""

    def slack(kept: Floats) -> float:
        return float(POOLED_Z * np.sqrt(kept @ kept) - np.sum(kept - 1))

    # From the inside out first, or a few huge residuals would widen their own error bar.
    octave = np.maximum(np.frexp(squares)[1], 0)
    for level in np.unique(octave[keep]):
        inner, shell = squares[keep & (octave < level)], squares[keep & (octave == level)]
        if len(inner) >= fewest and shell.mean() - 1 > slack(inner):
            keep &= octave < level
            break
        if len(inner) + len(shell) >= fewest and slack(np.concatenate([inner, shell])) < 0:
            keep &= octave <= level
            break
    order = np.flatnonzero(keep)[np.argsort(squares[keep], kind="stable")]
    ordered = squares[order]
    passes = np.cumsum(ordered - 1) <= POOLED_Z * np.sqrt(np.cumsum(ordered**2))
    passes[:fewest] = True
    keep[order[np.flatnonzero(passes)[-1] + 1 :]] = False


def _trim_directions(
    z: Floats, group: Integers, squares: Floats, leverage: Floats, keep: Flags, fewest: int
) -> None:
    """Drop reports while `sum z z' (square - allowance)` has a positive eigenvalue."""
    kurtosis = max(3.0, float(np.mean(squares[keep] ** 2)))
    allowance = (1 + SPECTRAL_Z * np.sqrt(kurtosis * leverage[group])) ** 2
    for _ in range(20 + 4 * z.shape[1]):
        excess = np.bincount(group[keep], (squares - allowance)[keep], len(z))
        eigenvalues, eigenvectors = np.linalg.eigh(z.T @ (z * excess[:, None]))
        if eigenvalues[-1] <= NO_EXCESS or keep.sum() <= fewest:
            return
        # Trimming to half the allowance leaves room, so that nearby directions pass too.
        scores = (z @ eigenvectors[:, -1])[group] ** 2 * (squares - (1 + allowance) / 2)
        order = np.flatnonzero(keep)[np.argsort(scores[keep], kind="stable")]
        count = max(fewest, np.sum(np.cumsum(scores[order]) <= 0))
        keep[order[count:]] = False
