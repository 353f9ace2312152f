"""The twins of `rbl._core.linalg`."""

from rbl._fallback.linalg.eigenpair import top_eigenpair
from rbl._fallback.linalg.whitening import whiten

__all__ = ["top_eigenpair", "whiten"]
