"""The linear algebra under the design: Cholesky factors and fused variance loops."""

from libc.math cimport sqrt
from libc.string cimport memset

from rbl._core.base.dense cimport axpy, dot, matmul, simd_level
from rbl._core.base.runtime cimport Run, stopped

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "design/algebra_loops.h"
    #include "base/multiversion.h"
    #define picked_mapped_squares(level, ...) RBL_PICK(level, mapped_squares)(__VA_ARGS__)
    #define picked_lower_by_squares(level, ...) RBL_PICK(level, lower_by_squares)(__VA_ARGS__)
    #define picked_extremes(level, ...) RBL_PICK(level, extremes)(__VA_ARGS__)
    #define picked_add_outer(level, ...) RBL_PICK(level, add_outer)(__VA_ARGS__)
    #define picked_factor_strip(level, ...) RBL_PICK(level, factor_strip)(__VA_ARGS__)
    #define picked_rotate(level, ...) RBL_PICK(level, rotate)(__VA_ARGS__)
    """
    void picked_mapped_squares(int, ...)
    void picked_lower_by_squares(int, ...)
    void picked_extremes(int, ...)
    void picked_add_outer(int, ...)
    bint picked_factor_strip(int, ...)
    void picked_rotate(int, ...)


cdef void mapped_squares(Py_ssize_t m, const double* a, Py_ssize_t lda, Py_ssize_t depth,
                         Py_ssize_t below, const double* b, Py_ssize_t width,
                         double* out) noexcept nogil:
    picked_mapped_squares(simd_level(), m, a, lda, depth, below, b, width, out)


cdef void lower_by_squares(Py_ssize_t m, Py_ssize_t depth, const double* tiles, const double* z,
                           double factor, double* values) noexcept nogil:
    picked_lower_by_squares(simd_level(), m, depth, tiles, z, factor, values)


cdef void extremes(Py_ssize_t m, const double* values, const double* weights, double* largest,
                   double* least) noexcept nogil:
    picked_extremes(simd_level(), m, values, weights, largest, least)


cdef void add_outer(Py_ssize_t m, Py_ssize_t width, double factor, const double* z,
                    double* a) noexcept nogil:
    picked_add_outer(simd_level(), m, width, factor, z, a)


cdef bint factorize(Run* run, Py_ssize_t n, Py_ssize_t width, double* a) noexcept nogil:
    cdef Py_ssize_t top
    for top in range(0, n, 8):
        if stopped(run) or not picked_factor_strip(simd_level(), n, width, top, a):
            return False
    return True


cdef void solve(Py_ssize_t n, Py_ssize_t width, const double* factor, double* x) noexcept nogil:
    cdef Py_ssize_t i
    cdef const double* diagonal
    for i in range(n):
        diagonal = factor + i * width + i
        x[i] /= diagonal[0]
        axpy(n - i - 1, -x[i], diagonal + 1, x + i + 1)
    for i in range(n - 1, -1, -1):
        diagonal = factor + i * width + i
        x[i] = (x[i] - dot(n - i - 1, diagonal + 1, x + i + 1)) / diagonal[0]


cdef void detach(Py_ssize_t n, Py_ssize_t width, double* factor, Py_ssize_t index) noexcept nogil:
    cdef double* spare = factor + index * width
    cdef double* row
    cdef double length
    cdef Py_ssize_t i
    for i in range(index):
        factor[i * width + index] = 0
    spare[index] = 1
    for i in range(index + 1, n):  # Givens rotations fold the row into those below it
        if spare[i] != 0:
            row = factor + i * width
            length = sqrt(row[i] * row[i] + spare[i] * spare[i])
            picked_rotate(simd_level(), n - i, row[i] / length, spare[i] / length, row + i,
                          spare + i)
            spare[i] = 0


cdef void invert_transposed(Run* run, Py_ssize_t n, Py_ssize_t width, const double* factor,
                            double* out) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef double scale
    for i in range(n):
        if i % 8 == 7 and stopped(run):
            return
        scale = 1 / factor[i * width + i]
        memset(out + i * width, 0, width * sizeof(double))
        for k in range(i):
            axpy((k | 7) + 1, -scale * factor[k * width + i], out + k * width, out + i * width)
        out[i * width + i] = scale


cdef void multiply(Run* run, Py_ssize_t m, Py_ssize_t depth, Py_ssize_t width, const double* a,
                   Py_ssize_t lda, const double* b, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(0, m, 64):
        if not stopped(run):
            matmul(min(64, m - i), depth, width, a + i * lda, lda, b, out + i * width)


cdef void transpose(Py_ssize_t m, Py_ssize_t n, const double* a, Py_ssize_t lda, double* out,
                    Py_ssize_t ldo) noexcept nogil:
    cdef Py_ssize_t top, i, j
    for top in range(0, m, 8):
        for j in range(n):
            for i in range(top, min(top + 8, m)):
                out[j * ldo + i] = a[i * lda + j]
