"""Decide whether a tail that misfits is a group of outliers, or a part of an irregular table.

Real tables are full of bumps and heavy tails, so a misfit alone proves nothing. The other rows
show how irregular the clean data is. If their columns are bell-shaped, any misfit is foreign. If
not, the group must be far from them, in a unit that grows with a column's tails and steps. The
more columns share its displacement, the nearer it may be: sums of many columns are regular.
"""

from libc.math cimport fabs, sqrt
from libc.string cimport memset

from rbl._core.base.dense cimport simd_level
from rbl._core.base.runtime cimport scratch
from rbl._core.base.selection cimport median, select_rank
from rbl._core.mean.inlier_moments cimport Inliers, gather
from rbl._core.mean.tail_tests cimport is_cut

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "mean/group_tests_loops.h"
    #include "base/multiversion.h"
    #define picked_add_powers(level, ...) RBL_PICK(level, add_powers)(__VA_ARGS__)
    """
    void picked_add_powers(int, ...)

cdef enum:
    ROWS = 1024      # of each part: enough to tell a skewness of 1/2 from none
    FEWEST = 4       # rows that show how tight a group is
    FRINGE = 10      # a group's nearest row in this many may be a clean one that its cut took along
    ODD_COLUMNS = 8  # a bell-shaped table may have one odd column in this many

# A bell-shaped column has less skewness and excess kurtosis than these, give or take ERRORS
# standard errors. It is no flatter than a uniform one, and has fewer ties at its median.
cdef double SKEW = 0.25, KURTOSIS = 0.5, ERRORS = 3, FLATTEST = -1.5, TIES = 0.25
# How far a group must be if it is displaced in bell-shaped columns, in odd ones, or in k columns
# (DENSE / sqrt(k)); and at least APART along the projection. Real subpopulations are nearer.
cdef double FAR_IF_BELL = 10, FAR_IF_ODD = 12, DENSE = 16, APART = 3.5
# A group that is displaced in SEVERAL columns may be as NEAR as this in two cases. It breaks a
# correlation: along the projection it is CLEAR, at a squared distance CLEARER times that in the
# columns. Or it is a point, with less than TIGHT of the columns' variance, as no population is.
cdef double SEVERAL = 3, NEAR = 2, CLEAR = 7, CLEARER = 2, TIGHT = 0.1
# A group is the rest's own tail if its median is within SMOOTH times its nearest row, as in any
# tail that has a mean, and as wide a stretch just inside holds as many rows as its nearer half.
cdef double SMOOTH = 2.5

cdef struct Moments:
    double mean, second, third, fourth  # the last three are central


cdef int open_groups(Groups* groups, Scales* scales) noexcept nogil:
    cdef Inliers* held = scales.held
    groups.scales = scales
    groups.chosen = <Py_ssize_t*> scratch(held.run, ROWS, sizeof(Py_ssize_t))
    groups.sizes = <double*> scratch(held.run, ROWS + 9 * held.width, sizeof(double))
    groups.sums = groups.sizes + ROWS
    groups.offset = groups.sums + 8 * held.width
    return held.run.status


cdef Verdict judge_group(Groups* groups, const Tails* tails, const Py_ssize_t* index, Cut group,
                         Cut whole) noexcept nogil:
    cdef Inliers* held = groups.scales.held
    cdef Py_ssize_t width = held.width, odd_columns = 0, inner = 0, j, i
    cdef double total = 0, squares = 0, in_odd = 0, reach = 0, sign = 0, shift, step, value
    cdef double varying = 0, looseness = 0
    cdef double powers[4]
    cdef Moments rest, own
    cdef bint odd
    # The nearer half of the group stands for it: a heavy tail's is next to the rest.
    cdef Py_ssize_t count = choose(groups, tails, group, True)
    for i in range(count):
        groups.sizes[i] = fabs(tails.values[groups.chosen[i]] - tails.middle)
    cdef double half = median(NULL, groups.sizes, count), nearest = half, just_inside = 0
    select_rank(NULL, groups.sizes, count, count // FRINGE, False)
    cdef double fringe = groups.sizes[count // FRINGE]
    for i in range(count):
        value = tails.values[groups.chosen[i]] - tails.middle
        nearest = min(nearest, fabs(value))
        if fringe <= fabs(value) <= half:
            reach += fabs(value)
            sign += 1 if value > 0 else -1
            groups.chosen[inner] = groups.chosen[i]
            inner += 1
    sum_powers(groups, index, inner, groups.sums + 4 * width)
    count = choose(groups, tails, whole, False)
    memset(powers, 0, sizeof(powers))
    for i in range(count):  # in units of the group's distance, which keeps the powers in range
        value = (tails.values[groups.chosen[i]] - tails.middle) * (inner / reach)
        just_inside += value * sign * reach >= nearest * (nearest / half) * inner * inner
        powers[0] += value
        powers[1] += value * value
        powers[2] += value * value * value
        powers[3] += value * value * value * value
    rest = central(powers, 1, count)
    cdef double apart = (1 - rest.mean * sign / inner) ** 2 / max(sqrt(rest.fourth / 3), 1e-30)
    cdef double steps = (1 - rest.mean * sign / inner) * reach / inner / tails.step
    sum_powers(groups, index, count, groups.sums)

    for j in range(held.d):
        rest = central(groups.sums + j, width, count)
        own = central(groups.sums + 4 * width + j, width, inner)
        groups.offset[j] = own.mean - rest.mean
        step = max(groups.scales.steps[j] * held.after[j], FAINT)
        # A halo is displaced by its excess spread, and a cluster by its mean.
        shift = (own.mean - rest.mean) ** 2 + max(0.0, own.second - rest.second)
        shift /= max(sqrt(rest.fourth / 3), step * step)
        if rest.second > FAINT * FAINT:
            odd = groups.scales.ties[j] > TIES or not is_bell(rest, count)
            varying += 1
            looseness += own.second / max(rest.second, step * step)
        else:
            odd = step > FAINT
        odd_columns += odd
        total, squares, in_odd = total + shift, squares + shift * shift, in_odd + odd * shift
    groups.distance = sqrt(total)
    odd = 2 * in_odd > total
    if not odd and odd_columns <= held.d // ODD_COLUMNS:
        return ONLY_MISFIT if total > 1 else GENUINE
    if (half <= SMOOTH * nearest
            and 2 * just_inside * (tails.n - whole.count) >= count * <double> group.count):
        return GENUINE
    if total >= NEAR * NEAR and total * total >= SEVERAL * squares:
        if min(apart, steps * steps) >= max(CLEAR * CLEAR, CLEARER * total):
            return FAR
        if looseness < TIGHT * varying and inner >= FEWEST and apart >= NEAR * NEAR:
            return FAR
    cdef double needed = min((FAR_IF_ODD if odd else FAR_IF_BELL) ** 2,
                             DENSE * DENSE * squares / max(total * total, 1e-300))
    return FAR if total >= max(needed, 1.0) and apart >= max(needed, APART * APART) else GENUINE


cdef Py_ssize_t choose(Groups* groups, const Tails* tails, Cut cut, bint flagged) noexcept nogil:
    """List evenly spaced positions among those that the cut flags, or does not."""
    cdef Py_ssize_t total = cut.count if flagged else tails.n - cut.count, count = 0, passed = 0, i
    cdef Py_ssize_t stride = (total + ROWS - 1) // ROWS
    cdef const double* values = tails.values
    cdef double middle = tails.middle
    cdef double low = cut.low, high = cut.high
    cdef bint plain = cut.ties >= tails.n  # every value on a boundary is flagged
    cdef Py_ssize_t start = 0, run, outside
    while start < tails.n and count < ROWS:
        # A run that ends before the next wanted position needs only to be counted.
        run = min(count * stride - passed if plain else 0, tails.n - start)
        if run:
            outside = 0
            for i in range(start, start + run):
                outside += (values[i] - middle <= low) | (values[i] - middle >= high)
            passed += outside if flagged else run - outside
            start += run
            continue
        passed += is_cut(&cut, values[start] - middle) == flagged
        groups.chosen[count] = start
        count += passed > count * stride
        start += 1
    return count


cdef void sum_powers(Groups* groups, const Py_ssize_t* index, Py_ssize_t count,
                     double* sums) noexcept nogil:
    """Sum the first four powers of each column over the chosen positions, which become rows."""
    cdef Inliers* held = groups.scales.held
    cdef Py_ssize_t start = 0, rows, i
    memset(sums, 0, 4 * held.width * sizeof(double))
    for i in range(count):
        groups.chosen[i] = index[groups.chosen[i]]
    while start < count:
        rows = min(held.block_rows, count - start)
        gather(held, groups.chosen + start, rows, held.blocks)
        picked_add_powers(simd_level(), rows, held.width, held.blocks, sums)
        start += rows


cdef inline Moments central(const double* sums, Py_ssize_t stride, double count) noexcept nogil:
    cdef double mean = sums[0] / count, second = sums[stride] / count
    cdef double third = sums[2 * stride] / count, fourth = sums[3 * stride] / count
    return Moments(mean, max(0.0, second - mean * mean),
                   third - mean * (3 * second - 2 * mean * mean),
                   max(0.0, fourth - mean * (4 * third - mean * (6 * second - 3 * mean * mean))))


cdef inline bint is_bell(Moments column, double count) noexcept nogil:
    cdef double skew = fabs(column.third) / (column.second * sqrt(column.second))
    cdef double kurtosis = column.fourth / (column.second * column.second) - 3
    return (skew <= SKEW + ERRORS * sqrt(6 / count)
            and FLATTEST <= kurtosis <= KURTOSIS + ERRORS * sqrt(24 / count))
