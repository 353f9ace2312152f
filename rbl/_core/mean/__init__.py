"""Robust means. Both filters keep the rows that are left in inlier_moments.

spectral_filter  the paper's Algorithm 2: one random row at a time
robust_mean      whole tails at a time: skew_search proposes directions, tail_tests judges each
                 projection, and column_scales gives the centre and the spacing of discrete columns
"""

from rbl._core.mean.robust_mean import filter_blocks
from rbl._core.mean.spectral_filter import filter_sampled

__all__ = ["filter_blocks", "filter_sampled"]
