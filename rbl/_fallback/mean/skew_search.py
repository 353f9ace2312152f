"""Find directions in which a sample of the rows is skewed, whatever their variance."""

from collections.abc import Iterator

import numpy as np

from rbl._base.arrays import Floats

FEWEST_STEPS, MOST_STEPS, SKEWED = 2, 8, 3


def whitener(covariance: Floats, ridge: float) -> Floats:
    """Return W with W @ (covariance + ridge I) @ W.T = I."""
    return np.linalg.inv(np.linalg.cholesky(covariance + ridge * np.eye(len(covariance))))


def climb_skewness(white: Floats, n: int, limit: float) -> Iterator[tuple[Floats, Floats]]:
    """Run power iteration on the third moment of a sample of `n` whitened rows.

    Return each end that is skewed, and the rows' scores on it without their own pull.
    """
    squares = (white**2).sum(axis=1)
    shrink = limit / np.maximum(np.sqrt(squares), limit)
    own = squares * n / (n - 1)
    stretch = 1 / (1 - squares / n * (1 - 1 / n))
    steps = min(MOST_STEPS, FEWEST_STEPS + int(5 * squares.mean() / len(white) ** 0.5))
    weights = np.array([squares * shrink**2, np.arange(len(white)) == squares.argmax()])
    for step in range(1, MOST_STEPS + 1):
        weights = (weights - weights.mean(axis=1, keepdims=True)) * shrink
        ends = weights @ white
        lengths = np.linalg.norm(ends, axis=1, keepdims=True).clip(1e-100)
        scores = (ends @ white.T - weights * own) * stretch / lengths
        weights = (scores * shrink) ** 2
        skews = (weights * scores).sum(axis=1)
        if step >= steps and skews.max() <= SKEWED * (6 * len(white)) ** 0.5:
            break
    return zip((ends / lengths)[skews > 0], scores[skews > 0], strict=True)
