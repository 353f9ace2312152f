"""Optimal experimental design: how to share pulls among arms."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbl import _backend
from rbl._backend.design import kernels
from rbl._base import arrays, checks, resources
from rbl._base.arrays import Floats, Integers
from rbl._base.warnings import ConvergenceWarning
from rbl._estimators import rounding
from rbl._estimators.candidates import Candidates

# With more, M would be too ill-conditioned to tell where one further run does most.
_MOST_FIXED = 10**9


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A distribution over arms, as returned by `optimal_design`.

    Attributes
    ----------
    weights : ndarray of shape (n_arms,)
        Each arm's share of the pulls, in the long run and `fixed` ones included. They sum to 1.
    support : ndarray of int
        The rows with a positive weight, in ascending order.
    rank : int
        The dimension of the arms' span.
    max_variance : float
        The largest ``a @ pinv(M) @ a`` over all arms, recomputed from the final weights. No design
        has less than `rank`.
    converged : bool
        Whether ``max_variance <= (1 + tol) * rank``.
    fixed : ndarray of int, of shape (n_arms,), or None
        The runs that are already done.
    """

    weights: Floats
    support: Integers
    rank: int
    max_variance: float
    converged: bool
    _candidates: Candidates
    fixed: Integers | None = None
    _ladders: dict[int | None, rounding.Ladder] = field(default_factory=dict)  # by max_repeats

    def __post_init__(self) -> None:
        for array in (self.weights, self.support, self.fixed):
            if array is not None:
                arrays.frozen(array)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_ladders": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        return (
            f"Design({len(self.support):,} of {len(self.weights):,} arms, rank={self.rank}, "
            f"max_variance={self.max_variance:.6g})"
        )

    def round(self, n: int, *, max_repeats: int | None = None) -> Integers:
        """Choose `n` runs that span the arms and make ``det M`` large: an exact design.

        An exchange search with restarts picks from all the arms, and not only from `support`. One
        more run never lowers the determinant, nor is it below that of `weights` rounded by
        efficient apportionment, if there is no `max_repeats`. The result is deterministic.

        Parameters
        ----------
        n : int
            The number of runs to add to the `fixed` ones. Together they must be able to span the
            arms, so without any, `n` is at least `rank`.
        max_repeats : int, optional
            The most runs that one arm may have, `fixed` ones included. 1 allows no repeats.

        Returns
        -------
        ndarray of int, of shape (n_arms,)
            The new runs of each arm. They sum to `n`.

        Examples
        --------
        >>> import rbl
        >>> line = [[1, -2], [1, -1], [1, 0], [1, 1], [1, 2]]
        >>> rbl.optimal_design(line).round(4).tolist()
        [2, 0, 0, 0, 2]
        >>> rbl.optimal_design(line).round(4, max_repeats=1).tolist()
        [1, 1, 0, 1, 1]
        >>> rbl.optimal_design(line, fixed=[2, 0, 0, 0, 0]).round(4).tolist()
        [1, 0, 0, 0, 3]
        """
        n = checks.integer("n", n, at_most=2**53 - (0 if self.fixed is None else _MOST_FIXED))
        if max_repeats is not None:
            max_repeats = checks.integer("max_repeats", max_repeats, at_least=1)
        self._candidates.require_unchanged()
        if max_repeats not in self._ladders:
            ladder = rounding.Ladder(self._candidates, self.weights, self.fixed, max_repeats)
            self._ladders[max_repeats] = ladder
        return self._ladders[max_repeats].round(n)


def round_quickly(design: Design, n: int) -> Integers:
    """Share out `n >= rank` pulls within the support, with no long search."""
    counts = np.zeros(len(design.weights), dtype=np.int64)
    counts[design.support] = rounding.within_support(design._candidates, design.weights, n)
    return counts


def optimal_design(
    arms: ArrayLike,
    *,
    tol: float = 0.01,
    fixed: ArrayLike | None = None,
    backend: str | None = None,
) -> Design:
    """Find the weights on `arms` that minimize the largest variance of a predicted reward.

    With ``M = arms.T @ diag(weights) @ arms``, the variance of arm ``a`` is ``a @ pinv(M) @ a``.
    The same weights maximize ``log det M`` in the span of the arms, and then the largest variance
    equals the rank (Kiefer and Wolfowitz). The result is deterministic.

    Parameters
    ----------
    arms : array_like of shape (n_arms, d)
        One finite feature vector per row. Columns may have any scales, and may be dependent.
    tol : float, default 0.01
        Stop when the largest variance is at most ``(1 + tol) * rank``. Then ``log det M`` is within
        ``rank * log(1 + tol)`` of its maximum. ``tol=1`` is the paper's approximate design, whose
        support is a small multiple of the rank.
    fixed : array_like of int, of shape (n_arms,), optional
        How many runs of each arm are already done, 1e9 at most in all. `Design.round` then chooses
        the runs that best complete them. The weights stay those of the long run.
    backend : {"compiled", "numpy"}, optional
        The default is the variable ``RBL_BACKEND``, or else "compiled".

    Returns
    -------
    Design

    Warns
    -----
    ConvergenceWarning
        If rounding errors keep the largest variance above ``(1 + tol) * rank``.

    Examples
    --------
    To fit a parabola on [-1, 1], measure at both ends and in the middle:

    >>> import numpy as np
    >>> import rbl
    >>> x = np.linspace(-1, 1, 21)
    >>> design = rbl.optimal_design(np.vander(x, 3), tol=1e-9)
    >>> design
    Design(3 of 21 arms, rank=3, max_variance=3)
    >>> x[design.support].tolist()
    [-1.0, 0.0, 1.0]
    >>> design.round(12)[design.support].tolist()
    [4, 4, 4]
    """
    backend = _backend.resolve(backend)
    kernel = kernels(backend).optimal_design
    matrix = arrays.matrix("arms", arms)
    tol = checks.number("tol", tol, above=0)
    n, d = matrix.shape
    done = None if fixed is None else _checked_counts(fixed, n)
    resources.require_memory(
        f"a design on {n:,} arms of {d:,} columns", 16 * n + 48 * d * min(d, 2 * n + 32)
    )
    try:
        weights, max_variance, units, whitener = kernel(matrix, tol, resources.thread_count())
    except FloatingPointError:
        arrays.require_finite("arms", matrix)
        raise
    rank = whitener.shape[1]
    converged = max_variance <= (1 + tol) * rank
    if not converged:
        warnings.warn(
            f"the design stopped improving with its largest variance {max_variance / rank - 1:.2g} "
            f"above the rank, in relative terms, which is short of tol={tol:g}",
            ConvergenceWarning,
            stacklevel=2,
        )
    support = np.flatnonzero(weights > 0)
    candidates = Candidates(matrix, units, whitener, support, backend)
    return Design(weights, support, rank, max_variance, converged, candidates, done)


def _checked_counts(fixed: ArrayLike, n_arms: int) -> Integers:
    counts = arrays.vector("fixed", fixed)
    if len(counts) != n_arms:
        raise ValueError(
            f"fixed must have one count for each of the {n_arms:,} arms, got {len(counts):,}. "
            f"Turn a list of rows into counts with np.bincount(rows, minlength={n_arms})"
        )
    wrong = np.flatnonzero(~np.isfinite(counts) | (counts < 0) | (counts != np.floor(counts)))
    if len(wrong):
        raise ValueError(
            f"fixed must hold counts of runs, but fixed[{wrong[0]}] is {counts[wrong[0]]:g}"
        )
    if counts.max() > _MOST_FIXED or counts.sum() > _MOST_FIXED:
        raise ValueError(f"fixed must sum to at most {_MOST_FIXED:,}")
    return counts.astype(np.int64)
