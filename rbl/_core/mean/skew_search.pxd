# Find directions in which a sample of the rows is skewed, whatever their variance.

from rbl._core.mean.column_scales cimport Sample
from rbl._core.mean.inlier_moments cimport Inliers

cdef enum:
    STARTS = 2

cdef struct Search:
    Inliers* held
    Sample sample
    double* whitener  # W, lower triangular, with W @ covariance @ W.T = I
    double* panels    # W.T in strips of columns
    double* white     # (rows - mean) @ W.T
    double* lengths   # of the rows of white
    double* shrink
    double* longest   # the longest row of white
    double* ends      # STARTS directions in the whitened space, `width` apart
    double* parts
    double* blocks

# Allocate for a sample of up to m rows, and return run.status.
cdef int open_search(Search* search, Inliers* held, Py_ssize_t m) noexcept nogil

# Fill whitener, white, lengths and longest.
cdef void whiten(Search* search, Sample sample) noexcept nogil

# Climb the third moment into `ends`, with each row shortened to at most `limit`.
cdef void climb_skewness(Search* search, double limit) noexcept nogil

# out = a direction in the rows' space that projects rows as `white_direction` does.
cdef void unwhiten(Search* search, const double* white_direction, double* out) noexcept nogil
