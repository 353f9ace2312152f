"""Trim residuals until their variance is the noise's, overall and in every direction.

A group's reports are sorted, so those that it keeps are a window of them, and its worst is at one
end. A test needs only each group's count and sum of squares.
"""

from libc.math cimport ldexp, sqrt
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport Rows, dot, simd_level
from rbl._core.base.runtime cimport OK, Run, begin, finish, parallel_for, stopped
from rbl._core.base.selection cimport heapify, sift_down
from rbl._core.linalg.eigenpair cimport leading_eigenpair
from rbl._core.regression.whitened_rows cimport add_moments, is_definite, project

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "regression/variance_tests_loops.h"
    #include "base/multiversion.h"
    #define picked_add_powers(level, ...) RBL_PICK(level, add_powers)(__VA_ARGS__)
    #define picked_keep_singles(level, ...) RBL_PICK(level, keep_singles)(__VA_ARGS__)
    """
    void picked_add_powers(int, ...)
    void picked_keep_singles(int, ...)

cdef enum:
    STRETCH = 64  # sorted reports that are summed at once if they share an octave

cdef double POOLED_Z = 2.0    # standard errors: clean noise seldom fails, and then loses little
cdef double SPECTRAL_Z = 1.5  # the bulk's edge is at 1; the rest allows for its fluctuation
cdef double NO_EXCESS = 1e-6  # an eigenvalue that rounding explains

cdef struct Sliced:
    Filter* f
    Step step


cdef void run_slice(void* context, Py_ssize_t index, int worker) noexcept nogil:
    cdef Sliced* work = <Sliced*> context
    cdef Py_ssize_t groups = work.f.groups, count = slice_count(work.f)
    work.step(work.f, groups * index // count, groups * (index + 1) // count,
              work.f.tally + 2 * OCTAVES * index)


cdef bint over_slices(Filter* f, Step step) noexcept nogil:
    cdef Sliced work = Sliced(f, step)
    # Memory-bound: a group takes as long as about 100 flops.
    return parallel_for(f.z.run, slice_count(f), 100.0 * f.groups, run_slice, &work) == OK


cdef inline void add(Powers* total, Powers part) noexcept nogil:
    total.count += part.count
    total.squares += part.squares
    total.fourths += part.fourths


cdef Powers over_all_slices(const Filter* f, Py_ssize_t entry) noexcept nogil:
    cdef Powers total = Powers(0, 0, 0)
    cdef Py_ssize_t index
    for index in range(slice_count(f)):
        add(&total, f.tally[2 * OCTAVES * index + entry])
    return total


cdef inline double square(const Filter* f, double size) noexcept nogil:
    size = min(size * f.inverse, 2147483648.0)
    return size * size


cdef inline Py_ssize_t octave_of(double square) noexcept nogil:
    cdef int64_t bits = 0
    memcpy(&bits, &square, 8)
    return max((bits >> 52) - 1022, 0) & (OCTAVES - 1)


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


cdef inline void tally_each(const Filter* f, Py_ssize_t first, Py_ssize_t end,
                            Powers* tally) noexcept nogil:
    cdef double value
    cdef Py_ssize_t i
    for i in range(first, end):
        value = square(f, f.size[i])
        add(&tally[octave_of(value) | OCTAVES * (not f.size[i] <= f.edge)],
            Powers(1, value, value * value))


cdef void tally_octaves(Filter* f, Py_ssize_t start, Py_ssize_t end, Powers* tally) noexcept nogil:
    """Sum the reports by the octave of their square. Those beyond `edge` go OCTAVES further on."""
    cdef Py_ssize_t group, first, last, octave
    cdef double fitted
    memset(tally, 0, 2 * OCTAVES * sizeof(Powers))
    if f.singles:
        tally_each(f, start, end, tally)
        return
    for group in range(start, end):
        first, fitted = f.starts[group], f.fitted[group]
        while first + STRETCH <= f.starts[group + 1]:
            # On one side of the fit, a sorted stretch lies between its two ends.
            last = first + STRETCH - 1
            octave = octave_of(square(f, f.size[first]))
            if ((f.values[first] < fitted) == (f.values[last] < fitted)
                    and max(f.size[first], f.size[last]) <= f.edge
                    and octave_of(square(f, f.size[last])) == octave):
                picked_add_powers(simd_level(), last + 1 - first, f.size + first, f.inverse,
                                  <double*> &tally[octave])
            else:
                tally_each(f, first, last + 1, tally)
            first = last + 1
        tally_each(f, first, f.starts[group + 1], tally)


cdef Py_ssize_t admitted_octaves(const Filter* f) noexcept nogil:
    """Admit octaves of squares from the inside out, while the variance test holds.

    From the outside in, a few huge residuals would widen their own error bar and stay.
    """
    cdef Powers shell
    cdef double inner = 0, excess = 0, spread = 0
    cdef Py_ssize_t octave
    for octave in range(OCTAVES):
        shell = over_all_slices(f, octave)
        if shell.count == 0:
            continue
        if inner >= f.fewest and excess + shell.squares / shell.count - 1 > POOLED_Z * sqrt(spread):
            return octave
        inner += shell.count
        excess += shell.squares - shell.count
        spread += shell.fourths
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


cdef inline bint admitted(const Filter* f, Py_ssize_t report) noexcept nogil:
    return f.size[report] <= f.edge and square(f, f.size[report]) < f.cut


cdef void open_windows(Filter* f, Py_ssize_t first, Py_ssize_t end, Powers* sums) noexcept nogil:
    """Keep the admitted reports, and sum them."""
    cdef Py_ssize_t group, low, high
    cdef Powers own
    if f.singles:
        picked_keep_singles(simd_level(), first, end, f.size, f.edge, f.inverse, f.cut,
                            <int64_t*> f.window, f.squares, <double*> sums)
        return
    sums[0] = Powers(0, 0, 0)
    for group in range(first, end):
        low, high, own = f.starts[group], f.starts[group + 1], Powers(0, 0, 0)
        while low < high and not admitted(f, low):
            low += 1
        while low < high and not admitted(f, high - 1):
            high -= 1
        picked_add_powers(simd_level(), high - low, f.size + low, f.inverse, <double*> &own)
        f.window[group] = Window(low, high)
        f.squares[group] = own.squares
        add(sums, own)


cdef void trim_pooled(Filter* f, double edge) noexcept nogil:
    cdef Py_ssize_t group, size = 0
    cdef Powers sums
    f.edge = edge
    if not over_slices(f, tally_octaves):
        return
    f.cut = ldexp(1, admitted_octaves(f) - 1)
    if not over_slices(f, open_windows):
        return
    sums = over_all_slices(f, 0)
    f.kept, f.sum_squares, f.sum_fourths = <Py_ssize_t> sums.count, sums.squares, sums.fourths
    if not pooled_fails(f) or stopped(f.z.run):
        return
    for group in range(f.groups):
        # Only the last octave can fail the test.
        if f.squares[group] >= f.cut / 2:
            f.heap[size] = Entry(worst_square(f, group), group)
            size += 1
    heapify(f.heap, size)
    while size and pooled_fails(f) and not (f.kept % 4096 == 0 and stopped(f.z.run)):
        remove_worst(f, f.heap[0].index)
        size = requeue(f, size, 1, 0)


cdef inline double allowance(const Filter* f, Py_ssize_t group) noexcept nogil:
    cdef double root = 1 + SPECTRAL_Z * sqrt(f.kurtosis * f.leverage[group])
    return root * root


cdef void weigh_excess(Filter* f, Py_ssize_t first, Py_ssize_t end, Powers* unused) noexcept nogil:
    cdef Py_ssize_t group, count
    for group in range(first, end):
        count = f.window[group].high - f.window[group].low
        f.weights[group] = f.squares[group] - count * allowance(f, group)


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
    cdef double total, target, value
    cdef double* along = f.work
    cdef Py_ssize_t group, count, size
    memset(f.excess, 0, f.z.width * f.z.width * 8)
    f.kurtosis = max(3.0, f.sum_fourths / f.kept)
    if not over_slices(f, weigh_excess):
        return
    for _ in range(20 + 4 * f.z.rank):  # a few turns for each direction
        add_moments(&f.z, f.groups, NULL, f.weights, NULL, f.excess, NULL)
        if f.kept <= f.fewest or is_definite(&f.z, f.excess, -1, NO_EXCESS) or stopped(f.z.run):
            return
        top_direction(f)
        project(&f.z, f.vector, along)
        if stopped(f.z.run):
            return
        total, size = 0, 0
        for group in range(f.groups):
            f.weights[group] = 0  # from here on, the change to `excess`
            count = f.window[group].high - f.window[group].low
            if count:
                # Trimming to half the allowance leaves room, so that nearby directions pass too.
                target = (1 + allowance(f, group)) / 2
                along[group] *= along[group]
                total += along[group] * (f.squares[group] - count * target)
                f.heap[size] = Entry(along[group] * (worst_square(f, group) - target), group)
                size += f.heap[size].score > 0
        heapify(f.heap, size)
        while size and total > 0 and f.kept > f.fewest:
            if f.kept % 4096 == 0 and stopped(f.z.run):
                return
            group = f.heap[0].index
            total -= f.heap[0].score
            value = allowance(f, group)
            f.weights[group] -= remove_worst(f, group) - value
            size = requeue(f, size, along[group], (1 + value) / 2)
