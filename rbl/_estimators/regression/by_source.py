"""What the sources of the rows change: who has a say in the filter, and the standard errors."""

import numpy as np

from rbl._base.arrays import Flags, Floats, Integers
from rbl._estimators.regression.errors import Estimates
from rbl._estimators.regression.shard import Shard

_ROWS_PER_DIRECTION = 30  # that keep their say in any case, so that no category is lost
_CHUNK_ENTRIES = 1 << 18  # 2 MB at a time
_MOST_LEVERAGE = 0.9  # a source with more decides the fit, and its residuals say nothing


def silenced(shard: Shard, weights: Floats, contamination: float, seed: int) -> Flags | None:
    """Pick rows to leave out of the filter, so that no source outvotes the rest by sending more.

    Returns None if the rows beyond the sources' weights are too few to do that.
    """
    if weights[shard.kept].mean() >= 1 - contamination / 2:
        return None
    chances = np.maximum(weights, _ROWS_PER_DIRECTION * shard.leverage)
    return shard.kept & (np.random.default_rng(seed).random(len(weights)) >= chances)


def stderr(shard: Shard, found: Estimates, codes: Integers) -> Floats:
    """Allow for the correlation of one source's rows, by an approximate jackknife over sources.

    Few sources give a noisy figure, so it is never taken to be below that of independent rows.
    """
    from scipy.sparse import csr_array

    kept, (d, rank) = np.flatnonzero(shard.kept), found.root.shape
    if rank == 0 or found.spread == 0:
        return found.stderr
    residuals = (shard.values - shard.times(found.coef))[kept] / found.spread
    # Unlike a product with a dense matrix of memberships, this reads each row once.
    members = csr_array((residuals, (codes[kept], kept)), shape=(int(codes.max()) + 1, len(codes)))
    shares = np.bincount(codes[kept], shard.leverage[kept], members.shape[0])
    slack = 1 - np.minimum(shares / shares.sum(), _MOST_LEVERAGE)
    scores = np.asarray(members @ shard.rows)
    sizes = np.abs(found.root).max(axis=1, initial=1e-300)
    squares, step = np.zeros(d), max(1, _CHUNK_ENTRIES // d)
    for at in range(0, len(scores), step):
        effects = scores[at : at + step] @ found.root @ (found.root.T / sizes)
        squares += slack[at : at + step] ** -2 @ effects**2
    return np.maximum(found.stderr, np.sqrt(squares) * sizes * found.spread)
