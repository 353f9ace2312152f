"""The twins of `rbl._core.regression`."""

from rbl._fallback.regression.filter import filter_fit
from rbl._fallback.regression.lad_start import least_deviations
from rbl._fallback.regression.whitened_rows import leverages

__all__ = ["filter_fit", "least_deviations", "leverages"]
