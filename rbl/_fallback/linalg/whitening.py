"""Whiten a matrix and find its rank, by Gram-Schmidt with pivoting."""

import numpy as np

from rbl._base.arrays import Flags, Floats, Matrix

PIVOT_SHARE = 0.0123  # no round number, so that regular data does not tie with it


def whiten(matrix: Matrix, keep: Flags | None, threads: int) -> Floats:
    """Return the d-by-rank W for which `matrix[keep] @ W` has orthonormal columns.

    The rows of W that belong to dependent columns are zero. A non-finite entry in a kept row
    raises FloatingPointError.
    """
    _, transform, peaks = orthonormalize(matrix if keep is None else matrix[keep])
    with np.errstate(over="ignore"):
        whitener = np.ascontiguousarray(transform / peaks[:, None])
    if not np.isfinite(whitener).all():
        column = np.argwhere(~np.isfinite(whitener))[0, 0]
        raise ValueError(f"column {column} is so small that its inverse overflows; rescale it")
    return whitener


def orthonormalize(matrix: Matrix) -> tuple[Floats, Floats, Floats]:
    """Return `(basis, transform, peaks)`, where `basis = (matrix / peaks) @ transform`."""
    if not np.isfinite(matrix).all():
        raise FloatingPointError("the matrix has an entry that is not finite")
    n, d = matrix.shape
    noise = float(np.finfo(matrix.dtype).eps) * (3 if matrix.dtype == np.float32 else 100)
    peaks = np.ldexp(0.5, np.frexp(np.abs(matrix).max(axis=0, initial=0).astype(float))[1])
    scaled = matrix / peaks
    norms = np.linalg.norm(scaled, axis=0)
    if np.count_nonzero(scaled, axis=1).max(initial=0) <= 1:  # orthogonal already, as one-hot arms
        used = norms > 0
        transform = np.equal.outer(range(d), np.flatnonzero(used)) / norms[used]
        return scaled[:, used] / norms[used], transform, peaks
    norms[norms == 0] = 1
    # Residual j is column j plus coefficients[k, j] times the column of each pivot k.
    residuals, coefficients = scaled / norms, np.zeros((min(n, d), d))
    transform = np.zeros((d, min(n, d)))
    pivots: list[int] = []
    for k in range(min(n, d)):
        # A residual no larger than the rounding of its terms is no new direction.
        lengths = np.linalg.norm(residuals, axis=0)
        lengths[lengths <= noise * np.sqrt(1 + np.sum(coefficients**2, axis=0))] = 0
        if not lengths.any():
            break
        pivot = int(np.argmax(lengths**2 >= PIVOT_SHARE * lengths.max() ** 2))
        pivots.append(pivot)
        direction = residuals[:, pivot] / lengths[pivot]
        combination = np.append(coefficients[:k, pivot], 1) / lengths[pivot]
        transform[pivots, k] = combination / norms[pivots]
        for _ in range(2):
            overlaps = direction @ residuals
            residuals -= np.outer(direction, overlaps)
            coefficients[: k + 1] -= np.outer(combination, overlaps)
        residuals[:, pivot] = 0
    transform = transform[:, : len(pivots)]
    # Cancellation leaves late columns slightly oblique to early ones.
    basis = scaled @ transform
    polish = np.linalg.inv(np.linalg.cholesky(basis.T @ basis).T)
    return basis @ polish, transform @ polish, peaks
