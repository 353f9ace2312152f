"""The top eigenpair of a small matrix by reduction to tridiagonal form.

Filtering presses the top eigenvalues together, and iteration then needs nearly d products. This
is quicker, and unlike LAPACK it wakes no thread pool.
"""

from libc.math cimport copysign, exp2, fabs, sqrt
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport axpy, dot, matvec, padded, simd_level
from rbl._core.linalg.lanczos cimport tridiagonal_top

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "linalg/householder_loops.h"
    #include "base/multiversion.h"
    #define picked_reflect(level, ...) RBL_PICK(level, reflect)(__VA_ARGS__)
    """
    void picked_reflect(int, ...)


cdef double direct_top(Lanczos* solver, const double* matrix, double* vector,
                       double* ceiling) noexcept nogil:
    cdef Py_ssize_t d = solver.d, width = padded(d), k
    cdef const double* mirror
    cdef double size = 0, sign = 1, value
    memcpy(solver.basis, matrix, d * width * sizeof(double))
    tridiagonalize(solver)
    for k in range(d):
        size = max(size, fabs(solver.diagonal[k]) + solver.beside[k])
    value = tridiagonal_top(solver, d, size)
    ceiling[0] = second_bound(solver, value)
    vector[0] = solver.weights[0]
    for k in range(1, d):  # undo the signs that made the off-diagonal positive
        sign *= -copysign(1, solver.basis[k * width + k - 1])
        vector[k] = sign * solver.weights[k]
    for k in range(1, d):
        mirror = solver.basis + k * width
        axpy(k, -dot(k, mirror, vector), mirror, vector)
    return value


cdef void tridiagonalize(Lanczos* solver) noexcept nogil:
    """Clear each row from the last up by a reflection I - v v', and leave v in that row."""
    cdef Py_ssize_t d = solver.d, width = padded(d), k, j
    cdef double* a = solver.basis
    cdef double* w = a + d * width
    cdef double* v
    cdef double length, factor
    solver.beside[d - 1] = 0
    for k in range(d - 1, 0, -1):
        v = a + k * width
        solver.diagonal[k] = v[k]
        memset(v + k, 0, (width - k) * sizeof(double))
        memset(w + k, 0, (width - k) * sizeof(double))
        length = solver.beside[k - 1] = sqrt(dot(padded(k), v, v))
        factor = 1 / sqrt(length * (length + fabs(v[k - 1]))) if length > 1e-140 else 0
        v[k - 1] += copysign(length, v[k - 1])
        for j in range(k):
            v[j] *= factor
        matvec(k, padded(k), a, width, v, w)
        axpy(k, -0.5 * dot(padded(k), v, w), v, w)
        picked_reflect(simd_level(), k, padded(k), a, width, v, w)
    solver.diagonal[0] = a[0]


cdef double second_bound(const Lanczos* solver, double top) noexcept nogil:
    """Bisect on the logarithm of the gap below `top`, counting eigenvalues by Sturm's rule."""
    cdef double narrow = -32, wide = 0, middle, x, pivot, coupling, bound = top
    cdef Py_ssize_t above, i, _
    for _ in range(8):
        middle = (narrow + wide) / 2
        x, above, coupling = top * (1 - exp2(middle)), 0, 0
        for i in range(solver.d):
            pivot = x - solver.diagonal[i] - coupling
            above += not pivot > 0
            coupling = solver.beside[i] * solver.beside[i] / (pivot if pivot else -1e-300)
        if above <= 1:
            narrow, bound = middle, x
        else:
            wide = middle
    return bound
