"""Passes over the rows of Dask arrays, a shard at a time. Only summaries leave a shard.

Every task is a pure function of its shard, so the scheduler can redo what a lost worker held.
Dask is imported only once a Dask array has been passed.
"""

import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbl._base import arrays

_FAN_IN = 8  # summaries that one task merges, so that no worker holds them all


def is_sharded(value: object) -> bool:
    """Return whether `value` is a Dask array."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


class Shards:
    """Arrays with the same rows, cut into the same shards of whole rows.

    A task is called as ``task(*blocks, *arguments)``, with one non-empty float64 or float32 block
    of each array, which it must not write to. It must be a module-level function.

    Parameters
    ----------
    **named
        The arrays under their argument names: a 2-D one first, then 1-D ones. At least one is a
        Dask array. Chunks of unknown length cost one pass to count.

    Attributes
    ----------
    n, d : int
        The shape of the first array.
    """

    def __init__(self, **named: Any) -> None:
        given = {name: _measured(name, value) for name, value in named.items()}
        (first, table), *others = given.items()
        if table.ndim != 2:
            hint = "; for a single column, reshape it to (-1, 1)" if table.ndim == 1 else ""
            raise ValueError(f"{first} must be 2-dimensional, got shape {table.shape}{hint}")
        if table.size == 0:
            raise ValueError(f"{first} is empty: its shape is {table.shape}")
        for name, column in others:
            if column.shape not in ((len(table),), (len(table), 1)):
                raise ValueError(
                    f"{name} must have one value for each of the {len(table):,} rows of {first}, "
                    f"got shape {column.shape}"
                )
            given[name] = column[:, 0] if column.ndim == 2 else column
        self.n, self.d = map(int, table.shape)
        lengths = next(value for value in given.values() if is_sharded(value)).chunks[0]
        self._lengths = tuple(length for length in lengths if length)
        self._names = tuple(given)
        self._arrays = [_cut(value, self._lengths) for value in given.values()]

    def sample(self, count: int, rng: np.random.Generator) -> Any:
        """Draw `count` rows in one pass, each shard in proportion to its length.

        The result is lazy: a tuple with the same rows of each array. Give it to `apply`, or call
        its ``compute()``.
        """
        import dask

        ends = np.cumsum((0, *self._lengths)) * (min(count, self.n) / self.n)
        quotas = np.diff(np.floor(ends + rng.uniform(0.001, 0.999))).astype(int).tolist()
        seeds = rng.integers(2**63, size=len(quotas)).tolist()
        parts = [
            dask.delayed(_run)(_draw, self._names, blocks, (quota, seed))
            for blocks, quota, seed in zip(self._blocks(), quotas, seeds, strict=True)
            if quota
        ]
        return dask.delayed(_stack)(*parts)

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return ``function(*arguments)``, run on a worker. Arguments may be lazy."""
        import dask

        return dask.delayed(function)(*arguments).compute()

    def total(
        self,
        task: Callable[..., Any],
        *arguments: Any,
        merge: Callable[[Any, Any], Any] = operator.add,
    ) -> Any:
        """Run `task` on every shard in one pass, and merge the summaries in the rows' order."""
        import dask

        shared = dask.delayed(_Opaque(arguments), traverse=False)
        parts = [dask.delayed(_run)(task, self._names, blocks, shared) for blocks in self._blocks()]
        while len(parts) > 1:
            starts = range(0, len(parts), _FAN_IN)
            parts = [dask.delayed(_fold)(merge, *parts[i : i + _FAN_IN]) for i in starts]
        return parts[0].compute()

    def flags(self, task: Callable[..., NDArray[np.bool_]], *arguments: Any) -> Any:
        """Return the Dask array of the flags that `task` gives the rows. Nothing runs yet."""
        import dask.array

        indexed = [item for array in self._arrays for item in (array, "ij"[: array.ndim])]
        return dask.array.blockwise(
            _flag,
            "i",
            *indexed,
            concatenate=True,
            meta=np.empty(0, dtype=bool),
            job=_Opaque((task, self._names, arguments)),
        )

    def _blocks(self) -> list[list[Any]]:
        # Fused one by one, slices of the same array would each read it.
        columns = [array.to_delayed(optimize_graph=False).ravel() for array in self._arrays]
        return [list(blocks) for blocks in zip(*columns, strict=True)]


class _Opaque:
    """Values that Dask must pass on as they are, without looking for tasks inside."""

    def __init__(self, values: tuple[Any, ...]) -> None:
        self.values = values

    def __iter__(self) -> Any:
        return iter(self.values)


def _measured(name: str, value: Any) -> Any:
    if not is_sharded(value):
        return arrays.real(name, value, keep_single=True)
    arrays.real(name, np.empty(0, value.dtype))  # refuses text, dates and complex numbers
    # Counting changes the array that it is called on.
    return value.copy().compute_chunk_sizes() if np.isnan(value.shape).any() else value


def _cut(value: Any, lengths: tuple[int, ...]) -> Any:
    import dask.array

    chunks = (lengths, *((size,) for size in value.shape[1:]))
    return value.rechunk(chunks) if is_sharded(value) else dask.array.from_array(value, chunks)


def _run(task: Callable[..., Any], names: tuple[str, ...], blocks: Any, arguments: Any) -> Any:
    pairs = zip(names, blocks, strict=True)
    checked = [(arrays.matrix if b.ndim == 2 else arrays.vector)(name, b) for name, b in pairs]
    return task(*checked, *arguments)


def _flag(*blocks: Any, job: _Opaque) -> Any:
    task, names, arguments = job
    return _run(task, names, blocks, arguments)


def _draw(*arguments: Any) -> list[Any]:
    *blocks, quota, seed = arguments
    length = len(blocks[0])
    chosen = np.sort(np.random.default_rng(seed).choice(length, min(quota, length), replace=False))
    return [block[chosen] for block in blocks]


def _stack(*parts: list[Any]) -> tuple[Any, ...]:
    return tuple(np.concatenate(blocks) for blocks in zip(*parts, strict=True))


def _fold(merge: Callable[[Any, Any], Any], first: Any, *rest: Any) -> Any:
    for summary in rest:
        first = merge(first, summary)
    return first
