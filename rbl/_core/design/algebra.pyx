"""The linear algebra under the design: fused variance loops."""

from rbl._core.base.dense cimport matmul, simd_level
from rbl._core.base.runtime cimport Run, stopped

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "design/algebra_loops.h"
    #include "base/multiversion.h"
    #define picked_mapped_squares(level, ...) RBL_PICK(level, mapped_squares)(__VA_ARGS__)
    #define picked_lower_by_squares(level, ...) RBL_PICK(level, lower_by_squares)(__VA_ARGS__)
    #define picked_extremes(level, ...) RBL_PICK(level, extremes)(__VA_ARGS__)
    #define picked_add_outer(level, ...) RBL_PICK(level, add_outer)(__VA_ARGS__)
    """
    void picked_mapped_squares(int, ...)
    void picked_lower_by_squares(int, ...)
    void picked_extremes(int, ...)
    void picked_add_outer(int, ...)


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
