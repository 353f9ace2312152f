"""The twins of `rbl._core.regression`."""

from rbl._fallback.regression.cuts import find_cuts
from rbl._fallback.regression.passes import influence, inverse_root, moments, row_leverages, sweep
from rbl._fallback.regression.start import robust_start, sample_rows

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
