"""The block filter: find a suspect direction, remove a whole tail along it, and look again.

With a variance, it stops once the top eigenvalue is within sampling error of that variance.
Without, it stops once no direction that it tries has misfits. docs/mean.md describes each step.
"""

import numpy as np

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, fabs, hypot, pow, sqrt
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport dot, rows_of
from rbl._core.base.runtime cimport OK, begin, check, finish, scratch, stopped
from rbl._core.linalg.lanczos cimport climb, generic_start, runner_up
from rbl._core.mean.column_scales cimport (
    Sample, Scales, draw_sample, open_scales, prune, update_scales,
)
from rbl._core.mean.inlier_moments cimport (
    Inliers, build, compact, downdate, is_worn, open_inliers, project, rebuild, relist, report,
    set_unit,
)
from rbl._core.mean.skew_search cimport (
    STARTS, Search, climb_skewness, open_search, unwhiten, whiten,
)
from rbl._core.mean.tail_tests cimport (
    MAD_TO_SD, Cut, Tails, is_cut, misfits, open_tails, too_long, trim,
)

cdef enum:
    MEASURED = 1024  # rows that give a column's median to about 4% of its deviation
    FEWEST = 4096    # rows that the skew search samples: they show a cluster of 1%
    MOST = 16384     # rows that any sample needs: their median is good to 1%

cdef double TOL = 1e-7     # of the top eigenpair, far below its sampling error
cdef double OVERCUT = 1.5  # rows removed per corrupt one, as clean ones go with a tail
cdef double GROSS = 1e3    # radii, beyond which a row would cost the moments six digits
cdef double SPIKE = 1.2, FLAT = 1.1  # over the bulk's edge: one eigenvalue beyond chance, not two
cdef double ONE_ROW = 1.5  # the spread, in lengths over sqrt(n), that one row's own pull explains
cdef double WIDE_COLUMN = 1.85  # standard over median deviation: a quarter above a normal's
cdef double SHORTEN = 5    # deviations that a whitened row may lie beyond the typical length
cdef Cut NO_CUT = Cut(-INFINITY, INFINITY, 0, 0)

cdef struct Filter:
    Inliers held
    Scales scales
    Tails tails      # holds the projection that the latest Cut refers to
    Search search
    Sample sample
    Py_ssize_t room  # rows that may still be removed
    double top       # the top eigenvalue, or -1 until it is computed
    double* vector
    double* direction
    double* values
    Py_ssize_t* leaving


def filter_blocks(X, double contamination, double variance, rng, int threads):
    """Return the mean, the inliers, and the fields of an Outcome."""
    cdef Rows rows = rows_of(X)
    mean, inliers = np.empty(rows.d), np.zeros(rows.n, dtype=np.uint8)
    cdef double[::1] mean_view = mean
    cdef unsigned char[::1] flags = inliers
    cdef bitgen_t* bitgen = <bitgen_t*> PyCapsule_GetPointer(rng.bit_generator.capsule,
                                                             "BitGenerator")
    cdef Outcome outcome
    cdef Run call = begin(threads, True)
    with rng.bit_generator.lock:
        with nogil:
            robust_mean(&call, &rows, contamination, variance, bitgen, &mean_view[0], &flags[0],
                        &outcome)
        check(finish(&call))
    return mean, inliers.view(bool), outcome


cdef int robust_mean(Run* run, const Rows* rows, double contamination, double variance,
                     bitgen_t* bitgen, double* mean, unsigned char* inliers,
                     Outcome* outcome) noexcept nogil:
    cdef Filter f
    cdef Inliers* held = &f.held
    cdef Cut cut
    memset(&f, 0, sizeof(Filter))
    if open_inliers(held, run, rows, inliers, 0) != OK:
        return run.status
    cdef Py_ssize_t n = held.count
    cdef double expected = contamination * n
    outcome[0] = Outcome(0, n, 0, 0, 0)
    if n:
        outcome.budget = min((n - 1) // 2, <Py_ssize_t> (OVERCUT * expected + 2 * sqrt(expected)))
        if prepare(&f, contamination, outcome.budget, bitgen) != OK:
            return run.status
        outcome.refused = remove_gross(&f, variance, outcome.budget)
    while n and not outcome.refused and not stopped(run):
        f.room = outcome.budget - (n - held.count)
        cut = by_variance(&f, variance * held.scale * held.scale) if variance else by_shape(&f)
        if cut.count == 0 or run.status != OK:
            break
        if cut.count > f.room:
            outcome.refused = cut.count
        elif not remove(&f, cut):
            break
    if run.status == OK:
        report(held, top_eigenvalue(&f) if n else 0, mean, outcome)
    return run.status


cdef int prepare(Filter* f, double contamination, Py_ssize_t budget,
                 bitgen_t* bitgen) noexcept nogil:
    cdef Inliers* held = &f.held
    cdef Run* run = held.run
    cdef Py_ssize_t n = held.count, d = held.d
    # Enough rows that the clean ones are the majority, by four standard deviations.
    cdef Py_ssize_t enough = <Py_ssize_t> min(<double> n, 4 / (0.5 - contamination) ** 2)
    cdef Sample measured = draw_sample(held, max(MEASURED, enough), bitgen)
    f.sample = draw_sample(held, max(FEWEST, 4 * d, min(MOST, (1 << 20) // d)), bitgen)
    f.vector = <double*> scratch(run, held.width, sizeof(double))
    f.direction = <double*> scratch(run, held.width, sizeof(double))
    f.values = <double*> scratch(run, n, sizeof(double))
    f.leaving = <Py_ssize_t*> scratch(run, budget + 1, sizeof(Py_ssize_t))
    f.top = -1
    held.solver.seed = bitgen.next_uint64(bitgen.state)
    open_tails(&f.tails, run, n, max(MOST, enough), ~held.solver.seed)
    return open_scales(&f.scales, held, measured, contamination)


cdef Py_ssize_t remove_gross(Filter* f, double variance, Py_ssize_t budget) noexcept nogil:
    """Build the moments without the rows that would swamp them; if too many, return their count."""
    cdef Inliers* held = &f.held
    cdef Py_ssize_t n = held.count, gross
    memcpy(held.centre, f.scales.medians, held.d * sizeof(double))
    set_unit(held, max(f.scales.radius, 1e-30 * sqrt(variance)))
    # No row of a sample with this variance is farther than sqrt(n d variance) from its mean.
    build(held, sqrt(held.d) * (GROSS * (f.scales.radius * held.scale)
                                + 4 * sqrt(n) * (sqrt(variance) * held.scale)))
    gross = n - held.count
    if gross <= budget:
        return 0
    relist(held)
    rebuild(held)
    return gross


cdef Py_ssize_t remove(Filter* f, Cut cut) noexcept nogil:
    """Remove the rows that the cut flags, and return their count."""
    cdef Inliers* held = &f.held
    cdef const double* values = f.tails.values
    cdef Py_ssize_t count = 0, i
    for i in range(held.count):
        if i & 0xFFFFF == 0 and stopped(held.run):
            return 0
        f.leaving[count] = held.index[i]
        count += is_cut(&cut, values[i] - f.tails.middle) & (count < f.room)
    for i in range(count):
        held.inliers[f.leaving[i]] = False
    downdate(held, f.leaving, count)
    compact(held)
    if is_worn(held):
        rebuild(held)
    f.top = -1
    return count


cdef Cut by_variance(Filter* f, double variance) noexcept nogil:
    cdef Inliers* held = &f.held
    cdef double top = top_eigenvalue(f), excess = held.trace - held.d * variance
    cdef Cut cut
    if top <= variance * edge(held):
        return NO_CUT
    update_scales(&f.scales)
    # A group goes as a whole only if at least half of what it adds is in excess.
    if excess > 0:
        cut = distant(f)
        if 0 < cut.count <= f.room and added_variance(f, cut, f.tails.middle) <= 2 * excess:
            return cut
    cut = along(f, f.vector, held.index, held.count, True)
    if 0 < cut.count <= f.room and added_variance(f, cut, 0) <= 2 * (top - variance):
        return cut
    return trim_top(f, variance)


cdef Cut by_shape(Filter* f) noexcept nogil:
    cdef Inliers* held = &f.held
    cdef Cut cut
    update_scales(&f.scales)
    cut = distant(f)
    if 0 < cut.count <= f.room:
        return cut
    if top_eigenvalue(f) <= 0:
        return NO_CUT
    # With few rows, the top eigenvector can point at one of them and away from all the others.
    cut = along(f, f.vector, held.index, held.count, True,
                ONE_ROW * f.tails.middle / sqrt(held.count))
    if cut.count == 0:
        cut = lone_spike(f)
    if cut.count == 0:
        cut = worst_column(f)
    if cut.count == 0:
        cut = skewed(f)
    return cut


cdef Cut distant(Filter* f) noexcept nogil:
    cdef Inliers* held = &f.held
    cdef double step = 0
    cdef Py_ssize_t j
    for j in range(held.d):
        step = max(step, f.scales.steps[j] * held.scale)
    return too_long(&f.tails, held.distances, held.count, held.d, step)


cdef Cut along(Filter* f, const double* direction, const Py_ssize_t* index, Py_ssize_t count,
               bint gaps, double least_scale=0) noexcept nogil:
    cdef double step = 0
    cdef Py_ssize_t j
    for j in range(f.held.d):
        step = hypot(step, direction[j] * f.scales.steps[j] * f.held.scale)
    project(&f.held, index, count, direction, f.values)
    if f.held.run.status != OK:
        return NO_CUT
    return misfits(&f.tails, f.values, count, step, least_scale, gaps)


cdef Cut lone_spike(Filter* f) noexcept nogil:
    """Trim the top direction if it stands out of a flat spectrum, and only its tail lifts it."""
    cdef Inliers* held = &f.held
    cdef double rest = (held.trace - f.top) / max(held.d - 1, 1), body = f.tails.scale ** 2
    cdef double bulk = rest * edge(held)
    cdef Cut cut
    if (held.d < 4 or body <= rest or f.top <= SPIKE * max(bulk, body)
            or runner_up(&held.solver, f.vector, f.direction) > FLAT * bulk):
        return NO_CUT
    cut = trim_top(f, rest)
    return cut if cut.count <= f.room else NO_CUT


cdef Cut worst_column(Filter* f) noexcept nogil:
    """Try the column whose standard deviation most exceeds its median deviation."""
    cdef Inliers* held = &f.held
    cdef double most = WIDE_COLUMN, width, ratio
    cdef Py_ssize_t worst = -1, j
    for j in range(held.d):
        width = max(f.scales.spreads[j], f.scales.steps[j]) * held.scale
        ratio = sqrt(max(0.0, held.covariance[j * held.width + j])) / width
        if width > 0 and ratio > most:
            most, worst = ratio, j
    if worst < 0:
        return NO_CUT
    memset(f.direction, 0, held.d * sizeof(double))
    f.direction[worst] = 1
    # Of many short columns, some have a small median deviation by chance.
    width = MAD_TO_SD * f.scales.spreads[worst] * held.scale
    return along(f, f.direction, held.index, held.count, True,
                 width * pow(20.0 * held.d, 3.0 / held.count))


cdef Cut skewed(Filter* f) noexcept nogil:
    """Try the directions that the whitened sample suggests."""
    cdef Inliers* held = &f.held
    cdef Search* search = &f.search
    cdef Py_ssize_t start, i, j
    cdef double step = 0, limit
    cdef Cut cut
    prune(&f.sample, held)
    if held.d == 1 or f.sample.count < 3 * held.d + 20:  # too few to whiten
        return NO_CUT
    if search.held == NULL and open_search(search, held, f.sample.count) != OK:
        return NO_CUT
    whiten(search, f.sample)
    for i in range(held.d):
        if stopped(held.run):
            return NO_CUT
        for j in range(i + 1):
            step = max(step, fabs(search.whitener[i * held.width + j]) * f.scales.steps[j])
    cut = too_long(&f.tails, search.lengths, f.sample.count, held.d, step * held.scale)
    # Long rows are shortened, or the climb would end on the longest one.
    limit = hypot(f.tails.middle, SHORTEN)
    if cut.count:
        cut = screened(f, search.longest, True)
    if cut.count == 0:
        climb_skewness(search, limit)
    for start in range(STARTS):
        if cut.count == 0:
            cut = screened(f, search.ends + start * held.width, False)
    return cut


cdef Cut screened(Filter* f, const double* white_direction, bint gaps) noexcept nogil:
    """Try a direction on the sample, and pay for a pass over all rows only if it shows misfits."""
    unwhiten(&f.search, white_direction, f.direction)
    if along(f, f.direction, f.sample.index, f.sample.count, gaps).count == 0:
        return NO_CUT
    return along(f, f.direction, f.held.index, f.held.count, gaps)


cdef Cut trim_top(Filter* f, double variance) noexcept nogil:
    # The nearer the top eigenvalue is to the edge, the more of it is noise that must stay.
    cdef double bulk = variance * edge(&f.held)
    cdef double mean = dot(f.held.d, f.held.mean, f.vector)
    return trim(&f.tails, mean, variance + 0.5 * (bulk - variance) * (bulk / f.top) ** 2)


cdef double added_variance(Filter* f, Cut cut, double base) noexcept nogil:
    """Return what the cut values add to the mean of (base + deviation)^2."""
    cdef double total = 0, deviation
    cdef Py_ssize_t i
    for i in range(f.tails.n):
        if i & 0xFFFFF == 0 and stopped(f.held.run):
            break
        deviation = f.tails.values[i] - f.tails.middle
        total += <int> is_cut(&cut, deviation) * deviation * (deviation + 2 * base)
    return total / f.tails.n


cdef double top_eigenvalue(Filter* f) noexcept nogil:
    if f.top < 0:
        generic_start(&f.held.solver, f.vector)
        f.top = max(0.0, climb(&f.held.solver, f.vector, TOL))
    return f.top


cdef inline double edge(const Inliers* held) noexcept nogil:
    """Bound the top eigenvalue of the sample covariance of this many standard normal rows."""
    return (1 + (sqrt(held.d) + 1) / sqrt(held.count)) ** 2
