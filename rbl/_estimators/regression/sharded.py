"""A table whose rows are in Dask arrays.

Workers hold nothing between passes. A task repeats on its shard every step taken so far, which
costs less than reading the shard, and then takes the next. So a lost worker loses only time.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rbl._backend import linalg, regression
from rbl._base import arrays, resources
from rbl._base.arrays import Flags, Floats, Integers, Matrix
from rbl._base.residuals import Rule, Sums
from rbl._base.shards import Shards, is_sharded
from rbl._estimators.regression import responses
from rbl._estimators.regression.responses import Extent
from rbl._estimators.regression.shard import Multiples, Sample, Shard
from rbl._estimators.regression.taper import Taper

_DISTANCES = 4096  # enough to place a quantile within 1%


class _History(NamedTuple):
    """What makes a `Shard` of one block of each array."""

    backend: str
    extent: Extent
    steps: tuple[tuple[Any, ...], ...] = ()  # each a method of `Shard` and its arguments


class _Survey(NamedTuple):
    """What the first pass learns of the rows with a finite response."""

    census: Integers
    factor: Floats
    single: bool
    lightest: float  # of the positive weights
    heaviest: float


class ShardedTable:
    """A whitened `Table` over Dask arrays. Each method that needs the rows makes one pass."""

    basis: Floats
    gram: Floats

    def __init__(self, A: Any, y: Any, weights: Any, backend: str, filtered: bool) -> None:
        self.kernels, self.threads = regression.kernels(backend), resources.thread_count()
        self._shards = _numbered({"A": A, "y": y, "sample_weight": weights})
        self.shape = self._shards.n, self._shards.d
        resources.require_memory(f"summing up A of shape {self.shape}", 400.0 * self.shape[1] ** 2)
        survey = self._shards.total(_survey, backend, merge=_merge_surveys)
        self.extent = responses.from_census(survey.census, filtered)
        self.single: bool = survey.single
        self.heaviest: float | None = survey.heaviest if survey.lightest < survey.heaviest else None
        self._history, self.n = _History(backend, self.extent), self.extent.finite
        self._use(survey.factor)
        self.rank = self.basis.shape[1]
        if self.extent.limit < math.inf:
            self.n = self._pass(_count)
            self.whiten()

    def whiten(self) -> None:
        self._use(self._pass(_factor, merge=_merge_factors))

    def sample(self, size: int, seed: int) -> Sample:
        chances = size / self.n, size / self.basis.shape[1]
        return self._pass(_draw, *chances, seed, merge=_merge_samples)

    def largest_response(self) -> float:
        return self._pass(_call, Shard.largest_response, merge=max)

    def departures(self, value: float) -> tuple[int, Floats]:
        count, (_, distances) = self._pass(_departures, value, merge=_merge_departures)
        return count, distances

    def total(self, task: Callable[..., Floats], *arguments: Any) -> Floats:
        return self._pass(_call, Shard.total, task, *arguments)

    def judge_by(self, name: str, multiples: Multiples) -> None:
        self._record(Shard.judge_by, name, multiples)

    def save(self) -> Any:
        return copy.copy(vars(self))

    def restore(self, saved: Any) -> None:
        vars(self).update(saved)

    def sweep(self, rule: Rule) -> Sums:
        sums = self._pass(_call, Shard.sweep, rule, merge=_merge_sums)
        self._record(Shard.sweep, rule)
        self.gram = self.gram + sums.change
        return sums

    def influence(self, coef: Floats, unit: float, root: Floats) -> tuple[Floats, Floats, float]:
        return self._pass(_call, Shard.influence, coef, unit, root, merge=_add_each)

    def span(self) -> Floats:
        return self._pass(_call, Shard.span)

    def taper_sums(self, taper: Taper, root: Floats) -> Floats:
        return self._pass(_call, Shard.taper_sums, taper, root)

    def temper(self, taper: Taper) -> Floats:
        sums = self._pass(_call, Shard.temper, taper)
        self._record(Shard.temper, taper)
        return sums

    def weigh(self, heaviest: float) -> None:
        self._record(Shard.weigh, heaviest)

    def inliers(self) -> Any:
        return self._shards.flags(_on_shard, self._history, _kept, ())

    def _record(self, *step: Any) -> None:
        self._history = self._history._replace(steps=(*self._history.steps, step))

    def _pass(self, task: Callable[..., Any], *arguments: Any, **merge: Any) -> Any:
        return self._shards.total(_on_shard, self._history, task, arguments, **merge)

    def _use(self, factor: Floats) -> None:
        """Whiten the rows, given a small matrix with the same Gram matrix."""
        whiten = linalg.kernels(self._history.backend).whiten
        if not np.isfinite(factor).all():
            raise ValueError("the sums of A's columns overflow: rescale them")
        if self.single:  # in float32 a column must differ more from the others to count
            peaks = np.abs(factor).max(axis=0, initial=1e-300)
            coarse = whiten((factor / peaks).astype(np.float32), None, self.threads)
            factor = factor * coarse.any(axis=1)
        self.basis = whiten(factor, None, self.threads)
        self.gram = np.eye(self.basis.shape[1])
        self._record(Shard.use_basis, self.basis)


def _numbered(named: dict[str, Any]) -> Shards:
    """Add each row's number, so that samples and errors do not depend on the chunks."""
    import dask.array

    named = {name: value for name, value in named.items() if value is not None}
    for name, value in named.items():
        if is_sharded(value) and np.isnan(value.shape).any():
            named[name] = value.copy().compute_chunk_sizes()
    n, chunks = Shards(**named).n, next(filter(is_sharded, named.values())).chunks[0]
    numbers = dask.array.arange(n, chunks=(tuple(filter(None, chunks)),), dtype=float)
    return Shards(**named, numbers=numbers)


def _unpacked(blocks: list[Any]) -> tuple[Matrix, Floats, Floats | None, int]:
    rows, values, *weights, numbers = blocks
    return rows, values, weights[0] if weights else None, int(numbers[0])


def _survey(*arguments: Any) -> _Survey:
    *blocks, backend = arguments
    rows, values, weights, first = _unpacked(blocks)
    try:
        arrays.require_finite("A", rows)
    except ValueError as error:
        raise ValueError(f"{error}, counting from the shard that starts at row {first}") from None
    positive = np.ones(1)
    if weights is not None:
        responses.require_weights(weights, first)
        positive = weights[weights > 0]
    return _Survey(
        responses.census(values, weights),
        _factor(Shard(rows, Extent(0).usable(values, weights), backend, 1), first),
        rows.dtype == np.float32,
        float(positive.min(initial=np.inf)),
        float(positive.max(initial=0)),
    )


def _on_shard(*arguments: Any) -> Any:
    *blocks, history, task, rest = arguments
    rows, values, weights, first = _unpacked(blocks)
    shard = Shard(rows, history.extent.usable(values, weights), history.backend, 1, weights)
    with np.errstate(over="ignore", invalid="ignore"):
        for method, *given in history.steps:
            method(shard, *given)
        return task(shard, first, *rest)


def _call(shard: Shard, first: int, method: Callable[..., Any], *arguments: Any) -> Any:
    return method(shard, *arguments)


def _count(shard: Shard, first: int) -> int:
    return shard.n


def _kept(shard: Shard, first: int) -> Flags:
    return shard.kept


def _factor(shard: Shard, first: int) -> Floats:
    """Return at most d + 1 rows with the Gram matrix of the kept ones, which is never formed."""
    zeros = np.zeros((1, shard.rows.shape[1]))
    if not shard.kept.any():
        return zeros
    shard.whiten()
    return np.vstack([shard.span().T, zeros])


def _draw(shard: Shard, first: int, even: float, per_leverage: float, seed: int) -> Sample:
    return shard.draw(even, per_leverage, (seed + first) % 2**64)


def _departures(shard: Shard, first: int, value: float) -> tuple[int, Floats]:
    count, distances = shard.departures(value)
    return count, _lowest(np.array([np.random.default_rng(first).random(count), distances]))


def _lowest(keyed: Floats) -> Floats:
    """Keep the columns with the lowest random keys, which are a fair sample after any merge."""
    if keyed.shape[1] <= _DISTANCES:
        return keyed
    return keyed[:, np.argpartition(keyed[0], _DISTANCES)[:_DISTANCES]]


def _merge_departures(a: tuple[int, Floats], b: tuple[int, Floats]) -> tuple[int, Floats]:
    return a[0] + b[0], _lowest(np.hstack([a[1], b[1]]))


def _merge_factors(a: Floats, b: Floats) -> Floats:
    both = np.vstack([a, b])
    return np.linalg.qr(both)[1] if np.isfinite(both).all() else np.full_like(a, np.nan)


def _merge_surveys(a: _Survey, b: _Survey) -> _Survey:
    weights = min(a.lightest, b.lightest), max(a.heaviest, b.heaviest)
    return _Survey(a.census + b.census, _merge_factors(a.factor, b.factor), a.single, *weights)


def _merge_samples(a: Sample, b: Sample) -> Sample:
    def joined(x: Any, z: Any) -> Any:
        return np.concatenate([x[: a.even], z[: b.even], x[a.even :], z[b.even :]])

    return Sample(joined(a.rows, b.rows), joined(a.values, b.values), a.even + b.even)


def _merge_sums(a: Sums, b: Sums) -> Sums:
    return Sums(
        a.tally + b.tally,
        a.change + b.change,
        a.gradient + b.gradient,
        np.maximum(a.largest, b.largest),
        np.maximum(a.departed, b.departed),
        a.kept + b.kept,
        min(a.nearest, b.nearest),
        min(a.barred, b.barred),
    )


def _add_each(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(x + z for x, z in zip(a, b, strict=True))
