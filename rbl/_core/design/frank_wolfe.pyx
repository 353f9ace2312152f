"""Frank-Wolfe with away steps (Wolfe-Atwood) on a working set of whitened arms."""

from libc.math cimport log, sqrt
from libc.string cimport memset

from rbl._core.base.dense cimport dot, gram_add, matvec, padded
from rbl._core.base.runtime cimport OK, Run, scratch, stopped
from rbl._core.design.algebra cimport (
    TILE, add_outer, extremes, lower_by_squares, mapped_squares, transpose,
)
from rbl._core.linalg.cholesky cimport factorize, invert_transposed

# Choices that differ by less than this share are ties, so that rounding does not decide them.
cdef double TIE = 1e-6


cdef WorkingSet empty_set(Run* run, Py_ssize_t rank) noexcept nogil:
    cdef Py_ssize_t width = padded(rank)
    return WorkingSet(rank, width, 0, 0, 0, 0, NULL, NULL, NULL, NULL, NULL,
                      <double*> scratch(run, width * width, sizeof(double)),
                      <double*> scratch(run, width * width, sizeof(double)),
                      <double*> scratch(run, width * width, sizeof(double)),
                      <double*> scratch(run, TILE * width, sizeof(double)))


cdef int resize(Run* run, WorkingSet* work, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t capacity = (2 * count // TILE + 1) * TILE
    if count > work.capacity:
        work.arms = <double*> scratch(run, capacity * (work.width + work.rank + 3), sizeof(double))
        if run.status != OK:
            return run.status
        work.capacity = capacity
        work.tiles = work.arms + capacity * work.width
        work.weights = work.tiles + capacity * work.rank
        work.variances = work.weights + capacity
        work.rows = <Py_ssize_t*> (work.variances + capacity)
    work.count = count
    return run.status


cdef void arrange(Run* run, WorkingSet* work) noexcept nogil:
    cdef Py_ssize_t i, end = (work.count + TILE - 1) // TILE * TILE
    for i in range(work.count, end):
        memset(work.arms + i * work.width, 0, work.width * sizeof(double))
        work.weights[i] = work.variances[i] = 0
    for i in range(end // TILE):
        if stopped(run):
            return
        transpose(TILE, work.rank, work.arms + i * TILE * work.width, work.width,
                  work.tiles + i * TILE * work.rank, TILE)


cdef bint factor_design(Run* run, WorkingSet* work) noexcept nogil:
    cdef Py_ssize_t width = work.width, held = 0, i, j
    cdef double scale
    memset(work.root, 0, width * width * sizeof(double))
    work.total = 0
    for i in range(work.count):
        if work.weights[i] > 0:
            work.total += work.weights[i]
            scale = sqrt(work.weights[i])
            for j in range(width):
                work.block[held * width + j] = scale * work.arms[i * width + j]
            held += 1
        if held == TILE or i == work.count - 1:
            gram_add(held, width, work.block, work.root)
            held = 0
            if stopped(run):
                return False
    if not factorize(run, work.rank, width, work.root):
        return False
    work.log_det = 0
    for i in range(work.rank):
        work.log_det += 2 * log(work.root[i * width + i])
    invert_transposed(run, work.rank, width, work.root, work.square)
    transpose(work.rank, work.rank, work.square, width, work.root, width)
    return run.status == OK


cdef bint refresh(Run* run, WorkingSet* work) noexcept nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(work.count):
        total += work.weights[i]
    for i in range(work.count):
        work.weights[i] *= work.rank / total
    return invert_design(run, work)


cdef bint invert_design(Run* run, WorkingSet* work) noexcept nogil:
    cdef Py_ssize_t width = work.width, i, j
    if not factor_design(run, work):
        return False
    memset(work.inverse, 0, width * width * sizeof(double))
    for i in range(0, work.rank, 64):
        if not stopped(run):
            gram_add(min(64, work.rank - i), width, work.square + i * width, work.inverse)
    for i in range(work.rank):
        for j in range(i):
            work.inverse[i * width + j] = work.inverse[j * width + i]
    measure(run, work, work.root, 0)
    return run.status == OK


cdef void measure(Run* run, WorkingSet* work, const double* matrix,
                  Py_ssize_t below) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(0, work.count, 64):
        if not stopped(run):
            mapped_squares(min(64, work.count - i), work.arms + i * work.width, work.width,
                           work.rank, below, matrix, work.width, work.variances + i)


cdef double excess(const WorkingSet* work) noexcept nogil:
    cdef double largest, least
    extremes(work.count, work.variances, work.weights, &largest, &least)
    return largest * work.total / work.rank - 1


cdef void frank_wolfe(Run* run, WorkingSet* work, double tol, Py_ssize_t steps,
                      Py_ssize_t patience) noexcept nogil:
    cdef Py_ssize_t last = work.count - 1, idle = 0, arm
    cdef double largest, least, level, change
    while steps > 0 and idle < patience and not stopped(run):
        extremes(work.count, work.variances, work.weights, &largest, &least)
        level = work.rank / work.total  # the weighted mean of the variances
        if largest - level <= tol * level:
            return
        arm = 0
        if largest - level >= (1 - TIE) * (level - least):
            largest -= TIE * (largest - level)
            while arm < last and work.variances[arm] < largest:
                arm += 1
        else:
            least += TIE * (level - least)
            while arm < last and (work.variances[arm] > least) | (work.weights[arm] == 0):
                arm += 1
        # The exact line search, in terms of one weight instead of all of them.
        change = work.total * (1 - level / work.variances[arm]) / (work.rank - 1)
        if change < (TIE - 1) * work.weights[arm] or work.variances[arm] <= 0:
            change = -work.weights[arm]
        idle = 0 if work.weights[arm] == 0 else idle + 1
        steps -= 1
        add_weight(work, arm, change)


cdef void add_weight(WorkingSet* work, Py_ssize_t arm, double change) noexcept nogil:
    cdef const double* x = work.arms + arm * work.width
    cdef double* z = work.block
    matvec(work.width, work.width, work.inverse, work.width, x, z)
    cdef double factor = change / (1 + change * dot(work.width, x, z))
    add_outer(work.rank, work.width, -factor, z, work.inverse)
    lower_by_squares(work.count, work.rank, work.tiles, z, factor, work.variances)
    work.weights[arm] += change
    work.total += change
