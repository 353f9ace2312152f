"""Filtered least squares. Every pass over the rows goes through whitened_rows.

lad_start  the robust start: least absolute deviations
filter     alternates refits with variance_tests, which trim residuals overall and by direction
"""

from rbl._core.regression.filter import filter_fit
from rbl._core.regression.lad_start import least_deviations
from rbl._core.regression.whitened_rows import leverages

__all__ = ["filter_fit", "least_deviations", "leverages"]
