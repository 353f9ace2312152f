"""The twin of `rbl._core.arms.draws`."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rbl._base.arrays import Floats, Integers

_CHUNK_ENTRIES = 1 << 18


def count_wins(
    means: Floats, loadings: Floats, own: Floats, normals: Floats, pool: Floats
) -> Integers:
    n, draws = len(means), normals.shape[1]
    windows, step = sliding_window_view(pool, n)[:draws], max(1, _CHUNK_ENTRIES // n)
    best = [
        np.argmax(
            means + own * windows[at : at + step] + (loadings @ normals[:, at : at + step]).T, 1
        )
        for at in range(0, draws, step)
    ]
    return np.bincount(np.concatenate(best), minlength=n)
