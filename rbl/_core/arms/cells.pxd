from libc.stdint cimport uint64_t
from libc.string cimport memcpy

cdef enum:
    WIDTH = 5  # doubles in a cell
    TAIL_BITS = 26

cdef struct Cell:
    double low, high  # the least and the greatest value
    double weight
    double head, tail  # the weighted sum is head + tail

cdef struct Rule:  # see `Grid`
    Py_ssize_t most
    double quantum, steps, low_wall, high_wall

cdef struct Series:  # ascending values, or the lows of cells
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

cdef inline int slot_of(double value, const Borders* borders) noexcept nogil:
    # The window's cell, from -reach - 1 for all below it to reach for all above.
    cdef double place = (value - borders.centre) * borders.density
    place = min(max(place, -borders.reach - 1), borders.reach)
    return <int> place - (<int> place > place)

cdef inline Py_ssize_t most_cells(const Rule* rule) noexcept nogil:
    return rule.most + 4 * <Py_ssize_t> rule.steps + 3

cdef Rule rule_of(grid) except *

# The borders with the least shift, from `shift` on, that leaves at most `rule.most` cells.
cdef Borders borders_of(Series series, int shift, const Rule* rule) noexcept nogil

# Write the cells of `series`, and return their number.
cdef Py_ssize_t tally_series(Series series, const Borders* borders, Cell* out) noexcept nogil

# Join those of n ascending cells that belong together, in place, and return how many are left.
cdef Py_ssize_t join_cells(Cell* cells, Py_ssize_t n, const Borders* borders) noexcept nogil

# The same for two ascending sets of cells, from `borders.shift` on. `out` needs room for both.
cdef Py_ssize_t merge_cells(
    const Cell* left, Py_ssize_t n_left, const Cell* right, Py_ssize_t n_right, const Rule* rule,
    Borders* borders, Cell* out,
) noexcept nogil
