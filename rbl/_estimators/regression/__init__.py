"""Linear regression that survives false rows.

api          checks the arguments, and assembles the result
result       what is returned, and how it prints
shard        rows in memory, and the passes over them
filter       from a robust start, alternates between choosing a window of residuals and refitting
noise_level  what the responses' ties and the groups of rows say about the size of honest noise
shapes       laws that a tally of residuals may follow: a shifted copy, or Student's
stated_scale the variance tests that a `noise_scale` allows
verdict      runs those in order, and names the assumption that failed
"""

from rbl._estimators.regression.api import robust_regression
from rbl._estimators.regression.result import RegressionResult

__all__ = ["RegressionResult", "robust_regression"]
