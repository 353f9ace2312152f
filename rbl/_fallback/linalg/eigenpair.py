"""The leading eigenpair, from LAPACK's full decomposition."""

import numpy as np

from rbl._base.arrays import Floats, Matrix


def top_eigenpair(
    matrix: Matrix, start: Floats | None, tol: float, threads: int, asymmetry: float = np.inf
) -> tuple[float, Floats]:
    """Return the top eigenvalue and its vector. A direct method needs no start or tolerance."""
    unit = float(np.abs(matrix).max()) or 1.0
    scaled = matrix.astype(np.float64) / (unit if np.isfinite(unit) else np.nan)
    if not np.abs(scaled - scaled.T).max() <= asymmetry:
        return np.nan, np.full(len(matrix), np.nan)
    values, vectors = np.linalg.eigh(scaled)
    vector = vectors[:, -1]
    return float(values[-1]) * unit, vector * np.sign(vector[np.abs(vector).argmax()])
