"""One Householder factorisation of the weighted rows, the means and the level's prior.

Errors can differ by many orders of magnitude, which the normal equations would not survive.
"""

from libc.math cimport copysign, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport axpy, dot, padded, simd_level
from rbl._core.base.runtime cimport Run, scratch

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "arms/weighted_fit_loops.h"
    #include "base/multiversion.h"
    #define picked_reflect(level, ...) RBL_PICK(level, reflect)(__VA_ARGS__)
    """
    void picked_reflect(int, ...)


cdef void triangulate(double* columns, Py_ssize_t height, Py_ssize_t p) noexcept nogil:
    """Reflect p + 1 columns so that the first p are upper triangular, with a positive diagonal.

    After them comes room for two more, and for p + 1 numbers.
    """
    cdef Py_ssize_t j, k, top
    cdef double* now = columns + (p + 1) * height  # the reflection in progress,
    cdef double* following = now + height  # and the next
    cdef double* factors = following + height
    cdef double* pivot
    cdef double norm = 0, before = 0
    memset(now, 0, (2 * height + p + 1) * sizeof(double))
    for j in range(p + 1):
        pivot, top = columns + j * height, max(j - 1, 0) // 8 * 8
        axpy(height - top, -factors[j], now + top, pivot + top)
        if j < p:
            norm = copysign(sqrt(dot(height - j, pivot + j, pivot + j)), pivot[j])
            memset(following + top, 0, (j - top) * sizeof(double))
            memcpy(following + j, pivot + j, (height - j) * sizeof(double))
            following[j], pivot[j] = pivot[j] + norm, abs(norm)
            picked_reflect(simd_level(), p - j, height - top, pivot + height + top, height,
                           now + top, following + top, factors + j + 1)
            for k in range(j + 1, p + 1):
                factors[k] /= norm * following[j]
        for k in range(j, p + 1 if before > 0 else 0):
            columns[k * height + j - 1] *= -1
        now, following, before = following, now, norm


cdef void invert(
    const double* columns, Py_ssize_t height, Py_ssize_t p, double* out
) noexcept nogil:
    """Write the triangle's inverse to `out`, which is p by p, by rows, and zero below."""
    cdef Py_ssize_t i, j
    for i in range(p):
        for j in range(i, p):
            out[i * p + j] = (
                (i == j) - dot(j - i, out + i * p + i, columns + j * height + i)
            ) / columns[j * height + j]


cdef Design design_of(
    Run* run, const double* rows, Py_ssize_t d, const int64_t* seen, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double* columns = <double*> scratch(run, n * d, sizeof(double))
    if columns != NULL:
        for i in range(n):
            for j in range(d):
                columns[j * n + i] = rows[seen[i] * (d + 1) + j]
    return Design(n, d, columns)


cdef double* workspace_for(Run* run, const Design* design) noexcept nogil:
    cdef Py_ssize_t p = design.d + 1
    return <double*> scratch(run, (p + 3) * padded(design.n + 1) + p + 1, sizeof(double))


cdef Solution solution_for(Run* run, const Design* design) noexcept nogil:
    cdef Py_ssize_t p = design.d + 1
    cdef double* memory = <double*> scratch(run, p * (p + 1), sizeof(double))
    return Solution(memory, memory + p, 0)


cdef void solve(
    const Design* design, const double* weights, const double* means, double level, double* work,
    Solution* out,
) noexcept nogil:
    cdef Py_ssize_t n = design.n, d = design.d, p = d + 1, height = padded(n + 1), i, j
    cdef double* target = work + p * height
    for j in range(d):
        for i in range(n):
            work[j * height + i] = weights[i] * design.columns[j * n + i]
    for i in range(n):
        work[d * height + i], target[i] = weights[i] * level, weights[i] * means[i]
    for j in range(p + 1):
        for i in range(n, height):
            work[j * height + i] = j == d and i == n
    triangulate(work, height, p)
    invert(work, height, p, out.root)
    out.root[d * p + d] *= level
    out.evidence = -dot(height - p, target + p, target + p) / 2
    for j in range(p):
        out.evidence -= log(work[j * height + j])
        out.coefficients[j] = dot(p, out.root + j * p, target)


cdef void variances_of(
    const Design* design, const Solution* fit, Py_ssize_t count, double* out, double* spare
) noexcept nogil:
    cdef Py_ssize_t n = design.n, d = design.d, i, j, k
    memset(out, 0, n * sizeof(double))
    for j in range(count):
        for i in range(n):
            spare[i] = fit.root[d * (d + 1) + j]  # the level's row, which is 0 before its column
        for k in range(min(j + 1, d)):
            axpy(n, fit.root[k * (d + 1) + j], design.columns + k * n, spare)
        for i in range(n):
            out[i] += spare[i] * spare[i]
