"""The mean and the leading eigenpair of the covariance of some rows, safe from overflow."""

import numpy as np

from rbl._base.arrays import Flags, Floats, Matrix

# The mean, the inliers, and the fields of Outcome in the kernel's inlier_moments.pxd.
Report = tuple[Floats, Flags, dict[str, float]]


def finite_rows(X: Matrix) -> Flags:
    """Flag the rows with no NaN and no infinity."""
    return np.asarray(np.isfinite(X).all(axis=1))


def spectrum(rows: Matrix) -> tuple[Floats, float, Floats]:
    """Return the mean, the top standard deviation, and the projections on it in some unit."""
    anchor = rows[0].astype(np.float64)
    halves = rows.astype(np.float64) / 2 - anchor / 2
    unit = float(np.abs(halves).max()) or 1.0
    shift = (halves / unit).mean(axis=0)
    centred = halves / unit - shift
    values, vectors = np.linalg.eigh(centred.T @ centred / len(rows))
    mean = anchor + shift * unit + shift * unit
    return mean, 2 * (float(values[-1]) ** 0.5 * unit), centred @ vectors[:, -1]


def report(X: Matrix, inliers: Flags, budget: int, refused: int) -> Report:
    """Describe the rows that a filter kept."""
    finite = int(finite_rows(X).sum())
    mean, deviation = spectrum(X[inliers])[:2] if finite else (np.full(X.shape[1], np.nan), np.nan)
    outcome = {
        "top_eigenvalue": deviation * deviation,
        "finite": finite,
        "removed": finite - int(inliers.sum()),
        "budget": budget,
        "refused": refused,
    }
    return mean, inliers, outcome
