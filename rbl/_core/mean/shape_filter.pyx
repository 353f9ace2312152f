"""The first stage of the block filter: remove groups of rows that do not fit the rest.

A round projects a sample on one direction after another. tail_tests finds a projection's misfits,
and group_tests says whether they are foreign. Only then are all rows projected, and the group is
removed. A group that is too large is passed over, so that it hides no other. Before the search
ends, the group that was let stay and pulls most gets a second look.
"""

from libc.math cimport INFINITY, fabs, hypot, pow, sqrt
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport dot
from rbl._core.base.runtime cimport OK, scratch, stopped
from rbl._core.linalg.lanczos cimport runner_up
from rbl._core.mean.column_scales cimport prune, update_scales
from rbl._core.mean.group_tests cimport (
    FAINT, FAR, GENUINE, ONLY_MISFIT, Groups, Verdict, judge_group, open_groups,
)
from rbl._core.mean.inlier_moments cimport (
    Inliers, form_covariance, project, score_rows, variance_at,
)
from rbl._core.mean.skew_search cimport (
    STARTS, Search, climb_skewness, load_sample, open_search, unwhiten, whiten,
)
from rbl._core.mean.tail_removal cimport aim, edge, find_top, project_inliers, remove, trim_top
from rbl._core.mean.tail_tests cimport MAD_TO_SD, Cut, locate, misfits, too_long

cdef enum:
    FEWEST_ROWS = 8  # in which a search for skewness can find anything
    CLUSTER = 32     # rows whose mean gives their direction

cdef double SPIKE = 1.2, FLAT = 1.1  # over the bulk's edge: one eigenvalue beyond chance, not two
cdef double WIDE_COLUMN = 1.85  # standard over median deviation: a quarter above a normal's
cdef double LONG = 1     # deviations above the median distance, where stragglers are looked for
cdef double SHORTEN = 5    # deviations that a whitened row may lie beyond the typical length
cdef double COARSE = 1.5   # times sqrt(rows): the most dimensions in which a climb starts well
cdef double STEEP = 2      # the top eigenvalue over a flat spectrum's, from which ridges differ
cdef double ISOLATED = 0.25  # of the corrupt rows: a climb can isolate fewer by chance

cdef struct Filter:
    Remover* remover
    Inliers* held
    Scales* scales
    Groups groups
    Search search
    Sample sample
    double contamination
    double plausible  # the most rows that can be corrupt, give or take sampling error
    double typical_step
    double* direction
    Py_ssize_t* long_rows
    double* suspect   # the offset of the group that pulls most, of those that this round let stay
    double suspicion  # its rows' share times their distance


cdef void filter_by_shape(Remover* remover, Scales* scales, Sample sample, double contamination,
                          Py_ssize_t plausible) noexcept nogil:
    cdef Filter f
    cdef Py_ssize_t j
    cdef Inliers* held = remover.held
    f.remover, f.held, f.scales, f.sample = remover, held, scales, sample
    f.contamination, f.typical_step, f.long_rows = contamination, 0, NULL
    for j in range(remover.columns):
        f.typical_step += step_at(&f, j) ** 2
    f.typical_step = sqrt(f.typical_step / remover.columns)
    f.plausible = plausible
    f.direction = <double*> scratch(held.run, 2 * held.width, sizeof(double))
    f.suspect = f.direction + held.width
    if not scales.wide:
        open_groups(&f.groups, scales)
    open_search(&f.search, held, sample.count)
    while not stopped(held.run):
        remover.refused, f.suspicion = 0, 0
        if not scales.wide:
            update_scales(scales)
        if not (distant(&f) or projected(&f) or second_look(&f)):
            break


cdef bint distant(Filter* f) noexcept nogil:
    """Try the distance from the medians. Like those below, it returns whether rows went."""
    cdef Inliers* held = f.held
    cdef double step = FAINT
    cdef Py_ssize_t j
    for j in range(f.remover.columns):
        step = max(step, step_at(f, j))
    cdef Cut cut = too_long(&f.remover.tails, held.distances, held.count, f.remover.columns, step)
    if is_nearby_cluster(f, cut):  # which its own direction parts from the rest better
        memcpy(f.remover.direction, f.groups.offset, held.d * sizeof(double))
        project_inliers(f.remover)
        if held.run.status != OK:
            return False
        cut = misfits(&f.remover.tails, f.remover.values, held.count, step_along(f), 0, 1)
        if remove_foreign(f, held.index, Cut(-INFINITY, cut.high, cut.ties, cut.above, cut.above),
                          0):
            return True
        cut = too_long(&f.remover.tails, held.distances, held.count, f.remover.columns, step)
    cdef double long_from = f.remover.tails.middle + LONG * f.remover.tails.scale
    memcpy(f.direction, held.mean, held.d * sizeof(double))
    if not remove_foreign(f, held.index, cut, 0):
        return False
    prune(&f.sample, held)
    if f.sample.count < held.count:
        stragglers(f, long_from)
    return True


cdef bint is_nearby_cluster(Filter* f, Cut cut) noexcept nogil:
    """Return whether the long rows are foreign, with a mean about as far out as the rest reach."""
    if f.scales.wide or cut.count < CLUSTER or verdict(f, f.held.index, cut, cut) == GENUINE:
        return False
    cdef double offset = sqrt(dot(f.held.d, f.groups.offset, f.groups.offset))
    cdef double longest = 0
    cdef Py_ssize_t i
    for i in range(f.held.count):
        if f.held.distances[i] - f.remover.tails.middle < cut.high:
            longest = max(longest, f.held.distances[i])
    return 0.5 * longest <= offset <= 2 * longest


cdef void stragglers(Filter* f, double long_from) noexcept nogil:
    """Look among the long rows for the rest of a distant group, too few to show in the sample.

    They lie where the mean has just come from, which is in f.direction.
    """
    cdef Inliers* held = f.held
    cdef Remover* remover = f.remover
    cdef Py_ssize_t count = 0, i, j
    if f.long_rows == NULL:
        f.long_rows = <Py_ssize_t*> scratch(held.run, held.count, sizeof(Py_ssize_t))
    if held.run.status != OK:
        return
    for j in range(held.d):
        remover.direction[j] = f.direction[j] - held.mean[j]
    for i in range(held.count):
        f.long_rows[count] = held.index[i]
        count += held.distances[i] > long_from
    if count < FEWEST_ROWS:
        return
    project(held, f.long_rows, count, remover.direction, remover.values)
    if held.run.status == OK:
        remove_foreign(f, f.long_rows,
                       misfits(&remover.tails, remover.values, count, step_along(f), 0, 1), 0)


cdef bint projected(Filter* f) noexcept nogil:
    cdef Inliers* held = f.held
    cdef Py_ssize_t j
    if not f.scales.wide:  # the rows that went no longer set the columns' units
        for j in range(held.d):
            held.weights[j] = 1 / max(sqrt(variance_at(held, j)), step_at(f, j), FAINT)
        form_covariance(held)
    prune(&f.sample, held)
    if held.trace <= FAINT * FAINT or f.sample.count < 2 or held.run.status != OK:
        return False
    load_sample(&f.search, f.sample)
    find_top(f.remover)
    if held.run.status != OK:
        return False
    if top_direction(f) or not f.scales.wide and (lone_spike(f) or wide_columns(f)):
        return True
    cdef double m = f.sample.count
    if held.d == 1 or m < FEWEST_ROWS:
        return False
    # Outliers in a direction of less variance than this move the mean by less than its error.
    if skewed(f, held.trace / held.count):
        return True
    cdef double flat = held.trace / f.remover.columns * edge(held.count, f.remover.columns)
    if (dot(f.sample.count, f.search.lengths, f.search.lengths) / m <= COARSE * sqrt(m)
            or f.remover.top <= STEEP * flat):
        return False
    load_sample(&f.search, f.sample)
    return skewed(f, held.trace / (COARSE * sqrt(m)))


cdef bint top_direction(Filter* f) noexcept nogil:
    """Try the top eigenvector, with each row's own pull on it taken out of its score."""
    cdef Search* search = &f.search
    cdef Py_ssize_t width = f.held.width, i
    cdef double pull = 1 / ((f.held.count - 1) * f.remover.top)
    score_rows(f.sample.count, width, search.rows, f.remover.vector, search.scores)
    for i in range(f.sample.count):
        search.scores[i] *= max(0.0, 1 - search.lengths[i] * search.lengths[i] * pull)
    return along(f, f.remover.vector, search.scores, 1, 0)


cdef bint lone_spike(Filter* f) noexcept nogil:
    """Trim the top direction if it stands out of a flat spectrum by its tail alone."""
    cdef Inliers* held = f.held
    cdef Remover* remover = f.remover
    cdef double rest = (held.trace - remover.top) / max(held.d - 1, 1)
    cdef double body = remover.tails.scale ** 2, bulk = rest * edge(held.count, held.d)
    if (held.d < 4 or body <= rest or remover.top <= SPIKE * max(bulk, body)
            or runner_up(&held.solver, remover.vector, f.direction) > FLAT * bulk):
        return False
    project_inliers(remover)
    if held.run.status != OK:
        return False
    locate(&remover.tails, remover.values, held.count)
    cdef Cut cut = trim_top(remover, rest)
    return (0 < cut.count <= remover.room and verdict(f, held.index, cut, cut) == ONLY_MISFIT
            and remove(remover, held.index, cut, 0))


cdef bint wide_columns(Filter* f) noexcept nogil:
    """Try the columns whose standard deviation is large for their median deviation."""
    cdef Inliers* held = f.held
    cdef Py_ssize_t i, j
    cdef double spread
    for j in range(held.d):
        spread = f.scales.spreads[j] * held.after[j]
        if sqrt(variance_at(held, j)) <= WIDE_COLUMN * max(spread, step_at(f, j), FAINT):
            continue
        memset(f.direction, 0, held.d * sizeof(double))
        f.direction[j] = 1
        for i in range(f.sample.count):
            f.search.scores[i] = f.search.rows[i * held.width + j]
        # Of many short columns, some have a small median deviation by chance.
        spread *= MAD_TO_SD * held.weights[j] * pow(20.0 * held.d, 3.0 / held.count)
        if along(f, f.direction, f.search.scores, 1, spread):
            return True
    return False


cdef bint skewed(Filter* f, double ridge) noexcept nogil:
    """Try the directions that the whitened sample suggests."""
    cdef Inliers* held = f.held
    cdef Search* search = &f.search
    cdef Py_ssize_t m = f.sample.count, width = held.width, start, i, j
    cdef double step = FAINT
    if not whiten(search, ridge):
        return False
    cdef bint long_rows = m >= 3 * f.remover.columns + 20  # with fewer, all rows are about as long
    for i in range(held.d if long_rows else 0):
        for j in range(i + 1):
            step = max(step, fabs(search.whitener[i * width + j]) * held.weights[j] * step_at(f, j))
    long_rows &= too_long(&f.remover.tails, search.lengths, m, held.d, step).count > 0
    # Long rows are shortened, or the climb would end on the longest one.
    cdef double limit = hypot(f.remover.tails.middle, SHORTEN)
    if long_rows:
        score_rows(m, width, search.rows, search.longest, search.scores)
        unwhiten(search, search.longest, f.direction)
        if along(f, f.direction, search.scores, 1, 0):
            return True
    climb_skewness(search, limit)
    for start in range(STARTS):
        if not search.skews[start] > 0:
            continue
        unwhiten(search, search.ends + start * width, f.direction)
        # Leaving a row out pushes its score back, so only the scores ahead are evidence.
        if along(f, f.direction, search.scores + start * m,
                 max(2.0, ISOLATED * f.contamination * m), 0, True):
            return True
    return False


cdef bint second_look(Filter* f) noexcept nogil:
    """Try the direction that best parts the suspect group from the rest: Fisher's discriminant.

    A group that is near in every column may be far out where the columns are correlated.
    """
    cdef Inliers* held = f.held
    cdef Search* search = &f.search
    cdef Py_ssize_t width = held.width, j
    if not f.suspicion or f.sample.count < 3 * held.d + 20 or held.trace <= FAINT * FAINT:
        return False
    load_sample(search, f.sample)
    if not whiten(search, held.trace / held.count):
        return False
    for j in range(held.d):
        f.direction[j] = f.suspect[j] * held.weights[j]
    for j in range(held.d):
        search.ends[j] = dot(j + 1, search.whitener + j * width, f.direction)
    score_rows(f.sample.count, width, search.rows, search.ends, search.scores)
    unwhiten(search, search.ends, f.direction)
    return along(f, f.direction, search.scores, FEWEST_ROWS, 0, True)


cdef bint along(Filter* f, const double* direction, double* scores, double isolated,
                double least_scale, bint ahead_only=False) noexcept nogil:
    """Try a direction in the frame, given the sample's scores on it."""
    cdef Inliers* held = f.held
    cdef Remover* remover = f.remover
    cdef Py_ssize_t m = f.sample.count
    if stopped(held.run):
        return False
    aim(remover, direction)
    cdef double step = step_along(f)
    cdef Cut cut = misfits(&remover.tails, scores, m, step, least_scale, isolated)
    if ahead_only:
        cut = Cut(-INFINITY, cut.high, cut.ties, cut.above, cut.above)
    if m == held.count:
        return remove_foreign(f, held.index, cut, dot(held.d, held.mean, remover.direction))
    if (verdict(f, f.sample.index, side(cut, 0), cut) == GENUINE
            and verdict(f, f.sample.index, side(cut, 1), cut) == GENUINE):
        return False
    project_inliers(remover)
    if held.run.status != OK:
        return False
    isolated = isolated * held.count / m if isolated > 1 else 1
    cut = misfits(&remover.tails, remover.values, held.count, step, least_scale, isolated)
    return remove_foreign(f, held.index, cut, 0)


cdef double step_along(const Filter* f) noexcept nogil:
    """Return the spacing that discrete columns give to the projection on remover.direction."""
    cdef const double* direction = f.remover.direction
    cdef double length = sqrt(dot(f.held.d, direction, direction)), squares = 0
    cdef Py_ssize_t j
    if f.scales.wide:  # a direction is taken to mix all columns
        return length * max(f.typical_step, FAINT)
    for j in range(f.held.d):
        squares += (direction[j] * step_at(f, j)) ** 2
    return max(sqrt(squares), FAINT * length)


cdef bint remove_foreign(Filter* f, const Py_ssize_t* index, Cut cut, double offset) noexcept nogil:
    """Remove a side of a cut of the rows `index`, if it is foreign and fits."""
    cdef Remover* remover = f.remover
    cdef Verdict found
    cdef Cut group
    cdef int rank
    for rank in range(2):
        group = side(cut, rank)
        found = verdict(f, index, group, cut)
        if found == GENUINE:
            continue
        # A far group takes no clean rows along, so it is all corrupt or it is a population.
        if group.count <= remover.room and not (found == FAR and group.count > f.plausible):
            return remove(remover, index, group, offset)
        remover.refused = max(remover.refused, group.count)
    return False


cdef Verdict verdict(Filter* f, const Py_ssize_t* index, Cut group, Cut whole) noexcept nogil:
    if group.count == 0 or whole.count >= f.remover.tails.n or f.held.run.status != OK:
        return GENUINE
    if f.scales.wide:
        return ONLY_MISFIT
    cdef Verdict found = judge_group(&f.groups, &f.remover.tails, index, group, whole)
    cdef double share = <double> group.count / f.remover.tails.n
    if (found == GENUINE and group.count >= FEWEST_ROWS and share * f.held.count <= f.remover.room
            and share * f.groups.distance > f.suspicion):
        f.suspicion = share * f.groups.distance
        memcpy(f.suspect, f.groups.offset, f.held.d * sizeof(double))
    return found


cdef inline Cut side(Cut cut, int rank) noexcept nogil:
    """Return the larger side of a cut for rank 0, and the other for rank 1."""
    if (2 * cut.above >= cut.count) == (rank == 0):
        return Cut(-INFINITY, cut.high, cut.ties, cut.above, cut.above)
    return Cut(cut.low, INFINITY, cut.ties, cut.count - cut.above, 0)


cdef inline double step_at(const Filter* f, Py_ssize_t j) noexcept nogil:
    return f.scales.steps[j] * f.scales.held.after[j]
