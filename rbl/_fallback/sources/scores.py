"""Each source's score vector, all held at once."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from rbl._base.arrays import Floats, Integers


def score_sum(cells: Any, centres: Floats, weights: Floats, threads: int) -> Floats:
    """Return the weighted sum of the scores."""
    return weights @ _scores(cells, centres)


def score_axes(
    cells: Any, centres: Floats, weights: Floats, count: int, threads: int
) -> tuple[Floats, Floats]:
    """Return the top eigenvalues of the scores' weighted second moment, and its axes as rows."""
    scores = _scores(cells, centres)
    values, vectors = np.linalg.eigh(scores.T @ (weights[:, None] * scores))
    axes = vectors.T[::-1][:count]
    signs = np.sign(axes[np.arange(count), np.abs(axes).argmax(axis=1)])
    return values[::-1][:count], axes * signs[:, None]


def project(cells: Any, direction: Any, damping: Floats, threads: int) -> Floats:
    """Return each source's leaning: its sum along the direction, its variance and its tails."""
    owner, counts = _owners(cells), cells.counts

    def total(values: Floats) -> Floats:
        return np.bincount(owner, counts * values, len(damping)).astype(np.float64)

    scores = _scores(cells, direction.centres)
    own = direction.own * (scores @ direction.vector if direction.spectral else 1)
    vectors = direction.vector - own[:, None] * scores
    pattern = direction.offset + np.einsum("ij,ij->i", cells.table[cells.rows], vectors[owner])
    contrast = pattern - (damping * total(pattern))[owner]
    variance = np.maximum(total(contrast * pattern), 0)
    above, below = cells.tails[cells.rows].T
    tails = [
        total(np.abs(contrast) ** 3 * np.where(contrast > 0, same, opposite))
        / np.where(variance > 0, variance, np.inf)
        for same, opposite in ((above, below), (below, above))
    ]
    return np.column_stack([total(contrast * cells.residuals), variance, *tails])


def _owners(cells: Any) -> Integers:
    return np.repeat(np.arange(len(cells.starts) - 1), np.diff(cells.starts))


def _scores(cells: Any, centres: Floats) -> Floats:
    pulls = cells.counts * (cells.residuals - centres[_owners(cells)])
    spread = csr_array((pulls, cells.rows, cells.starts), shape=(len(centres), len(cells.table)))
    return np.asarray(spread @ cells.table.astype(np.float64))
