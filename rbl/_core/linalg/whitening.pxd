# An orthonormal basis for the column space of a matrix, whatever the scales of its columns.

from rbl._core.base.dense cimport Rows
from rbl._core.base.runtime cimport Run

cdef struct Basis:
    # (rows * scale) @ transform has `rank` orthonormal columns, then zero ones up to `width`.
    Py_ssize_t rank, width
    double* scale  # a power of two for each column, or NULL if none is needed
    double* transform  # padded(d) by width
    double cancellation  # how many times that product magnifies the rounding of its terms

# Fill `basis`, in the run's scratch memory, from the rows i with keep[i] set (all if keep is NULL).
# Return run.status, which is NOT_FINITE if one of those rows has a NaN or an infinity.
cdef int find_basis(Run* run, const Rows* rows, const unsigned char* keep,
                    Basis* basis) noexcept nogil

# The d-by-rank array diag(scale) @ transform.
cdef object as_array(const Basis* basis, Py_ssize_t d)
