"""The robust mean of a Dask array, in two passes.

The first draws a sample from all shards, in which one worker runs the whole filter and records its
cuts. So the cuts do not depend on how the false rows are spread over the shards. In the second,
each shard applies those cuts and sends the count, mean and covariance of the rows that pass.
"""

from typing import Any, NamedTuple

import numpy as np

from rbl._backend import linalg, resolve
from rbl._backend.mean import Rules, kernels
from rbl._base import resources
from rbl._base.arrays import Flags, Floats, Matrix
from rbl._base.shards import Shards

_SAMPLE_ENTRIES = 1 << 21  # 16 MiB
_FEWEST_ROWS, _MOST_ROWS = 4096, 65_536  # the first shows a cluster of 1%
_SAMPLED_SHARE = 0.05  # the most, unless the array is small
_ROWS_PER_COLUMN = 4  # with fewer, a direction found in the sample says little about other rows
_OVERCUT = 1.5  # the kernel's allowance of removed rows per corrupt one
_SLACK = 1.25  # over a stated variance, for cuts that a sample placed
_NO_FENCE, _NO_LIMIT = 1e60, float(np.finfo(float).max)


class _Summary(NamedTuple):
    """Some shards' rows. The moments are the inliers', in the rules' units."""

    finite: int
    kept: int
    mean: Floats
    covariance: Floats


def filter_shards(
    X: Any, contamination: float, variance: float, rng: np.random.Generator, backend: str | None
) -> tuple[Floats, Any, dict[str, Any]]:
    """Return what `filter_blocks` does for an array in memory, with lazy inliers."""
    shards, backend = Shards(X=X), resolve(backend)
    n, d = shards.n, shards.d
    if d > n:
        raise ValueError(
            f"X is a Dask array with more columns ({d:,}) than rows ({n:,}), but shards are "
            "summed up in d-by-d matrices; pass X.compute(), which is filtered in O(nd) memory"
        )
    resources.require_memory(f"summing up X of shape {(n, d)}", 8.0 * 16 * d * d)
    wanted = min(int(_SAMPLED_SHARE * n), _SAMPLE_ENTRIES // d, _MOST_ROWS)
    sample = shards.sample(max(wanted, _FEWEST_ROWS, _ROWS_PER_COLUMN * d), rng)
    seed = int(rng.integers(2**63))
    learned = shards.apply(_learn, sample, contamination, variance, seed, backend)
    if learned is None:
        raise ValueError(
            f"X has too few finite rows: a sample of it has fewer than its {d:,} columns. The "
            "others have a NaN, an infinity or a masked entry"
        )
    rules, refused_share, edge = learned
    total = shards.total(_summarize, rules, backend, merge=_merge)

    centres, units = rules[:2]
    sizes = np.sqrt(total.covariance.diagonal().clip(0)) * units
    unit = float(sizes.max()) or 1.0
    weights = np.where(sizes > 0, units, 0) / unit
    framed = total.covariance * weights * weights[:, None]
    top = linalg.kernels(backend).top_eigenpair(framed, None, 1e-8, resources.thread_count())[0]
    top = 4 * (float(top) * unit * unit)

    expected, removed = contamination * total.finite, total.finite - total.kept
    budget = min((total.finite - 1) // 2, int(_OVERCUT * expected + 2 * expected**0.5))
    refused = round(refused_share * total.finite)
    if variance and top > _SLACK * edge * variance:  # from rows too rare to be in the sample
        refused = max(refused, 1)
    outcome = {
        "top_eigenvalue": top,
        "deviations": 2 * sizes,
        "finite": total.finite,
        "removed": removed,
        "budget": budget,
        "refused": refused,
    }
    return 2 * (centres + total.mean * units), shards.flags(_flag, rules, backend), outcome


def _learn(
    sample: tuple[Matrix], contamination: float, variance: float, seed: int, backend: str
) -> tuple[Rules, float, float] | None:
    """Return the rules, the share of rows that did not fit the budget, and the spectrum's edge."""
    rows = sample[0][np.isfinite(sample[0]).all(axis=1)]
    m, d = rows.shape
    if m < d:
        return None
    rng, threads = np.random.default_rng(seed), resources.thread_count()
    outcome = kernels(backend).filter_blocks(rows, contamination, variance, rng, threads, True)[2]
    rules = outcome["rules"]
    centres, units, fences, _, directions, bounds = rules
    if outcome["removed"] == 0:  # the filter may have taken its cuts back
        with np.errstate(over="ignore"):
            reach = np.abs(rows / 2 - centres).max(axis=0) / units
        wanted = (reach <= fences) & (contamination > 0)
        rules = (
            centres,
            units,
            np.where(wanted, fences, _NO_FENCE),
            _NO_LIMIT,
            directions[:0],
            bounds[:0],
        )
    return rules, outcome["refused"] / m, (1 + (d**0.5 + 1) / m**0.5) ** 2


def _summarize(rows: Matrix, rules: Rules, backend: str) -> _Summary:
    inliers, mean, covariance = kernels(backend).sift_rows(rows, rules, True, 1)
    kept = int(inliers.sum())
    finite = kept + int(np.isfinite(rows[~inliers]).all(axis=1).sum())
    return _Summary(finite, kept, mean, covariance)


def _merge(first: _Summary, second: _Summary) -> _Summary:
    kept = first.kept + second.kept
    share, shift = second.kept / max(kept, 1), second.mean - first.mean
    covariance = (1 - share) * (first.covariance + share * np.outer(shift, shift))
    covariance += share * second.covariance
    return _Summary(first.finite + second.finite, kept, first.mean + share * shift, covariance)


def _flag(rows: Matrix, rules: Rules, backend: str) -> Flags:
    return kernels(backend).sift_rows(rows, rules, False, 1)[0]
