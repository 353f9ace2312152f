"""The robust start of the regression filter: weighted least absolute deviations."""

import numpy as np

from libc.math cimport fabs
from libc.string cimport memset

from rbl._core.base.dense cimport Rows, axpy, rows_of
from rbl._core.base.runtime cimport OK, Run, begin, check, finish, scratch
from rbl._core.base.selection cimport kth_smallest
from rbl._core.regression.whitened_rows cimport Whitened, add_moments, project, solve, whitened

cdef enum:
    MAX_STEPS = 200  # enough to cross the range of float64, at a few digits a step

cdef double KNEE = 0.3        # median residuals: smaller is nearer the true fit, and slower
cdef double ROUNDING = 1e-13  # of a fitted value
cdef double STILL = 0.02      # of its residual: a start needs no more


cdef void reweight(Whitened* z, const double* values, const double* weights,
                   double* theta) noexcept nogil:
    cdef Py_ssize_t n = z.rows.n, middle = min((n + z.rank - 1) // 2, n - 1), i
    cdef double* fitted = <double*> scratch(z.run, n, 8)
    cdef double* size = <double*> scratch(z.run, n, 8)
    cdef double* work = <double*> scratch(z.run, n, 8)
    cdef double* pull = <double*> scratch(z.run, n, 8)
    cdef double* gram = <double*> scratch(z.run, (z.width + 1) * z.width, 8)
    cdef double* step = gram + z.width * z.width
    cdef double knee
    cdef bint moving = True
    for _ in range(MAX_STEPS):
        if z.run.status != OK or not moving:
            return
        # Residuals below `knee` count as squares, which keeps the weights finite.
        knee = 1e-300
        for i in range(n):
            size[i] = fabs(values[i] - fitted[i])
            knee = max(knee, ROUNDING * fabs(fitted[i]))
        knee = max(knee, KNEE * kth_smallest(z.run, size, n, middle, work))
        for i in range(n):
            size[i] = max(size[i], knee)
            work[i] = weights[i] * (knee / size[i])
            pull[i] = weights[i] * knee * ((values[i] - fitted[i]) / size[i])
        memset(gram, 0, (z.width + 1) * z.width * 8)
        add_moments(z, n, NULL, work, pull, gram, step)
        solve(z, gram, step)
        axpy(z.rank, 1, step, theta)
        project(z, theta, work)
        moving = False
        for i in range(n):
            moving |= fabs(work[i] - fitted[i]) > STILL * size[i]
            fitted[i] = work[i]


def least_deviations(rows, const double[:, ::1] basis not None, const double[::1] values not None,
                     const double[::1] weights not None, int threads):
    """Roughly minimise `sum(weights * |values - rows @ basis @ theta|)` by reweighting.

    It starts at zero, so no response is ever squared.
    """
    cdef Rows view = rows_of(rows)
    result = np.zeros(basis.shape[1])
    cdef double[::1] theta = result
    cdef Run run = begin(threads, True)
    cdef Whitened z
    with nogil:
        z = whitened(&run, &view, &basis[0, 0], basis.shape[1])
        reweight(&z, &values[0], &weights[0], &theta[0])
    check(finish(&run))
    return result
