"""Power iteration that keeps its iterates and returns the best vector in their span (Lanczos).

The iterates are orthogonalised in full, so the span is the whole space after d steps: close
eigenvalues cost time but cannot stall it.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport axpy, dot, matvec, padded
from rbl._core.base.runtime cimport next_uniform, scratch, stopped

cdef double RUNNER_UP_TOL = 1e-6


cdef int open_lanczos(Lanczos* solver, Run* run, Py_ssize_t d, Operator apply, void* context,
                      uint64_t seed) noexcept nogil:
    solver.run, solver.d, solver.seed = run, d, seed
    solver.apply, solver.context = apply, context
    solver.basis = <double*> scratch(run, (d + 1) * padded(d), sizeof(double))
    solver.diagonal = <double*> scratch(run, d, sizeof(double))
    solver.beside = <double*> scratch(run, d, sizeof(double))
    solver.weights = <double*> scratch(run, d, sizeof(double))
    solver.work = <double*> scratch(run, d, sizeof(double))
    return run.status


cdef void generic_start(Lanczos* solver, double* vector) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(solver.d):
        vector[j] = next_uniform(&solver.seed) - 0.5
    normalize(solver.d, vector)


cdef double climb(Lanczos* solver, double* vector, double tol) noexcept nogil:
    return iterate(solver, vector, NULL, tol)


cdef double runner_up(Lanczos* solver, const double* top, double* spare) noexcept nogil:
    if solver.d == 1:
        return 0
    generic_start(solver, spare)
    axpy(solver.d, -dot(solver.d, top, spare), top, spare)
    return iterate(solver, spare, top, RUNNER_UP_TOL) * (1 + RUNNER_UP_TOL)


cdef double iterate(Lanczos* solver, double* vector, const double* excluded,
                    double tol) noexcept nogil:
    cdef Py_ssize_t d = solver.d, width = padded(d), k = 0, i, _
    cdef double* newest = solver.basis
    cdef double value = 0, size = 0, length
    cdef bint spent
    memcpy(newest, vector, d * sizeof(double))
    normalize(d, newest)
    while True:
        solver.apply(solver.context, newest, newest + width)
        if stopped(solver.run):
            return 0
        solver.diagonal[k] = dot(d, newest, newest + width)
        axpy(d, -solver.diagonal[k], newest, newest + width)
        if k:
            axpy(d, -solver.beside[k - 1], newest - width, newest + width)
        newest += width
        k += 1
        # A second sweep is needed only if the first cancelled most of the vector.
        for _ in range(2):
            matvec(k, d, solver.basis, width, newest, solver.work)
            for i in range(k):
                axpy(d, -solver.work[i], solver.basis + i * width, newest)
            if excluded:
                axpy(d, -dot(d, excluded, newest), excluded, newest)
            length = sqrt(dot(d, newest, newest))
            if length * length >= dot(k, solver.work, solver.work):
                break
        solver.beside[k - 1] = length
        size = max(size, fabs(solver.diagonal[k - 1]) + length)
        spent = k == d - (excluded != NULL) or not length > 4 * DBL_EPSILON * size
        if spent or k <= 6 or k % 8 == 0:
            value = tridiagonal_top(solver, k, size)
            if spent or length * solver.weights[k - 1] <= max(tol * fabs(value),
                                                              DBL_EPSILON * size):
                break
        normalize(d, newest)
    memset(vector, 0, d * sizeof(double))
    for i in range(k):
        axpy(d, solver.weights[i], solver.basis + i * width, vector)
    normalize(d, vector)
    return value


cdef double tridiagonal_top(Lanczos* solver, Py_ssize_t k, double size) noexcept nogil:
    cdef const double* beside = solver.beside
    cdef double* weights = solver.weights
    cdef double* inverse = solver.work
    cdef double x = solver.diagonal[0] + beside[0], step, nudge = DBL_EPSILON * size
    cdef Py_ssize_t i, _
    for i in range(k):
        weights[i] = 1
    if k == 1:
        return solver.diagonal[0]
    for i in range(1, k):
        x = max(x, solver.diagonal[i] + beside[i - 1] + beside[i])  # Gershgorin
    for _ in range(200):
        step = laguerre_step(solver, k, x)
        if not step > nudge:
            break
        x -= step
    for _ in range(60):
        if laguerre_step(solver, k, x + nudge) >= 0:
            break
        nudge *= 2
    # Inverse iteration. The off-diagonal is positive, so the vector is too, and nothing cancels.
    for _ in range(3):
        for i in range(1, k):
            weights[i] += beside[i - 1] * inverse[i - 1] * weights[i - 1]
        weights[k - 1] *= inverse[k - 1]
        for i in range(k - 2, -1, -1):
            weights[i] = (weights[i] + beside[i] * weights[i + 1]) * inverse[i]
        normalize(k, weights)
    return x


cdef double laguerre_step(Lanczos* solver, Py_ssize_t k, double x) noexcept nogil:
    """Return a step down from x that does not pass the top eigenvalue, or -1 if x has passed it.

    The characteristic polynomial is the product of the pivots, whose inverses are left in `work`.
    """
    cdef double coupling = 0, slope = 0, curve = 0, first = 0, second = 0, pivot
    cdef Py_ssize_t i
    for i in range(k):
        pivot = x - solver.diagonal[i] - coupling
        if not pivot > 0:
            return -1
        solver.work[i] = 1 / pivot
        # The pivot's first and second derivatives in x, each divided by the pivot.
        curve = coupling * (curve - 2 * slope * slope) * solver.work[i]
        slope = (1 + coupling * slope) * solver.work[i]
        first += slope
        second += slope * slope - curve
        coupling = solver.beside[i] * solver.beside[i] * solver.work[i]
    return k / (first + sqrt(max(0.0, (k - 1) * (k * second - first * first))))


cdef inline void normalize(Py_ssize_t d, double* vector) noexcept nogil:
    cdef double factor = 1 / sqrt(dot(d, vector, vector))
    cdef Py_ssize_t j
    for j in range(d):
        vector[j] *= factor
