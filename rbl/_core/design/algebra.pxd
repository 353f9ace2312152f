# The linear algebra under the design. Matrices are row-major, and `width`, their number of
# columns, is a multiple of 8. Functions that take a Run return early when it is stopped.

from rbl._core.base.runtime cimport Run

cdef enum:
    TILE = 32

# out[:m] = ((a[:m, :depth] @ b) ** 2).sum(axis=1), where b[k, j] is zero for k > j + below.
# a and out must have room for padded(m) rows.
cdef void mapped_squares(Py_ssize_t m, const double* a, Py_ssize_t lda, Py_ssize_t depth,
                         Py_ssize_t below, const double* b, Py_ssize_t width,
                         double* out) noexcept nogil

# values[:m] -= factor * (a @ z) ** 2, where `tiles` holds each TILE rows of a, transposed.
cdef void lower_by_squares(Py_ssize_t m, Py_ssize_t depth, const double* tiles, const double* z,
                           double factor, double* values) noexcept nogil

# largest = values.max() and least = values[weights > 0].min(), over padded(m) entries.
cdef void extremes(Py_ssize_t m, const double* values, const double* weights, double* largest,
                   double* least) noexcept nogil

# a[:m] += factor * outer(z[:m], z)
cdef void add_outer(Py_ssize_t m, Py_ssize_t width, double factor, const double* z,
                    double* a) noexcept nogil

# dense.matmul, in pieces that are short enough for Ctrl-C.
cdef void multiply(Run* run, Py_ssize_t m, Py_ssize_t depth, Py_ssize_t width, const double* a,
                   Py_ssize_t lda, const double* b, double* out) noexcept nogil

# out[:n, :m] = a[:m, :n].T
cdef void transpose(Py_ssize_t m, Py_ssize_t n, const double* a, Py_ssize_t lda, double* out,
                    Py_ssize_t ldo) noexcept nogil
