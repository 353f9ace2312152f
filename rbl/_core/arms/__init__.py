"""What a policy computes at each batch, in the order of the calls.

cells       tally and merge: sorted reports become a summary of bounded size
trim        the filter on one arm's cells, and the moments of what it keeps
mixture     weighted least squares for each size of the arms' deviations from the linear fit
draws       how often each arm is best among Gaussian draws
"""

from rbl._core.arms.cells import gather, merge, tally
from rbl._core.arms.draws import count_wins
from rbl._core.arms.mixture import regress
from rbl._core.arms.trim import moments, trim

__all__ = ["count_wins", "gather", "merge", "moments", "regress", "tally", "trim"]
