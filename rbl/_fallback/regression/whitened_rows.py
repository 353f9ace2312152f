"""Passes over whitened rows."""

import numpy as np

from rbl._base.arrays import Floats, Matrix

RIDGE = 1e-13


def leverages(rows: Matrix, basis: Floats, threads: int) -> tuple[Floats, Floats]:
    """Return each whitened row's squared norm, and each column's largest magnitude."""
    return np.sum((rows @ basis) ** 2, axis=1), np.abs(rows).max(axis=0).astype(np.float64)


def newton_step(z: Floats, weights: Floats, pull: Floats) -> Floats:
    """Solve `(z' diag(weights) z) step = z' pull`. Directions with no weight stay put."""
    gram = z.T @ (z * weights[:, None])
    ridge = RIDGE * np.trace(gram) + np.finfo(float).tiny
    return np.linalg.solve(gram + ridge * np.eye(len(gram)), z.T @ pull)
