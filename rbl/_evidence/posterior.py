"""Thompson draws from the Gaussian posterior of a fit."""

import numpy as np

from rbl._base.arrays import Integers
from rbl._evidence.fit import Fit

_CHUNK_ENTRIES = 1 << 18
_HOPELESS = 6.0  # an arm this many standard errors behind wins one draw in a billion


def winners(
    fit: Fit, arms: Integers, leader: int, draws: int, rng: np.random.Generator
) -> Integers:
    """Return the best of `arms` under each of `draws` posterior samples."""
    gaps, errors = fit.behind(leader, arms)
    arms = arms[gaps <= _HOPELESS * errors]
    loadings = np.ascontiguousarray(fit.loadings[arms].T)
    normals = rng.standard_normal((draws, len(loadings)))
    step = max(1, _CHUNK_ENTRIES // len(arms))
    best = [
        np.argmax(normals[at : at + step] @ loadings + fit.estimate[arms], axis=1)
        for at in range(0, draws, step)
    ]
    return arms[np.concatenate(best)]
