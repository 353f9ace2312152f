"""Batched bandit policies. `policy` is the protocol, and `parts` joins and saves the rest.

settings, intake        check the arguments of a policy, and of its reports
arm_set                 features, names, and what is retired
schedule, batch_book    how large the next batch is; what was asked, and what is still due
allocator               who is pulled: `thompson`, or `elimination` by one of the `rules`
exploration, floors     pulls to learn from, and pulls that `min_share` reserves
alerts, summary, chart  what the user is told
loading, migration      saved files
"""

from rbl._policies.batch import Batch
from rbl._policies.elimination import RobustElimination
from rbl._policies.loading import load
from rbl._policies.policy import Policy
from rbl._policies.summary import Summary
from rbl._policies.thompson import RobustThompson

__all__ = ["Batch", "Policy", "RobustElimination", "RobustThompson", "Summary", "load"]
