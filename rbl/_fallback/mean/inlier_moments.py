"""The mean and the leading eigenpair of the covariance of some rows, safe from overflow."""

from typing import Any

import numpy as np

from rbl._base.arrays import Flags, Floats, Matrix

# The mean, the inliers, and the kernel's Outcome (inlier_moments.pxd) beside "deviations".
Report = tuple[Floats, Flags, dict[str, Any]]


def finite_rows(X: Matrix) -> Flags:
    """Flag the rows with no NaN and no infinity."""
    return np.asarray(np.isfinite(X).all(axis=1))


def narrowed(rows: Floats) -> Floats:
    """Return rows with the same lengths and angles, in no more columns than there are rows."""
    return rows if rows.shape[1] <= len(rows) else np.transpose(np.linalg.qr(rows.T, mode="r"))


def spectrum(rows: Matrix) -> tuple[Floats, Floats, float, Floats]:
    """Return the columns' means and deviations, the top deviation, and projections on it."""
    anchor = rows[0].astype(np.float64)
    halves = rows.astype(np.float64) / 2 - anchor / 2
    units = np.abs(halves).max(axis=0).clip(1e-308)
    shift, unit = (halves / units).mean(axis=0), float(units.max())
    centred = halves / units - shift
    narrow = narrowed(centred * (units / unit))
    values, vectors = np.linalg.eigh(narrow.T @ narrow / len(rows))
    mean, top = anchor + shift * units + shift * units, 2 * (float(values[-1]) ** 0.5 * unit)
    with np.errstate(over="ignore"):
        return mean, 2 * (centred.std(axis=0) * units), top, narrow @ vectors[:, -1]


def report(X: Matrix, inliers: Flags, budget: int, refused: int) -> Report:
    """Describe the rows that a filter kept."""
    finite = int(finite_rows(X).sum())
    none = np.full(X.shape[1], np.nan)
    mean, deviations, top = spectrum(X[inliers])[:3] if finite else (none, none, np.nan)
    outcome = {
        "top_eigenvalue": top * top,
        "deviations": deviations,
        "finite": finite,
        "removed": finite - int(inliers.sum()),
        "budget": budget,
        "refused": refused,
    }
    return mean, inliers, outcome
