# Prepare a matrix's columns for whitening. `keep` chooses rows, or is NULL for all of them.
# Results live in the run's scratch memory. A non-finite entry sets the status NOT_FINITE.

from rbl._core.base.dense cimport Rows
from rbl._core.base.runtime cimport Run

cdef struct Shortlist:
    Rows rows  # (matrix[keep] * scale)[:, origin]
    Py_ssize_t* origin
    double* scale

# Powers of two that bring each column's largest entry near 1. NULL if squares are safe without.
cdef double* column_scales(Run* run, const Rows* rows, const unsigned char* keep) noexcept nogil

# At most `kept` columns that span all the others, in the order that Gram-Schmidt takes them when
# its pivot is the first squared relative residual of at least `share` times the largest.
cdef Shortlist shortlist(Run* run, const Rows* rows, const unsigned char* keep, Py_ssize_t kept,
                         double share) noexcept nogil

# out[:count, :d] = rows[start:start + count] * scale, where out has `width` columns.
cdef void load_scaled(const Rows* rows, Py_ssize_t start, Py_ssize_t count, const double* scale,
                      double* out, Py_ssize_t width) noexcept nogil
