"""Apply the rules that the block filter found in a sample to one shard of the rows."""

import numpy as np

from rbl._base.arrays import Flags, Floats, Matrix

Rules = tuple[Floats, Floats, Floats, float, Floats, Floats]


def sift_rows(X: Matrix, rules: Rules, moments: bool, threads: int) -> tuple[Flags, Floats, Floats]:
    """Return the inliers, and their mean and covariance in the rules' units, or zeros."""
    centres, units, fences, limit, directions, bounds = rules
    with np.errstate(over="ignore", invalid="ignore"):
        Z = (X.astype(np.float64) / 2 - centres) / units
        values = Z @ directions.T
        inliers = (np.abs(Z) <= fences).all(axis=1) & (np.linalg.norm(Z, axis=1) <= limit)
    inliers &= ((bounds[:, 0] <= values) & (values <= bounds[:, 1])).all(axis=1)
    d = X.shape[1]
    if not (moments and inliers.any()):
        return inliers, np.zeros(d), np.zeros((d * moments, d))
    mean = Z[inliers].mean(axis=0)
    centred = Z[inliers] - mean
    return inliers, mean, centred.T @ centred / len(centred)
