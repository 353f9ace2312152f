"""The regression kernels."""

from rbl._core.regression.filter import filter_fit
from rbl._core.regression.lad_start import least_deviations
from rbl._core.regression.whitened_rows import leverages

__all__ = ["filter_fit", "least_deviations", "leverages"]
