"""The twin of `rbl._core.arms.mixture`."""

import numpy as np
from scipy.linalg import solve_triangular

from rbl._base.arrays import Floats


def regress(
    rows: Floats, means: Floats, errors: Floats, taus: Floats, level: float
) -> tuple[Floats, Floats, Floats]:
    p = rows.shape[1] + 1
    evidence, coefficients, roots = [], [], []
    for tau in taus:
        prior, spread = level if tau else 0, np.hypot(errors, tau)
        data = np.column_stack([rows, np.full(len(rows), prior), means]) / spread[:, None]
        triangle = np.linalg.qr(np.vstack([data, np.eye(p + 1)[p - 1], np.zeros(p + 1)]), mode="r")
        triangle *= np.where(np.diag(triangle) < 0, -1, 1)[:, None]
        root = solve_triangular(triangle[:p, :p], np.eye(p))
        root[-1] *= prior
        volume = np.log(spread).sum() + np.log(np.diag(triangle)[:p]).sum()
        evidence.append(-volume - triangle[p, p] ** 2 / 2)
        coefficients.append(root @ triangle[:p, p])
        roots.append(root)
    return np.array(evidence), np.array(coefficients), np.array(roots)
