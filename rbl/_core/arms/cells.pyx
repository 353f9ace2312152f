"""Summarise each group's reports in a bounded number of cells.

A cell holds the values that agree in all but the last `shift` bits of their float, and a group
takes the least shift that leaves at most `grid.most` cells. More reports can only raise it, so the
order in which they came leaves no trace. Scattered lies could raise it until one cell held all the
honest reports, so cells also end on an even grid in a window around the median.

A cell's values share an exponent. The upper halves of their mantissas, and the lower ones, are
summed apart, so both sums are exact up to 2^26 reports.
"""

cimport numpy as cnp
from libc.math cimport rint
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

from rbl._core.arms.buffers cimport (
    doubles, integers, new_doubles, new_matrix, zero_doubles, zero_integers,
)

from rbl._base.cell_layout import CODE_BITS

cnp.import_array()

cdef extern from *:
    int __builtin_clzll(unsigned long long) nogil


cdef double median_of(Series series) noexcept nogil:
    cdef double total = 0, seen = 0
    cdef Py_ssize_t i
    if series.weights == NULL:
        return series.values[(series.n - 1) // 2]
    for i in range(series.n):
        total += series.weights[i * series.stride]
    for i in range(series.n - 1):
        seen += series.weights[i * series.stride]
        if 2 * seen >= total:
            return series.values[i * series.stride]
    return series.values[(series.n - 1) * series.stride]


cdef Borders borders_of(Series series, int shift, const Rule* rule) noexcept nogil:
    cdef Py_ssize_t[65] parted  # neighbours, by the number of low bits that hides their difference
    cdef Py_ssize_t i, cells = 1
    cdef uint64_t differing, previous, bits
    cdef int least = 64
    cdef Borders borders = Borders(
        shift, 0, rule.steps / rule.quantum, 2 * rule.steps, rule.low_wall, rule.high_wall
    )
    if series.n > rule.most:
        for i in range(65):
            parted[i] = 0
        bits = bits_of(series.values[0])
        for i in range(1, series.n):
            previous, bits = bits, bits_of(series.values[i * series.stride])
            differing = bits ^ previous
            if differing:
                parted[64 - __builtin_clzll(differing)] += 1
        while least > shift and cells + parted[least] <= rule.most:
            cells += parted[least]
            least -= 1
        borders.shift = least
    if borders.shift and series.n:
        borders.centre = rint(median_of(series) / rule.quantum) * rule.quantum
    return borders


cdef inline bint together(double lower, double upper, const Borders* borders) noexcept nogil:
    if (bits_of(lower) ^ bits_of(upper)) >> borders.shift:
        return False
    return lower == upper or (
        slot_of(lower, borders) == slot_of(upper, borders)
        and not lower < borders.low_wall <= upper
        and not lower <= borders.high_wall < upper
    )


cdef Py_ssize_t cell_end(Series series, Py_ssize_t first, const Borders* borders) noexcept nogil:
    """Return where the cell that starts at `first` ends, by doubling and then halving."""
    cdef const double* values = series.values
    cdef Py_ssize_t last = first, step = 1
    while last + step < series.n and together(values[first], values[last + step], borders):
        last += step
        step *= 2
    while step > 1:
        step //= 2
        if last + step < series.n and together(values[first], values[last + step], borders):
            last += step
    return last + 1


cdef Py_ssize_t tally_series(Series series, const Borders* borders, Cell* out) noexcept nogil:
    cdef Py_ssize_t i, first = 0, end, n = 0
    cdef double head, weight
    cdef Cell cell
    while first < series.n:
        end = cell_end(series, first, borders)
        cell = Cell(series.values[first] + 0.0, series.values[end - 1] + 0.0, 0, 0, 0)
        for i in range(first, end):
            weight = 1 if series.weights == NULL else series.weights[i]
            head = head_of(series.values[i])
            cell.weight += weight
            cell.head += weight * head
            cell.tail += weight * (series.values[i] - head)
        out[n] = cell
        n += 1
        first = end
    return n


cdef Py_ssize_t join_cells(Cell* cells, Py_ssize_t count, const Borders* borders) noexcept nogil:
    cdef Py_ssize_t i, n = 0
    for i in range(count):
        if n and together(cells[n - 1].low, cells[i].low, borders):
            cells[n - 1].high = max(cells[n - 1].high, cells[i].high)
            cells[n - 1].weight += cells[i].weight
            cells[n - 1].head += cells[i].head
            cells[n - 1].tail += cells[i].tail
        else:
            cells[n] = cells[i]
            n += 1
    return n


cdef void interleave(
    const Cell* left, const Cell* left_end, const Cell* right, const Cell* right_end, Cell* out
) noexcept nogil:
    cdef bint first
    while left < left_end and right < right_end:
        first = left.low <= right.low
        out[0] = (left if first else right)[0]
        left, right, out = left + first, right + (not first), out + 1
    memcpy(out, left, (left_end - left) * sizeof(Cell))
    memcpy(out + (left_end - left), right, (right_end - right) * sizeof(Cell))


cdef Py_ssize_t merge_cells(
    const Cell* left, Py_ssize_t n_left, const Cell* right, Py_ssize_t n_right, const Rule* rule,
    Borders* borders, Cell* out,
) noexcept nogil:
    cdef Py_ssize_t n = n_left + n_right
    interleave(left, left + n_left, right, right + n_right, out)
    if n_left and n_right:
        borders[0] = borders_of(Series(&out.low, &out.weight, n, WIDTH), borders.shift, rule)
        n = join_cells(out, n, borders)
    return n


cdef Rule rule_of(grid) except *:
    return Rule(grid.most, grid.quantum, grid.steps, grid.low_wall, grid.high_wall)


def tally(
    keys, const int64_t[::1] starts, const double[::1] values, const double[::1] counts, grid
):
    """Return the cells of groups of ascending values."""
    cdef Rule rule = rule_of(grid)
    cdef Py_ssize_t g, groups = len(starts) - 1, n = 0
    cdef cnp.ndarray table = new_matrix(min(len(values), groups * most_cells(&rule)), WIDTH)
    cdef cnp.ndarray ends = zero_integers(groups + 1), shifts = zero_integers(groups)
    cdef const double* weights = NULL
    if counts is not None:
        weights = &counts[0]
    cdef Borders borders
    cdef Series series
    with nogil:
        for g in range(groups):
            series = Series(&values[0] + starts[g], NULL, starts[g + 1] - starts[g], 1)
            if weights != NULL:
                series.weights = weights + starts[g]
            borders = borders_of(series, 0, &rule)
            n += tally_series(series, &borders, <Cell*>table.data + n)
            (<int64_t*>ends.data)[g + 1] = n
            (<int64_t*>shifts.data)[g] = borders.shift
    return keys, ends, shifts, table[:n]


cdef struct Side:  # the groups of one summary that are still to be merged
    const int64_t* keys
    const int64_t* starts
    const int64_t* shifts
    const Cell* cells
    Py_ssize_t left


cdef Side side_of(arrays) except *:
    keys, starts, shifts, table = arrays
    return Side(
        integers(keys), integers(starts), integers(shifts), <Cell*> doubles(table), len(keys)
    )


cdef inline int take(Side* side, int64_t key, const Cell** span) noexcept nogil:
    """Put the cells of the group `key` in `span`, move past them, and return their shift."""
    span[0] = span[1] = side.cells
    if not side.left or side.keys[0] != key:
        return 0
    span[0], span[1] = side.cells + side.starts[0], side.cells + side.starts[1]
    cdef int shift = side.shifts[0]
    side.keys += 1
    side.starts += 1
    side.shifts += 1
    side.left -= 1
    return shift


def merge(first, second, grid):
    """Return the cells of both summaries' reports together. Keys ascend."""
    cdef Rule rule = rule_of(grid)
    cdef Side a = side_of(first), b = side_of(second)
    cdef cnp.ndarray table = new_matrix(len(first[3]) + len(second[3]), WIDTH)
    cdef Py_ssize_t room = a.left + b.left + 1
    groups = zero_integers(3 * room)
    cdef int64_t* keys = integers(groups)
    cdef int64_t* ends = keys + room
    cdef int64_t* shifts = ends + room
    cdef const Cell* left[2]
    cdef const Cell* right[2]
    cdef Py_ssize_t g = 0
    cdef Borders borders
    with nogil:
        while a.left or b.left:
            keys[g] = a.keys[0] if not b.left or (a.left and a.keys[0] < b.keys[0]) else b.keys[0]
            borders.shift = take(&a, keys[g], left)
            borders.shift = max(borders.shift, take(&b, keys[g], right))
            ends[g + 1] = ends[g] + merge_cells(
                left[0], left[1] - left[0], right[0], right[1] - right[0], &rule, &borders,
                <Cell*>table.data + ends[g],
            )
            shifts[g] = borders.shift
            g += 1
    return groups[:g], groups[room : room + g + 1], groups[2 * room :][:g], table[: ends[g]]


def unpack(cells, Py_ssize_t n_arms):
    """Return where each arm's possible cells start, their means and weights, and arms' totals."""
    cdef Side side = side_of(cells)
    cdef Py_ssize_t arm, i, g = 0
    cdef int bits = CODE_BITS
    cdef double total
    cdef const Cell* cell
    arm_starts = zero_integers(n_arms + 1)
    cdef int64_t* starts = integers(arm_starts)
    for arm in range(n_arms):
        while g < side.left and side.keys[g] >> bits <= arm:
            g += 1
        starts[arm + 1] = side.starts[g]
    result = (
        arm_starts, new_doubles(starts[n_arms]), new_doubles(starts[n_arms]), zero_doubles(n_arms)
    )
    cdef double* values = doubles(result[1])
    cdef double* weights = doubles(result[2])
    cdef double* totals = doubles(result[3])
    with nogil:
        for arm in range(n_arms):
            total = 0
            for i in range(starts[arm], starts[arm + 1]):
                cell = side.cells + i
                values[i] = min(max((cell.head + cell.tail) / cell.weight, cell.low), cell.high)
                weights[i] = cell.weight
                total += cell.weight
            totals[arm] = total
    return result
