"""One Householder factorisation of the weighted rows, the means and the level's prior.

Errors can differ by many orders of magnitude, which the normal equations would not survive.
"""

from libc.math cimport copysign, log, sqrt
from libc.stdint cimport int64_t

from rbl._core.base.dense cimport axpy, dot
from rbl._core.base.runtime cimport Run, scratch


cdef void triangulate(double* columns, Py_ssize_t height, Py_ssize_t p) noexcept nogil:
    """Reflect p + 1 columns so that the first p are upper triangular, with a positive diagonal."""
    cdef Py_ssize_t j, k
    cdef double* pivot
    cdef double* other
    cdef double norm, factor
    for j in range(p):
        pivot = columns + j * height + j
        norm = copysign(sqrt(dot(height - j, pivot, pivot)), pivot[0])
        pivot[0] += norm
        for k in range(j + 1, p + 1):
            other = columns + k * height + j
            factor = dot(height - j, pivot, other) / (norm * pivot[0])
            axpy(height - j, -factor, pivot, other)
            if norm > 0:
                other[0] = -other[0]
        pivot[0] = abs(norm)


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


cdef Solution solution_for(Run* run, const Design* design) noexcept nogil:
    cdef Py_ssize_t p = design.d + 1
    cdef double* memory = <double*> scratch(run, (p + 1) * (design.n + 1 + p), sizeof(double))
    return Solution(memory + p * (p + 1), memory, memory + p, 0)


cdef void solve(
    const Design* design, const double* weights, const double* means, double level, Solution* out
) noexcept nogil:
    cdef Py_ssize_t n = design.n, d = design.d, p = d + 1, height = n + 1, i, j
    cdef double* work = out.work
    cdef double* target = work + p * height
    for j in range(d):
        for i in range(n):
            work[j * height + i] = weights[i] * design.columns[j * n + i]
    for i in range(n):
        work[d * height + i], target[i] = weights[i] * level, weights[i] * means[i]
    for j in range(p + 1):
        work[j * height + n] = j == d
    triangulate(work, height, p)
    invert(work, height, p, out.root)
    out.root[d * p + d] *= level
    out.evidence = -dot(height - p, target + p, target + p) / 2
    for j in range(p):
        out.evidence -= log(work[j * height + j])
        out.coefficients[j] = dot(p, out.root + j * p, target)
