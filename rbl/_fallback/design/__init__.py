"""The twins of `rbl._core.design`."""

from rbl._fallback.design.exchange import exchange_runs, fill_runs, search_runs
from rbl._fallback.design.search import optimal_design

__all__ = ["exchange_runs", "fill_runs", "optimal_design", "search_runs"]
