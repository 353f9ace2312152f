from numpy.random cimport bitgen_t

from rbl._core.base.dense cimport Rows
from rbl._core.base.runtime cimport Run
from rbl._core.mean.inlier_moments cimport Outcome

# The block filter on the finite rows, for 0 <= contamination < 1/2. A variance of 0 stands for an
# unknown one. `mean` has rows.d entries and `inliers` has rows.n. Returns run.status.
cdef int robust_mean(Run* run, const Rows* rows, double contamination, double variance,
                     bitgen_t* bitgen, double* mean, unsigned char* inliers,
                     Outcome* outcome) noexcept nogil
