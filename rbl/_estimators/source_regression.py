"""Weigh the rows of a regression by who sent them."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rbl._backend import linalg
from rbl._backend.sources import Cells
from rbl._base import arrays, resources
from rbl._base.arrays import Flags, Floats, Integers, Matrix
from rbl._estimators.source_filter import RIDGE, heaviness, judge
from rbl._estimators.source_labels import read_labels
from rbl._estimators.source_limits import comparable, standing
from rbl._estimators.source_table import Sources, ranked

Singles = NDArray[np.float32]

_CHUNK_ENTRIES = 1 << 16  # so that a block stays in the cache
_START_ROWS = 20_000  # the start needs only to tell gross responses from the rest
_START_STEPS = 200  # enough to cross the range of float64, at a few digits a step
_STILL = 0.02  # of a residual: a start needs no more
_REACH = 3.0  # residuals are clipped at this many times what the honest share stays within
_ZERO = 1e4  # roundings of a response, within which a residual is zero; its root for float32
_HUGE = 1e290  # beyond it, sums of responses could overflow
_HUBER_STEPS = 3  # a round: each gains a digit, while few residuals are clipped
_LEAST_SPREAD = 1e-3  # of the clipping point, for honest responses that have no noise
_FLAT = 1e-9  # of the largest eigenvalue: a direction that no report bears on


class WeighedRows(NamedTuple):
    weights: Floats  # of each row, from 0 to 1, to be multiplied by any sample weights
    codes: Integers  # each row's source, numbered from 0
    table: Sources
    problem: str  # empty unless the sources contradict `contamination`


def weigh_rows(
    rows: Matrix,
    values: Floats,
    sources: Any,
    contamination: float,
    backend: str,
    sample_weight: Floats | None = None,
) -> WeighedRows:
    """Judge the sources of `values = rows @ coef + noise`. Responses may be gross or not finite."""
    names, codes = read_labels(sources, len(rows), "row")
    needed = 4 * rows.size + 120 * len(rows)
    resources.require_memory(f"A of shape {rows.shape}, by source,", needed)
    counts = np.isfinite(values) * (1.0 if sample_weight is None else sample_weight)
    if sample_weight is not None and counts.any():
        # A weight says how much a row matters, not that it was seen many times.
        counts /= counts[counts > 0].mean()
    sizes = np.bincount(codes, counts, len(names)).astype(np.float64)
    crowd = standing(sizes, contamination)
    limits = crowd.limits

    @cache
    def model() -> _ClippedFit:
        return _ClippedFit(rows, values, codes, counts, limits, contamination, backend)

    weight, score, problem = judge(
        lambda weight: model().refit(weight), sizes, crowd, contamination, backend, squares=True
    )
    table = ranked(names, np.bincount(codes), weight, score, weight * limits * sizes)
    return WeighedRows((weight * limits)[codes], codes, table, problem)


class _ClippedFit:
    """A linear fit with a constant, whose residuals are clipped so that none is gross.

    Its rows are in the order of their sources, and its residuals in units of the clipping point.
    """

    def __init__(
        self,
        rows: Matrix,
        values: Floats,
        codes: Integers,
        counts: Floats,
        limits: Floats,
        contamination: float,
        backend: str,
    ) -> None:
        order, self._index = _grouping(codes), np.arange(len(rows))
        self._starts = np.append(0, np.cumsum(np.bincount(codes)))
        counts, lengths = counts[order], np.diff(self._starts)
        self._weights = self._limited = weights = counts * np.repeat(limits, lengths)
        sizes = np.add.reduceat(counts, self._starts[:-1])
        self._counts = counts * np.repeat(comparable(sizes, limits, weights.sum()), lengths)
        self._table, basis = _whitened(rows, order, counts > 0, backend)
        turn, self._gram, leverage = _whiten_again(self._table, weights)

        picked, emphasis = _spread_over(weights * leverage, weights)
        unit = 2.0**64 if np.abs(values[order[picked]]).max() > _HUGE else 1.0
        sample, responses = rows[order[picked]], values[order[picked]] / unit
        sizes = np.abs(responses[responses != 0])
        precision = np.finfo(rows.dtype).eps
        rounding = max(precision * np.median(sizes) if len(sizes) else 0, 1 / _HUGE)
        design = np.column_stack([np.ones(len(picked)), sample @ basis]) @ turn
        theta = turn @ _least_deviations(design, responses, emphasis, rounding)
        with np.errstate(over="ignore", invalid="ignore"):
            residuals = (values / unit - theta[0] - rows @ (basis @ theta[1:]))[order]
            floor = _ZERO * rounding if rows.dtype == np.float64 else math.sqrt(_ZERO) * rounding
            reach = _reach(np.abs(residuals[picked]), emphasis, floor, contamination)
            self._residuals = np.nan_to_num(residuals / reach, copy=False)

    def refit(self, factors: Floats) -> Cells:
        """Take steps of Huber's regression with a factor on each source's rows."""
        table, weights = self._table, self._limited * np.repeat(factors, np.diff(self._starts))
        change = weights - self._weights
        self._gram += _gram(table, change, np.flatnonzero(change))
        self._weights = weights
        inverse = np.linalg.pinv(self._gram, _FLAT, hermitian=True)
        clipped = np.clip(self._residuals, -1, 1)
        for _ in range(_HUBER_STEPS):
            pulls = (weights * clipped).astype(np.float32)
            pull = np.sum([pulls[part] @ table[part] for part in _parts(table)], 0, np.float64)
            step = inverse @ pull
            self._residuals -= table @ step.astype(np.float32)
            np.clip(self._residuals, -1, 1, out=clipped)
            if step @ step < _STILL**2:
                break
        total = weights.sum() or 1.0
        weighted = weights * clipped * clipped
        spread = max(math.sqrt(weighted.sum() / total), _LEAST_SPREAD)
        above, both = weighted @ np.maximum(clipped, 0), weighted @ clipped
        tails = heaviness(np.array([above, above - both]) / (total * spread**3))
        tails = np.broadcast_to(tails, (len(table), 2))
        return Cells(table, tails, self._index, self._starts, self._counts, clipped / spread)


def _whitened(rows: Matrix, order: Integers, usable: Flags, backend: str) -> tuple[Singles, Floats]:
    """Return a column of ones beside the whitened rows in that order, and their basis."""
    arrays.require_finite("A", rows)
    keep = None if usable.all() else usable
    basis = linalg.kernels(backend).whiten(rows, keep, resources.thread_count())
    basis = basis * math.sqrt(np.count_nonzero(usable))
    table = np.empty((len(rows), basis.shape[1] + 1), dtype=np.float32)
    for part in _parts(table):
        block = rows.take(order[part], axis=0) if rows.flags.c_contiguous else rows[order[part]]
        if keep is not None:
            block[~keep[order[part]]] = 0
        table[part, 0], table[part, 1:] = 1, block @ basis
    return table, basis


def _whiten_again(table: Singles, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Whiten in place, as the sources count. Return the map, the Gram matrix and the leverages."""
    sizes, axes = np.linalg.eigh(_gram(table, weights, None))
    sizes = np.where(sizes > _FLAT * sizes[-1], sizes, 0)
    stretch = (sizes > 0) * weights.sum() / (sizes + RIDGE)
    turn, leverage = axes * np.sqrt(stretch), np.empty(len(table))
    for part in _parts(table):
        table[part] = block = table[part] @ turn.astype(np.float32)
        leverage[part] = np.einsum("ij,ij->i", block, block)
    return turn, np.diag(sizes * stretch), leverage


def _grouping(codes: Integers) -> Integers:
    """Return the stable order by source. NumPy sorts plain integers far faster than it ranks."""
    if not np.any(codes[1:] < codes[:-1]):
        return np.arange(len(codes))
    if len(codes) >= 2**31:
        return np.argsort(codes, kind="stable")
    return np.sort((codes << 32) | np.arange(len(codes))) & (2**32 - 1)


def _parts(table: Matrix, count: int | None = None) -> list[slice]:
    step = max(_CHUNK_ENTRIES // table.shape[1], 1)
    return [slice(at, at + step) for at in range(0, len(table) if count is None else count, step)]


def _gram(table: Matrix, weights: Floats, listed: Integers | None) -> Floats:
    gram = np.zeros((table.shape[1], table.shape[1]))
    for part in _parts(table, None if listed is None else len(listed)):
        chosen = part if listed is None else listed[part]
        block = table[chosen].astype(np.float64)
        gram += block.T @ (weights[chosen, None] * block)
    return gram


def _spread_over(importance: Floats, weights: Floats) -> tuple[Integers, Floats]:
    """Pick rows by importance, so that no rare column is missed, and weigh them back."""
    if len(weights) <= _START_ROWS:
        return np.flatnonzero(weights), weights[weights > 0]
    ends = np.cumsum(importance)
    marks = (np.arange(_START_ROWS) + 0.5) * (ends[-1] / _START_ROWS)
    picked, repeats = np.unique(np.searchsorted(ends, marks), return_counts=True)
    return picked, repeats * weights[picked] / importance[picked]


def _least_deviations(
    design: Floats, responses: Floats, weights: Floats, rounding: float
) -> Floats:
    """Roughly minimise the weighted absolute residuals. From zero, no response is ever squared."""
    theta, residuals = np.zeros(design.shape[1]), responses
    for _ in range(_START_STEPS):
        sizes = np.abs(residuals)
        knee = max(float(np.median(sizes)) / 3, rounding)
        sizes = np.maximum(sizes, knee)
        gram = design.T @ ((weights * (knee / sizes))[:, None] * design)
        pull = design.T @ (weights * (residuals / sizes))
        step = knee * np.linalg.lstsq(gram, pull, rcond=None)[0]
        theta = theta + step
        residuals = responses - design @ theta
        if np.all(np.abs(design @ step) <= _STILL * np.maximum(sizes, 3 * knee) + 10 * rounding):
            break
    return theta


def _reach(sizes: Floats, weights: Floats, floor: float, contamination: float) -> float:
    """Return where to clip residuals of these sizes, of which those up to `floor` are zero."""
    order = np.argsort(sizes)
    honest = max(1 - _REACH * contamination, 0.5)
    usual = sizes[order][np.searchsorted(np.cumsum(weights[order]), honest * weights.sum())]
    if usual <= floor:
        usual = np.median(sizes[sizes > floor]) if np.any(sizes > floor) else np.inf
    return float(_REACH * usual)
