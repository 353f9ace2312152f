"""The robust start of the regression filter: weighted least absolute deviations."""

import numpy as np

from rbl._base.arrays import Floats, Matrix
from rbl._fallback.regression.whitened_rows import newton_step

MAX_STEPS, KNEE, ROUNDING, STILL = 200, 0.3, 1e-13, 0.02


def least_deviations(
    rows: Matrix, basis: Floats, values: Floats, weights: Floats, threads: int
) -> Floats:
    """Roughly minimise `sum(weights * |values - rows @ basis @ theta|)` by reweighting."""
    z = rows @ basis
    theta = np.zeros(z.shape[1])
    fitted = np.zeros(len(z))
    middle = min((len(z) + len(theta) - 1) // 2, len(z) - 1)
    for _ in range(MAX_STEPS):
        residuals = values - fitted
        # Residuals below `knee` count as squares, which keeps the weights finite.
        knee = max(
            KNEE * np.sort(np.abs(residuals))[middle], ROUNDING * np.abs(fitted).max(), 1e-300
        )
        size = np.maximum(np.abs(residuals), knee)
        theta += newton_step(z, weights * (knee / size), weights * knee * (residuals / size))
        before, fitted = fitted, z @ theta
        if np.all(np.abs(fitted - before) <= STILL * size):
            break
    return theta
