"""The linalg kernels."""

from rbl._core.linalg.eigenpair import top_eigenpair
from rbl._core.linalg.whitening import whiten

__all__ = ["top_eigenpair", "whiten"]
