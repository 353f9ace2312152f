"""Summarise each group's reports in a bounded number of cells.

A cell holds the values that agree in all but the last `shift` bits of their float, and a group
takes the least shift that leaves at most `grid.most` cells. More reports can only raise it, so the
order in which they came leaves no trace. Scattered lies could raise it until one cell held all the
honest reports, so cells also end on an even grid in a window around the median.

A cell's values share an exponent. The upper halves of their mantissas, and the lower ones, are
summed apart, so both sums are exact up to 2^26 reports.
"""

cimport numpy as cnp
from libc.math cimport floor, rint
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy

import numpy as np

cnp.import_array()

cdef extern from *:
    int __builtin_clzll(unsigned long long) nogil

cdef enum:
    WIDTH = 5  # doubles in a cell
    TAIL_BITS = 26

cdef struct Cell:
    double low, high  # the least and the greatest value
    double weight
    double head, tail  # the weighted sum is head + tail

cdef struct Rule:
    Py_ssize_t most
    double quantum, steps, low_wall, high_wall

cdef struct Run:  # ascending values, or the lows of cells
    const double* values
    const double* weights  # NULL for ones
    Py_ssize_t n, stride

cdef struct Borders:
    int shift
    double centre, density, reach  # of the window: its cells per unit, and on each side
    double low_wall, high_wall


cdef inline uint64_t bits_of(double value) noexcept nogil:
    cdef uint64_t bits
    value += 0.0  # -0.0 is 0.0
    memcpy(&bits, &value, 8)
    return bits


cdef inline double head_of(double value) noexcept nogil:
    cdef uint64_t bits = bits_of(value) >> TAIL_BITS << TAIL_BITS
    memcpy(&value, &bits, 8)
    return value


cdef double median_of(Run run) noexcept nogil:
    cdef double total = 0, seen = 0
    cdef Py_ssize_t i
    if run.weights == NULL:
        return run.values[(run.n - 1) // 2]
    for i in range(run.n):
        total += run.weights[i * run.stride]
    for i in range(run.n - 1):
        seen += run.weights[i * run.stride]
        if 2 * seen >= total:
            return run.values[i * run.stride]
    return run.values[(run.n - 1) * run.stride]


cdef Borders borders_of(Run run, int shift, Rule* rule) noexcept nogil:
    cdef Py_ssize_t[65] parted  # neighbours, by the number of low bits that hides their difference
    cdef Py_ssize_t i, cells = 1
    cdef uint64_t differing
    cdef int least = 64
    cdef Borders borders = Borders(
        shift, 0, rule.steps / rule.quantum, 2 * rule.steps, rule.low_wall, rule.high_wall
    )
    if run.n > rule.most:
        for i in range(65):
            parted[i] = 0
        for i in range(1, run.n):
            differing = (
                bits_of(run.values[i * run.stride]) ^ bits_of(run.values[(i - 1) * run.stride])
            )
            if differing:
                parted[64 - __builtin_clzll(differing)] += 1
        while least > shift and cells + parted[least] <= rule.most:
            cells += parted[least]
            least -= 1
        borders.shift = least
    if borders.shift and run.n:
        borders.centre = rint(median_of(run) / rule.quantum) * rule.quantum
    return borders


cdef inline double slot_of(double value, Borders* borders) noexcept nogil:
    cdef double place = (value - borders.centre) * borders.density
    if place < -borders.reach:
        return -borders.reach - 1
    return borders.reach if place >= borders.reach else floor(place)


cdef inline bint together(double lower, double upper, Borders* borders) noexcept nogil:
    if (bits_of(lower) ^ bits_of(upper)) >> borders.shift:
        return False
    return (
        slot_of(lower, borders) == slot_of(upper, borders)
        and not lower < borders.low_wall <= upper
        and not lower <= borders.high_wall < upper
    )


cdef Py_ssize_t cell_end(Run run, Py_ssize_t first, Borders* borders) noexcept nogil:
    """Return where the cell that starts at `first` ends, by doubling and then halving."""
    cdef double low = run.values[first * run.stride]
    cdef Py_ssize_t last = first, step = 1
    while last + step < run.n and together(low, run.values[(last + step) * run.stride], borders):
        last += step
        step *= 2
    while step > 1:
        step //= 2
        if last + step < run.n and together(low, run.values[(last + step) * run.stride], borders):
            last += step
    return last + 1


cdef Py_ssize_t tally_run(Run run, Borders* borders, Cell* out) noexcept nogil:
    cdef Py_ssize_t i, first = 0, end, n = 0
    cdef double head, weight
    cdef Cell cell
    while first < run.n:
        end = cell_end(run, first, borders)
        cell = Cell(run.values[first] + 0.0, run.values[end - 1] + 0.0, 0, 0, 0)
        for i in range(first, end):
            weight = 1 if run.weights == NULL else run.weights[i]
            head = head_of(run.values[i])
            cell.weight += weight
            cell.head += weight * head
            cell.tail += weight * (run.values[i] - head)
        out[n] = cell
        n += 1
        first = end
    return n


cdef Py_ssize_t join_cells(Cell* cells, Run lows, Borders* borders) noexcept nogil:
    """Join the cells that belong together, in place, and return how many are left."""
    cdef Py_ssize_t i, n = 0
    for i in range(lows.n):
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
    while left < left_end or right < right_end:
        if right == right_end or (left < left_end and left.low <= right.low):
            out[0] = left[0]
            left += 1
        else:
            out[0] = right[0]
            right += 1
        out += 1


cdef Rule rule_of(grid):
    return Rule(grid.most, grid.quantum, grid.steps, grid.low_wall, grid.high_wall)


def tally(
    keys, const int64_t[::1] starts, const double[::1] values, const double[::1] counts, grid
):
    """Return the cells of groups of ascending values."""
    cdef Rule rule = rule_of(grid)
    cdef Py_ssize_t g, groups = len(starts) - 1, n = 0
    cdef Py_ssize_t room = groups * (rule.most + 4 * <Py_ssize_t>rule.steps + 3)
    cdef cnp.ndarray table = np.empty((min(len(values), room), WIDTH))
    cdef cnp.ndarray ends = np.zeros(groups + 1, np.int64), shifts = np.zeros(groups, np.int64)
    cdef const double* weights = NULL
    if counts is not None:
        weights = &counts[0]
    cdef Borders borders
    cdef Run run
    with nogil:
        for g in range(groups):
            run = Run(&values[0] + starts[g], NULL, starts[g + 1] - starts[g], 1)
            if weights != NULL:
                run.weights = weights + starts[g]
            borders = borders_of(run, 0, &rule)
            n += tally_run(run, &borders, <Cell*>table.data + n)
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
    cdef cnp.ndarray keys, starts, shifts, table
    keys, starts, shifts, table = arrays
    if not all([cnp.PyArray_ISCARRAY_RO(array) for array in arrays]):
        raise ValueError("cells must be contiguous")
    return Side(
        <int64_t*>keys.data, <int64_t*>starts.data, <int64_t*>shifts.data, <Cell*>table.data,
        len(keys),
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
    cdef cnp.ndarray table = np.empty((len(first[3]) + len(second[3]), WIDTH))
    cdef cnp.ndarray groups = np.zeros((3, a.left + b.left + 1), np.int64)
    cdef int64_t* keys = <int64_t*>groups.data
    cdef int64_t* ends = keys + groups.shape[1]
    cdef int64_t* shifts = ends + groups.shape[1]
    cdef const Cell* left[2]
    cdef const Cell* right[2]
    cdef Cell* out
    cdef Py_ssize_t g = 0
    cdef int shift
    cdef Borders borders
    cdef Run lows
    with nogil:
        while a.left or b.left:
            keys[g] = a.keys[0] if not b.left or (a.left and a.keys[0] < b.keys[0]) else b.keys[0]
            shift = take(&a, keys[g], left)
            shift = max(shift, take(&b, keys[g], right))
            out = <Cell*>table.data + ends[g]
            interleave(left[0], left[1], right[0], right[1], out)
            lows = Run(&out.low, &out.weight, (left[1] - left[0]) + (right[1] - right[0]), WIDTH)
            if left[0] != left[1] and right[0] != right[1]:
                borders = borders_of(lows, shift, &rule)
                shift, lows.n = borders.shift, join_cells(out, lows, &borders)
            ends[g + 1], shifts[g] = ends[g] + lows.n, shift
            g += 1
    return groups[0, :g], groups[1, : g + 1], groups[2, :g], table[: ends[g]]


def gather(const int64_t[:] arms, const double[:] values):
    """Return the arms that have values, where each one's start, and the values arm by arm."""
    cdef Py_ssize_t i, n = len(arms), groups = 0
    cdef int64_t last = 0, arm, size
    with nogil:
        for i in range(n):
            last = max(last, arms[i])
    cdef cnp.ndarray tables = np.zeros((3, last + 2), np.int64), result = np.empty(n)
    cdef int64_t* present = <int64_t*>tables.data
    cdef int64_t* starts = present + last + 2
    cdef int64_t* places = starts + last + 2
    cdef double* out = <double*>result.data
    with nogil:
        for i in range(n):
            places[arms[i]] += 1
        for arm in range(last + 1):
            size, places[arm] = places[arm], starts[groups]
            if size:
                present[groups], starts[groups + 1] = arm, starts[groups] + size
                groups += 1
        for i in range(n):
            out[places[arms[i]]] = values[i]
            places[arms[i]] += 1
    return tables[0, :groups], tables[1, : groups + 1], result
