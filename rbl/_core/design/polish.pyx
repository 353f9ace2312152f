"""Optimize the weights of a design's support all at once, where single steps would crawl.

With weights w that sum to about the rank, the objective is log det M - sum(w). Its gradient is
the variances less 1, and its Hessian is -(arms @ inv(M) @ arms.T) ** 2. Gradient steps are cheaper
while that is well conditioned. Newton's method copes with nearly equal arms, as on a fine grid.
"""

from libc.math cimport INFINITY, fabs, log, sqrt
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport padded
from rbl._core.base.runtime cimport OK, Run, scratch, stopped
from rbl._core.design.algebra cimport multiply, transpose
from rbl._core.design.frank_wolfe cimport WorkingSet, factor_design, measure, refresh
from rbl._core.linalg.cholesky cimport detach, factorize, solve

cdef enum:
    SMALL_SUPPORT = 64  # up to which Newton's method is the cheaper one anyway
    LARGE_SUPPORT = 4096  # beyond which its matrix takes too much memory
    GRADIENT_STEPS = 60

# The Hessian is singular when the optimal weights are not unique. A ridge in proportion to the
# gradient bounds the steps along flat directions, and keeps the convergence quadratic.
cdef double RIDGE = 6
cdef double LEAST_RIDGE = 1e-12


cdef void polish(Run* run, WorkingSet* work, Polisher* polisher, double tol) noexcept nogil:
    cdef WorkingSet support = work[0]
    cdef Py_ssize_t width = work.width, size = 0, i
    for i in range(work.count):
        size += work.weights[i] > 0
    if size > polisher.capacity:
        polisher.capacity = padded(2 * size)
        polisher.memory = <double*> scratch(run, polisher.capacity * (width + 5), sizeof(double))
    if run.status != OK:
        return
    support.arms = polisher.memory
    support.weights = support.arms + polisher.capacity * width
    support.variances = support.weights + polisher.capacity
    cdef double* vectors = support.variances + polisher.capacity
    support.count = 0
    for i in range(work.count):
        if i % 256 == 255 and stopped(run):
            return
        if work.weights[i] > 0:
            memcpy(support.arms + support.count * width, work.arms + i * width,
                   width * sizeof(double))
            support.weights[support.count] = work.weights[i]
            support.count += 1
    if not refresh(run, &support):
        return
    if size <= (LARGE_SUPPORT if polisher.ill_conditioned else SMALL_SUPPORT):
        newton_step(run, &support, polisher, vectors)
    elif not gradient_steps(run, &support, tol, vectors):
        polisher.ill_conditioned = True
    size = 0
    for i in range(work.count):
        if work.weights[i] > 0:
            work.weights[i] = support.weights[size]
            size += 1


cdef bint gradient_steps(Run* run, WorkingSet* support, double tol, double* vectors) noexcept nogil:
    """Take projected Barzilai-Borwein steps. Return whether they made good progress."""
    cdef Py_ssize_t size = support.count, i, _
    cdef double* weights = vectors
    cdef double* gradient = vectors + size
    cdef double floor = objective(support) - 1e-12 * (support.rank + fabs(support.log_det))
    cdef double first = INFINITY, error = INFINITY, length = 0.5, moved, bent, slope
    memcpy(weights, support.weights, size * sizeof(double))
    for _ in range(GRADIENT_STEPS):
        moved = bent = error = 0
        for i in range(size):
            slope = support.variances[i] - support.rank / support.total
            moved += (support.weights[i] - weights[i]) * (gradient[i] - slope)
            bent += (gradient[i] - slope) ** 2 if support.weights[i] != weights[i] else 0
            error = max(error, fabs(slope) if support.weights[i] > 0 else slope)
            weights[i], gradient[i] = support.weights[i], slope
        if first == INFINITY:
            first = error
        if error <= tol:
            return True
        if moved > 0:
            length = min(moved / bent, 1e3)
        while not try_step(run, support, weights, gradient, length, floor):
            length /= 4
            if length < 1e-6 or run.status != OK:
                memcpy(support.weights, weights, size * sizeof(double))
                return False
    return error < first / 10


cdef bint try_step(Run* run, WorkingSet* support, const double* weights, const double* gradient,
                   double length, double floor) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(support.count):
        support.weights[i] = max(0, weights[i] + length * gradient[i])
    if not factor_design(run, support) or objective(support) < floor:
        return False
    measure(run, support, support.root, 0)
    return True


cdef inline double objective(const WorkingSet* support) noexcept nogil:
    """log det M with the weights scaled to sum to the rank."""
    return support.log_det - support.rank * log(support.total / support.rank)


cdef void newton_step(Run* run, WorkingSet* support, Polisher* polisher,
                      double* vectors) noexcept nogil:
    """Head for the top of the quadratic model, and fix each weight that reaches zero there."""
    cdef Py_ssize_t size = support.count, width = padded(size), blocking, i
    cdef double* target = vectors
    cdef double* direction = vectors + size
    cdef double* factor = factored_hessian(run, support, polisher)
    cdef double length, gain = 0
    if factor == NULL:
        return
    cdef double* gradient = vectors + 2 * size
    for i in range(size):
        target[i], gradient[i] = support.weights[i], support.variances[i] - 1
    while not stopped(run):
        memcpy(direction, gradient, size * sizeof(double))
        solve(size, width, factor, direction)
        length, blocking = 1, -1
        for i in range(size):
            if target[i] + length * direction[i] < 0:
                length, blocking = -target[i] / direction[i], i
        for i in range(size):
            target[i] = max(0, target[i] + length * direction[i])
            gradient[i] *= 1 - length
        if blocking < 0:
            break
        target[blocking] = gradient[blocking] = 0
        detach(size, width, factor, blocking)
    for i in range(size):
        gain += (target[i] - support.weights[i]) * (support.variances[i] - 1)
    # -log det is self-concordant, so this damping ascends without a line search.
    length = 1 if gain < 0.05 else 1 / (2 + sqrt(2 * gain))
    for i in range(size):
        support.weights[i] = (1 - length) * support.weights[i] + length * target[i]


cdef double* factored_hessian(Run* run, const WorkingSet* support,
                              Polisher* polisher) noexcept nogil:
    """The Cholesky factor of minus the Hessian, with padded(count) columns, or NULL."""
    cdef Py_ssize_t size = support.count, width = padded(size), depth = support.width, i, j
    cdef double ridge = LEAST_RIDGE
    for i in range(size):
        ridge = max(ridge, RIDGE * fabs(support.variances[i] - 1))
    if width > polisher.newton_capacity:
        polisher.newton_capacity = padded(min(3 * width // 2, <Py_ssize_t> LARGE_SUPPORT))
        polisher.newton_memory = <double*> scratch(
            run, polisher.newton_capacity * (polisher.newton_capacity + 2 * depth), sizeof(double)
        )
    if run.status != OK:
        return NULL
    cdef double* hessian = polisher.newton_memory
    cdef double* mapped = hessian + width * width
    cdef double* transposed = mapped + width * depth
    multiply(run, size, support.rank, depth, support.arms, depth, support.root, mapped)
    memset(mapped + size * depth, 0, (width - size) * depth * sizeof(double))
    transpose(width, support.rank, mapped, depth, transposed, width)
    while ridge < 1e6 and run.status == OK:
        multiply(run, size, support.rank, width, mapped, depth, transposed, hessian)
        for i in range(size):
            for j in range(i, size):
                hessian[i * width + j] *= hessian[i * width + j]
            hessian[i * width + i] += ridge
        if factorize(run, size, width, hessian):
            return hessian
        ridge *= 100
    return NULL
