"""The twin of `rbl._core.arms.draws`."""

import numpy as np

from rbl._base.arm_model import HOPELESS, Components
from rbl._base.arrays import Floats, Integers

_CHUNK_ENTRIES = 1 << 18


def count_wins(
    rows: Floats,
    components: Components,
    arms: Integers,
    draws: int,
    offset: float,
    normals: Floats,
    threads: int,
) -> Integers:
    p = rows.shape[1]
    ends = np.minimum(components.chances.cumsum() * draws + offset, draws).astype(int)
    ends[-1] = draws
    wins, used = np.zeros(len(arms), dtype=np.int64), 0
    for count, _, means, borrowed, own, root in zip(
        np.diff(ends, prepend=0), *components, strict=True
    ):
        loadings, own = (rows[arms] * borrowed[arms, None]) @ root, own[arms]
        leader = means[arms].argmax()
        gaps = means[arms[leader]] - means[arms]
        variances = np.sum((loadings - loadings[leader]) ** 2, axis=1) + own**2 + own[leader] ** 2
        places = np.flatnonzero(gaps <= HOPELESS * np.sqrt(variances))
        step, ups = max(1, _CHUNK_ENTRIES // len(places)), (count + 1) // 2
        for at in range(0, ups, step):
            columns = used + np.arange(at, min(at + step, ups))
            apart = own[places] * normals[columns[:, None] + p + places]
            apart += normals[columns[:, None] + np.arange(p)] @ loadings[places].T
            best = np.argmax(np.vstack([apart, -apart[: count // 2 - at]]) - gaps[places], axis=1)
            wins += np.bincount(places[best], minlength=len(arms))
        used += ups
    return wins
