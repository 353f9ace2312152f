"""The block filter: remove miscoded values, then groups that misfit, then excess variance.

1. column_scales gives each column a centre, a unit and a fence. Rows beyond a fence go.
2. shape_filter removes groups that do not fit the rest, in the columns' own units.
3. With a variance, tails go until the top eigenvalue in the caller's units is within sampling
   error of it.

With more columns than rows, 2 and 3 run on the rows that wide_rows narrows, less any that
collusion finds.
"""

import numpy as np

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, NAN, isfinite, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from rbl._core.base.dense cimport padded, rows_of
from rbl._core.base.runtime cimport OK, begin, check, finish, scratch, stopped
from rbl._core.mean.collusion cimport remove_colluding
from rbl._core.mean.column_scales cimport Sample, Scales, draw_sample, open_fences, open_scales
from rbl._core.mean.inlier_moments cimport (
    Cuts, Inliers, build, entry, measure_extents, open_moments, open_rows, rebuild, relist, report,
    set_unit, sift, use_callers_frame,
)
from rbl._core.mean.shape_filter cimport filter_by_shape
from rbl._core.mean.spectral_filter cimport filter_singly
from rbl._core.mean.tail_removal cimport (
    Remover, aim, edge, find_top, open_remover, project_inliers, remove, trim_top,
)
from rbl._core.mean.tail_tests cimport Cut, Tails, is_cut, misfits
from rbl._core.mean.wide_rows cimport (
    Narrow, narrow_in_callers_units, narrow_rows, report_wide, widen,
)

cdef enum:
    MEASURED = 1024  # rows that give a column's median to about 4% of its deviation
    FEWEST = 4096    # rows that guide the search: they show a cluster of 1%
    MOST = 16384     # rows that any sample needs: their median is good to 1%
    SAMPLED = 1 << 18  # entries, up to which a narrow table gives the search more rows
    MOST_CUTS = 512  # that are recorded for other rows

cdef double OVERCUT = 1.5  # rows removed per corrupt one, as clean ones go with a tail
cdef double TIGHT = 0.7    # of a stated variance: a top eigenvalue that it was meant to describe

cdef struct Filter:
    Inliers table
    Scales scales
    Remover remover
    double contamination, variance
    bitgen_t* bitgen
    Outcome* outcome
    Cuts* cuts
    Py_ssize_t fenced  # rows that are beyond a fence, but stay as there is no room


def filter_blocks(X, double contamination, double variance, rng, int threads, bint record=False):
    """Return the mean, the inliers, and an Outcome's fields beside the columns' deviations.

    With `record`, for no more columns than rows, "rules" has what `sift_rows` needs.
    """
    cdef Rows rows = rows_of(X)
    cdef Py_ssize_t d = rows.d, width = padded(d)
    mean, deviations, inliers = np.empty(d), np.empty(d), np.zeros(rows.n, np.uint8)
    cdef double[::1] mean_view = mean, deviations_view = deviations
    cdef unsigned char[::1] flags = inliers
    cdef double[:, ::1] columns, directions, bounds
    cdef Outcome outcome
    cdef Cuts cuts
    cdef Filter f
    f.contamination, f.variance, f.outcome, f.cuts = contamination, variance, &outcome, NULL
    f.bitgen = <bitgen_t*> PyCapsule_GetPointer(rng.bit_generator.capsule, "BitGenerator")
    if record:
        columns, directions = np.zeros((3, d)), np.zeros((MOST_CUTS, width))
        bounds = np.zeros((MOST_CUTS, 2))
        cuts = Cuts(DBL_MAX, 0, MOST_CUTS, &directions[0, 0], &bounds[0, 0])
        f.cuts = &cuts
    cdef Run call = begin(threads, True)
    with rng.bit_generator.lock:
        with nogil:
            filter_rows(&f, &call, &rows, &mean_view[0], &deviations_view[0], &flags[0])
            if record and call.status == OK and outcome.finite:
                memcpy(&columns[0, 0], f.scales.centres, d * sizeof(double))
                memcpy(&columns[1, 0], f.scales.units, d * sizeof(double))
                memcpy(&columns[2, 0], f.scales.fences, d * sizeof(double))
        check(finish(&call))
    fields = dict(outcome, deviations=deviations)
    if record:
        fields["rules"] = (*np.array(columns), cuts.limit,
                           np.array(directions)[:cuts.count, :d], np.array(bounds)[:cuts.count])
    return mean, inliers.view(bool), fields


cdef int robust_mean(Run* run, const Rows* rows, double contamination, double variance,
                     bitgen_t* bitgen, double* mean, unsigned char* inliers,
                     Outcome* outcome) noexcept nogil:
    cdef Filter f
    f.contamination, f.variance, f.bitgen = contamination, variance, bitgen
    f.outcome, f.cuts = outcome, NULL
    return filter_rows(&f, run, rows, mean, NULL, inliers)


cdef int filter_rows(Filter* f, Run* run, const Rows* rows, double* mean, double* deviations,
                     unsigned char* inliers) noexcept nogil:
    cdef Inliers* table = &f.table
    cdef Outcome* outcome = f.outcome
    cdef Py_ssize_t j
    f.fenced = 0
    # Most data is finite, so a pass is spent on finding out only if the sample is not.
    if open_rows(table, run, rows, inliers) == OK and measure(f) == OK and not f.scales.finite:
        relist(table)
        measure(f)
    if run.status != OK:
        return run.status
    if not (table.count and f.scales.finite):
        outcome.finite = 0
        for j in range(rows.d):
            mean[j] = NAN
        return run.status
    if f.scales.wide:
        if filter_wide(f) == OK:
            report_wide(table, mean, deviations)
    elif filter_tall(f) == OK:
        report(table, mean, deviations)
    outcome.removed = outcome.finite - table.count
    if run.status == OK and outcome.removed and outcome.top_eigenvalue < TIGHT * f.variance:
        keep_all_if_described(f, mean, deviations)
    return run.status


cdef void set_budget(Filter* f, Py_ssize_t n) noexcept nogil:
    cdef double expected = f.contamination * n
    cdef Py_ssize_t budget = <Py_ssize_t> (OVERCUT * expected + 2 * sqrt(expected))
    f.outcome[0] = Outcome(NAN, n, 0, min((n - 1) // 2, budget), 0)


cdef inline Py_ssize_t plausible(const Filter* f) noexcept nogil:
    """Count the most rows that can be corrupt, give or take sampling error."""
    cdef double expected = f.contamination * f.outcome.finite
    return <Py_ssize_t> (expected + 3 * sqrt(expected))


cdef inline Py_ssize_t enough(const Filter* f) noexcept nogil:
    """Count the rows of a sample in which the clean ones are the majority, by four deviations."""
    return <Py_ssize_t> min(<double> f.table.count, 4 / (0.5 - f.contamination) ** 2)


cdef int measure(Filter* f) noexcept nogil:
    cdef Inliers* table = &f.table
    set_budget(f, table.count)
    if table.count == 0 or table.run.status != OK:
        return table.run.status
    cdef Py_ssize_t size = table.count if table.d > table.count else max(MEASURED, enough(f))
    cdef Sample sample = draw_sample(table, size, f.bitgen)
    return open_scales(&f.scales, table, sample, <double> f.outcome.budget / table.count)


cdef int filter_tall(Filter* f) noexcept nogil:
    cdef Inliers* table = &f.table
    cdef Py_ssize_t d = table.d
    cdef Sample sample = draw_sample(table, max(FEWEST, 4 * d, min(MOST, SAMPLED // d)), f.bitgen)
    if open_moments(table, f.bitgen.next_uint64(f.bitgen.state)) != OK or fence(f, build) != OK:
        return table.run.status
    if begin_removing(f, table) == OK:
        filter_by_shape(&f.remover, &f.scales, sample, f.contamination, plausible(f))
    return bound_variance(f, 1)


cdef int filter_wide(Filter* f) noexcept nogil:
    cdef Inliers* table = &f.table
    cdef Run* run = table.run
    cdef Narrow narrow
    cdef Inliers* held = &narrow.held
    cdef uint64_t seed = f.bitgen.next_uint64(f.bitgen.state)
    cdef bint breached = False
    cdef Py_ssize_t j
    for j in range(table.d):
        breached |= f.scales.reaches[j] * table.after[j] > f.scales.fences[j]
    if (breached and fence(f, sift) != OK or narrow_rows(table, &narrow) != OK
            or remove_colluding(&narrow, min(f.outcome.budget - (f.outcome.finite - held.count),
                                             plausible(f))) != OK):
        return run.status
    widen(&narrow, table)
    if blames_too_many(f):
        if (open_scales(&f.scales, table, draw_sample(table, table.count, f.bitgen), 0) != OK
                or narrow_rows(table, &narrow) != OK):
            return run.status
    if open_moments(held, seed) != OK or begin_removing(f, held) != OK:
        return run.status
    set_unit(held, 0.5)
    held.scale = 0  # so that the origin stays at the columns' medians
    build(held, INFINITY)
    filter_by_shape(&f.remover, &f.scales, draw_sample(held, held.count, f.bitgen),
                    f.contamination, plausible(f))
    cdef Py_ssize_t refused = f.remover.refused
    widen(&narrow, table)
    if (run.status != OK or narrow_in_callers_units(table, &narrow) != OK
            or open_moments(held, seed) != OK or begin_removing(f, held) != OK):
        return run.status
    f.remover.refused = refused
    rebuild(held)
    if bound_variance(f, narrow.unit) == OK:
        widen(&narrow, table)
    return run.status


cdef bint blames_too_many(Filter* f) noexcept nogil:
    """Return whether the units of wide rows make more of them look miscoded than can be.

    False rows do that by writing tiny values where the others have zeros. In units of plain
    deviations, no entry exceeds the square root of the row count.
    """
    cdef Inliers* table = &f.table
    cdef double most = sqrt(table.count), expected = f.contamination * f.outcome.finite
    cdef Py_ssize_t blamed = f.outcome.finite - table.count, i, j
    for j in range(table.d):
        if f.scales.ties[j] > 0 and f.scales.reaches[j] * table.after[j] > most:
            measure_extents(table)
            for i in range(table.count):
                blamed += table.distances[i] > most
            return blamed > expected + sqrt(expected)
    return False


cdef int begin_removing(Filter* f, Inliers* held) noexcept nogil:
    open_remover(&f.remover, held, f.table.d, f.outcome.budget - (f.outcome.finite - held.count),
                 max(MOST, enough(f)), ~held.solver.seed)
    f.remover.cuts = NULL if f.scales.wide else f.cuts
    return held.run.status


cdef int fence(Filter* f, void (*leave_out)(Inliers*, double) noexcept nogil) noexcept nogil:
    """Leave out the rows beyond the fences, or beyond as many of them as the budget allows."""
    cdef Inliers* table = &f.table
    cdef Py_ssize_t n = table.rows.n, finite = n, i, j
    leave_out(table, DBL_MAX)
    for i in range(n if table.count < n else 0):
        if i & 0xFFF == 0 and stopped(table.run):
            return table.run.status
        for j in range(0 if table.inliers[i] else table.d):
            if not isfinite(entry(table.rows, i, j)):
                finite -= 1
                break
    set_budget(f, finite)
    if finite - table.count <= f.outcome.budget or table.run.status != OK:
        return table.run.status
    f.fenced = finite - table.count
    cdef unsigned char* inside = <unsigned char*> scratch(table.run, n, 1)
    if inside:
        memcpy(inside, table.inliers, n)
        relist(table)
        open_fences(&f.scales, inside, f.outcome.budget)
        leave_out(table, DBL_MAX)
        f.fenced -= finite - table.count
    return table.run.status


cdef int bound_variance(Filter* f, double unit) noexcept nogil:
    """Find the top eigenvalue in the caller's units, and bring it within any stated variance."""
    cdef Remover* remover = &f.remover
    cdef Inliers* held = remover.held
    cdef double half, variance
    cdef Cut cut
    # A stated variance that the rows meet vouches for whatever could not be removed.
    f.outcome.refused = 0 if f.variance else max(remover.refused, f.fenced)
    while held.run.status == OK:
        half = use_callers_frame(held)
        find_top(remover)
        f.outcome.top_eigenvalue = 4 * (remover.top * (half * unit) * (half * unit))
        variance = (0.5 * sqrt(f.variance) / unit / half) ** 2 if half else INFINITY
        if not f.variance or remover.top <= variance * edge(held.count, remover.columns):
            break
        aim(remover, remover.vector)
        project_inliers(remover)
        if held.run.status != OK:
            break
        # Misfits go as a whole only if at least half of the variance that they add is in excess.
        cut = misfits(&remover.tails, remover.values, held.count, 0, 0, 1)
        if not (0 < cut.count <= remover.room
                and added_variance(&remover.tails, cut) <= 2 * (remover.top - variance)):
            cut = trim_top(remover, variance)
        if cut.count > remover.room or not remove(remover, held.index, cut, 0):
            f.outcome.refused = cut.count
            break
    return held.run.status


cdef double added_variance(const Tails* tails, Cut cut) noexcept nogil:
    cdef double total = 0, deviation
    cdef Py_ssize_t i
    for i in range(tails.n):
        deviation = tails.values[i] - tails.middle
        total += <int> is_cut(&cut, deviation) * deviation * deviation
    return total / tails.n


cdef void keep_all_if_described(Filter* f, double* mean, double* deviations) noexcept nogil:
    """Undo the removals if the stated variance is that of all rows, and not that of the rest."""
    cdef Run* run = f.table.run
    cdef const Rows* rows = f.table.rows
    cdef Run inner = begin(run.threads, run.signals)
    cdef double* columns = <double*> scratch(&inner, 2 * rows.d, sizeof(double))
    cdef unsigned char* flags = <unsigned char*> scratch(&inner, rows.n, 1)
    cdef Outcome whole
    if (filter_singly(&inner, rows, INFINITY, f.bitgen, columns, columns + rows.d, flags,
                      &whole) == OK
            and TIGHT <= whole.top_eigenvalue / f.variance <= edge(whole.finite, rows.d)):
        memcpy(mean, columns, rows.d * sizeof(double))
        if deviations:
            memcpy(deviations, columns + rows.d, rows.d * sizeof(double))
        memcpy(f.table.inliers, flags, rows.n)
        f.outcome.top_eigenvalue, f.outcome.removed = whole.top_eigenvalue, 0
    run.status = finish(&inner)
