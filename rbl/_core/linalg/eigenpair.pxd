from rbl._core.base.dense cimport Rows
from rbl._core.base.runtime cimport Run

# The largest eigenvalue of a symmetric matrix and a unit eigenvector, whose largest entry is
# positive, with |A v - value v| <= tol |value|. `start` may be NULL. `vector` has matrix.d
# entries. A matrix with a non-finite entry gives NaN. Returns run.status.
cdef int leading_eigenpair(Run* run, const Rows* matrix, const double* start, double tol,
                           double* value, double* vector) noexcept nogil
