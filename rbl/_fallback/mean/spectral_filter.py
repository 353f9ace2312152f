"""The paper's Algorithm 2, step by step."""

import numpy as np

from rbl._base.arrays import Matrix
from rbl._fallback.mean.inlier_moments import Report, finite_rows, report, spectrum


def filter_sampled(X: Matrix, variance: float, rng: np.random.Generator, threads: int) -> Report:
    """Remove one row at a time, at most half of them, until mu < 4 lambda."""
    inliers = finite_rows(X)
    budget = int(inliers.sum()) // 2
    for removed in range(budget + 1 if inliers.any() else 0):
        _, _, deviation, projections = spectrum(X[inliers])
        if deviation < 2 * variance**0.5:
            break
        if removed == budget:
            return report(X, inliers, budget, refused=1)
        scores = projections**2
        inliers[rng.choice(np.flatnonzero(inliers), p=scores / scores.sum())] = False
    return report(X, inliers, budget, refused=0)
