"""Check the arguments of `robust_regression`, and assemble its result."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rbl import _backend
from rbl._base import arrays, checks, resources
from rbl._base.arrays import Floats
from rbl._base.shards import is_sharded
from rbl._base.table import column_names
from rbl._base.warnings import ConvergenceWarning, DataWarning
from rbl._estimators.regression import by_source, errors, filter, responses, verdict
from rbl._estimators.regression.errors import Estimates
from rbl._estimators.regression.responses import Extent
from rbl._estimators.regression.result import RegressionResult
from rbl._estimators.regression.shard import Shard, Table
from rbl._estimators.regression.sharded import ShardedTable
from rbl._estimators.regression.verdict import Settings
from rbl._estimators.source_regression import WeighedRows, weigh_rows

_EXCESS_SCALE = 1.5  # a stated noise level is seldom known more closely


class _Data(NamedTuple):
    """The arguments, checked and whitened."""

    table: Table
    extent: Extent
    rank: int  # of the rows with a finite response
    single: bool  # whether the rows are float32
    heaviest: float | None  # of the weights; None if all that count are equal
    weighed: WeighedRows | None = None
    all_values: Floats | None = None  # if the table lacks some of a large source's responses


def robust_regression(
    A: ArrayLike,
    y: ArrayLike,
    *,
    contamination: float = 0.1,
    noise_scale: float | None = None,
    sample_weight: ArrayLike | None = None,
    sources: Any = None,
    rng: Any = None,
    backend: str | None = None,
) -> RegressionResult:
    """Fit `y = A @ coef + noise` when a share of the rows is false, in `y` or in `A`.

    From a start that false rows cannot steer, rows are removed whose residuals lie apart from the
    noise's own tail, or beyond the variance that `noise_scale` allows. The rest are fitted by least
    squares, and the two steps repeat. Skewed, mostly-zero and unequal noise stays.

    Parameters
    ----------
    A : array_like of shape (n, d)
        Finite regressors. There is no implicit intercept: add a column of ones. A Dask array is
        never gathered.
    y : array_like of shape (n,)
        Responses. Non-finite and masked ones are set aside with a `DataWarning`.
    contamination : float, default 0.1
        An upper bound on the false share (the paper's alpha), below 1/2. At 0 nothing is removed.
    noise_scale : float, optional
        An upper bound on the standard deviation of clean noise, whatever its shape.
    sample_weight : array_like of shape (n,), optional
        Each row's weight in the least-squares fit of the inliers. A row of weight 0 is ignored.
        The others count alike in finding the false ones, so no weight lets a row outvote the rest.
    sources : array_like of shape (n,), optional
        Who sent each row, as integers or strings. Sources whose rows together could not be an
        honest source's lose their weight, and none gains unbounded weight by sending more.
        `contamination` then bounds the share of false sources too.
    rng : optional
        Picks the rows that the start is fitted on.
    backend : {"compiled", "numpy"}, optional

    Returns
    -------
    RegressionResult
        With collinear columns, `coef` is the solution of least norm.

    Warns
    -----
    ConvergenceWarning
        If the data contradict `contamination` or `noise_scale`, or if the rows removed may well be
        honest noise.

    Examples
    --------
    >>> import numpy as np, rbl
    >>> x = np.arange(10.0)
    >>> y = 1 + 2 * x
    >>> y[3] = 1e300
    >>> fit = rbl.robust_regression(np.column_stack([np.ones(10), x]), y)
    >>> fit.coef.round(9), np.flatnonzero(~fit.inliers)
    (array([1., 2.]), array([3]))
    """
    contamination = checks.number("contamination", contamination, at_least=0, below=0.5)
    if noise_scale is not None:
        noise_scale = checks.number("noise_scale", noise_scale, at_least=0)
    seed, backend = int(checks.generator(rng).bit_generator.random_raw()), _backend.resolve(backend)
    if is_sharded(A) or is_sharded(y) or is_sharded(sample_weight):
        if sources is not None:
            raise ValueError("sources cannot be used with Dask arrays: pass arrays in memory")
        data = _in_shards(A, y, sample_weight, contamination, backend)
    else:
        data = _in_memory(A, y, sample_weight, sources, contamination, backend, seed)
    table, extent, unit = data.table, data.extent, data.extent.unit
    if extent.missing:
        message = (
            f"{extent.missing} of {extent.finite + extent.missing} entries of y are missing or "
            "not finite, and count as outliers"
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    single = data.single or getattr(y, "dtype", None) == np.float32
    scale = None if noise_scale is None else noise_scale / unit
    precision = 2.0 ** (-24 if single else -52)
    may_taper = scale is None and data.heaviest is None
    settings = Settings(contamination, scale, precision, seed, extent.finite, data.rank, may_taper)
    with np.errstate(over="ignore", invalid="ignore"):
        found, spread, problem = _estimate(table, settings, unit)
        if data.all_values is not None:
            assert isinstance(table, Shard)
            table.admit(data.all_values)
        inliers = table.inliers()
        if data.heaviest is not None:
            table.weigh(data.heaviest)
            table.whiten()
            found = errors.estimates(table, filter.least_squares(table), None)
        stderr = found.stderr
        if data.weighed:
            assert isinstance(table, Shard)
            stderr = by_source.stderr(table, found, data.weighed.codes)
            problem = data.weighed.problem or problem
        coef, stderr = found.coef * unit, stderr * unit
    if not np.isfinite(coef).all():
        raise ValueError("the coefficients overflow: y is too large for the scale of A")
    if problem:
        warnings.warn(problem, ConvergenceWarning, stacklevel=2)
    return RegressionResult(
        arrays.frozen(coef),
        inliers,
        spread * unit,
        not problem,
        arrays.frozen(stderr),
        column_names(A),
        data.weighed.table if data.weighed else None,
    )


def _in_shards(A: Any, y: Any, weights: Any, contamination: float, backend: str) -> _Data:
    table = ShardedTable(A, y, weights, backend, contamination > 0)
    return _Data(table, table.extent, table.rank, table.single, table.heaviest)


def _in_memory(
    A: Any, y: Any, sample_weight: Any, sources: Any, contamination: float, backend: str, seed: int
) -> _Data:
    rows = arrays.matrix("A", A)
    n, d = rows.shape
    values = _column("y", y, n)
    weights = None if sample_weight is None else _column("sample_weight", sample_weight, n)
    copies = weights is not None or sources is not None
    needed = 80 * n + 200 * d * min(n, d) + copies * rows.nbytes
    resources.require_memory(f"A of shape {rows.shape}", needed)
    if weights is not None:
        responses.require_weights(weights)
        weights = weights / (weights.max() or 1)
    extent, weighed = responses.extent(values, weights, contamination > 0), None
    if sources is not None:
        weighed = weigh_rows(rows, values, sources, contamination, backend, weights)
        weights = weighed.weights if weights is None else weights * weighed.weights
        extent = responses.extent(values, weights, contamination > 0)
    threads = resources.thread_count()
    shard = Shard(rows, extent.usable(values, weights), backend, threads, weights)
    if shard.n < n or backend == "numpy":
        arrays.require_finite("A", rows)
    shard.whiten()
    rank, heaviest, all_values = shard.basis.shape[1], None, None
    if shard.n < extent.finite:
        whole = Shard(rows, Extent(0).usable(values, weights), backend, threads)
        whole.whiten()
        rank = max(rank, whole.basis.shape[1])
    if weights is not None and weights[shard.kept].min() < weights[shard.kept].max():
        heaviest = float(weights[shard.kept].max())
        silenced = weighed and by_source.silenced(shard, weighed.weights, contamination, seed)
        if isinstance(silenced, np.ndarray):
            all_values = shard.values
            shard = Shard(rows, np.where(silenced, np.nan, all_values), backend, threads, weights)
            shard.whiten()
            extent = extent._replace(finite=extent.finite - int(silenced.sum()))
    return _Data(shard, extent, rank, rows.dtype.char == "f", heaviest, weighed, all_values)


def _column(name: str, value: Any, n: int) -> Floats:
    column = arrays.vector(name, value)
    if len(column) != n:
        raise ValueError(f"{name} must have one entry per row of A, got {len(column)} for {n} rows")
    return column


def _estimate(table: Table, settings: Settings, unit: float) -> tuple[Estimates, float, str]:
    """Return the estimates, the noise level to report, and the failed assumption if any."""
    stated = settings.noise_scale
    if settings.contamination and 0 < table.basis.shape[1] < table.n:
        fit, problem, held, spread = verdict.judge(table, settings)
        found = errors.estimates(table, fit, stated)
        found = found._replace(spread=spread or found.spread)
    else:
        fit, problem = filter.least_squares(table), ""
        found = errors.estimates(table, fit, stated)
        explained = (stated or 0) * (_EXCESS_SCALE + 3 / math.sqrt(table.n))
        held = found.spread <= max(explained, filter.resolution(fit, settings.precision))
    too_many = settings.n - fit.sums.kept > verdict.chance_allowance(
        settings.contamination, settings.n
    )
    if stated is not None and not held and not too_many:
        problem = (
            f"noise_scale={stated * unit:g} cannot be met within contamination: the "
            f"{fit.sums.kept} of {settings.n} responses kept have a residual standard deviation "
            f"of {found.spread * unit:.3g}"
        )
    if not problem and fit.root.shape[1] < settings.rank:
        problem = (
            f"the responses kept determine only {fit.root.shape[1]} of the {settings.rank} "
            "directions of A: every row that bears on the others was removed"
        )
    return found, stated if stated is not None and held else found.spread, problem
