"""Trim residuals until their variance is the noise's, overall and in every direction.

A group's reports are sorted, so those that it keeps are a window of them, and its worst is at one
end. A test needs only each group's count and sum of squares.
"""

from libc.math cimport ldexp, sqrt
from libc.string cimport memcpy, memset

from rbl._core.dense cimport Rows, dot, simd_level
from rbl._core.eigenpair cimport leading_eigenpair
from rbl._core.moments cimport add_moments, is_definite, project
from rbl._core.ranking cimport bits_of, heapify, sift_down
from rbl._core.runtime cimport Run, begin, finish, stopped

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "trimming_loops.h"
    #include "multiversion.h"
    #define picked_add_powers(level, ...) RBL_PICK(level, add_powers)(__VA_ARGS__)
    #define picked_keep_singles(level, ...) RBL_PICK(level, keep_singles)(__VA_ARGS__)
    """
    void picked_add_powers(int, ...)
    void picked_keep_singles(int, ...)

cdef enum:
    OCTAVES = 64
    STRETCH = 64

cdef double POOLED_Z = 2.0
cdef double SPECTRAL_Z = 1.5

cdef struct Powers:
    double count, squares, fourths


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


cdef inline void tally_each(const Filter* f, Py_ssize_t first, Py_ssize_t end, double edge,
                            Powers* tally) noexcept nogil:
    cdef const double* size = f.size
    cdef double value, inverse = f.inverse
    cdef Powers* powers
    cdef Py_ssize_t i
    for i in range(first, end):
        value = min(size[i] * inverse, 2147483648.0)
        value *= value
        powers = &tally[octave_of(value) | OCTAVES * (not size[i] <= edge)]
        powers.count += 1
        powers.squares += value
        powers.fourths += value * value


cdef void tally_octaves(const Filter* f, double edge, Powers* tally) noexcept nogil:
    """Sum the reports by the octave of their square. Those beyond `edge` go OCTAVES further on."""
    cdef Py_ssize_t group, first, last, octave
    cdef double fitted
    memset(tally, 0, 2 * OCTAVES * sizeof(Powers))
    if f.singles:
        tally_each(f, 0, f.n, edge, tally)
        return
    for group in range(f.groups):
        first, fitted = f.starts[group], f.fitted[group]
        while first + STRETCH <= f.starts[group + 1]:
            # On one side of the fit, a sorted stretch lies between its two ends.
            last = first + STRETCH - 1
            octave = octave_of(square(f, f.size[first]))
            if ((f.values[first] < fitted) == (f.values[last] < fitted)
                    and max(f.size[first], f.size[last]) <= edge
                    and octave_of(square(f, f.size[last])) == octave):
                picked_add_powers(simd_level(), last + 1 - first, f.size + first, f.inverse,
                                  <double*> &tally[octave])
            else:
                tally_each(f, first, last + 1, edge, tally)
            first = last + 1
        tally_each(f, first, f.starts[group + 1], edge, tally)


cdef Py_ssize_t admitted_octaves(const Filter* f, double edge) noexcept nogil:
    """Admit octaves of squares from the inside out, while the variance test holds.

    From the outside in, a few huge residuals would widen their own error bar and stay.
    """
    cdef Powers tally[2 * OCTAVES]
    cdef Powers shell
    cdef double inner = 0, excess = 0, spread = 0
    cdef Py_ssize_t octave
    tally_octaves(f, edge, tally)
    for octave in range(OCTAVES):
        shell = tally[octave]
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


cdef void open_windows(Filter* f, double edge, double cut) noexcept nogil:
    """Keep the reports whose residual is at most `edge` and whose square is below `cut`."""
    cdef Py_ssize_t group, low, high
    cdef Powers sums = Powers(0, 0, 0), own
    if f.singles:
        picked_keep_singles(simd_level(), f.n, f.size, edge, f.inverse, cut, <int64_t*> f.window,
                            f.squares, <double*> &sums)
    for group in range(0 if f.singles else f.groups):
        low, high, own = f.starts[group], f.starts[group + 1], Powers(0, 0, 0)
        while low < high and not (f.size[low] <= edge and square(f, f.size[low]) < cut):
            low += 1
        while low < high and not (f.size[high - 1] <= edge and square(f, f.size[high - 1]) < cut):
            high -= 1
        picked_add_powers(simd_level(), high - low, f.size + low, f.inverse, <double*> &own)
        f.window[group] = Window(low, high)
        f.squares[group] = own.squares
        sums = Powers(sums.count + own.count, sums.squares + own.squares,
                      sums.fourths + own.fourths)
    f.kept, f.sum_squares, f.sum_fourths = <Py_ssize_t> sums.count, sums.squares, sums.fourths


cdef void trim_pooled(Filter* f, double edge) noexcept nogil:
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
    cdef double kurtosis = max(3.0, f.sum_fourths / f.kept), total, target, value
    cdef double* along = f.work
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
        project(&f.z, f.vector, along)
        total, size = 0, 0
        for group in range(f.groups):
            f.weights[group] = 0  # from here on, the change to `excess`
            count = f.window[group].high - f.window[group].low
            if count:
                # Trimming to half the allowance leaves room, so that nearby directions pass too.
                target = (1 + allowance(f, group, kurtosis)) / 2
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
            value = allowance(f, group, kurtosis)
            f.weights[group] -= remove_worst(f, group) - value
            size = requeue(f, size, along[group], (1 + value) / 2)
