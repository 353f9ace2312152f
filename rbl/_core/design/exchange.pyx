"""Exact designs: whole numbers of runs on whitened arms that make det M large.

Arm j has from low[j] to high[j] runs, and M = arms.T @ diag(counts) @ arms. With d the variances
and c = arms[i] @ inv(M) @ arms[j], moving t runs from i to j multiplies det M by

    1 + t * (d[j] - d[i]) - t**2 * (d[i] * d[j] - c**2)

Fedorov's exchange makes such moves until none helps. That ends in a local optimum, so the search
restarts: it keeps a random part of its design, spans the arms again, fills up greedily, and
exchanges. It goes on from the result unless that is worse, or if it kept nothing.
"""

import numpy as np

from libc.math cimport INFINITY, floor, log1p
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from rbl._core.base.dense cimport dot, matvec, padded
from rbl._core.base.runtime cimport Run, begin, check, finish, scratch, stopped
from rbl._core.design.algebra cimport TILE, add_outer, extremes, lower_by_squares
from rbl._core.design.frank_wolfe cimport (
    WorkingSet, add_weight, arrange, empty_set, invert_design, measure, resize,
)

cdef double TIE = 1e-8  # choices that differ by less than this share are equal
cdef double LEAST_GAIN = 1e-6  # of a move, as a share of the variances: far above a tie
cdef double LEAST_SHARE = 0.0123  # of the largest variance; not round, so that nothing ties with it
cdef double STRIDE = 1.0 / 256  # a greedy step adds one run, or enough to raise det M by this

cdef enum:
    MOST_SWEEPS = 12  # later ones gain next to nothing
    FRESH_UPDATES = 16  # per dimension, after which rounding errors are cleared

cdef struct Plan:
    Run* run
    WorkingSet work  # its weights are the counts, and its log_det is kept current
    const int64_t* low
    const int64_t* high
    double* barred  # -inf for an arm with no room for another run, else 0
    double* scores
    double* image
    Py_ssize_t updates  # since M was last factored

cdef struct Start:
    # Run k goes to the first arm from wishes[k] on with the largest variance, or for k < granted,
    # with any variance that is not tiny.
    int64_t* wishes
    Py_ssize_t granted


def fill_runs(const double[:, ::1] arms, const int64_t[::1] high, const int64_t[::1] counts,
              int64_t total):
    """Add to spanning `counts` where the variance is largest. A larger total lowers no count."""
    cdef Run run = begin(1, True)
    cdef Plan plan
    try:
        prepare(&run, &plan, arms, counts, high)
        with nogil:
            set_counts(&plan, &counts[0])
            factor(&plan)
            fill(&plan, total)
        return counts_of(&plan)
    finally:
        finish(&run)


def exchange_runs(const double[:, ::1] arms, const int64_t[::1] low, const int64_t[::1] high,
                  const int64_t[::1] counts, double most_gain):
    """Move runs of spanning `counts` while det M grows, by at most `most_gain` in its logarithm."""
    cdef Run run = begin(1, True)
    cdef Plan plan
    try:
        prepare(&run, &plan, arms, low, high)
        with nogil:
            set_counts(&plan, &counts[0])
            factor(&plan)
            exchange(&plan, most_gain)
        return counts_of(&plan)
    finally:
        finish(&run)


def search_runs(const double[:, ::1] arms, const int64_t[::1] low, const int64_t[::1] high,
                const double[:, ::1] unspanned, const int64_t[:, ::1] draws,
                const int64_t[::1] kept):
    """Return the best counts found from several starts, each of which adds n runs to `low`.

    `unspanned` projects off the span of `low`, and `draws` is starts by n. Start s keeps the runs
    at places draws[s, :kept[s]] of the design in hand. Its other draws are arms, which break ties.
    Every second start takes the first of them as it is, to reach what no greedy step would.
    """
    cdef Py_ssize_t n = draws.shape[1], s, k
    cdef double best = -INFINITY, level = -INFINITY
    result = np.array(low)
    cdef int64_t[::1] out = result
    cdef Run run = begin(1, True)
    cdef int64_t* in_hand = <int64_t*> scratch(&run, 2 * n, sizeof(int64_t))
    cdef Start start = Start(in_hand + n, 0)
    cdef Plan plan
    try:
        prepare(&run, &plan, arms, low, high)
        with nogil:
            for s in range(draws.shape[0]):
                start.granted = kept[s] + s % 2
                for k in range(n):
                    start.wishes[k] = in_hand[draws[s, k]] if k < kept[s] else draws[s, k]
                build(&plan, &unspanned[0, 0], &start, n)
                exchange(&plan, INFINITY)
                if stopped(&run):
                    break
                if plan.work.log_det > (level - TIE if kept[s] else -INFINITY):
                    level = plan.work.log_det
                    list_runs(&plan, in_hand)
                if plan.work.log_det > best + TIE:
                    best = plan.work.log_det
                    get_counts(&plan, &out[0])
                    if is_optimal(&plan):
                        break
        check(run.status)
        return result
    finally:
        finish(&run)


cdef int prepare(Run* run, Plan* plan, const double[:, ::1] arms, const int64_t[::1] low,
                 const int64_t[::1] high) except -1:
    cdef Py_ssize_t count = arms.shape[0], rank = arms.shape[1], j
    plan[0] = Plan(run, empty_set(run, rank), &low[0], &high[0],
                   <double*> scratch(run, count + TILE, sizeof(double)),
                   <double*> scratch(run, count + TILE, sizeof(double)),
                   <double*> scratch(run, padded(rank), sizeof(double)), 0)
    check(resize(run, &plan.work, count))
    with nogil:
        for j in range(count):
            memcpy(plan.work.arms + j * plan.work.width, &arms[j, 0], rank * sizeof(double))
        for j in range(count, count + TILE):
            plan.barred[j] = plan.scores[j] = -INFINITY
        arrange(run, &plan.work)
    return check(run.status)


cdef object counts_of(const Plan* plan):
    check(plan.run.status)
    result = np.empty(plan.work.count, np.int64)
    cdef int64_t[::1] out = result
    get_counts(plan, &out[0])
    return result


cdef void get_counts(const Plan* plan, int64_t* counts) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(plan.work.count):
        counts[j] = <int64_t> plan.work.weights[j]


cdef void list_runs(const Plan* plan, int64_t* runs) noexcept nogil:
    cdef Py_ssize_t j, _
    for j in range(plan.work.count):
        for _ in range(<int64_t> plan.work.weights[j] - plan.low[j]):
            runs[0] = j
            runs += 1


cdef void set_counts(Plan* plan, const int64_t* counts) noexcept nogil:
    cdef Py_ssize_t j
    plan.work.total = 0
    for j in range(plan.work.count):
        plan.work.weights[j] = counts[j]
        plan.work.total += counts[j]
        bar_if_full(plan, j)


cdef inline void bar_if_full(Plan* plan, Py_ssize_t arm) noexcept nogil:
    plan.barred[arm] = 0 if plan.work.weights[arm] < plan.high[arm] else -INFINITY


cdef void factor(Plan* plan) noexcept nogil:
    """Compute everything from the counts. If M is singular, log_det is -inf, and nothing moves."""
    plan.updates = 0
    if not invert_design(plan.run, &plan.work):
        plan.work.log_det = -INFINITY


cdef inline bint can_move(Plan* plan) noexcept nogil:
    if plan.updates > FRESH_UPDATES * plan.work.width:
        factor(plan)
    return plan.work.log_det > -INFINITY and not stopped(plan.run)


cdef void add_runs(Plan* plan, Py_ssize_t arm, double runs) noexcept nogil:
    plan.work.log_det += log1p(runs * plan.work.variances[arm])
    add_weight(&plan.work, arm, runs)
    bar_if_full(plan, arm)
    plan.updates += 1


cdef void score(Plan* plan, double slope, double offset) noexcept nogil:
    """Set the scores to slope * variances + offset, and -inf where there is no room."""
    cdef const double* variances = plan.work.variances
    cdef const double* barred = plan.barred
    cdef double* scores = plan.scores
    cdef Py_ssize_t j
    for j in range(plan.work.count):
        scores[j] = slope * variances[j] + offset + barred[j]


cdef double best_score(const Plan* plan) noexcept nogil:
    """The largest score, or 0 if that is more."""
    cdef double largest, least
    extremes(plan.work.count, plan.scores, plan.work.weights, &largest, &least)
    return largest


cdef double largest_variance(Plan* plan) noexcept nogil:
    """Among the arms with room, whose variances become the scores."""
    score(plan, 1, 0)
    return best_score(plan)


cdef Py_ssize_t first_reaching(const Plan* plan, double level, Py_ssize_t offset) noexcept nogil:
    """The first arm from `offset` on, wrapping around, whose score is at least `level`."""
    cdef Py_ssize_t j
    for j in range(offset, plan.work.count):
        if plan.scores[j] >= level:
            return j
    for j in range(offset):
        if plan.scores[j] >= level:
            return j
    return offset


cdef Py_ssize_t pick(Plan* plan, double share, Py_ssize_t offset) noexcept nogil:
    cdef double largest = largest_variance(plan)
    return first_reaching(plan, (share - TIE) * largest if largest > 0 else -1, offset)


cdef inline Py_ssize_t grant(Plan* plan, const Start* start, Py_ssize_t k) noexcept nogil:
    return pick(plan, LEAST_SHARE if k < start.granted else 1, start.wishes[k])


cdef void build(Plan* plan, const double* unspanned, const Start* start,
                Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t spanning, k
    set_counts(plan, plan.low)
    spanning = span(plan, unspanned, start)
    factor(plan)
    for k in range(spanning, n):
        if can_move(plan):
            add_runs(plan, grant(plan, start, k), 1)


cdef Py_ssize_t span(Plan* plan, const double* unspanned, const Start* start) noexcept nogil:
    """Add a run per missing dimension, by distance from the span so far. Return their number."""
    cdef WorkingSet* work = &plan.work
    cdef Py_ssize_t rank = work.rank, width = work.width, arm, k
    cdef double* projector = work.inverse
    cdef double trace = 0, size
    for k in range(rank):
        memcpy(projector + k * width, unspanned + k * rank, rank * sizeof(double))
        trace += unspanned[k * rank + k]
    cdef Py_ssize_t missing = <Py_ssize_t> (trace + 0.5)
    measure(plan.run, work, projector, rank)
    for k in range(missing):
        if stopped(plan.run):
            break
        arm = grant(plan, start, k)
        matvec(width, width, projector, width, work.arms + arm * width, plan.image)
        size = dot(width, plan.image, plan.image)
        add_outer(rank, width, -1 / size, plan.image, projector)
        lower_by_squares(work.count, rank, work.tiles, plan.image, 1 / size, work.variances)
        work.weights[arm] += 1
        bar_if_full(plan, arm)
    return missing


cdef void fill(Plan* plan, double total) noexcept nogil:
    cdef WorkingSet* work = &plan.work
    cdef Py_ssize_t arm
    cdef double runs
    while work.total < total and can_move(plan):
        arm = pick(plan, 1, 0)
        runs = floor(STRIDE * (1 + TIE) / max(work.variances[arm], 1e-30))
        add_runs(plan, arm, max(1, min(runs, total - work.total,
                                       plan.high[arm] - work.weights[arm])))


cdef void exchange(Plan* plan, double most_gain) noexcept nogil:
    """Offer each arm's runs to the best other arm, until a whole round brings no move."""
    cdef WorkingSet* work = &plan.work
    cdef Py_ssize_t width = work.width, idle = 0, i, j, visit
    cdef double largest = largest_variance(plan), own, cross, best, slope, bend, runs, gain
    for visit in range(MOST_SWEEPS * work.count):
        i = visit % work.count
        idle += 1
        if idle > work.count:
            return
        # A move gains at most the difference of the two variances.
        if work.weights[i] <= plan.low[i] or work.variances[i] >= largest:
            continue
        if not can_move(plan):
            return
        own = work.variances[i]
        matvec(width, width, work.inverse, width, work.arms + i * width, plan.image)
        score(plan, 1 - own, -own)
        lower_by_squares(work.count, work.rank, work.tiles, plan.image, -1, plan.scores)
        best = best_score(plan)
        if best <= LEAST_GAIN * largest:
            continue
        j = first_reaching(plan, best - TIE * largest, 0)
        cross = dot(width, plan.image, work.arms + j * width)
        slope, bend = work.variances[j] - own, own * work.variances[j] - cross * cross
        runs = floor(slope / max(2 * bend, 1e-30 * slope) + 0.499)
        runs = max(1, min(runs, work.weights[i] - plan.low[i], plan.high[j] - work.weights[j]))
        gain = log1p(runs * (slope - runs * bend))
        if gain <= most_gain:
            most_gain -= gain
            add_runs(plan, j, runs)
            add_runs(plan, i, -runs)
            largest, idle = largest_variance(plan), 0


cdef bint is_optimal(const Plan* plan) noexcept nogil:
    """Whether no design is better, even with fractions of runs (Kiefer and Wolfowitz)."""
    cdef double largest, least
    extremes(plan.work.count, plan.work.variances, plan.work.weights, &largest, &least)
    return largest * plan.work.total <= (1 + 1e-3 * TIE) * plan.work.rank
