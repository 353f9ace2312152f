"""The design kernels."""

from rbl._core.design.search import optimal_design

__all__ = ["optimal_design"]
