"""Turn a design's weights into whole numbers of pulls.

Near-ties go to the lowest index, so that rounding errors in the weights do not decide them.
"""

import numpy as np

from rbl._base.arrays import Floats, Integers

_TIE = 1e-9
_SWEEPS = 20
_MOST_STARTS = 16
_RESTART_WORK = 1500  # pulls times rank, over all starts


def select(arms: Floats, weights: Floats, n: int) -> Integers:
    """Choose `n >= rank` pulls that span the whitened `arms`, with a locally largest det M."""
    starts = min(_MOST_STARTS, max(1, _RESTART_WORK // (n * arms.shape[1])))
    firsts = np.argsort(-np.round(weights, 9), kind="stable")[:starts]
    designs = [_exchange(arms, _spanning(arms, weights, first), n) for first in firsts]
    log_dets = np.array([np.linalg.slogdet(arms[pulls].T @ arms[pulls])[1] for pulls in designs])
    best = designs[_first_largest(np.exp(log_dets - log_dets.max()))]
    return np.bincount(best, minlength=len(arms)).astype(np.int64)


def _first_largest(values: Floats, tie: float = _TIE) -> int:
    return int((values >= (1 - tie) * values.max()).argmax())


def _spanning(arms: Floats, weights: Floats, first: int) -> list[int]:
    """Return `rank` arms from `first` on, each the farthest from the span of those before."""
    # In these coordinates the design's M is the identity, so some arm is always far.
    residuals = np.linalg.solve(np.linalg.cholesky((arms.T * weights) @ arms), arms.T).T
    pulls = [int(first)]
    while len(pulls) < arms.shape[1]:
        last = residuals[pulls[-1]]
        residuals = residuals - np.outer(residuals @ last, last / (last @ last))
        pulls.append(_first_largest(np.einsum("ij,ij->i", residuals, residuals)))
    return pulls


def _exchange(arms: Floats, pulls: list[int], n: int) -> list[int]:
    """Add the arm of most variance up to `n` pulls, then swap pulls while det M grows (Fedorov)."""
    inverse = np.linalg.inv(arms[pulls].T @ arms[pulls])
    variances = np.einsum("ij,ij->i", arms @ inverse, arms)

    def update(arm: int, sign: int) -> None:
        image = inverse @ arms[arm]
        factor = sign / (1 + sign * variances[arm])
        inverse[:] -= factor * np.outer(image, image)
        variances[:] -= factor * (arms @ image) ** 2

    while len(pulls) < n:
        pulls.append(_first_largest(variances))
        update(pulls[-1], 1)
    for _ in range(_SWEEPS):
        before = list(pulls)
        for place, old in enumerate(before):
            # The factor by which det M changes when each arm takes this place.
            gains = (1 + variances) * (1 - variances[old]) + (arms @ (inverse @ arms[old])) ** 2
            if gains.max() > 1 + 1e-6:
                pulls[place] = _first_largest(gains)
                update(pulls[place], 1)
                update(old, -1)
        if pulls == before:
            break
    return pulls
