"""Well-scaled coordinates for the span of some rows."""

from functools import cache

import numpy as np

from rbl._backend.linalg import kernels
from rbl._base import resources
from rbl._base.arrays import Flags, Floats, Matrix

_CHUNK_ENTRIES = 1 << 20
_kernels = cache(kernels)


def whiten(rows: Matrix, backend: str) -> Floats:
    """Return W such that `rows @ W` has orthonormal columns."""
    if rows.size == 0:
        return np.zeros((rows.shape[1], 0))
    return _kernels(backend).whiten(rows, None, resources.threads_for(rows.size * rows.shape[1]))


def orthonormal(arms: Matrix, backend: str) -> Floats:
    """Return the arms as a matrix with orthonormal columns and the same column space.

    Whitening is unique only up to a rotation. Fixing it against a constant probe gives both
    backends the same coordinates, and so the same use of random draws.
    """
    white: Floats = arms @ whiten(arms, backend)
    if white.shape[1] == 0:
        return white
    probe = np.random.default_rng(0).random(white.shape) - 0.5
    rotation, triangle = np.linalg.qr(white.T @ probe)
    return white @ (rotation * np.where(np.diag(triangle) < 0, -1, 1))


def within_span(features: Floats, rows: Floats, basis: Floats) -> Flags:
    """Flag the features that are combinations of `rows`, given their whitening `basis`."""
    if basis.shape[1] == features.shape[1]:
        return np.ones(len(features), dtype=bool)
    if basis.shape[1] == 0:
        return np.all(features == 0, axis=1)
    span = np.linalg.qr(rows.T @ (rows @ basis))[0]
    outside = features - features @ span @ span.T
    return np.linalg.norm(outside, axis=1) <= 1e-7 * np.linalg.norm(features, axis=1)


def absolute_sums(left: Floats, right: Floats) -> Floats:
    """Return `abs(left @ right).sum(axis=1)` without holding the whole product."""
    step = max(1, _CHUNK_ENTRIES // max(right.shape[1], 1))
    parts = [np.abs(left[at : at + step] @ right).sum(axis=1) for at in range(0, len(left), step)]
    return np.concatenate([np.zeros(0), *parts])
