"""Optimal designs. The vector loops are in algebra.

search    scans all arms for a working set, on which frank_wolfe takes single steps and polish
          moves all weights at once
exchange  finds whole numbers of runs, with the working set's updates
"""

from rbl._core.design.exchange import exchange_runs, fill_runs, search_runs
from rbl._core.design.search import optimal_design

__all__ = ["exchange_runs", "fill_runs", "optimal_design", "search_runs"]
