"""The twins of `rbl._core.arms`."""

from rbl._fallback.arms.cells import merge, tally, unpack
from rbl._fallback.arms.consensus import consensus, leverages
from rbl._fallback.arms.draws import count_wins
from rbl._fallback.arms.posterior import condition
from rbl._fallback.arms.readings import read, tail_sums
from rbl._fallback.arms.rewards import count, summarise
from rbl._fallback.arms.trim import trim

__all__ = [
    "condition",
    "consensus",
    "count",
    "count_wins",
    "leverages",
    "merge",
    "read",
    "summarise",
    "tail_sums",
    "tally",
    "trim",
    "unpack",
]
