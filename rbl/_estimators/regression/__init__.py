"""Linear regression that survives false rows.

api          checks the arguments, and assembles the result
responses    which responses take part, and in what unit
shard        rows in memory, and the passes over them; `sharded` is the same over Dask arrays
verdict      runs the following in order, and names the assumption that failed
  filter       from a robust start, alternates between choosing a window of residuals and refitting
  stated_scale the variance tests that a `noise_scale` allows
  noise_level  what the responses' ties and the groups of rows say about the size of honest noise
  remote       rows whose regressors lie apart
  shapes       a shifted copy of the noise, told from skewed noise
  long_tails   symmetric tails, which get the smooth weights of `taper`
  doubts       whether the rows removed may well be honest
errors       the coefficients of least norm, and their standard errors
by_source    what `sources` changes in the filter and in those errors
result       what is returned, and how it prints
"""

from rbl._estimators.regression.api import robust_regression
from rbl._estimators.regression.result import RegressionResult

__all__ = ["RegressionResult", "robust_regression"]
