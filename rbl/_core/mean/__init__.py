"""The mean kernels."""

from rbl._core.mean.robust_mean import filter_blocks
from rbl._core.mean.spectral_filter import filter_sampled

__all__ = ["filter_blocks", "filter_sampled"]
