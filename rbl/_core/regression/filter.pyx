"""Filtered least squares: alternate between trimming residuals and refitting the survivors."""

import numpy as np

from libc.math cimport M_PI, erf, exp, fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from rbl._core.base.dense cimport Rows, axpy, padded, rows_of, simd_level
from rbl._core.base.runtime cimport OK, Run, begin, check, finish, scratch, stopped
from rbl._core.base.selection cimport Entry, kth_smallest
from rbl._core.regression.variance_tests cimport (
    OCTAVES, Filter, Powers, Window, over_slices, slice_count, trim_directions, trim_pooled,
)
from rbl._core.regression.whitened_rows cimport add_moments, project, solve, whitened

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "regression/filter_loops.h"
    #include "base/multiversion.h"
    #define picked_within(level, ...) RBL_PICK(level, within)(__VA_ARGS__)
    #define picked_sum_from(level, ...) RBL_PICK(level, sum_from)(__VA_ARGS__)
    """
    Py_ssize_t picked_within(int, ...)
    double picked_sum_from(int, ...)

cdef enum:
    MAX_REFITS = 40    # only a cycle takes so many; half way, the spectral test starts regardless
    SCALE_STEPS = 30   # the core's scale is a fixed point, usually reached in five
    FEW_GROUPS = 1000  # below which a full pass costs no more than listing the changes
    CHEAP_RANK = 256   # up to which whitening a sum is too quick to need a look at Ctrl-C

cdef double MAD_TO_SD = 1 / 0.6745  # for a normal law
cdef double WINDOW = 2, FEW = 8  # the core's half-width in deviations, wider for few residuals
cdef double SCALE_TOL = 1e-3  # far below the scale's sampling error
cdef double SCALE_Z = 2.5     # over sqrt(freedom): an estimated scale is raised by its own error
cdef double REACH = 16        # scales within which a majority lies, or the scale is too small
cdef double SETTLED = 0.25    # standard errors: a refit that moves less adds 6% to the variance
cdef double SHRUNK = 1e-3     # a scale this much smaller shows the rounding of the older sums


cdef void measure_residuals(Filter* f, Py_ssize_t first, Py_ssize_t end,
                            Powers* unused) noexcept nogil:
    cdef Py_ssize_t group, i
    cdef double fitted
    if f.singles:
        for i in range(first, end):
            f.size[i] = fabs(f.values[i] - f.fitted[i])
        return
    for group in range(first, end):
        fitted = f.fitted[group]
        for i in range(f.starts[group], f.starts[group + 1]):
            f.size[i] = fabs(f.values[i] - fitted)


cdef double core_scale(Filter* f) noexcept nogil:
    """The standard deviation of a Gaussian that matches the residuals near zero."""
    cdef Py_ssize_t n = f.n, rank = f.z.rank
    cdef double middle = kth_smallest(f.z.run, f.size, n, min((n + rank) // 2, n - 1), f.work)
    cdef double window = WINDOW + FEW / sqrt(max(n - rank, 1))
    cdef double shrink = 1 - window * sqrt(2 / M_PI) * exp(-window**2 / 2) / erf(window / sqrt(2))
    cdef double scale = MAD_TO_SD, before, edge, total  # in units of `middle`
    cdef Py_ssize_t inside
    if middle < 1e-300:
        return 0
    for _ in range(SCALE_STEPS):
        edge = max(window * scale, 1) * middle
        inside = picked_within(simd_level(), n, f.size, edge, 1 / middle, &total)
        before, scale = scale, sqrt(total / (max(inside - rank, 1) * shrink))
        if fabs(scale - before) <= SCALE_TOL * before or stopped(f.z.run):
            break
    return scale * middle


cdef inline double residual_sum(const Filter* f, Py_ssize_t group, Window window) noexcept nogil:
    cdef Py_ssize_t count = window.high - window.low
    if count <= 1:
        return f.values[window.low] - f.fitted[group] if count else 0
    return picked_sum_from(simd_level(), count, f.values + window.low, f.fitted[group])


cdef void weigh_all(Filter* f, Py_ssize_t first, Py_ssize_t end, Powers* unused) noexcept nogil:
    """Put each group's kept count in `weights`, and the sum of those residuals in `work`."""
    cdef Py_ssize_t group
    cdef Window now
    for group in range(first, end):
        now = f.window[group]
        f.fitted_window[group] = now
        f.weights[group] = now.high - now.low
        f.work[group] = residual_sum(f, group, now)


cdef Py_ssize_t weigh_changes(Filter* f, Py_ssize_t* changed) noexcept nogil:
    """List the groups whose window moved since the last refit, with what that changes in both."""
    cdef Py_ssize_t group, count = 0
    cdef Window now, before
    for group in range(f.groups):
        now, before = f.window[group], f.fitted_window[group]
        if now.low != before.low or now.high != before.high:
            f.fitted_window[group] = now
            f.weights[count] = (now.high - now.low) - (before.high - before.low)
            f.work[count] = residual_sum(f, group, now) - residual_sum(f, group, before)
            changed[count] = group
            count += 1
    return count


cdef bint refit(Filter* f, double* theta, bint afresh, double tolerance) noexcept nogil:
    """Move theta to the least-squares fit of the kept reports; return whether it barely moved.

    The last refit left no gradient, so unless `afresh` only rows whose window moved are read.
    """
    cdef Py_ssize_t count = f.groups, i
    cdef Py_ssize_t* changed = NULL
    cdef double moved = 0
    if afresh:
        memset(f.gram, 0, f.z.width * f.z.width * 8)
        if not over_slices(f, weigh_all):
            return False
    else:
        changed = <Py_ssize_t*> f.heap  # which is idle between trims
        count = weigh_changes(f, changed)
    memset(f.vector, 0, f.z.width * 8)
    add_moments(&f.z, count, changed, f.weights, f.work, f.gram, f.vector)
    solve(&f.z, f.gram, f.vector)
    axpy(f.z.rank, 1, f.vector, theta)
    for i in range(f.z.rank):
        moved += (f.vector[i] / tolerance) ** 2
    return moved <= f.z.rank


cdef double majority_size(Filter* f, double enough) noexcept nogil:
    """The largest residual that must be kept, or 0 if it is at most `enough`."""
    cdef double unused
    if picked_within(simd_level(), f.n, f.size, enough, 0.0, &unused) >= f.fewest:
        return 0
    return kth_smallest(f.z.run, f.size, f.n, f.fewest - 1, f.work)


cdef void alternate(Filter* f, const double* rounding, double* theta, double scale,
                    double limit) noexcept nogil:
    cdef Py_ssize_t i, turn, pooled
    cdef double resolution, sigma, majority, edge, afresh_at = 0
    cdef bint spectral = False, settled, afresh
    for turn in range(MAX_REFITS):
        project(&f.z, theta, f.fitted)
        if not over_slices(f, measure_residuals):
            return
        resolution = 0
        for i in range(f.z.rows.d):
            resolution += rounding[i] * fabs(f.z.coef[i])
        sigma = max(core_scale(f) if scale < 0 else scale, resolution, 1e-300)
        majority = majority_size(f, min(limit, REACH) * sigma)
        sigma = max(sigma, majority / REACH)
        edge = max(limit * sigma, majority)
        if scale < 0:
            sigma *= 1 + SCALE_Z / sqrt(max(f.n - f.z.rank, 1))
        f.sigma, f.inverse = sigma, 1 / sigma
        if stopped(f.z.run):
            return
        trim_pooled(f, edge)
        pooled = f.kept
        if spectral and not stopped(f.z.run):
            trim_directions(f)
        # Updates carry rounding error in proportion to the residuals of the last full pass.
        afresh = turn == 0 or sigma < SHRUNK * afresh_at or f.groups < FEW_GROUPS
        if afresh:
            afresh_at = sigma
        if stopped(f.z.run):
            return
        settled = refit(f, theta, afresh, SETTLED * sigma + resolution * sqrt(f.n))
        settled |= turn == MAX_REFITS // 2
        if settled and not spectral and f.kept > f.fewest:
            spectral = True
            trim_directions(f)
            settled = f.kept == pooled
        if settled:
            return


def filter_fit(data, start, *, double scale, double limit, Py_ssize_t most, int threads):
    """Alternate between filtering the `Reports` in `data` and least squares on the survivors.

    `scale` is the noise's standard deviation; if negative, it is estimated from the core of the
    residuals. Residuals beyond `limit` scales go first, and no more than `most` reports go in all.

    Returns theta; per row, the start and end of its kept reports, and the sum of their squared
    residuals over the scale, before that last refit; the scale; and the kept rows' whitened Gram
    matrix.
    """
    cdef Rows view = rows_of(data.rows)
    cdef const double[:, ::1] basis = data.basis
    cdef const double[::1] values = data.values, leverage = data.leverage, rounding = data.rounding
    cdef const int64_t[::1] starts = data.starts
    cdef bint well_conditioned = data.well_conditioned
    cdef Py_ssize_t k = view.n, rank = basis.shape[1], group
    result = np.array(start, dtype=np.float64), np.zeros((k, 2), dtype=np.int64), np.empty(k)
    cdef double[::1] theta = result[0], squares = result[2]
    cdef int64_t[:, ::1] windows = result[1]
    gram = np.zeros((padded(rank), padded(rank)))
    cdef double[:, ::1] gram_view = gram
    # One array, which NumPy asks huge pages for: several small ones cost more in page faults.
    cdef double[::1] room = np.empty(6 * k + len(values) + max(len(values), k))
    cdef Run run = begin(threads, True)
    cdef Filter f
    with nogil:
        f.z = whitened(&run, &view, &basis[0, 0], rank)
        f.z.whiten_last = well_conditioned and rank == view.d <= CHEAP_RANK
        f.groups, f.n, f.fewest = k, values.shape[0], values.shape[0] - most
        f.singles = f.n == k
        for group in range(k):
            f.singles &= starts[group] == group
        f.values, f.starts, f.leverage = &values[0], &starts[0], &leverage[0]
        f.squares, f.gram, f.sigma = &squares[0], &gram_view[0, 0], 0
        f.fitted_window = <Window*> &windows[0, 0]
        f.fitted, f.weights = &room[0], &room[k]
        f.window, f.heap = <Window*> &room[2 * k], <Entry*> &room[4 * k]
        f.size, f.work = &room[6 * k], &room[6 * k + f.n]
        f.tally = <Powers*> scratch(&run, 2 * OCTAVES * slice_count(&f), sizeof(Powers))
        f.excess = <double*> scratch(&run, f.z.width * f.z.width, 8)
        f.vector = <double*> scratch(&run, f.z.width, 8)
        if run.status == OK:
            alternate(&f, &rounding[0], &theta[0], scale, limit)
    check(finish(&run))
    return *result, f.sigma, gram[:rank, :rank]
