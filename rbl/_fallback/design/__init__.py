"""The twins of `rbl._core.design`."""

from rbl._fallback.design.search import optimal_design

__all__ = ["optimal_design"]
