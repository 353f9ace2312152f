"""The mean of rows of which a share may be arbitrary."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbl._backend.mean import kernels
from rbl._base import arrays, checks, resources, shards, table
from rbl._base.arrays import Flags, Floats, Matrix
from rbl._base.warnings import ConvergenceWarning, DataWarning
from rbl._estimators.sharded_mean import filter_shards


@dataclass(frozen=True, eq=False, repr=False)
class MeanResult:
    """The result of `robust_mean` or `spectral_filter`.

    Attributes
    ----------
    mean : ndarray of shape (d,)
        The plain mean of the inliers.
    inliers : ndarray of bool, shape (n,)
        The rows that were kept: at least half of the finite ones. For a Dask array it is a lazy
        Dask array.
    top_eigenvalue : float
        The largest variance of the inliers in any direction, with their count as the divisor.
        It is infinite if it exceeds the range of float64.
    converged : bool
        False if the data contradict `contamination` or `variance`. Outliers may then remain.
    stderr : ndarray of shape (d,)
        The standard error of each column's mean, from the inliers. It covers sampling error, not
        the bias of outliers that stay. It is NaN if only one row is kept.
    names : tuple or None
        The columns' labels, if `X` was a data frame. The result then prints as a table.
    kept : int
        The number of inliers.
    """

    mean: Floats
    inliers: Flags
    top_eigenvalue: float
    converged: bool
    stderr: Floats = field(default_factory=lambda: np.empty(0))
    names: tuple[Hashable, ...] | None = None
    kept: int | None = None

    def __repr__(self) -> str:
        kept = self.inliers.sum() if self.kept is None else self.kept
        return (
            f"MeanResult(d={len(self.mean)}, kept={kept}/{len(self.inliers)}, "
            f"top_eigenvalue={self.top_eigenvalue:.3g}, converged={self.converged})"
        )

    def __str__(self) -> str:
        if self.names is None:
            return repr(self)
        shown = zip(self.names[: table.ROWS_SHOWN], self.mean, self.stderr, strict=False)
        rows = [(name, *table.figures([mean, error])) for name, mean, error in shown]
        lines = table.render(
            ["column", "mean", "stderr"], rows, more=len(self.names) - len(rows), noun="columns"
        )
        ending = "" if self.converged else "; not converged, so outliers may remain"
        return f"{lines}\n{self.kept:,} of {len(self.inliers):,} rows kept{ending}"


def robust_mean(
    X: ArrayLike,
    *,
    contamination: float = 0.1,
    variance: float | None = None,
    rng: Any = None,
    backend: str | None = None,
) -> MeanResult:
    """Estimate the mean of the rows of `X` when a share of them may be arbitrary.

    Rows with a miscoded value go first. Outliers that look normal in every column still stretch or
    skew some direction: the filter finds it, removes the tail along it, and looks again. The result
    is the mean of the rest. Without `variance`, it does not depend on the columns' units.

    Parameters
    ----------
    X : array_like of shape (n, d)
        One sample per row. A row with a non-finite or masked entry is set aside with a
        `DataWarning`, and does not count towards `contamination`. A data frame's column names
        are kept. A Dask array is read in two passes, and never gathered.
    contamination : float, default 0.1
        An upper bound on the share of corrupt rows (the paper's alpha), below 1/2. Clean rows can
        go with the outliers, so with ``k = contamination * n`` up to ``1.5 k + 2 sqrt(k)`` rows
        may be removed, and always fewer than half.
    variance : float, optional
        An upper bound on the variance of the clean rows in any direction. Further rows are then
        removed while some direction exceeds it by more than sampling error.
    rng : seed or numpy.random.Generator, optional
        Picks the samples of rows that guide the search.
    backend : {"compiled", "numpy"}, optional
        The default is the `RBL_BACKEND` variable, or else "compiled".

    Returns
    -------
    MeanResult

    Warns
    -----
    ConvergenceWarning
        If more rows would have to go than `contamination` allows.

    Notes
    -----
    Skewed amounts, flags, rare events and subpopulations stay. A genuine group that is as small as
    `contamination` allows and far from all other rows cannot be told from outliers.

    Examples
    --------
    >>> import numpy as np, rbl
    >>> X = np.random.default_rng(0).normal(size=(2000, 20))
    >>> X[:200] += 5
    >>> result = rbl.robust_mean(X, rng=0)
    >>> int(result.inliers.sum()), bool(np.allclose(result.mean, X[200:].mean(axis=0)))
    (1800, True)
    """
    kernel = kernels(backend).filter_blocks
    contamination = checks.number("contamination", contamination, at_least=0, below=0.5)
    bound = 0.0 if variance is None else checks.number("variance", variance, above=0)
    generator = checks.generator(rng)
    if shards.is_sharded(X):
        mean, inliers, outcome = filter_shards(X, contamination, bound, generator, backend)
    else:
        mean, inliers, outcome = kernel(
            _checked_rows(X), contamination, bound, generator, resources.thread_count()
        )
    result = _result(mean, inliers, outcome, table.column_names(X))
    if not result.converged:
        if variance is None:
            finding = "look like outliers"
            advice = "raise contamination, unless they are a genuine part of the data"
        else:
            finding = (
                f"would have to go, as the top eigenvalue is {result.top_eigenvalue:.4g} "
                f"against variance={bound:.4g}"
            )
            advice = "raise contamination or variance"
        warnings.warn(
            f"robust_mean removed {outcome['removed']:,} of {outcome['finite']:,} rows and "
            f"stopped: {outcome['refused']:,} more {finding}, but contamination="
            f"{contamination:g} allows {outcome['budget']:,} in all. They are still in the mean; "
            f"{advice}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def spectral_filter(
    X: ArrayLike, variance: float, *, rng: Any = None, backend: str | None = None
) -> MeanResult:
    """Run the paper's Algorithm 2. In practice `robust_mean` is faster and more accurate.

    While the top eigenvalue of the covariance is at least ``4 * variance``, one row is removed,
    drawn in proportion to its squared deviation along the top eigenvector. The outcomes have
    that distribution, except that the filter stops once half of the rows are gone.

    Parameters
    ----------
    X : array_like of shape (n, d)
        One sample per row. A row with a non-finite or masked entry is set aside with a
        `DataWarning`.
    variance : float
        An upper bound on the variance of the clean rows in any direction (the paper's lambda).
    rng : seed or numpy.random.Generator, optional
        Draws the rows to remove. The two backends use it differently.
    backend : {"compiled", "numpy"}, optional
        The default is the `RBL_BACKEND` variable, or else "compiled".

    Returns
    -------
    MeanResult

    Warns
    -----
    ConvergenceWarning
        If the top eigenvalue is still too large with half of the rows removed.

    Examples
    --------
    >>> import rbl
    >>> result = rbl.spectral_filter([[-1.0], [0.0], [1.0]] * 1000 + [[1e6]], 1.0, rng=0)
    >>> result
    MeanResult(d=1, kept=3000/3001, top_eigenvalue=0.667, converged=True)
    """
    kernel = kernels(backend).filter_sampled
    variance = checks.number("variance", variance, above=0)
    generator = checks.generator(rng)
    mean, inliers, outcome = kernel(_checked_rows(X), variance, generator, resources.thread_count())
    result = _result(mean, inliers, outcome, table.column_names(X))
    if not result.converged:
        warnings.warn(
            f"spectral_filter stopped after removing {outcome['removed']:,} of "
            f"{outcome['finite']:,} rows: the top eigenvalue is still "
            f"{result.top_eigenvalue:.4g}, against 4 * variance = {4 * variance:.4g}. Either "
            "variance is too small or there are too many outliers",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _checked_rows(X: ArrayLike) -> Matrix:
    rows = arrays.matrix("X", X)
    n, d = rows.shape
    # A few numbers per row and column, and a few square matrices of the shorter side.
    needed = 8.0 * (6 * n + 16 * d + (8 * d * d if d <= n else 20 * n * n))
    resources.require_memory(f"filtering X of shape {rows.shape}", needed)
    return rows


def _result(
    mean: Floats, inliers: Flags, outcome: dict[str, Any], names: tuple[Hashable, ...] | None
) -> MeanResult:
    n, finite = len(inliers), outcome["finite"]
    if finite == 0:
        raise ValueError(
            f"X has no finite row: all {n:,} have a NaN, an infinity or a masked entry"
        )
    if finite < n:
        warnings.warn(
            f"{n - finite} of the {n} rows of X are not finite or have a missing entry, "
            "and were set aside as outliers",
            DataWarning,
            stacklevel=3,
        )
    kept = finite - outcome["removed"]
    stderr = outcome["deviations"] * ((kept - 1) ** -0.5 if kept > 1 else np.nan)
    return MeanResult(
        arrays.frozen(mean),
        inliers if shards.is_sharded(inliers) else arrays.frozen(inliers),
        float(outcome["top_eigenvalue"]),
        not outcome["refused"],
        arrays.frozen(stderr),
        names,
        kept,
    )
