# Find directions in which a sample of the rows is skewed, whatever their variance.
# Rows and directions are in the frame of held.covariance.

from rbl._core.mean.column_scales cimport Sample
from rbl._core.mean.inlier_moments cimport Inliers

cdef enum:
    STARTS = 2

cdef struct Search:
    Inliers* held
    Sample sample
    double* rows      # less their mean; after whiten(), times W.T
    double* lengths   # of those
    double* whitener  # W, lower triangular, with W @ (covariance + ridge I) @ W.T = I
    double* panels    # W.T in strips of columns
    double* longest   # the longest whitened row
    double* ends      # STARTS directions in the whitened space, `width` apart
    double* scores    # for each end, every row's score without its own pull, sample.count apart
    double* shrink    # of each row, to the limit
    double* weights   # of the rows in each end, laid out like the scores
    double offsets[STARTS]  # the mean weights, which the ends are without
    double norms[STARTS]    # the inverse lengths of the ends
    double skews[STARTS]    # the sums of the scores' cubes
    double* parts
    double* blocks

# Allocate for a sample of up to m rows, and return run.status.
cdef int open_search(Search* search, Inliers* held, Py_ssize_t m) noexcept nogil

# Fill rows and lengths.
cdef void load_sample(Search* search, Sample sample) noexcept nogil

# Whiten the loaded rows, and fill lengths and longest. False if the run stopped.
cdef bint whiten(Search* search, double ridge) noexcept nogil

# Climb the third moment into `ends` and `scores`, with each row shortened to at most `limit`.
cdef void climb_skewness(Search* search, double limit) noexcept nogil

# out = a direction that projects rows as `white_direction` projects whitened ones.
cdef void unwhiten(Search* search, const double* white_direction, double* out) noexcept nogil
