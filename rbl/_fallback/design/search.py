"""The optimal design, by Frank-Wolfe with away steps and, for fine tolerances, Newton's method.

Weights sum to about the rank here, so that every variance is at most 1 at the optimum.
"""

import numpy as np

from rbl._base.arrays import Floats, Matrix
from rbl._fallback.linalg.whitening import orthonormalize

TIE = 1e-6  # choices that differ by less than this share are ties, and go to the lowest row
COARSE = 0.01  # the excess down to which Frank-Wolfe steps do well alone
FINEST = 1e-14


def optimal_design(arms: Matrix, tol: float, threads: int) -> tuple[Floats, float, Floats, Floats]:
    """Return the weights, the largest variance, and `units` and W that whiten `arms / units`."""
    points, transform, units = orthonormalize(arms)
    rank = points.shape[1]
    if rank == 0:
        return np.eye(1, len(points))[0], 0.0, units, transform
    if rank == len(points):  # det M is a constant times the product of the weights
        return np.full(rank, 1 / rank), float(rank), units, transform
    weights = _start(points)
    goal = max(tol * (1 - TIE), FINEST)
    if rank == 1 and _variances(points, weights).max() > 1 + goal:
        weights = np.eye(1, len(points), int(np.argmax(np.abs(points))))[0]
    coarse = goal if tol >= COARSE else COARSE
    while _variances(points, weights).max() > 1 + coarse:
        weights = _frank_wolfe(points, weights, coarse * (1 - 1e-9), 100 + 20 * rank)
    best, stalls = np.inf, 0
    while (excess := _variances(points, weights).max() - 1) > goal and stalls < 200:
        best, stalls = (excess, 0) if excess < 0.9 * best else (best, stalls + 1)
        weights = _frank_wolfe(points, weights, goal, 4 * rank)
        support = weights > 0
        weights[support] = _newton(points[support], weights[support])
        weights *= rank / weights.sum()
    return weights / weights.sum(), float((1 + excess) * rank), units, transform


def _start(points: Floats) -> Floats:
    """Weigh `rank` arms equally, each the farthest from the span of those before."""
    weights = np.zeros(len(points))
    distances = np.sum(points**2, axis=1)
    for _ in range(points.shape[1]):
        weights[np.argmax(distances >= (1 - TIE) * distances.max())] = 1
        chosen = points[weights > 0]
        complement = np.linalg.svd(chosen)[2][len(chosen) :]
        distances = np.sum((points @ complement.T) ** 2, axis=1)
    return weights


def _inverse(points: Floats, weights: Floats) -> Floats:
    support = weights > 0
    moments = (points[support].T * weights[support]) @ points[support]
    return np.asarray(np.linalg.inv(moments), dtype=float)


def _variances(points: Floats, weights: Floats) -> Floats:
    return np.sum((points @ _inverse(points, weights)) * points, axis=1)


def _frank_wolfe(points: Floats, weights: Floats, tol: float, steps: int) -> Floats:
    """Move weight toward the arm of most variance, or away from the supported one of least."""
    rank = points.shape[1]
    weights = weights / weights.sum()
    inverse, variances = _inverse(points, weights), _variances(points, weights)
    for _ in range(steps):
        over = variances - rank
        under = np.where(weights > 0, -over, -np.inf)
        if over.max() <= tol * rank:
            break
        gaps = over if over.max() >= (1 - TIE) * under.max() else under
        arm = np.argmax(gaps >= (1 - TIE) * gaps.max())
        # The new design is (weights + change * e_arm) / (1 + change), by exact line search.
        change = over[arm] / ((rank - 1) * variances[arm])
        if change < (TIE - 1) * weights[arm]:
            change = -weights[arm]
        image = inverse @ points[arm]
        factor = change / (1 + change * variances[arm])
        inverse = (1 + change) * (inverse - factor * np.outer(image, image))
        variances = (1 + change) * (variances - factor * (points @ image) ** 2)
        weights[arm] += change
        weights /= 1 + change
    return rank * weights


def _newton(points: Floats, weights: Floats) -> Floats:
    """Take one step on log det M - sum(weights), fixing each weight that reaches zero."""
    kernel = points @ _inverse(points, weights) @ points.T
    gradient = np.diag(kernel) - 1
    # The ridge bounds the steps along flat directions, where the optimal weights are not unique.
    hessian = kernel**2 + max(6 * np.abs(gradient).max(), 1e-12) * np.eye(len(points))
    target = weights.copy()
    while True:
        free = np.flatnonzero(target > 0)
        slope = gradient - hessian @ (target - weights)
        direction = np.linalg.solve(hessian[np.ix_(free, free)], slope[free])
        rates = -direction / target[free]
        target[free] = np.maximum(target[free] + direction / max(1, rates.max()), 0)
        if rates.max() <= 1:
            break
        target[free[np.argmax(rates)]] = 0
    # -log det is self-concordant, so this damping ascends without a line search.
    gain = gradient @ (target - weights)
    return target if gain < 0.05 else weights + (target - weights) / (2 + np.sqrt(2 * gain))
