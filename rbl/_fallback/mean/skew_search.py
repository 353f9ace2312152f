"""Find directions in which a sample of the rows is skewed, whatever their variance."""

from collections.abc import Iterator

import numpy as np

from rbl._base.arrays import Floats

FEWEST_STEPS, MOST_STEPS = 2, 8


def whitener(covariance: Floats, ridge: float) -> Floats:
    """Return W with W @ (covariance + ridge I) @ W.T = I."""
    return np.linalg.inv(np.linalg.cholesky(covariance + ridge * np.eye(len(covariance))))


def climb_skewness(white: Floats, n: int, limit: float) -> Iterator[tuple[Floats, Floats]]:
    """Run power iteration on the third moment of a sample of `n` whitened rows.

    Yield each end that is skewed, and the rows' scores on it without their own pull.
    """
    squares = (white**2).sum(axis=1)
    shrink = limit / np.maximum(np.sqrt(squares), limit)
    own = squares * n / (n - 1)
    stretch = 1 / (1 - squares / n * (1 - 1 / n))
    steps = min(MOST_STEPS, FEWEST_STEPS + int(5 * squares.mean() / len(white) ** 0.5))
    for weights in (squares * shrink**2, 1.0 * (np.arange(len(white)) == squares.argmax())):
        for _ in range(steps):
            weights = (weights - weights.mean()) * shrink
            end = weights @ white
            length = np.linalg.norm(end) or 1
            scores = (white @ end - weights * own) * stretch / length
            weights = (scores * shrink) ** 2
        if weights @ scores > 0:
            yield end / length, scores
