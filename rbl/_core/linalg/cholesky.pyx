"""Cholesky factors: make one, solve with it, drop a row from it, and invert it."""

from libc.math cimport sqrt
from libc.string cimport memset

from rbl._core.base.dense cimport axpy, dot, simd_level
from rbl._core.base.runtime cimport stopped

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "linalg/cholesky_loops.h"
    #include "base/multiversion.h"
    #define picked_factor_strip(level, ...) RBL_PICK(level, factor_strip)(__VA_ARGS__)
    #define picked_rotate(level, ...) RBL_PICK(level, rotate)(__VA_ARGS__)
    """
    bint picked_factor_strip(int, ...)
    void picked_rotate(int, ...)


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
