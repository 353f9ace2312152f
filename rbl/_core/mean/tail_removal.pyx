"""Project the inliers, and remove a tail of them."""

from libc.math cimport INFINITY
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport dot
from rbl._core.base.runtime cimport scratch, stopped
from rbl._core.linalg.lanczos cimport climb, generic_start
from rbl._core.mean.inlier_moments cimport build, compact, downdate, is_worn, project, rebuild
from rbl._core.mean.tail_tests cimport is_cut, open_tails, trim

cdef double TOL = 1e-7  # of the top eigenpair, far below its sampling error


cdef int open_remover(Remover* remover, Inliers* held, Py_ssize_t columns, Py_ssize_t room,
                      Py_ssize_t sample_size, uint64_t seed) noexcept nogil:
    memset(remover, 0, sizeof(Remover))
    remover.held, remover.columns, remover.room = held, columns, room
    remover.vector = <double*> scratch(held.run, 2 * held.width, sizeof(double))
    remover.direction = remover.vector + held.width
    remover.values = <double*> scratch(held.run, held.count, sizeof(double))
    remover.leaving = <Py_ssize_t*> scratch(held.run, room + 1, sizeof(Py_ssize_t))
    return open_tails(&remover.tails, held.run, held.count, sample_size, seed)


cdef void find_top(Remover* remover) noexcept nogil:
    generic_start(&remover.held.solver, remover.vector)
    remover.top = max(0.0, climb(&remover.held.solver, remover.vector, TOL))


cdef void aim(Remover* remover, const double* direction) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(remover.held.d):
        remover.direction[j] = direction[j] * remover.held.weights[j]


cdef void project_inliers(Remover* remover) noexcept nogil:
    cdef Inliers* held = remover.held
    project(held, held.index, held.count, remover.direction, remover.values)


cdef Cut trim_top(Remover* remover, double variance) noexcept nogil:
    # The nearer the top eigenvalue is to the edge, the more of it is noise that must stay.
    cdef Inliers* held = remover.held
    cdef double bulk = variance * edge(held.count, remover.columns)
    return trim(&remover.tails, dot(held.d, held.mean, remover.direction),
                variance + 0.5 * (bulk - variance) * (bulk / remover.top) ** 2)


cdef bint remove(Remover* remover, const Py_ssize_t* index, Cut cut, double offset) noexcept nogil:
    cdef Inliers* held = remover.held
    cdef const double* values = remover.tails.values
    cdef double middle = remover.tails.middle
    cdef Py_ssize_t count = 0, i
    if remover.cuts and not record(remover, cut, offset):
        remover.refused = cut.count
        return False
    for i in range(remover.tails.n):
        if i & 0xFFFFF == 0 and stopped(held.run):
            return False
        remover.leaving[count] = index[i]
        count += is_cut(&cut, values[i] - middle) & (count < remover.room)
    for i in range(count):
        held.inliers[remover.leaving[i]] = False
    downdate(held, remover.leaving, count)
    compact(held)
    remover.room -= count
    if is_worn(held):
        if held.scale:
            rebuild(held)
        else:  # each column keeps its own unit
            build(held, INFINITY)
    return count > 0


cdef bint record(Remover* remover, Cut cut, double offset) noexcept nogil:
    """Note bounds halfway from the cut to the nearest values that stay. False if out of room."""
    cdef Cuts* cuts = remover.cuts
    cdef Tails* tails = &remover.tails
    cdef Py_ssize_t width = remover.held.width, i
    cdef double low = 0, high = 0, deviation
    for i in range(tails.n):
        deviation = tails.values[i] - tails.middle
        if not is_cut(&cut, deviation):
            low, high = min(low, deviation), max(high, deviation)
    low, high = 0.5 * (low + cut.low), 0.5 * (high + cut.high)
    if tails.values == remover.held.distances:
        cuts.limit = min(cuts.limit, tails.middle + high)
        return True
    if cuts.count == cuts.capacity:
        return False
    memcpy(cuts.directions + cuts.count * width, remover.direction, width * sizeof(double))
    cuts.bounds[2 * cuts.count] = offset + tails.middle + low
    cuts.bounds[2 * cuts.count + 1] = offset + tails.middle + high
    cuts.count += 1
    return True
