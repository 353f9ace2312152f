"""Batched bandit policies: the schedule, ask and tell, and the decisions."""

from rbl._policies.batch import Batch
from rbl._policies.elimination import RobustElimination
from rbl._policies.loading import load
from rbl._policies.policy import Policy
from rbl._policies.summary import Summary
from rbl._policies.thompson import RobustThompson

__all__ = ["Batch", "Policy", "RobustElimination", "RobustThompson", "Summary", "load"]
