"""Find directions in which a sample of the rows is skewed, whatever their variance."""

import numpy as np

from rbl._base.arrays import Floats

STEPS, RIDGE, CONSTANT = 8, 1e-6, 1e-280


def whitener(covariance: Floats) -> Floats:
    """Return W with W @ covariance @ W.T = I, leaving out the constant columns."""
    live = covariance.diagonal() > CONSTANT
    deviations = np.sqrt(covariance.diagonal()[live])
    correlation = covariance[np.ix_(live, live)] / np.outer(deviations, deviations)
    result = np.zeros((live.sum(), len(live)))
    factor = np.linalg.cholesky(correlation + RIDGE * np.eye(live.sum()))
    result[:, live] = np.linalg.inv(factor) / deviations
    return result


def climb_skewness(white: Floats, limit: float) -> list[Floats]:
    """Run power iteration on the third moment of the rows, each shortened to at most `limit`."""
    lengths = np.linalg.norm(white, axis=1)
    short = white * (limit / np.maximum(lengths, limit))[:, None]
    squares = (short**2).sum(axis=1)
    ends = [(squares - squares.mean()) @ short, white[lengths.argmax()]]
    for _ in range(STEPS):
        ends = [((short @ end / (np.linalg.norm(end) or 1)) ** 2 - 1) @ short for end in ends]
    return ends
