"""What a random sample of the rows says about each column."""

import numpy as np

from rbl._base.arrays import Flags, Floats
from rbl._fallback.mean.tail_tests import centred, median


def draw_sample(n: int, count: int, rng: np.random.Generator) -> Flags:
    """Flag one random row from each of `count` equal stretches, or all `n` rows."""
    if count >= n:
        return np.ones(n, dtype=bool)
    starts = np.arange(count + 1) * n // count
    chosen = starts[:-1] + (rng.random(count) * np.diff(starts)).astype(np.intp)
    return np.isin(np.arange(n), chosen)


def bulk_radius(deviations: Floats, contamination: float) -> float:
    """Return the largest entry of any row, once the rows that may be corrupt are left out."""
    m = len(deviations)
    outside = min((m - 1) // 2, int(contamination * m + 3 * (contamination * m) ** 0.5))
    return float(np.sort(np.abs(deviations).max(axis=1))[m - 1 - outside])


def measure(rows: Floats, radius: float) -> tuple[Floats, Floats]:
    """Return each column's step, which is near 0 unless it is discrete, and median deviation."""
    steps, spreads = np.full(rows.shape[1], radius), np.zeros(rows.shape[1])
    for j, column in enumerate(rows.T if len(rows) else []):
        sizes = np.abs(centred(column))
        spreads[j] = median(sizes)
        if len(moved := sizes[sizes > 0]):
            steps[j] = min(radius, moved.min() if spreads[j] else median(moved))
    return steps, spreads
