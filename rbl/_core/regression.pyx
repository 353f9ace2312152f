"""The regression filter, on groups of reports that share a row.

A group's reports are sorted, so those that it keeps are a window of them, and its worst is at one
end. A test of the filter needs only each group's count and sum of squares.
"""

import numpy as np

from libc.math cimport M_PI, erf, exp, fabs, ldexp, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from rbl._core.dense cimport Rows, axpy, dot, padded, rows_of, simd_level
from rbl._core.eigenpair cimport leading_eigenpair
from rbl._core.moments cimport Whitened, add_moments, is_definite, project, solve, whitened
from rbl._core.ranking cimport Entry, bits_of, heapify, kth_smallest, sift_down
from rbl._core.runtime cimport OK, Run, begin, check, finish, scratch, stopped

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "regression_loops.h"
    #include "multiversion.h"
    #define picked_within(level, ...) RBL_PICK(level, within)(__VA_ARGS__)
    #define picked_keep_singles(level, ...) RBL_PICK(level, keep_singles)(__VA_ARGS__)
    """
    Py_ssize_t picked_within(int, ...)
    void picked_keep_singles(int, ...)

cdef enum:
    MAX_REFITS = 40
    OCTAVES = 64

cdef double POOLED_Z = 2.0
cdef double SPECTRAL_Z = 1.5

cdef struct Window:
    int64_t low, high

cdef struct Filter:
    Whitened z
    Py_ssize_t groups, n, fewest
    bint singles  # every group has exactly one report
    const double* values
    const int64_t* starts
    const double* leverage
    double sigma, inverse  # the noise level and 1 / sigma
    Py_ssize_t kept
    double sum_squares, sum_fourths  # of the kept residuals over sigma
    # Per report:
    double* size
    double* work
    # Per group:
    Window* window
    Window* fitted_window  # what the last refit used
    double* fitted
    double* squares
    double* weights
    double* pull
    double* along
    Entry* heap
    # Per direction:
    double* gram
    double* excess
    double* vector


cdef inline double square(const Filter* f, double size) noexcept nogil:
    size = min(size * f.inverse, 2147483648.0)
    return size * size


cdef inline Py_ssize_t octave_of(double square) noexcept nogil:
    return max(<Py_ssize_t> (bits_of(square) >> 52) - 1022, 0) & (OCTAVES - 1)


cdef inline double worst_square(const Filter* f, Py_ssize_t group) noexcept nogil:
    return square(f, max(f.size[f.window[group].low], f.size[f.window[group].high - 1]))


cdef inline double remove_worst(Filter* f, Py_ssize_t group) noexcept nogil:
    """Narrow a group's window by one report, and return that report's square."""
    cdef Window* window = &f.window[group]
    cdef double value = worst_square(f, group)
    if f.size[window.low] > f.size[window.high - 1]:
        window.low += 1
    else:
        window.high -= 1
    f.kept -= 1
    f.squares[group] -= value
    f.sum_squares -= value
    f.sum_fourths -= value * value
    return value


cdef void measure_residuals(Filter* f) noexcept nogil:
    cdef Py_ssize_t group, i
    cdef double fitted
    if f.singles:
        for i in range(f.n):
            f.size[i] = fabs(f.values[i] - f.fitted[i])
        return
    for group in range(f.groups):
        fitted = f.fitted[group]
        for i in range(f.starts[group], f.starts[group + 1]):
            f.size[i] = fabs(f.values[i] - fitted)


cdef double core_scale(Filter* f) noexcept nogil:
    """The standard deviation of a Gaussian that matches the residuals near zero."""
    cdef Py_ssize_t n = f.n, rank = f.z.rank
    cdef double middle = kth_smallest(f.size, n, min((n + rank) // 2, n - 1), f.work)
    cdef double window = 2 + 8 / sqrt(max(n - rank, 1))
    cdef double shrink = 1 - window * sqrt(2 / M_PI) * exp(-window**2 / 2) / erf(window / sqrt(2))
    cdef double scale = 1 / 0.6745, before, edge, total  # in units of `middle`
    cdef Py_ssize_t inside
    if middle < 1e-300:
        return 0
    for _ in range(30):
        edge = max(window * scale, 1) * middle
        inside = picked_within(simd_level(), n, f.size, edge, 1 / middle, &total)
        before, scale = scale, sqrt(total / (max(inside - rank, 1) * shrink))
        if fabs(scale - before) <= 1e-3 * before or stopped(f.z.run):
            break
    return scale * middle


cdef Py_ssize_t admitted_octaves(Filter* f, double edge) noexcept nogil:
    """Admit octaves of squares from the inside out, while the variance test holds.

    From the outside in, a few huge residuals would widen their own error bar and stay.
    """
    cdef double count[OCTAVES]
    cdef double squares[OCTAVES]
    cdef double fourths[OCTAVES]
    cdef double value, inner = 0, excess = 0, spread = 0
    cdef Py_ssize_t i, octave
    for octave in range(OCTAVES):
        count[octave] = squares[octave] = fourths[octave] = 0
    for i in range(f.n):
        if f.size[i] <= edge:
            value = square(f, f.size[i])
            octave = octave_of(value)
            count[octave] += 1
            squares[octave] += value
            fourths[octave] += value * value
    for octave in range(OCTAVES):
        if count[octave] == 0:
            continue
        value = squares[octave] / count[octave]
        if inner >= f.fewest and excess + value - 1 > POOLED_Z * sqrt(spread):
            return octave
        inner += count[octave]
        excess += squares[octave] - count[octave]
        spread += fourths[octave]
        if inner >= f.fewest and excess > POOLED_Z * sqrt(spread):
            return octave + 1
    return OCTAVES


cdef inline Py_ssize_t requeue(Filter* f, Py_ssize_t size, double factor,
                               double offset) noexcept nogil:
    """Rescore the heap's top group after a removal, and return the heap's new size."""
    cdef Py_ssize_t group = f.heap[0].index
    if f.window[group].low < f.window[group].high:
        f.heap[0].score = factor * (worst_square(f, group) - offset)
    else:
        size -= 1
        f.heap[0] = f.heap[size]
    sift_down(f.heap, size, 0)
    return size


cdef inline bint pooled_fails(const Filter* f) noexcept nogil:
    return f.kept > f.fewest and f.sum_squares - f.kept > POOLED_Z * sqrt(max(f.sum_fourths, 0))


cdef void open_windows(Filter* f, double edge, double cut) noexcept nogil:
    """Keep the reports whose residual is at most `edge` and whose square is below `cut`."""
    cdef Py_ssize_t group, low, high, i
    cdef double value, total
    cdef double[3] sums = [0, 0, 0]
    if f.singles:
        picked_keep_singles(simd_level(), f.n, f.size, edge, f.inverse, cut, <int64_t*> f.window,
                            f.squares, sums)
    for group in range(0 if f.singles else f.groups):
        low, high, total = f.starts[group], f.starts[group + 1], 0
        while low < high and not (f.size[low] <= edge and square(f, f.size[low]) < cut):
            low += 1
        while low < high and not (f.size[high - 1] <= edge and square(f, f.size[high - 1]) < cut):
            high -= 1
        for i in range(low, high):
            value = square(f, f.size[i])
            total += value
            sums[2] += value * value
        f.window[group] = Window(low, high)
        f.squares[group] = total
        sums[0] += high - low
        sums[1] += total
    f.kept, f.sum_squares, f.sum_fourths = <Py_ssize_t> sums[0], sums[1], sums[2]


cdef void trim_pooled(Filter* f, double edge) noexcept nogil:
    """Keep residuals up to `edge`, less the largest until their mean square is about 1."""
    cdef double cut = ldexp(1, admitted_octaves(f, edge) - 1)
    cdef Py_ssize_t group, size = 0
    open_windows(f, edge, cut)
    if not pooled_fails(f) or stopped(f.z.run):
        return
    for group in range(f.groups):
        # Only the last octave can fail the test.
        if f.squares[group] >= cut / 2:
            f.heap[size] = Entry(worst_square(f, group), group)
            size += 1
    heapify(f.heap, size)
    while size and pooled_fails(f) and not (f.kept % 4096 == 0 and stopped(f.z.run)):
        remove_worst(f, f.heap[0].index)
        size = requeue(f, size, 1, 0)


cdef inline double allowance(const Filter* f, Py_ssize_t group, double kurtosis) noexcept nogil:
    cdef double root = 1 + SPECTRAL_Z * sqrt(kurtosis * f.leverage[group])
    return root * root


cdef void top_direction(Filter* f) noexcept nogil:
    """vector = np.linalg.eigh(excess)[1][:, -1]"""
    cdef Py_ssize_t rank = f.z.rank, width = f.z.width, i
    cdef Rows shifted = Rows(<const char*> f.z.factor, rank, rank, 8 * width, 8, False)
    cdef Run run = begin(1, f.z.run.signals)  # its scratch memory must not outlive this call
    cdef double shift = sqrt(dot(width * width, f.excess, f.excess)), value
    memcpy(f.z.factor, f.excess, width * width * 8)
    for i in range(rank):
        f.z.factor[i * width + i] += shift
    leading_eigenpair(&run, &shifted, NULL, 1e-12, &value, f.vector)
    f.z.run.status = finish(&run)


cdef void trim_directions(Filter* f) noexcept nogil:
    """Remove reports while `sum z z' (square - allowance)` has a positive eigenvalue."""
    cdef double kurtosis = max(3.0, f.sum_fourths / f.kept), total, target, value
    cdef Py_ssize_t group, count, size
    memset(f.excess, 0, f.z.width * f.z.width * 8)
    for group in range(f.groups):
        count = f.window[group].high - f.window[group].low
        f.weights[group] = f.squares[group] - count * allowance(f, group, kurtosis)
    for _ in range(20 + 4 * f.z.rank):
        add_moments(&f.z, f.weights, NULL, f.excess, NULL)
        if f.kept <= f.fewest or is_definite(&f.z, f.excess, -1, 1e-6) or stopped(f.z.run):
            return
        top_direction(f)
        project(&f.z, f.vector, f.along)
        total, size = 0, 0
        for group in range(f.groups):
            f.weights[group] = 0  # from here on, the change to `excess`
            count = f.window[group].high - f.window[group].low
            if count:
                # Trimming to half the allowance leaves room, so that nearby directions pass too.
                target = (1 + allowance(f, group, kurtosis)) / 2
                f.along[group] *= f.along[group]
                total += f.along[group] * (f.squares[group] - count * target)
                f.heap[size] = Entry(f.along[group] * (worst_square(f, group) - target), group)
                size += f.heap[size].score > 0
        heapify(f.heap, size)
        while size and total > 0 and f.kept > f.fewest:
            if f.kept % 4096 == 0 and stopped(f.z.run):
                return
            group = f.heap[0].index
            total -= f.heap[0].score
            value = allowance(f, group, kurtosis)
            f.weights[group] -= remove_worst(f, group) - value
            size = requeue(f, size, f.along[group], (1 + value) / 2)


cdef inline double residual_sum(const Filter* f, Py_ssize_t group, Window window) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(window.low, window.high):
        total += f.values[i] - f.fitted[group]
    return total


cdef bint refit(Filter* f, double* theta, bint afresh, double tolerance) noexcept nogil:
    """Move theta to the least-squares fit of the kept reports; return whether it barely moved.

    The last refit left no gradient, so unless `afresh` only rows whose window moved are read.
    """
    cdef Py_ssize_t group, i
    cdef Window now, before = Window(0, 0)
    cdef double moved = 0
    if afresh:
        memset(f.gram, 0, f.z.width * f.z.width * 8)
    for group in range(f.groups):
        now = f.window[group]
        if not afresh:
            before = f.fitted_window[group]
        f.fitted_window[group] = now
        if now.low == before.low and now.high == before.high:
            f.weights[group] = f.pull[group] = 0
        else:
            f.weights[group] = (now.high - now.low) - (before.high - before.low)
            f.pull[group] = residual_sum(f, group, now) - residual_sum(f, group, before)
    memset(f.vector, 0, f.z.width * 8)
    add_moments(&f.z, f.weights, f.pull, f.gram, f.vector)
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
    return kth_smallest(f.size, f.n, f.fewest - 1, f.work)


cdef void alternate(Filter* f, const double* rounding, double* theta, double scale,
                    double limit) noexcept nogil:
    cdef Py_ssize_t i, turn, pooled
    cdef double resolution, sigma, majority, edge, afresh_at = 0
    cdef bint spectral = False, settled, afresh
    for turn in range(MAX_REFITS):
        project(&f.z, theta, f.fitted)
        if stopped(f.z.run):
            return
        resolution = 0
        for i in range(f.z.rows.d):
            resolution += rounding[i] * fabs(f.z.coef[i])
        measure_residuals(f)
        sigma = max(core_scale(f) if scale < 0 else scale, resolution, 1e-300)
        majority = majority_size(f, min(limit, 16) * sigma)
        sigma = max(sigma, majority / 16)
        edge = max(limit * sigma, majority)
        if scale < 0:
            sigma *= 1 + 2.5 / sqrt(max(f.n - f.z.rank, 1))
        f.sigma, f.inverse = sigma, 1 / sigma
        if stopped(f.z.run):
            return
        trim_pooled(f, edge)
        pooled = f.kept
        if spectral:
            trim_directions(f)
        # Updates carry rounding error in proportion to the residuals of the last full pass.
        afresh = turn == 0 or sigma < 1e-3 * afresh_at or f.groups < 1000
        if afresh:
            afresh_at = sigma
        if stopped(f.z.run):
            return
        settled = refit(f, theta, afresh, 0.25 * sigma + resolution * sqrt(f.n))
        settled |= turn == MAX_REFITS // 2
        if settled and not spectral and f.kept > f.fewest:
            spectral = True
            trim_directions(f)
            settled = f.kept == pooled
        if settled:
            return


def filter_fit(rows, const double[:, ::1] basis not None, const double[::1] values not None,
               const int64_t[::1] starts not None, const double[::1] leverage not None,
               const double[::1] rounding not None, start, double scale, double limit,
               Py_ssize_t most, bint well_conditioned, int threads):
    """Alternate between filtering residuals and least squares on the survivors.

    Row i has the reports `values[starts[i]:starts[i + 1]]`, ascending. `scale` is the noise's
    standard deviation; if negative, it is estimated from the core of the residuals. It is never
    taken below `rounding @ |coef|`. Residuals beyond `limit` scales go first, and no more than
    `most` reports go in all. The loop ends when a refit moves theta by under a quarter of its
    standard error. If the rows are `well_conditioned`, their sums are whitened instead of each row.

    Returns theta; per row, the start and end of its kept reports, and the sum of their squared
    residuals over the scale, before that last refit; the scale; and the kept rows' whitened Gram
    matrix.
    """
    cdef Rows view = rows_of(rows)
    cdef Py_ssize_t k = view.n, rank = basis.shape[1], group
    result = np.array(start, dtype=np.float64), np.zeros((k, 2), dtype=np.int64), np.empty(k)
    cdef double[::1] theta = result[0], squares = result[2]
    cdef int64_t[:, ::1] windows = result[1]
    gram = np.zeros((padded(rank), padded(rank)))
    cdef double[:, ::1] gram_view = gram
    cdef Run run = begin(threads, True)
    cdef Filter f
    with nogil:
        f.z = whitened(&run, &view, &basis[0, 0], rank)
        f.z.whiten_last = well_conditioned and rank == view.d <= 256
        f.groups, f.n, f.fewest = k, values.shape[0], values.shape[0] - most
        f.singles = f.n == k
        for group in range(k):
            f.singles &= starts[group] == group
        f.values, f.starts, f.leverage = &values[0], &starts[0], &leverage[0]
        f.squares, f.gram, f.sigma = &squares[0], &gram_view[0, 0], 0
        f.size = <double*> scratch(&run, f.n, 8)
        f.work = <double*> scratch(&run, f.n, 8)
        f.window = <Window*> scratch(&run, k, sizeof(Window))
        f.fitted_window = <Window*> &windows[0, 0]
        f.fitted = <double*> scratch(&run, k, 8)
        f.weights = <double*> scratch(&run, k, 8)
        f.pull = <double*> scratch(&run, k, 8)
        f.along = <double*> scratch(&run, k, 8)
        f.heap = <Entry*> scratch(&run, k, sizeof(Entry))
        f.excess = <double*> scratch(&run, f.z.width * f.z.width, 8)
        f.vector = <double*> scratch(&run, f.z.width, 8)
        if run.status == OK:
            alternate(&f, &rounding[0], &theta[0], scale, limit)
    check(finish(&run))
    return *result, f.sigma, gram[:rank, :rank]
