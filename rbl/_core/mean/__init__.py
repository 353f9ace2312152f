"""Robust means. Both filters keep the rows that are left in inlier_moments, and run on what
wide_rows makes of data with more columns than rows.

spectral_filter  the paper's Algorithm 2: one random row at a time
robust_mean      whole groups at a time, through tail_removal
  column_scales    each column's centre and unit, and from `fences` where miscoded values begin
  collusion        wide rows that are near-copies of each other
  shape_filter     tries directions, some from skew_search: tail_tests finds a projection's
                   misfits, and group_tests says whether they are foreign to the table
shard_moments    applies the cuts that robust_mean made in a sample to a shard of a Dask array
"""

from rbl._core.mean.robust_mean import filter_blocks
from rbl._core.mean.shard_moments import sift_rows
from rbl._core.mean.spectral_filter import filter_sampled

__all__ = ["filter_blocks", "filter_sampled", "sift_rows"]
