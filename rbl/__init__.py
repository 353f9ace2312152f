"""Robust, locally private batched linear bandits, and the kernels under them."""

from rbl._base.warnings import ConvergenceWarning, DataWarning
from rbl._config import VERSION as _VERSION
from rbl._config import show_config
from rbl._estimators.design import Design, optimal_design
from rbl._estimators.eigenpair import leading_eigenpair
from rbl._estimators.mean import MeanResult, robust_mean, spectral_filter
from rbl._estimators.privacy import Laplace, RandomizedResponse
from rbl._estimators.regression import RegressionResult, robust_regression
from rbl._estimators.source_table import Sources
from rbl._policies import Batch, Policy, RobustElimination, RobustThompson, Summary, load

__version__ = _VERSION

__all__ = [
    "Batch",
    "ConvergenceWarning",
    "DataWarning",
    "Design",
    "Laplace",
    "MeanResult",
    "Policy",
    "RandomizedResponse",
    "RegressionResult",
    "RobustElimination",
    "RobustThompson",
    "Sources",
    "Summary",
    "leading_eigenpair",
    "load",
    "optimal_design",
    "robust_mean",
    "robust_regression",
    "show_config",
    "spectral_filter",
]
