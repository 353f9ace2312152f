"""Factorizations that start no thread pool.

eigenpair -> lanczos        the top eigenpair, by iteration; householder is the direct way
whitening -> column_choice  an orthonormal basis and the rank, after scaling and thinning columns
cholesky                    factor, solve and invert a positive definite matrix
"""

from rbl._core.linalg.eigenpair import top_eigenpair
from rbl._core.linalg.whitening import whiten

__all__ = ["top_eigenpair", "whiten"]
