# The G-optimal (and D-optimal) design on the rows of a matrix, in their span.

from rbl._core.base.dense cimport Rows
from rbl._core.base.runtime cimport Run
from rbl._core.linalg.whitening cimport Basis

cdef struct DesignOutcome:
    Py_ssize_t rank
    double max_variance  # recomputed over all arms
    Basis basis  # of the arms, in the run's scratch memory

# Write one weight for each of the arms (at least one), summing to 1, such that
# max_variance <= (1 + tol) * rank, or as near to that as rounding allows. tol must be positive.
# Return run.status, which is NOT_FINITE if the arms hold a NaN or an infinity.
cdef int find_design(Run* run, const Rows* arms, double tol, double* weights,
                     DesignOutcome* outcome) noexcept nogil
