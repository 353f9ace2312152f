# Small dense linear algebra on the widest vector instructions that the processor has.
# All matrices are row-major. These loops start no threads, so workers may call them.

cdef struct Rows:
    # A read-only view of a caller's float64 or float32 matrix. Strides are in bytes.
    const char* data
    Py_ssize_t n, d, row_stride, column_stride
    bint single

cdef struct Ahead:
    # Memory that will be read next. size is in bytes.
    const char* data
    Py_ssize_t size

cdef inline Ahead rows_ahead(const Rows* rows, Py_ssize_t start, Py_ssize_t count) noexcept nogil:
    # Up to `count` rows from `start` on, if rows lie one after another; otherwise nothing.
    if rows.column_stride <= 0 or rows.row_stride != rows.d * rows.column_stride:
        return Ahead(NULL, 0)
    return Ahead(rows.data + start * rows.row_stride, min(count, rows.n - start) * rows.row_stride)

cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    # The next multiple of 8: a width that suits every vector size.
    return (n + 7) // 8 * 8

# The view of a 2-D float64 or float32 ndarray, which the caller keeps alive.
cdef Rows rows_of(object array) except *

# 0 baseline, 1 AVX2, 2 AVX-512: the argument of RBL_PICK in multiversion.h.
cdef int simd_level() noexcept nogil

# out[:count, :d] = rows[start:start + count] - centre, where out has `width` columns.
# Padding columns are left alone. centre may be NULL.
cdef void load_rows(const Rows* rows, Py_ssize_t start, Py_ssize_t count, const double* centre,
                    double* out, Py_ssize_t width) noexcept nogil

# x @ y
cdef double dot(Py_ssize_t n, const double* x, const double* y) noexcept nogil

# y += a * x
cdef void axpy(Py_ssize_t n, double a, const double* x, double* y) noexcept nogil

# out = a[:m, :n] @ x, where a has lda columns.
cdef void matvec(Py_ssize_t m, Py_ssize_t n, const double* a, Py_ssize_t lda, const double* x,
                 double* out) noexcept nogil

# gram += block[:m].T @ block[:m], valid in the upper triangle only. width is a multiple of 8.
cdef void gram_add(Py_ssize_t m, Py_ssize_t width, const double* block,
                   double* gram) noexcept nogil

# out[:m] = a[:m, :depth] @ b, where b and out have `width` columns, a multiple of 8.
# a and out must have room for padded(m) rows.
cdef void matmul(Py_ssize_t m, Py_ssize_t depth, Py_ssize_t width, const double* a, Py_ssize_t lda,
                 const double* b, double* out) noexcept nogil

# The last two again, fetching `ahead` into the cache while they multiply. The width is
# padded(d), but only d columns are wanted: the result's padding may be computed or left alone.
# So `block` may have any lda, if padded(d) entries can be read from each row's start.
cdef void gram_add_fetching(Py_ssize_t m, Py_ssize_t d, const double* block, Py_ssize_t lda,
                            double* gram, Ahead ahead) noexcept nogil
cdef void matmul_fetching(Py_ssize_t m, Py_ssize_t depth, Py_ssize_t d, const double* a,
                          Py_ssize_t lda, const double* b, double* out, Ahead ahead) noexcept nogil
