"""The twins of `rbl._core.arms`."""

from rbl._fallback.arms.cells import gather, merge, tally
from rbl._fallback.arms.draws import count_wins
from rbl._fallback.arms.mixture import regress
from rbl._fallback.arms.trim import moments, trim

__all__ = ["count_wins", "gather", "merge", "moments", "regress", "tally", "trim"]
