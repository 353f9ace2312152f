"""Optimal experimental design: how to share pulls among arms."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbl._backend.design import kernels
from rbl._base import arrays, checks, resources
from rbl._base.arrays import Floats, Integers
from rbl._base.warnings import ConvergenceWarning
from rbl._estimators import rounding
from rbl._estimators.apportionment import apportion


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A distribution over arms, as returned by `optimal_design`.

    Attributes
    ----------
    weights : ndarray of shape (n_arms,)
        Each arm's share of the pulls. They sum to 1.
    support : ndarray of int
        The rows with a positive weight, in ascending order.
    rank : int
        The dimension of the arms' span.
    max_variance : float
        The largest ``a @ pinv(M) @ a`` over all arms, recomputed from the final weights. No design
        has less than `rank`.
    converged : bool
        Whether ``max_variance <= (1 + tol) * rank``.
    """

    weights: Floats
    support: Integers
    rank: int
    max_variance: float
    converged: bool
    _support_arms: Floats  # whitened

    def __post_init__(self) -> None:
        for array in (self.weights, self.support, self._support_arms):
            arrays.frozen(array)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        return (
            f"Design({len(self.support):,} of {len(self.weights):,} arms, rank={self.rank}, "
            f"max_variance={self.max_variance:.6g})"
        )

    def round(self, n: int) -> Integers:
        """Share out `n` pulls, in a way that spans the arms.

        With at least as many pulls as the support has arms, this is Pukelsheim and Rieder's
        efficient apportionment: every count is at least ``(n - len(support)) * weight``. With
        fewer, an exchange search picks arms of the support that make ``det M`` large.

        Parameters
        ----------
        n : int
            The number of pulls, at least `rank`.

        Returns
        -------
        ndarray of int, of shape (n_arms,)
            The pulls of each arm. They sum to `n`.

        Examples
        --------
        >>> import rbl
        >>> rbl.optimal_design([[1, -1], [1, 0], [1, 1]]).round(7).tolist()
        [4, 0, 3]
        """
        n = checks.integer("n", n)
        if n < self.rank:
            raise ValueError(
                f"n must be at least the rank, {self.rank:,}, for the pulls to span the arms; "
                f"got {n:,}"
            )
        counts = np.zeros(len(self.weights), dtype=np.int64)
        weights = self.weights[self.support]
        if n >= len(weights):
            counts[self.support] = apportion(weights, n)
        elif n > 0:
            counts[self.support] = rounding.select(self._support_arms, weights, n)
        return counts


def round_quickly(design: Design, n: int) -> Integers:
    """Share out `n >= rank` pulls within the support, with no long search."""
    return design.round(n)


def optimal_design(arms: ArrayLike, *, tol: float = 0.01, backend: str | None = None) -> Design:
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
    kernel = kernels(backend).optimal_design
    matrix = arrays.matrix("arms", arms)
    tol = checks.number("tol", tol, above=0)
    n, d = matrix.shape
    resources.require_memory(
        f"a design on {n:,} arms of {d:,} columns", 16 * n + 48 * d * min(d, 2 * n + 32)
    )
    try:
        weights, support_arms, max_variance = kernel(matrix, tol, resources.thread_count())
    except FloatingPointError:
        arrays.require_finite("arms", matrix)
        raise
    rank = support_arms.shape[1]
    converged = max_variance <= (1 + tol) * rank
    if not converged:
        warnings.warn(
            f"the design stopped improving with its largest variance {max_variance / rank - 1:.2g} "
            f"above the rank, in relative terms, which is short of tol={tol:g}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Design(weights, np.flatnonzero(weights), rank, max_variance, converged, support_arms)
