"""The block filter: find a suspect direction, remove a whole tail along it, and look again.

With a variance, it stops once the top eigenvalue is within sampling error of that variance.
Without, it stops once no direction that it tries has misfits. docs/mean.md describes each step.
"""

import numpy as np

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport INFINITY, fabs, hypot, pow, sqrt
from libc.string cimport memcpy, memset

from rbl._core.mean.inlier_moments cimport (
    Cloud, build, compact, downdate, is_worn, open_cloud, project, rebuild, relist, report,
    set_unit,
)
from rbl._core.base.dense cimport dot, rows_of
from rbl._core.linalg.lanczos cimport climb, generic_start, runner_up
from rbl._core.mean.skew_search cimport (
    STARTS, Pursuit, climb_skewness, open_pursuit, unwhiten, whiten,
)
from rbl._core.base.runtime cimport OK, begin, check, finish, scratch, stopped
from rbl._core.mean.column_scales cimport (
    Sample, Survey, draw_sample, open_survey, prune, update_survey,
)
from rbl._core.mean.tail_tests cimport Cut, Tails, is_cut, misfits, open_tails, too_long, trim

cdef double TOL = 1e-7
cdef Cut NO_CUT = Cut(-INFINITY, INFINITY, 0, 0)

cdef struct Filter:
    Cloud cloud
    Survey survey
    Tails tails      # holds the projection that the latest Cut refers to
    Pursuit pursuit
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
    cdef Cloud* cloud = &f.cloud
    cdef Cut cut
    memset(&f, 0, sizeof(Filter))
    if open_cloud(cloud, run, rows, inliers, 0) != OK:
        return run.status
    cdef Py_ssize_t n = cloud.count
    cdef double expected = contamination * n
    outcome[0] = Outcome(0, n, 0, 0, 0)
    if n:
        outcome.budget = min((n - 1) // 2, <Py_ssize_t> (1.5 * expected + 2 * sqrt(expected)))
        if prepare(&f, contamination, outcome.budget, bitgen) != OK:
            return run.status
        outcome.refused = remove_gross(&f, variance, outcome.budget)
    while n and not outcome.refused and not stopped(run):
        f.room = outcome.budget - (n - cloud.count)
        cut = by_variance(&f, variance * cloud.scale * cloud.scale) if variance else by_shape(&f)
        if cut.count == 0 or run.status != OK:
            break
        if cut.count > f.room:
            outcome.refused = cut.count
        elif not remove(&f, cut):
            break
    if run.status == OK:
        report(cloud, top_eigenvalue(&f) if n else 0, mean, outcome)
    return run.status


cdef int prepare(Filter* f, double contamination, Py_ssize_t budget,
                 bitgen_t* bitgen) noexcept nogil:
    cdef Cloud* cloud = &f.cloud
    cdef Run* run = cloud.run
    cdef Py_ssize_t n = cloud.count, d = cloud.d
    # Enough rows that the clean ones are the majority, by four standard deviations.
    cdef Py_ssize_t enough = <Py_ssize_t> min(<double> n, 4 / (0.5 - contamination) ** 2)
    cdef Sample surveyed = draw_sample(cloud, max(1024, enough), bitgen)
    f.sample = draw_sample(cloud, max(4096, 4 * d, min(16384, (1 << 20) // d)), bitgen)
    f.vector = <double*> scratch(run, cloud.width, sizeof(double))
    f.direction = <double*> scratch(run, cloud.width, sizeof(double))
    f.values = <double*> scratch(run, n, sizeof(double))
    f.leaving = <Py_ssize_t*> scratch(run, budget + 1, sizeof(Py_ssize_t))
    f.top = -1
    cloud.solver.seed = bitgen.next_uint64(bitgen.state)
    open_tails(&f.tails, run, n, max(16384, enough), ~cloud.solver.seed)
    return open_survey(&f.survey, cloud, surveyed, contamination)


cdef Py_ssize_t remove_gross(Filter* f, double variance, Py_ssize_t budget) noexcept nogil:
    """Build the moments without the rows that would swamp them; if too many, return their count."""
    cdef Cloud* cloud = &f.cloud
    cdef Py_ssize_t n = cloud.count, gross
    memcpy(cloud.centre, f.survey.medians, cloud.d * sizeof(double))
    set_unit(cloud, max(f.survey.radius, 1e-30 * sqrt(variance)))
    # No row of a sample with this variance is farther than sqrt(n d variance) from its mean.
    build(cloud, sqrt(cloud.d) * (1e3 * (f.survey.radius * cloud.scale)
                                  + 4 * sqrt(n) * (sqrt(variance) * cloud.scale)))
    gross = n - cloud.count
    if gross <= budget:
        return 0
    relist(cloud)
    rebuild(cloud)
    return gross


cdef Py_ssize_t remove(Filter* f, Cut cut) noexcept nogil:
    """Remove the rows that the cut flags, and return their count."""
    cdef Cloud* cloud = &f.cloud
    cdef const double* values = f.tails.values
    cdef Py_ssize_t count = 0, i
    for i in range(cloud.count):
        if i & 0xFFFFF == 0 and stopped(cloud.run):
            return 0
        f.leaving[count] = cloud.index[i]
        count += is_cut(&cut, values[i] - f.tails.middle) & (count < f.room)
    for i in range(count):
        cloud.inliers[f.leaving[i]] = False
    downdate(cloud, f.leaving, count)
    compact(cloud)
    if is_worn(cloud):
        rebuild(cloud)
    f.top = -1
    return count


cdef Cut by_variance(Filter* f, double variance) noexcept nogil:
    cdef Cloud* cloud = &f.cloud
    cdef double top = top_eigenvalue(f), excess = cloud.trace - cloud.d * variance
    cdef Cut cut
    if top <= variance * edge(cloud):
        return NO_CUT
    update_survey(&f.survey)
    # A group goes as a whole only if at least half of what it adds is in excess.
    if excess > 0:
        cut = distant(f)
        if 0 < cut.count <= f.room and added_variance(f, cut, f.tails.middle) <= 2 * excess:
            return cut
    cut = along(f, f.vector, cloud.index, cloud.count, True)
    if 0 < cut.count <= f.room and added_variance(f, cut, 0) <= 2 * (top - variance):
        return cut
    return trim_top(f, variance)


cdef Cut by_shape(Filter* f) noexcept nogil:
    cdef Cloud* cloud = &f.cloud
    cdef Cut cut
    update_survey(&f.survey)
    cut = distant(f)
    if 0 < cut.count <= f.room:
        return cut
    if top_eigenvalue(f) <= 0:
        return NO_CUT
    # With few rows, the top eigenvector can point at one of them and away from all the others.
    cut = along(f, f.vector, cloud.index, cloud.count, True,
                1.5 * f.tails.middle / sqrt(cloud.count))
    if cut.count == 0:
        cut = lone_spike(f)
    if cut.count == 0:
        cut = worst_column(f)
    if cut.count == 0:
        cut = skewed(f)
    return cut


cdef Cut distant(Filter* f) noexcept nogil:
    cdef Cloud* cloud = &f.cloud
    cdef double step = 0
    cdef Py_ssize_t j
    for j in range(cloud.d):
        step = max(step, f.survey.steps[j] * cloud.scale)
    return too_long(&f.tails, cloud.distances, cloud.count, cloud.d, step)


cdef Cut along(Filter* f, const double* direction, const Py_ssize_t* index, Py_ssize_t count,
               bint gaps, double least_scale=0) noexcept nogil:
    cdef double step = 0
    cdef Py_ssize_t j
    for j in range(f.cloud.d):
        step = hypot(step, direction[j] * f.survey.steps[j] * f.cloud.scale)
    project(&f.cloud, index, count, direction, f.values)
    if f.cloud.run.status != OK:
        return NO_CUT
    return misfits(&f.tails, f.values, count, step, least_scale, gaps)


cdef Cut lone_spike(Filter* f) noexcept nogil:
    """Trim the top direction if it stands out of a flat spectrum, and only its tail lifts it."""
    cdef Cloud* cloud = &f.cloud
    cdef double rest = (cloud.trace - f.top) / max(cloud.d - 1, 1), body = f.tails.scale ** 2
    cdef double bulk = rest * edge(cloud)
    cdef Cut cut
    if (cloud.d < 4 or body <= rest or f.top <= 1.2 * max(bulk, body)
            or runner_up(&cloud.solver, f.vector, f.direction) > 1.1 * bulk):
        return NO_CUT
    cut = trim_top(f, rest)
    return cut if cut.count <= f.room else NO_CUT


cdef Cut worst_column(Filter* f) noexcept nogil:
    """Try the column whose standard deviation most exceeds its median deviation."""
    cdef Cloud* cloud = &f.cloud
    cdef double most = 1.85, width, ratio  # a normal column has 1.48
    cdef Py_ssize_t worst = -1, j
    for j in range(cloud.d):
        width = max(f.survey.spreads[j], f.survey.steps[j]) * cloud.scale
        ratio = sqrt(max(0.0, cloud.covariance[j * cloud.width + j])) / width
        if width > 0 and ratio > most:
            most, worst = ratio, j
    if worst < 0:
        return NO_CUT
    memset(f.direction, 0, cloud.d * sizeof(double))
    f.direction[worst] = 1
    # Of many short columns, some have a small median deviation by chance.
    width = 1.4826 * f.survey.spreads[worst] * cloud.scale * pow(20.0 * cloud.d, 3.0 / cloud.count)
    return along(f, f.direction, cloud.index, cloud.count, True, width)


cdef Cut skewed(Filter* f) noexcept nogil:
    """Try the directions that the whitened sample suggests."""
    cdef Cloud* cloud = &f.cloud
    cdef Pursuit* pursuit = &f.pursuit
    cdef Py_ssize_t start, i, j
    cdef double step = 0, limit
    cdef Cut cut
    prune(&f.sample, cloud)
    if cloud.d == 1 or f.sample.count < 3 * cloud.d + 20:
        return NO_CUT
    if pursuit.cloud == NULL and open_pursuit(pursuit, cloud, f.sample.count) != OK:
        return NO_CUT
    whiten(pursuit, f.sample)
    for i in range(cloud.d):
        if stopped(cloud.run):
            return NO_CUT
        for j in range(i + 1):
            step = max(step, fabs(pursuit.whitener[i * cloud.width + j]) * f.survey.steps[j])
    cut = too_long(&f.tails, pursuit.lengths, f.sample.count, cloud.d, step * cloud.scale)
    # Long rows are shortened, or the climb would end on the longest one.
    limit = hypot(f.tails.middle, 5)
    if cut.count:
        cut = screened(f, pursuit.longest, True)
    if cut.count == 0:
        climb_skewness(pursuit, limit)
    for start in range(STARTS):
        if cut.count == 0:
            cut = screened(f, pursuit.ends + start * cloud.width, False)
    return cut


cdef Cut screened(Filter* f, const double* white_direction, bint gaps) noexcept nogil:
    """Try a direction on the sample, and pay for a pass over all rows only if it shows misfits."""
    unwhiten(&f.pursuit, white_direction, f.direction)
    if along(f, f.direction, f.sample.index, f.sample.count, gaps).count == 0:
        return NO_CUT
    return along(f, f.direction, f.cloud.index, f.cloud.count, gaps)


cdef Cut trim_top(Filter* f, double variance) noexcept nogil:
    # The nearer the top eigenvalue is to the edge, the more of it is noise that must stay.
    cdef double bulk = variance * edge(&f.cloud)
    cdef double mean = dot(f.cloud.d, f.cloud.mean, f.vector)
    return trim(&f.tails, mean, variance + 0.5 * (bulk - variance) * (bulk / f.top) ** 2)


cdef double added_variance(Filter* f, Cut cut, double base) noexcept nogil:
    """Return what the cut values add to the mean of (base + deviation)^2."""
    cdef double total = 0, deviation
    cdef Py_ssize_t i
    for i in range(f.tails.n):
        if i & 0xFFFFF == 0 and stopped(f.cloud.run):
            break
        deviation = f.tails.values[i] - f.tails.middle
        total += <int> is_cut(&cut, deviation) * deviation * (deviation + 2 * base)
    return total / f.tails.n


cdef double top_eigenvalue(Filter* f) noexcept nogil:
    if f.top < 0:
        generic_start(&f.cloud.solver, f.vector)
        f.top = max(0.0, climb(&f.cloud.solver, f.vector, TOL))
    return f.top


cdef inline double edge(const Cloud* cloud) noexcept nogil:
    """Bound the top eigenvalue of the sample covariance of this many standard normal rows."""
    return (1 + (sqrt(cloud.d) + 1) / sqrt(cloud.count)) ** 2
