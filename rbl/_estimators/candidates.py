"""The arms that a design keeps, so that it can choose runs from them later."""

import numpy as np

from rbl._base.arrays import Floats, Integers, Matrix

_MOST_COPIED = 1 << 20  # entries; a larger matrix is shared with the caller, to save memory
_WATCHED_ROWS = 256  # of a shared matrix, beside the support
_CHUNK_ENTRIES = 1 << 18


class Candidates:
    """The arms, and the map to orthonormal coordinates: `arms / units @ whitener`."""

    def __init__(
        self, arms: Matrix, units: Floats, whitener: Floats, support: Integers, backend: str
    ) -> None:
        self._units, self._whitener, self.backend = units, whitener, backend
        self.count, self.rank = len(arms), whitener.shape[1]
        if arms.size <= _MOST_COPIED:
            self._arms, self._watched = arms.copy(), support[:0]
        else:
            spaced = np.arange(0, len(arms), len(arms) // _WATCHED_ROWS + 1)
            self._arms, self._watched = arms, np.union1d(support, spaced)
        self._seen = arms[self._watched]

    def require_unchanged(self) -> None:
        if not np.array_equal(self._arms[self._watched], self._seen):
            raise ValueError(
                "arms has been changed since optimal_design was called. A design shares so large "
                "a matrix with its caller: round it first, or pass a copy"
            )

    def whitened(self, rows: Integers) -> Floats:
        return self._arms[rows] / self._units @ self._whitener

    def variances(self, moments: Floats) -> Floats:
        """Return each arm's variance under a design with these whitened moments."""
        root = np.linalg.inv(np.linalg.cholesky(moments)).T
        chunks = np.array_split(np.arange(self.count), self._arms.size // _CHUNK_ENTRIES + 1)
        return np.concatenate([((self.whitened(rows) @ root) ** 2).sum(axis=1) for rows in chunks])

    def have_two_levels(self, rows: Integers) -> bool:
        """Whether no column takes more than two values in these rows."""
        arms = self._arms[rows]
        return bool(((arms == arms.min(axis=0)) | (arms == arms.max(axis=0))).all())
