"""Optimal designs. The vector loops are in algebra.

search  scans all arms for a working set, on which frank_wolfe takes single steps and polish
        moves all weights at once
"""

from rbl._core.design.search import optimal_design

__all__ = ["optimal_design"]
