from numpy.random cimport bitgen_t

from rbl._core.base.dense cimport Rows
from rbl._core.base.runtime cimport Run
from rbl._core.mean.inlier_moments cimport Outcome

# The paper's Algorithm 2 on the finite rows, with lambda = variance > 0. It removes at most half
# of them. `mean` has rows.d entries and `inliers` has rows.n. Returns run.status.
cdef int spectral_filter(Run* run, const Rows* rows, double variance, bitgen_t* bitgen,
                         double* mean, unsigned char* inliers, Outcome* outcome) noexcept nogil

# The same, with the columns' standard deviations unless NULL. An infinite variance removes nothing.
cdef int filter_singly(Run* run, const Rows* rows, double variance, bitgen_t* bitgen, double* mean,
                       double* deviations, unsigned char* inliers, Outcome* outcome) noexcept nogil
