"""The twin of `rbl._core.arms.weighted_fit`."""

import numpy as np
from scipy.linalg import solve_triangular

from rbl._base.arrays import Floats


def solve(
    design: Floats, errors: Floats, means: Floats, level: float
) -> tuple[float, Floats, Floats]:
    """Return the log evidence, the coefficients (the level's last) and their covariance's root."""
    p = design.shape[1] + 1
    data = np.column_stack([design, np.full(len(design), level), means]) / errors[:, None]
    data = np.vstack([data, np.eye(p + 1)[p - 1], np.zeros(p + 1)])
    triangle = np.asarray(np.linalg.qr(data, mode="r"))
    triangle *= np.where(np.diag(triangle) < 0, -1, 1)[:, None]
    root = np.ascontiguousarray(solve_triangular(triangle[:p, :p], np.eye(p)))
    root[-1] *= level
    volume = np.log(errors).sum() + np.log(np.diag(triangle)[:p]).sum()
    return -volume - triangle[p, p] ** 2 / 2, root @ triangle[:p, p], root
