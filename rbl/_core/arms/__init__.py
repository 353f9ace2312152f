"""What a policy computes at each batch, in the order of the calls.

rewards     single rewards, in any order, become cells
cells       a summary of reports, of bounded size: tally, merge and unpack
trim        the filter on one arm's cells
readings    each arm's mean and error from what is kept, and the sums of what is not
consensus   what the other arms say of an arm of few reports
posterior   the means of all arms, for each size of their deviations from a linear model
draws       how often each arm is best under that posterior

`weighted_fit` is the least squares under `consensus` and `posterior`. A batch is often small, so
`buffers` reaches arrays without the cost of a memoryview.
"""

from rbl._core.arms.cells import merge, tally, unpack
from rbl._core.arms.consensus import consensus, leverages
from rbl._core.arms.draws import count_wins
from rbl._core.arms.posterior import condition
from rbl._core.arms.readings import read, tail_sums
from rbl._core.arms.rewards import count, summarise
from rbl._core.arms.trim import trim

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
