"""The twins of `rbl._core.mean`."""

from rbl._fallback.mean.robust_mean import filter_blocks
from rbl._fallback.mean.shard_moments import sift_rows
from rbl._fallback.mean.spectral_filter import filter_sampled

__all__ = ["filter_blocks", "filter_sampled", "sift_rows"]
