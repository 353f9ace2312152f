"""The kernels of the regression filter. `rbl._estimators.regression` calls them in this order.

start      samples rows, and fits them so that neither false responses nor false regressors steer
sweep      one pass: judges and tallies every residual, and sums what a refit needs
cuts       finds the valleys in that tally, between honest residuals and false ones
influence  leverages, second moments and the variances of the coefficients
blocks     walks over the rows, on several threads, for all of those
"""

from rbl._core.regression.cuts import find_cuts
from rbl._core.regression.influence import influence, inverse_root, moments, row_leverages
from rbl._core.regression.start import robust_start, sample_rows
from rbl._core.regression.sweep import sweep

__all__ = [
    "find_cuts",
    "influence",
    "inverse_root",
    "moments",
    "robust_start",
    "row_leverages",
    "sample_rows",
    "sweep",
]
