"""The paper's Algorithm 2, with the same distribution of outcomes at O(d^2) a removal.

A row is drawn by rejection: proposed in proportion to a bound on its score, and accepted with
probability score / bound. Most proposals are decided by an old eigenvector and a bound on its
error. The covariance and the eigenvector are brought up to date only for the close calls.
"""

import numpy as np

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport axpy, dot, rows_of
from rbl._core.base.runtime cimport OK, begin, check, finish, scratch, stopped
from rbl._core.linalg.householder cimport direct_top
from rbl._core.linalg.lanczos cimport climb, generic_start, runner_up
from rbl._core.mean.column_scales cimport find_medians
from rbl._core.mean.inlier_moments cimport (
    WORN, Inliers, downdate, gather, is_worn, open_moments, open_rows, project, rebuild, relist,
    report,
)
from rbl._core.mean.wide_rows cimport Narrow, narrow_in_callers_units, report_wide, widen

cdef extern from * nogil:
    void prefetch "__builtin_prefetch"(const void*)

cdef enum:
    MAX_PENDING = 256     # removals that share one update of the covariance
    QUEUE = 16            # proposals in flight, enough to hide a cache miss
    CEILING_INTERVAL = 8  # cold starts per second eigenvalue, which costs as much as one
    DIRECT_ORDER = 192    # up to which Householder's reduction beats Lanczos

cdef double TOL = 1e-9          # no number of draws could show an error this small
cdef double NEGLIGIBLE = 1e-20  # a row this much shorter is below the products' rounding
cdef double CONE = 0.1          # wider wastes proposals, and narrower needs more passes
cdef double CLEAR_GAP = 1.25    # over the ceiling, where a warm Lanczos beats Householder
cdef double OFF_CENTRE = 64     # |mean|^2 over the trace, beyond which centring loses two digits
cdef double MOST_SINE = 0.1     # below it, a chord exceeds its sine by at most 1%
cdef double DRIFT = 1.25, SPARE = 0.02  # room for the mean to move before the next table

cdef struct Filter:
    Inliers* held
    bitgen_t* bitgen
    # The rows that are left, with S their scatter matrix: count times the covariance.
    Py_ssize_t count
    double* mean
    double scatter, built_scatter  # trace(S), now and at the last rebuild
    Py_ssize_t pending[MAX_PENDING]  # removed, but still in the moments
    Py_ssize_t pending_count
    # The last eigenvector v.
    double* vector
    double* image    # S @ v
    double top       # v @ S @ v, which is at most S's top eigenvalue
    double error     # bounds the distance from v to S's top eigenvector
    double ceiling   # bounds S's second eigenvalue, for good: removing a row only lowers S
    int cold_starts
    # Proposals, in proportion to (bound + slack)^2, which exceeds the score while |mean| <= slack.
    double* bounds   # the distances, or `focused` while the eigenvector is within CONE of `axis`
    double* focused  # |row @ axis| + CONE * distance
    double* axis
    double slack, tabulated_scatter
    Py_ssize_t tries     # since the bounds were chosen
    size_t tabulated_at  # the turn
    double* cumulative
    Py_ssize_t* guide
    double uniforms[QUEUE]
    Py_ssize_t queue[QUEUE]
    size_t turn
    double* row
    double* spare


def filter_sampled(X, double variance, rng, int threads):
    """Return the mean, the inliers, and an Outcome's fields beside the columns' deviations."""
    cdef Rows rows = rows_of(X)
    mean, deviations, inliers = np.empty(rows.d), np.empty(rows.d), np.zeros(rows.n, np.uint8)
    cdef double[::1] mean_view = mean, deviations_view = deviations
    cdef unsigned char[::1] flags = inliers
    cdef bitgen_t* bitgen = <bitgen_t*> PyCapsule_GetPointer(rng.bit_generator.capsule,
                                                             "BitGenerator")
    cdef Outcome outcome
    cdef Run call = begin(threads, True)
    with rng.bit_generator.lock:
        with nogil:
            filter_singly(&call, &rows, variance, bitgen, &mean_view[0], &deviations_view[0],
                          &flags[0], &outcome)
        check(finish(&call))
    return mean, inliers.view(bool), dict(outcome, deviations=deviations)


cdef int spectral_filter(Run* run, const Rows* rows, double variance, bitgen_t* bitgen,
                         double* mean, unsigned char* inliers, Outcome* outcome) noexcept nogil:
    return filter_singly(run, rows, variance, bitgen, mean, NULL, inliers, outcome)


cdef int filter_singly(Run* run, const Rows* rows, double variance, bitgen_t* bitgen, double* mean,
                       double* deviations, unsigned char* inliers, Outcome* outcome) noexcept nogil:
    cdef Inliers table
    cdef Narrow narrow
    cdef Py_ssize_t j
    if open_rows(&table, run, rows, inliers) != OK:
        return run.status
    relist(&table)
    outcome[0] = Outcome(NAN, table.count, 0, table.count // 2, 0)
    if table.count == 0:
        for j in range(rows.d):
            mean[j] = NAN
    elif rows.d <= table.count:
        if remove_singly(&table, variance, bitgen, outcome) == OK:
            report(&table, mean, deviations)
    elif find_medians(&table) == OK and narrow_in_callers_units(&table, &narrow) == OK:
        remove_singly(&narrow.held, variance / narrow.unit ** 2, bitgen, outcome)
        outcome.top_eigenvalue *= narrow.unit ** 2
        widen(&narrow, &table)
        report_wide(&table, mean, deviations)
    outcome.removed = outcome.finite - table.count
    return run.status


cdef int remove_singly(Inliers* held, double variance, bitgen_t* bitgen,
                       Outcome* outcome) noexcept nogil:
    cdef Filter f
    cdef Run* run = held.run
    cdef Py_ssize_t position
    memset(&f, 0, sizeof(Filter))
    f.held, f.bitgen = held, bitgen
    open_moments(held, bitgen.next_uint64(bitgen.state))
    held.negligible = NEGLIGIBLE
    f.mean = <double*> scratch(run, held.width, sizeof(double))
    f.vector = <double*> scratch(run, held.width, sizeof(double))
    f.image = <double*> scratch(run, held.width, sizeof(double))
    f.row = <double*> scratch(run, held.width, sizeof(double))
    f.spare = <double*> scratch(run, held.width, sizeof(double))
    f.axis = <double*> scratch(run, held.width, sizeof(double))
    f.focused = <double*> scratch(run, held.count, sizeof(double))
    f.cumulative = <double*> scratch(run, held.count, sizeof(double))
    f.guide = <Py_ssize_t*> scratch(run, held.count, sizeof(Py_ssize_t))
    if run.status == OK:
        restart(&f)
    while variance < INFINITY and not stopped(run):
        if f.top <= 0 or f.top / f.count / held.scale < 4 * (variance * held.scale):
            if not f.pending_count:
                break
            refresh(&f)
        elif outcome.finite - f.count == outcome.budget:
            outcome.refused = 1
            refresh(&f)
            break
        else:
            position = draw(&f)
            if run.status == OK:
                remove(&f, position)
    if run.status == OK and is_worn(held):
        restart(&f)
    if run.status == OK:
        outcome.top_eigenvalue = max(f.top, 0.0) / f.count / held.scale / held.scale
    return run.status


cdef void restart(Filter* f) noexcept nogil:
    """Compute everything afresh from the rows that are left."""
    rebuild(f.held)
    f.pending_count = f.cold_starts = f.tries = 0
    f.ceiling, f.bounds, f.slack = INFINITY, f.held.distances, -1
    refresh(f)
    f.built_scatter = f.scatter


cdef void refresh(Filter* f) noexcept nogil:
    """Apply the pending removals, and find the top eigenpair."""
    cdef Inliers* held = f.held
    cdef Py_ssize_t j
    if f.pending_count:
        downdate(held, f.pending, f.pending_count)
    f.count, f.pending_count, f.error = held.count, 0, 0
    f.scatter = f.count * held.trace
    memcpy(f.mean, held.mean, held.d * sizeof(double))
    f.top = f.count * top_eigenvalue(f)
    for j in range(held.d):
        f.image[j] = f.top * f.vector[j]


cdef double top_eigenvalue(Filter* f) noexcept nogil:
    """Update f.vector, and at times the ceiling."""
    cdef Inliers* held = f.held
    cdef bint small = held.d <= DIRECT_ORDER and held.trace > 0
    cdef double value, second = 0
    # Below the ceiling, the old vector may be stuck on an eigenvalue that is no longer the top.
    if f.top > (CLEAR_GAP if small else 1) * f.ceiling:
        return climb(&held.solver, f.vector, TOL)
    if small:
        value = direct_top(&held.solver, held.covariance, f.vector, &second)
    else:
        generic_start(&held.solver, f.vector)
        value = climb(&held.solver, f.vector, TOL)
        f.cold_starts += 1
        if f.cold_starts % CEILING_INTERVAL != 2:
            return value
        second = runner_up(&held.solver, f.vector, f.spare)
    f.ceiling = f.count * second + 10 * TOL * f.scatter
    return value


cdef Py_ssize_t draw(Filter* f) noexcept nogil:
    """Draw a row in proportion to its score. It is left in f.row, less the mean."""
    cdef Inliers* held = f.held
    cdef Py_ssize_t position
    cdef double bar, score
    choose_bounds(f)
    if sqrt(dot(held.d, f.mean, f.mean)) > f.slack:
        tabulate(f)
    while not (f.turn % 64 == 0 and stopped(held.run)):
        # Old weights stay valid but waste tries. Renew them once the waste has paid for it.
        if (2 * f.scatter < f.tabulated_scatter
                and 16 * <Py_ssize_t> (f.turn - f.tabulated_at) > held.listed):
            tabulate(f)
        position = propose(f)
        if not held.inliers[held.index[position]]:
            continue
        f.tries += 1
        gather(held, held.index + position, 1, f.row)
        axpy(held.width, -1, f.mean, f.row)
        # score and bar are square roots: of the score, and of a uniform share of its bound.
        bar = (f.bounds[position] + f.slack) * sqrt(f.bitgen.next_double(f.bitgen.state))
        score = fabs(dot(held.width, f.row, f.vector))
        if fabs(score - bar) < f.error * (held.distances[position] + f.slack):
            refresh(f)
            score = fabs(dot(held.width, f.row, f.vector))
        if score > bar:
            return position
    return 0


cdef void remove(Filter* f, Py_ssize_t position) noexcept nogil:
    """Remove f.row in O(d): S loses count / (count - 1) times its outer product."""
    cdef Inliers* held = f.held
    cdef Py_ssize_t width = held.width
    cdef double factor = f.count / (f.count - 1.0), sine
    held.inliers[held.index[position]] = False
    f.pending[f.pending_count] = held.index[position]
    f.pending_count += 1
    f.count -= 1
    f.scatter -= factor * dot(width, f.row, f.row)
    axpy(width, -1.0 / f.count, f.row, f.mean)
    axpy(width, -factor * dot(width, f.row, f.vector), f.row, f.image)
    f.top = dot(width, f.image, f.vector)
    if (f.scatter < WORN * f.built_scatter
            or f.count * dot(width, f.mean, f.mean) > OFF_CENTRE * f.scatter):
        restart(f)
        return
    # Davis and Kahan: the sine of the angle to the top eigenvector is at most residual / gap.
    memcpy(f.spare, f.image, width * sizeof(double))
    axpy(width, -f.top, f.vector, f.spare)
    sine = sqrt(dot(width, f.spare, f.spare)) / (f.top - f.ceiling)
    if f.top > f.ceiling and sine < MOST_SINE and f.pending_count < MAX_PENDING:
        f.error = 1.01 * sine
    else:
        refresh(f)


cdef void choose_bounds(Filter* f) noexcept nogil:
    """Focus the bounds on a steady eigenvector, once wasted tries have paid for the pass."""
    cdef Inliers* held = f.held
    cdef Py_ssize_t i
    cdef double drift
    if f.bounds == f.focused:
        drift = sqrt(fabs(2 - 2 * fabs(dot(held.width, f.axis, f.vector))))
        if drift + f.error > CONE:
            f.bounds, f.slack, f.tries = held.distances, -1, 0
    elif 8 * f.tries > held.listed and f.top > f.ceiling and f.error < CONE / 2:
        memcpy(f.axis, f.vector, held.d * sizeof(double))
        project(held, held.index, held.listed, f.axis, f.focused)
        for i in range(held.listed):
            f.focused[i] = fabs(f.focused[i]) + CONE * held.distances[i]
        f.bounds, f.slack = f.focused, -1


cdef void tabulate(Filter* f) noexcept nogil:
    """Build the cumulative weights, and a guide to where each equal share of them starts."""
    cdef Inliers* held = f.held
    cdef Py_ssize_t n = held.listed, position = 0, i, _
    cdef double total = 0, share
    f.slack = DRIFT * sqrt(dot(held.d, f.mean, f.mean)) + SPARE * sqrt(f.scatter / f.count)
    f.tabulated_scatter, f.tabulated_at = f.scatter, f.turn
    for i in range(n):
        if i & 0xFFFFF == 0 and stopped(held.run):
            return
        if held.inliers[held.index[i]]:
            total += (f.bounds[i] + f.slack) ** 2
        f.cumulative[i] = total
    share = total / n
    for i in range(n):
        if i & 0xFFFFF == 0 and stopped(held.run):
            return
        while position < n - 1 and f.cumulative[position] < i * share:
            position += 1
        f.guide[i] = position
    for _ in range(QUEUE):  # flush the proposals of the old weights
        propose(f)


cdef Py_ssize_t propose(Filter* f) noexcept nogil:
    """Return the next proposal.

    Each of its look-ups would miss the cache, so proposals pass through a queue, and every stage
    prefetches what the next one reads.
    """
    cdef Inliers* held = f.held
    cdef Py_ssize_t n = held.listed, slot = f.turn % QUEUE, ready = f.queue[slot], position, j
    cdef const char* row
    f.turn += 1
    f.uniforms[slot] = f.bitgen.next_double(f.bitgen.state)
    prefetch(f.guide + <Py_ssize_t> (f.uniforms[slot] * n))

    slot = (slot + 3 * QUEUE // 4) % QUEUE
    f.queue[slot] = f.guide[<Py_ssize_t> (f.uniforms[slot] * n)]
    prefetch(f.cumulative + f.queue[slot])

    slot = (slot + 3 * QUEUE // 4) % QUEUE
    position = f.queue[slot]
    while position < n - 1 and f.cumulative[position] <= f.uniforms[slot] * f.cumulative[n - 1]:
        position += 1
    f.queue[slot] = position
    prefetch(held.index + position)
    prefetch(held.distances + position)
    prefetch(f.bounds + position)

    position = held.index[f.queue[(slot + 3 * QUEUE // 4) % QUEUE]]
    prefetch(held.inliers + position)
    row = held.rows.data + position * held.rows.row_stride
    for j in range(0, held.d, 8):
        prefetch(row + j * held.rows.column_stride)
    prefetch(row + (held.d - 1) * held.rows.column_stride)
    return ready
