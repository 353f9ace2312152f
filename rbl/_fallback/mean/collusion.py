"""Find wide rows that are near-copies of each other."""

import numpy as np

from rbl._base.arrays import Flags, Floats

GAP, ODDS, BLUR = 4, 100, 1e-6


def colluding(rows: Floats, most: int) -> Flags:
    """Flag the rows in clumps, or none if they are more than `most`. The origin is the centre."""
    n, flags = len(rows), np.zeros(len(rows), dtype=bool)
    lengths, others = np.linalg.norm(rows, axis=1), np.arange(1, min(n - 1, most))
    for i in range(n):
        distances = np.sort(np.linalg.norm(rows - rows[i], axis=1)).clip(BLUR * lengths[i])
        gaps = np.maximum(GAP, (ODDS * n) ** (1 / others))
        flags[i] = (distances[others] * gaps < distances[others + 1].clip(max=lengths[i])).any()
    return flags & (flags.sum() <= most)
