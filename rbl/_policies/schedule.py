"""How many pulls each batch has."""

import math

import numpy as np
from scipy.optimize import brentq

from rbl._base.arrays import Integers

MOST_BATCHES = 100_000


def batch_sizes(horizon: int, batches: int | None, rank: int, repeats: int) -> Integers:
    """Return at most `batches` positive sizes that grow geometrically and sum to `horizon`.

    The first is the paper's `horizon ** (1 / batches)`, raised, as far as half the horizon allows,
    to `repeats` pulls for each of the arms' `rank` dimensions.
    """
    batches = min(batches or max(round(math.log(horizon)), 1), MOST_BATCHES)
    first = max(round(horizon ** (1 / batches)), min(repeats * rank, horizon // 2), rank)
    if batches == 1 or first >= horizon:
        return np.array([horizon])
    rest = horizon - first
    steps = np.arange(1, min(batches - 1, rest) + 1)
    if first * len(steps) >= rest:
        shares = np.ones(len(steps))
    else:  # first * (q + q^2 + ...) = rest
        most = math.log(2 * rest / first) / len(steps)
        growth = brentq(lambda g: np.exp(g * steps).sum() - rest / first, 0, most)
        shares = np.exp(growth * steps)
    return np.concatenate([[first], apportion(shares, rest)])


def apportion(shares: np.ndarray, total: int) -> Integers:
    """Split `total` in proportion to positive `shares`, giving each at least one."""
    spare = np.maximum(shares / shares.sum() * total - 1, 0)
    ends = np.cumsum(spare)
    left = total - len(shares)
    # The offset keeps rounding error from deciding exact halves.
    ends = np.minimum(np.floor(ends / (ends[-1] or 1) * left + 0.501), left).astype(np.int64)
    ends[-1] = left
    return np.diff(ends, prepend=0) + 1
