"""Linear regression that survives false responses."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbl import _backend
from rbl._backend import linalg
from rbl._base import arrays, checks, resources
from rbl._base.arrays import Flags, Floats, Matrix
from rbl._base.warnings import ConvergenceWarning, DataWarning
from rbl._estimators.grouped import GroupFit, Groups, chance_allowance

_CHUNK_ENTRIES = 1 << 18  # 2 MB at a time
_SWAMPING_RATIO = 2.0**60  # beyond the 53 bits of a float
_EXCESS_VARIANCE = 1.5  # a stated noise level is seldom known more closely
_SAME_FIT = 1e-12  # a relative change that rounding explains


@dataclass(frozen=True, eq=False, repr=False)
class RegressionResult:
    """The result of `robust_regression`.

    Attributes
    ----------
    coef : ndarray of shape (d,)
        The least-squares coefficients of the inliers.
    inliers : ndarray of bool, shape (n,)
        The rows that were kept.
    noise_scale : float
        The `noise_scale` given, if the data agree with it. Otherwise the inliers' residual
        standard deviation.
    converged : bool
        False if the data contradict `contamination` or `noise_scale`.
    """

    coef: Floats
    inliers: Flags
    noise_scale: float
    converged: bool

    def __repr__(self) -> str:
        return (
            f"RegressionResult(d={len(self.coef)}, kept={self.inliers.sum()}/{len(self.inliers)}, "
            f"noise_scale={self.noise_scale:.3g}, converged={self.converged})"
        )


def robust_regression(
    A: ArrayLike,
    y: ArrayLike,
    *,
    contamination: float = 0.1,
    noise_scale: float | None = None,
    rng: Any = None,
    backend: str | None = None,
) -> RegressionResult:
    """Fit `y = A @ coef + noise` when a share of `y` is false. The rows of `A` are trusted.

    From a least-absolute-deviations start, responses are removed until the whitened scores
    `M^-1/2 a (y - a'coef)` have the variance of the noise in every direction. The rest are fitted
    by least squares, and the two steps repeat.

    Parameters
    ----------
    A : array_like of shape (n, d)
        Finite regressors. There is no implicit intercept: add a column of ones.
    y : array_like of shape (n,)
        Responses. Non-finite and masked ones are set aside with a `DataWarning`.
    contamination : float, default 0.1
        An upper bound on the false share (the paper's alpha), below 1/2. At 0 nothing is removed.
    noise_scale : float, optional
        An upper bound on the standard deviation of clean noise, whatever its shape. Without it
        the noise is taken to be roughly Gaussian, so rare events and long tails are trimmed.
    rng : optional
        Picks the rows that the start is fitted on, when there are many thousands.
    backend : {"compiled", "numpy"}, optional

    Returns
    -------
    RegressionResult
        With collinear columns, `coef` is the solution of least norm.

    Warns
    -----
    ConvergenceWarning
        If the data contradict `contamination` or `noise_scale`.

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
    rows, values = arrays.matrix("A", A), arrays.vector("y", y)
    n, d = rows.shape
    if len(values) != n:
        raise ValueError(f"y must have one entry per row of A, got {len(values)} for {n} rows")
    contamination = checks.number("contamination", contamination, at_least=0, below=0.5)
    if noise_scale is not None:
        noise_scale = checks.number("noise_scale", noise_scale, at_least=0)
    generator, backend = checks.generator(rng), _backend.resolve(backend)
    resources.require_memory(f"A of shape {rows.shape}", 160 * n + 200 * d * min(n, d))
    finite = np.isfinite(values)
    if not finite.any():
        raise ValueError("y has no finite entry")
    usable = finite & ~_swamping(values, finite) if contamination else finite
    basis = _whiten(rows, usable, backend)
    if missing := n - int(np.count_nonzero(finite)):
        message = f"{missing} of {n} entries of y are missing or not finite, and count as outliers"
        warnings.warn(message, DataWarning, stacklevel=2)
    if basis.shape[1] == 0:
        spread = _root_mean_square(values[usable]) if noise_scale is None else noise_scale
        return RegressionResult(arrays.frozen(np.zeros(d)), arrays.frozen(usable), spread, True)

    starts = np.arange(n + 1, dtype=np.int64)
    if not usable.all():
        np.cumsum(usable, out=starts[1:])
        values = values[usable]
    single = np.float32 in (rows.dtype, getattr(y, "dtype", None))
    # Sums of responses near the largest float would overflow. A power of two changes no digit.
    unit = 2.0**64 if max(values.max(), -values.min()) > 1e290 else 1.0
    groups = Groups(
        rows,
        values / unit if unit > 1 else values,
        starts,
        basis,
        backend,
        2.0 ** (-24 if single else -52),
    )
    fit, spread, problem = _fit(groups, n - missing, contamination, noise_scale, unit, generator)
    with np.errstate(over="ignore"):
        coef = _least_norm(rows, usable, basis, basis @ fit.theta) * unit
    if not np.isfinite(coef).all():
        raise ValueError("the coefficients overflow: y is too large for the scale of A")
    rank = groups.rank - fit.lost.shape[1]
    full = groups.rank if len(values) == n - missing else _whiten(rows, finite, backend).shape[1]
    if rank < full:
        problem = problem or (
            f"the responses kept determine only {rank} of the {full} directions of A: "
            "every row that bears on the others was removed"
        )
    if problem:
        warnings.warn(problem, ConvergenceWarning, stacklevel=2)
    return RegressionResult(arrays.frozen(coef), arrays.frozen(fit.kept > 0), spread, not problem)


def _fit(
    groups: Groups,
    n: int,
    contamination: float,
    noise_scale: float | None,
    unit: float,
    rng: np.random.Generator,
) -> tuple[GroupFit, float, str]:
    """Return the fit, the noise level, and the failed assumption if there is one."""
    allowed = chance_allowance(contamination, n)
    if contamination == 0:
        fit = groups.least_squares()
        spread = _spread(fit, groups.rank) * unit
        if noise_scale is None:
            return fit, spread, ""
        explained = noise_scale * (_EXCESS_VARIANCE + 3 / np.sqrt(n))
        if spread <= max(explained, groups.resolution(fit.theta) * unit):
            return fit, noise_scale, ""
        return fit, spread, _too_noisy(spread, noise_scale, n, n)

    start = groups.best_start(rng)
    if noise_scale is not None:
        fit = groups.filter(start, noise_scale / unit)
        held = fit.scale <= max(noise_scale / unit, 2 * groups.resolution(fit.theta), 1e-300)
        exhausted = 0 < groups.most == len(groups.values) - fit.total_kept > contamination * n
        if held and n - fit.total_kept <= allowed and not exhausted and not _has_excess(fit):
            return fit, noise_scale, ""
    # The data's own scale also serves when `noise_scale` fails, so that they are not stripped bare.
    fit = groups.filter(start, None)
    kept = fit.total_kept
    if n - kept > allowed:
        # Mere long tails fit within the allowance, with little variance to spare.
        room = allowed - (n - len(groups.values))
        limited = groups.run(fit.theta, fit.scale, max(room, 0))
        if room < 0 or limited.scale > 2 * fit.scale or _has_excess(limited):
            problem = (
                f"{n - kept} of {n} responses ({1 - kept / n:.1%}) were removed, more than "
                f"contamination={contamination:g} allows: raise it, or if the noise is skewed or "
                "has long tails, give its true noise_scale"
            )
            return fit, _spread(fit, groups.rank) * unit, problem
        fit, kept = limited, limited.total_kept
    spread = _spread(fit, groups.rank) * unit
    return fit, spread, "" if noise_scale is None else _too_noisy(spread, noise_scale, kept, n)


def _too_noisy(spread: float, noise_scale: float, kept: int, n: int) -> str:
    return (
        f"noise_scale={noise_scale:g} cannot be met within contamination: the {kept} of {n} "
        f"responses kept have a residual standard deviation of {spread:.3g}"
    )


def _has_excess(fit: GroupFit) -> bool:
    kept = fit.total_kept
    allowance = _EXCESS_VARIANCE * kept + 3 * np.sqrt(np.sum(fit.squares**2))
    return bool(fit.squares.sum() > allowance)


def _spread(fit: GroupFit, rank: int) -> float:
    return float(fit.scale * np.sqrt(fit.squares.sum() / max(fit.total_kept - rank, 1)))


def _root_mean_square(values: Floats) -> float:
    largest = float(np.abs(values).max())
    return largest and largest * float(np.sqrt(np.mean((values / largest) ** 2)))


def _swamping(values: Floats, finite: Flags) -> Flags:
    """Flag responses so large that fitting one would erase every digit of the typical ones."""
    sizes = np.abs(values)
    nothing = np.zeros(len(values), dtype=bool)
    if sizes.max() / _SWAMPING_RATIO <= sizes.min() < np.inf:
        return nothing
    present = sizes[finite & (sizes > 0)]
    if len(present) < 3:
        return nothing
    return sizes / _SWAMPING_RATIO > np.quantile(present, 0.5, method="higher")


def _whiten(rows: Matrix, usable: Flags, backend: str) -> Floats:
    keep = None if usable.all() else usable
    if keep is not None or backend == "numpy":
        arrays.require_finite("A", rows)
    try:
        return linalg.kernels(backend).whiten(rows, keep, resources.thread_count())
    except FloatingPointError:
        arrays.require_finite("A", rows)
        raise


def _least_norm(rows: Matrix, usable: Flags, basis: Floats, coef: Floats) -> Floats:
    """Project `coef` on the span of the rows, unless rounding would then change the fit."""
    d, rank = basis.shape
    if rank == d:
        return coef
    span = np.zeros((d, rank))
    step = max(1, _CHUNK_ENTRIES // d)
    for at in range(0, len(rows), step):
        block = rows[at : at + step][usable[at : at + step]]
        span += block.T @ (block @ basis)
    if not np.isfinite(span).all():
        return coef
    orthonormal = np.linalg.qr(span)[0]
    shortest = orthonormal @ (orthonormal.T @ coef)
    # span.T @ coef is the fit in whitened coordinates.
    drift = np.abs(span.T @ (shortest - coef)).max()
    return shortest if drift <= _SAME_FIT * np.abs(span.T @ coef).max() else coef
