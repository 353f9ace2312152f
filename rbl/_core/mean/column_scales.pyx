"""What a random sample of the rows says about each column."""

from libc.math cimport fabs, isfinite, sqrt
from libc.stdlib cimport qsort
from libc.string cimport memset

from rbl._core.base.dense cimport Rows, simd_level
from rbl._core.base.runtime cimport OK, parallel_for, scratch, stopped
from rbl._core.mean.fences cimport ROUNDING_BITS, Sizes, at, place_fence
from rbl._core.mean.inlier_moments cimport entry, gather_columns, set_columns

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "mean/column_scales_loops.h"
    #include "base/multiversion.h"
    #define picked_sort_tile(level, ...) RBL_PICK(level, sort_tile)(__VA_ARGS__)
    #define picked_sort_departures(level, ...) RBL_PICK(level, sort_departures)(__VA_ARGS__)
    """
    bint picked_sort_tile(int, ...)
    void picked_sort_departures(int, ...)

cdef enum:
    TILE = 4       # columns that are sorted together
    SPARSE = 16    # with fewer sampled departures, or if all may be false, a column is read whole

cdef double GROSS = 1e3  # row lengths. In wide data a smaller entry is judged with its row
cdef double ROUNDING = 2.0 ** -ROUNDING_BITS
cdef double LEAST_UNIT = 1e-308, MOST_UNIT = 1e300, NO_FENCE = 1e60

cdef struct Medians:
    Inliers* held
    double* tiles


cdef Sample draw_sample(Inliers* held, Py_ssize_t count, bitgen_t* bitgen) noexcept nogil:
    cdef Py_ssize_t n = held.count, start = 0, carry = 0, length, i
    cdef Sample sample = Sample(NULL, min(count, n))
    sample.index = <Py_ssize_t*> scratch(held.run, sample.count, sizeof(Py_ssize_t))
    if held.run.status != OK:
        return sample
    for i in range(sample.count):
        if count >= n:
            sample.index[i] = held.index[i]
            continue
        length, carry = (carry + n) // count, (carry + n) % count
        sample.index[i] = held.index[
            start + <Py_ssize_t> (bitgen.next_double(bitgen.state) * length)]
        start += length
    return sample


cdef bint prune(Sample* sample, const Inliers* held) noexcept nogil:
    cdef Py_ssize_t before = sample.count, i
    sample.count = 0
    for i in range(before):
        sample.index[sample.count] = sample.index[i]
        sample.count += held.inliers[sample.index[i]]
    return sample.count < before


cdef int open_scales(Scales* scales, Inliers* held, Sample sample, double share) noexcept nogil:
    cdef Py_ssize_t width = held.width, j
    cdef double* room = <double*> scratch(held.run, 7 * width, sizeof(double))
    scales[0] = Scales(held, sample, share, held.d > held.count, True, room, room + width,
                       room + 2 * width, room + 3 * width, room + 4 * width, room + 5 * width,
                       room + 6 * width, NULL)
    scales.tiles = <double*> scratch(held.run, held.run.threads * (TILE + 1) * whole(sample.count),
                                     sizeof(double))
    if measure_columns(scales) == OK:
        for j in range(held.d):
            scales.finite &= scales.units[j] > 0
    if held.run.status == OK and scales.finite:
        set_columns(held, scales.centres, scales.units)
        held.fences = scales.fences
    return held.run.status


cdef void update_scales(Scales* scales) noexcept nogil:
    cdef bint lattice = False
    cdef Py_ssize_t j
    for j in range(scales.held.d):
        lattice |= scales.ties[j] > 0
    if lattice and prune(&scales.sample, scales.held) and scales.sample.count:
        scales.share = -1  # the centres, units and fences stand
        measure_columns(scales)


cdef void open_fences(Scales* scales, const unsigned char* inside,
                      Py_ssize_t budget) noexcept nogil:
    cdef Inliers* held = scales.held
    cdef Py_ssize_t d = held.d, outside = 0, worst, i, j
    cdef Py_ssize_t* by_column = <Py_ssize_t*> scratch(held.run, d, sizeof(Py_ssize_t))
    cdef Py_ssize_t* by_row = <Py_ssize_t*> scratch(held.run, held.count, sizeof(Py_ssize_t))
    for i in range(held.count):
        if i % 256 == 0 and stopped(held.run):
            return
        for j in range(0 if inside[held.index[i]] else d):
            if is_beyond(scales, held.index[i], j):
                by_row[i] += 1
                by_column[j] += 1
        outside += by_row[i] > 0
    while outside > budget and not stopped(held.run):
        worst = 0
        for j in range(d):
            worst = j if by_column[j] > by_column[worst] else worst
        for i in range(held.count):
            if by_row[i] and is_beyond(scales, held.index[i], worst):
                by_row[i] -= 1
                outside -= by_row[i] == 0
        by_column[worst] = -1
    for j in range(d):  # an open column is measured by the largest value that stays
        if by_column[j] < 0 and not stopped(held.run):
            for i in range(held.count):
                if by_row[i] == 0:
                    scales.units[j] = max(scales.units[j], departure(scales, held.index[i], j))
            scales.units[j], scales.fences[j] = min(scales.units[j], MOST_UNIT), NO_FENCE
    set_columns(held, scales.centres, scales.units)


cdef int find_medians(Inliers* held) noexcept nogil:
    cdef Medians job = Medians(held, <double*> scratch(
        held.run, held.run.threads * TILE * whole(held.count), sizeof(double)))
    return parallel_for(held.run, tasks(held.d, held.count), sorting_flops(held.d, held.count),
                        median_piece, &job)


cdef inline double departure(const Scales* scales, Py_ssize_t row, Py_ssize_t j) noexcept nogil:
    return fabs(0.5 * entry(scales.held.rows, row, j) - scales.centres[j])


cdef inline bint is_beyond(const Scales* scales, Py_ssize_t row, Py_ssize_t j) noexcept nogil:
    cdef double size = departure(scales, row, j) * (1 / scales.units[j])
    return not size * size <= scales.fences[j] * scales.fences[j]  # as build() compares them


cdef inline Py_ssize_t whole(Py_ssize_t m) noexcept nogil:
    """Count the rows of the sorting network that holds m."""
    cdef Py_ssize_t rows = 8
    while rows < m:
        rows *= 2
    return rows


cdef inline Py_ssize_t task_columns(Py_ssize_t m) noexcept nogil:
    return TILE * (1 + 1024 // m)


cdef inline Py_ssize_t tasks(Py_ssize_t d, Py_ssize_t m) noexcept nogil:
    return (d + task_columns(m) - 1) // task_columns(m)


cdef inline double sorting_flops(Py_ssize_t d, Py_ssize_t m) noexcept nogil:
    return 150.0 * d * m


cdef bint sort_halves(const Inliers* held, Sample sample, Py_ssize_t first,
                      double* tile) noexcept nogil:
    """Sort half of each sampled value in the columns from `first` on; return if all are finite."""
    cdef double zeros[TILE]
    cdef double ones[TILE]
    cdef Inliers plain = held[0]
    cdef Py_ssize_t columns = min(held.d - first, <Py_ssize_t> TILE), k
    for k in range(TILE):
        zeros[k], ones[k] = 0, 1
    cdef Rows rows = held.rows[0]
    rows.data += first * rows.column_stride
    plain.rows, plain.before, plain.shift, plain.after = &rows, 0.5, zeros, ones
    if columns < TILE:
        memset(tile, 0, sample.count * TILE * sizeof(double))
    gather_columns(&plain, sample.index, sample.count, 0, columns, tile, TILE)
    return picked_sort_tile(simd_level(), sample.count, whole(sample.count), tile)


cdef void median_piece(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Inliers* held = (<Medians*> context).held
    cdef Py_ssize_t m = held.count, j
    cdef double* tile = (<Medians*> context).tiles + worker * TILE * whole(m)
    for j in range(piece * task_columns(m), min(held.d, (piece + 1) * task_columns(m))):
        if j % TILE == 0:
            sort_halves(held, Sample(held.index, m), j, tile)
        held.centre[j] = 2 * tile[(m - 1) // 2 * TILE + j % TILE]


cdef int measure_columns(Scales* scales) noexcept nogil:
    cdef Py_ssize_t d = scales.held.d, m = scales.sample.count
    return parallel_for(scales.held.run, tasks(d, m), sorting_flops(d, m), measure_piece, scales)


cdef void measure_piece(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Scales* scales = <Scales*> context
    cdef Py_ssize_t m = scales.sample.count, middle = (m - 1) // 2 * TILE, zeros, j, k
    cdef double* tile = scales.tiles + worker * (TILE + 1) * whole(m)
    cdef double centres[TILE]
    cdef Sizes sizes
    for j in range(piece * task_columns(m), min(scales.held.d, (piece + 1) * task_columns(m))):
        if j % TILE == 0:
            if not sort_halves(scales.held, scales.sample, j, tile):
                return  # which leaves a unit of 0
            for k in range(TILE):
                centres[k] = tile[middle + k]
            picked_sort_departures(simd_level(), m, whole(m), tile, centres, ROUNDING)
        k, zeros = j % TILE, 1
        while zeros < m and tile[zeros * TILE + k] == 0:
            zeros += 1
        scales.spreads[j], scales.ties[j] = tile[middle + k], (zeros - 1.0) / m
        sizes = Sizes(tile + zeros * TILE + k, TILE, m - zeros, m)
        if sizes.count < max(<double> SPARSE, scales.share * m) and m < scales.held.count:
            sizes = read_column(scales.held, j, centres[k], tile + TILE * whole(m), m)
        if scales.share < 0:
            scales.steps[j] = step_of(&sizes, sizes.count, scales.spreads[j])
        else:
            scales.centres[j] = centres[k]
            measure_column(scales, j, &sizes)


cdef Sizes read_column(const Inliers* held, Py_ssize_t j, double centre, double* out,
                       Py_ssize_t room) noexcept nogil:
    """Collect the departures in all listed rows, or as many evenly spaced ones as fit."""
    cdef Py_ssize_t stride = 1, found = 0, count = 0, i, _
    cdef double size
    for _ in range(2):
        found = count = 0
        for i in range(held.listed):
            size = fabs(0.5 * entry(held.rows, held.index[i], j) - centre)
            if size > ROUNDING * fabs(centre) and isfinite(size):
                if found % stride == 0 and count < room:
                    out[count] = size
                    count += 1
                found += 1
        if found <= room * stride:
            break
        stride = (found + room - 1) // room
    qsort(out, count, sizeof(double), compare)
    return Sizes(out, 1, count, <double> held.listed / stride)


cdef int compare(const void* a, const void* b) noexcept nogil:
    cdef double x = (<const double*> a)[0], y = (<const double*> b)[0]
    return (x > y) - (x < y)


cdef inline double step_of(const Sizes* sizes, Py_ssize_t inside, double spread) noexcept nogil:
    if spread:
        return at(sizes, 0)
    # A single departure makes no lattice, unless there is just one other value.
    return at(sizes, (inside - 1) // 2) if sizes.count > 1 or sizes.seen < 3 else 0


cdef void measure_column(Scales* scales, Py_ssize_t j, const Sizes* sizes) noexcept nogil:
    if sizes.count == 0:
        scales.units[j] = min(max(fabs(scales.centres[j]), 1.0), MOST_UNIT)
        scales.fences[j] = NO_FENCE
        return
    cdef Py_ssize_t sure = max(1, sizes.count - <Py_ssize_t> (scales.share * sizes.seen + 0.5)), i
    cdef double fence = 0, cap = 0, seen = sizes.seen, squares = 0, others = 0
    cdef Py_ssize_t inside = place_fence(sizes, sure, scales.held.d, scales.wide, &fence, &cap)
    if scales.wide and not scales.spreads[j]:
        seen = inside
    cap = max(cap, LEAST_UNIT)
    cdef double inverse = 1 / cap
    for i in range(0, inside - 1, 2):
        squares += (min(at(sizes, i), cap) * inverse) ** 2
        others += (min(at(sizes, i + 1), cap) * inverse) ** 2
    squares += others + inside % 2 * (min(at(sizes, inside - 1), cap) * inverse) ** 2
    scales.steps[j] = step_of(sizes, inside, scales.spreads[j])
    scales.reaches[j] = at(sizes, sizes.count - 1)
    scales.units[j] = min(max(cap * sqrt(squares / seen), scales.steps[j], LEAST_UNIT), MOST_UNIT)
    scales.fences[j] = min(fence / scales.units[j], NO_FENCE)
    if scales.wide:
        scales.fences[j] = max(scales.fences[j], GROSS * sqrt(scales.held.d))
