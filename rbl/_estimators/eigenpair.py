"""The largest eigenvalue of a symmetric matrix, and its eigenvector."""

import numpy as np
from numpy.typing import ArrayLike

from rbl._backend.linalg import kernels
from rbl._base import arrays, checks, resources
from rbl._base.arrays import Floats, Matrix


def leading_eigenpair(
    matrix: ArrayLike,
    *,
    start: ArrayLike | None = None,
    tol: float = 1e-8,
    backend: str | None = None,
) -> tuple[float, Floats]:
    """Return the largest eigenvalue of a symmetric matrix, and a unit eigenvector.

    This is power iteration with Lanczos acceleration. It stops once
    ``norm(matrix @ vector - value * vector) <= tol * abs(value)``, or at rounding error, after
    at most d products with the matrix however close the eigenvalues are.

    Parameters
    ----------
    matrix : array_like of shape (d, d)
        Finite and symmetric, such as a covariance. If it is not positive semidefinite, the value
        is the rightmost eigenvalue, which need not be the largest in size.
    start : array_like of shape (d,), optional
        A guess at the vector. A good one saves products. A bad one, even another eigenvector,
        does not change the answer.
    tol : float, default 1e-8
        The relative residual to reach, above 0 and below 1.
    backend : {"compiled", "numpy"}, optional
        The default is the `RBL_BACKEND` variable, or else "compiled".

    Returns
    -------
    value : float
    vector : ndarray of shape (d,)
        Of length 1, with its largest entry positive.

    Examples
    --------
    >>> import rbl
    >>> value, vector = rbl.leading_eigenpair([[5, 2], [2, 2]])
    >>> round(value, 6), vector.round(3).tolist()
    (6.0, [0.894, 0.447])
    """
    kernel = kernels(backend).top_eigenpair
    tol = checks.number("tol", tol, above=0, below=1)
    square = arrays.matrix("matrix", matrix)
    d = len(square)
    if square.shape != (d, d):
        raise ValueError(f"matrix must be square, got shape {square.shape}")
    resources.require_memory(f"a matrix of order {d:,}", 8.0 * d * d)
    guess = None if start is None else _checked_start(start, d)
    asymmetry = float(np.finfo(square.dtype).eps) ** 0.5  # rounding may cost half the digits
    value, vector = kernel(square, guess, tol, resources.thread_count(), asymmetry)
    if np.isnan(value):
        arrays.require_finite("matrix", square)
        i, j = _least_symmetric(square)
        raise ValueError(
            f"matrix must be symmetric, but entry ({i}, {j}) is {square[i, j]} "
            f"and entry ({j}, {i}) is {square[j, i]}"
        )
    if not np.isfinite(value):
        raise OverflowError("the top eigenvalue of matrix is too large for float64; scale it down")
    return value, vector


def _checked_start(start: ArrayLike, d: int) -> Floats:
    guess = arrays.vector("start", start)
    if len(guess) != d:
        raise ValueError(f"start must have {d} entries, one per row of matrix, got {len(guess)}")
    arrays.require_finite("start", guess[:, None])
    if not guess.any():
        raise ValueError("start must not be all zeros")
    return guess


def _least_symmetric(square: Matrix) -> tuple[int, int]:
    with np.errstate(over="ignore"):
        i = int(np.argmax([np.abs(row - square[:, k]).max() for k, row in enumerate(square)]))
        return i, int(np.abs(square[i] - square[:, i]).argmax())
