# The G-optimal (and D-optimal) design on the rows of a matrix, in their span.

from rbl._core.base.dense cimport Rows
from rbl._core.base.runtime cimport Run

cdef struct DesignOutcome:
    Py_ssize_t rank
    double max_variance  # recomputed over all arms
    # The arms of the support in an orthonormal basis, in row order, in the run's scratch memory.
    Py_ssize_t support_size
    const double* support_arms  # support_size by rank

# Write one weight for each of the arms (at least one), summing to 1, such that
# max_variance <= (1 + tol) * rank, or as near to that as rounding allows. tol must be positive.
# Return run.status, which is NOT_FINITE if the arms hold a NaN or an infinity.
cdef int find_design(Run* run, const Rows* arms, double tol, double* weights,
                     DesignOutcome* outcome) noexcept nogil
