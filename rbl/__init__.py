"""Robust, locally private batched linear bandits, and the kernels under them."""

from importlib import import_module
from typing import Any

_HOMES = {
    "_config": ["show_config"],
    "_warnings": ["ConvergenceWarning", "DataWarning"],
    "_eigenpair": ["leading_eigenpair"],
    "_mean": ["MeanResult", "robust_mean", "spectral_filter"],
    "_regression": ["RegressionResult", "robust_regression"],
    "_design": ["Design", "optimal_design"],
    "_privacy": ["Laplace", "RandomizedResponse"],
    "_policies": ["Batch", "Policy", "RobustElimination", "RobustThompson", "Summary", "load"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"rbl.{home}"), name)
    raise AttributeError(f"module 'rbl' has no attribute {name!r}")
