"""Fit arms' means that deviate from a linear model by a normal amount of standard deviation tau.

For each tau the model is `mean = row @ theta + b + deviation + error`. The coefficients theta have
a flat prior. The common level b has a normal prior, and is absent where tau is 0. One Householder
factorisation of the weighted rows, the means and that prior gives the posterior and the evidence.
"""

from libc.math cimport copysign, hypot, log, sqrt

import numpy as np

from rbl._core.base.dense cimport axpy, dot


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
    """Write the triangle's inverse to `out`, which is p by p, by rows, and zero."""
    cdef Py_ssize_t i, j
    for i in range(p):
        for j in range(i, p):
            out[i * p + j] = (
                (i == j) - dot(j - i, out + i * p + i, columns + j * height + i)
            ) / columns[j * height + j]


def regress(
    const double[:, ::1] rows, const double[::1] means, const double[::1] errors,
    const double[::1] taus, double level,
):
    """Return each tau's log evidence, posterior mean of (theta, b), and a root of its covariance.

    `rows` have full column rank, and `level` is the prior standard deviation of b.
    """
    cdef Py_ssize_t n = rows.shape[0], d = rows.shape[1], p = d + 1, height = n + 1, g, i, j
    result = np.zeros(len(taus)), np.empty((len(taus), p)), np.zeros((len(taus), p, p))
    cdef double[::1] evidence = result[0]
    cdef double[:, ::1] coefficients = result[1], work = np.empty((p + 1, height))
    cdef double[:, :, ::1] roots = result[2]
    cdef double* target = &work[p, 0]
    cdef double weight, prior
    with nogil:
        for g in range(len(taus)):
            prior = level if taus[g] else 0
            for i in range(n):
                weight = 1 / hypot(errors[i], taus[g])
                evidence[g] += log(weight)
                for j in range(d):
                    work[j, i] = weight * rows[i, j]
                work[d, i], target[i] = weight * prior, weight * means[i]
            for j in range(p + 1):
                work[j, n] = j == d
            triangulate(&work[0, 0], height, p)
            invert(&work[0, 0], height, p, &roots[g, 0, 0])
            roots[g, d, d] *= prior
            evidence[g] -= dot(height - p, target + p, target + p) / 2
            for j in range(p):
                evidence[g] -= log(work[j, j])
                coefficients[g, j] = dot(p, &roots[g, j, 0], target)
    return result
