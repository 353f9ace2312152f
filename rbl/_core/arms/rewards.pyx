"""Turn single rewards, in any order, into cells.

An arm's few rewards are sorted and tallied. Of many, only the first are sorted. They give borders
that are at least as fine as the final ones, so each reward can be added to its cell through a hash
table, and only the cells are sorted. If the median moves far, all rewards are sorted after all.
Threads share out the arms, and the rewards of an arm that has more than one thread's share.
"""

cimport numpy as cnp
from libc.stdint cimport int64_t, uint16_t, uint64_t
from libc.string cimport memcpy, memmove, memset

from rbl._core.arms.buffers cimport doubles, integers, new_doubles, new_matrix, zero_integers
from rbl._core.arms.cells cimport (
    WIDTH, Borders, Cell, Rule, Series, borders_of, head_of, join_cells, merge_cells, most_cells,
    rule_of, tally_series,
)
from rbl._core.base.dense cimport simd_level
from rbl._core.base.runtime cimport OK, Run, begin, check, finish, parallel_for, scratch

from rbl._base.cell_layout import CODE_BITS

cnp.import_array()

cdef extern from *:
    """
    #define RBL_TEMPLATE "arms/rewards_loops.h"
    #include "base/multiversion.h"
    #define rbl_find_keys(level, ...) RBL_PICK(level, find_keys)(__VA_ARGS__)
    #define rbl_sort_of(descr) PyDataType_GetArrFuncs(descr)->sort[NPY_QUICKSORT]
    """
    void rbl_find_keys(
        int level, const double* values, Py_ssize_t n, int shift, double centre, double density,
        double reach, double low_wall, double high_wall, uint64_t* keys,
    ) noexcept nogil
    ctypedef int (*Sort "PyArray_SortFunc *")(void*, cnp.npy_intp, void*) noexcept nogil
    Sort rbl_sort_of(cnp.dtype descr)

cdef enum:
    FIRST = 2048  # rewards that set the borders
    HASHED_FROM = 4096  # rewards, below which sorting is as quick
    LEAST_PART = 1 << 16  # rewards that are worth a thread and a merge
    MOST_FINE = 2048  # cells in the table, at which they are joined
    HASH_BITS = 15
    BLOCK = 256
    STRETCH = 32  # arms compared at once
    MOST_STEPS = 255  # of a window whose cells a key can tell apart
    SORT_FLOPS = 100  # what a reward costs

cdef int IN_ARRAY = cnp.NPY_ARRAY_IN_ARRAY
cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15ULL
# NumPy's own, which is vectorised.
cdef Sort sort = rbl_sort_of(cnp.PyArray_DescrFromType(cnp.NPY_FLOAT64))

cdef struct Table:
    uint16_t[1 << HASH_BITS] places  # one more than a cell's number, or 0
    uint64_t[MOST_FINE] keys, sought
    double[MOST_FINE] lows
    Cell[MOST_FINE] cells, ordered
    Borders borders  # of one part of a shared arm,
    Py_ssize_t size  # and its ordered cells

cdef struct Job:
    Rule rule
    const double* values  # arm by arm
    double* spare  # as many, to sort in. It may be `values`
    const int64_t* starts  # of each group's values
    const int64_t* rooms  # where each group may write its cells
    int64_t* sizes
    int64_t* shifts
    Cell* cells
    Table* tables  # one for each worker

cdef struct Shared:  # one arm's rewards, in parts
    Job* job
    const double* values
    Py_ssize_t count, parts
    Borders borders


cdef void find_keys(
    const double* values, Py_ssize_t n, const Borders* borders, uint64_t* keys
) noexcept nogil:
    """Values with one key belong in one cell. Both arrays need room for padded(n)."""
    rbl_find_keys(
        simd_level(), values, n, borders.shift, borders.centre, borders.density, borders.reach,
        borders.low_wall, borders.high_wall, keys,
    )


cdef inline uint16_t* place_of(Table* table, uint64_t key) noexcept nogil:
    cdef uint64_t at = key * GOLDEN >> (64 - HASH_BITS)
    while table.places[at] and table.keys[table.places[at] - 1] != key:
        at = (at + 1) & ((1 << HASH_BITS) - 1)
    return &table.places[at]


cdef Py_ssize_t coarsen(Table* table, Py_ssize_t n, Borders* borders, Rule* rule) noexcept nogil:
    """Sort and join the n cells, and return how many are left, or 0 if the window has moved."""
    cdef Py_ssize_t i
    cdef Cell* cells = table.ordered
    cdef Borders before = borders[0]
    for i in range(n):
        table.lows[i] = table.cells[i].low
    sort(table.lows, n, NULL)
    find_keys(table.lows, n, borders, table.sought)
    for i in range(n):
        cells[i] = table.cells[place_of(table, table.sought[i])[0] - 1]
    borders[0] = borders_of(Series(&cells.low, &cells.weight, n, WIDTH), before.shift, rule)
    if before.shift and borders.centre != before.centre:
        return 0
    return join_cells(cells, n, borders)


cdef void refill(Table* table, Py_ssize_t n, const Borders* borders) noexcept nogil:
    """Start the table afresh with the n ordered cells."""
    cdef Py_ssize_t i
    memset(table.places, 0, sizeof(table.places))
    for i in range(n):
        table.cells[i], table.lows[i] = table.ordered[i], table.ordered[i].low
    find_keys(table.lows, n, borders, table.keys)
    for i in range(n):
        place_of(table, table.keys[i])[0] = i + 1


cdef Py_ssize_t hash_cells(
    const double* values, Py_ssize_t count, Borders* borders, Rule* rule, Table* table
) noexcept nogil:
    """Fill `table.ordered`, and return the number of cells, or 0 if only a sort will do."""
    cdef Py_ssize_t i, size, n = 0, done = 0
    cdef uint16_t* place
    cdef Cell* cell
    cdef double value, head
    cdef double[BLOCK] block
    cdef Cell* found[BLOCK]
    refill(table, 0, borders)
    while done < count:
        if n > MOST_FINE - BLOCK:
            n = coarsen(table, n, borders, rule)
            if n == 0 or n > MOST_FINE - BLOCK:
                return 0
            refill(table, n, borders)
        size = min(<Py_ssize_t> BLOCK, count - done)
        memcpy(block, values + done, size * sizeof(double))
        find_keys(block, size, borders, table.sought)
        # Two loops, so that no search waits for an earlier reward's sums to be stored.
        for i in range(size):
            place = place_of(table, table.sought[i])
            if not place[0]:
                value = block[i] + 0.0
                table.keys[n], table.cells[n] = table.sought[i], Cell(value, value, 0, 0, 0)
                n += 1
                place[0] = n
            found[i] = &table.cells[place[0] - 1]
        for i in range(size):
            cell, value, head = found[i], block[i] + 0.0, head_of(block[i])
            cell.low, cell.high = min(cell.low, value), max(cell.high, value)
            cell.weight += 1
            cell.head += head
            cell.tail += value - head
        done += size
    return coarsen(table, n, borders, rule)


cdef Borders sorted_borders(Job* job, Py_ssize_t start, Py_ssize_t n) noexcept nogil:
    if job.spare != job.values:
        memcpy(job.spare + start, job.values + start, n * sizeof(double))
    sort(job.spare + start, n, NULL)
    return borders_of(Series(job.spare + start, NULL, n, 1), 0, &job.rule)


cdef void summarise_group(void* context, Py_ssize_t g, int worker) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Py_ssize_t start = job.starts[g], count = job.starts[g + 1] - start, n
    cdef Cell* out = job.cells + job.rooms[g]
    cdef Borders borders
    if job.sizes[g]:  # it was shared
        return
    if count >= HASHED_FROM and job.rule.steps <= MOST_STEPS:
        borders = sorted_borders(job, start, FIRST)
        n = hash_cells(job.values + start, count, &borders, &job.rule, job.tables + worker)
        if n:
            job.sizes[g], job.shifts[g] = n, borders.shift
            memcpy(out, job.tables[worker].ordered, n * sizeof(Cell))
            return
    borders = sorted_borders(job, start, count)
    job.sizes[g] = tally_series(Series(job.spare + start, NULL, count, 1), &borders, out)
    job.shifts[g] = borders.shift


cdef void hash_part(void* context, Py_ssize_t k, int _worker) noexcept nogil:
    cdef Shared* arm = <Shared*> context
    cdef Table* table = arm.job.tables + k
    cdef Py_ssize_t start = k * arm.count // arm.parts, end = (k + 1) * arm.count // arm.parts
    table.borders = arm.borders
    table.size = hash_cells(arm.values + start, end - start, &table.borders, &arm.job.rule, table)


cdef void share_group(Run* run, Job* job, Py_ssize_t g, Cell* spare) noexcept nogil:
    """Give the group the cells that one thread would, or leave its size 0."""
    cdef Py_ssize_t k, n = 0, start = job.starts[g], count = job.starts[g + 1] - start
    cdef Shared arm
    arm.job, arm.values, arm.count = job, job.values + start, count
    arm.parts = min(<Py_ssize_t> run.threads, count // LEAST_PART)
    arm.borders = sorted_borders(job, start, FIRST)
    cdef Borders borders = arm.borders
    cdef Cell* out = job.cells + job.rooms[g]
    cdef Table* table
    if parallel_for(run, arm.parts, SORT_FLOPS * <double> count, hash_part, &arm) != OK:
        return
    for k in range(arm.parts):
        table = job.tables + k
        if not table.size or table.borders.centre != arm.borders.centre:
            return
        borders.shift = max(borders.shift, table.borders.shift)
        n = merge_cells(out, n, table.ordered, table.size, &job.rule, &borders, spare)
        if borders.centre != arm.borders.centre:
            return
        memcpy(out, spare, n * sizeof(Cell))
    job.sizes[g], job.shifts[g] = n, borders.shift


cdef bint count_arms(const int64_t* arms, Py_ssize_t n, int64_t* counts) noexcept nogil:
    """Return whether the arms ascend."""
    cdef Py_ssize_t i, end, start = 0
    cdef int64_t differing
    while start < n:
        if start and arms[start] < arms[start - 1]:
            for i in range(start, n):
                counts[arms[i]] += 1
            return False
        end, differing = start, 0
        while end + STRETCH <= n and not differing:
            for i in range(STRETCH):
                differing |= arms[end + i] ^ arms[start]
            end += 0 if differing else STRETCH
        while end < n and arms[end] == arms[start]:
            end += 1
        counts[arms[start]], start = end - start, end
    return True


def count(arms, Py_ssize_t n_arms):
    """Return `numpy.bincount(arms, minlength=n_arms)`, for arms known to be below `n_arms`."""
    arms, result = cnp.PyArray_FROM_OTF(arms, cnp.NPY_INT64, IN_ARRAY), zero_integers(n_arms)
    cdef const int64_t* senders = integers(arms)
    cdef int64_t* counts = integers(result)
    cdef Py_ssize_t n = len(arms)
    with nogil:
        count_arms(senders, n, counts)
    return result


def summarise(arms, values, Py_ssize_t n_arms, grid, int threads):
    """Return the cells of one or more rewards, whose arms are below `n_arms`."""
    arms = cnp.PyArray_FROM_OTF(arms, cnp.NPY_INT64, IN_ARRAY)
    values = cnp.PyArray_FROM_OTF(values, cnp.NPY_FLOAT64, IN_ARRAY)
    cdef Py_ssize_t i, arm, g, groups = 0, n = len(arms), room = n_arms + 1, largest = 0
    cdef int bits = CODE_BITS
    tables, spare = zero_integers(6 * room), new_doubles(n)
    cdef int64_t* keys = integers(tables)
    cdef int64_t* ends = keys + room
    cdef int64_t* places = keys + 3 * room
    cdef int64_t* starts = keys + 4 * room
    cdef int64_t* rooms = keys + 5 * room
    cdef const int64_t* senders = integers(arms)
    cdef Job job
    job.rule, job.values, job.spare = rule_of(grid), doubles(values), doubles(spare)
    job.starts, job.rooms, job.sizes, job.shifts = starts, rooms, ends + 1, keys + 2 * room
    cdef bint ascending
    with nogil:
        ascending = count_arms(senders, n, places)
        for arm in range(n_arms):
            i, places[arm] = places[arm], starts[groups]
            if i:
                keys[groups], starts[groups + 1] = arm << bits | 1, starts[groups] + i
                rooms[groups + 1] = rooms[groups] + min(i, most_cells(&job.rule))
                groups, largest = groups + 1, max(largest, i)
        if not ascending:
            for i in range(n):
                job.spare[places[senders[i]]] = job.values[i]
                places[senders[i]] += 1
            job.values = job.spare
    cdef Run run = begin(min(threads, max(groups, largest // LEAST_PART)), True)
    cdef Cell* merged
    table = new_matrix(rooms[groups], WIDTH)
    work = new_doubles((largest >= HASHED_FROM) * run.threads * sizeof(Table) // sizeof(double))
    job.cells, job.tables = <Cell*> doubles(table), <Table*> doubles(work)
    with nogil:
        if run.threads > 1 and job.rule.steps <= MOST_STEPS:
            merged = <Cell*> scratch(&run, 2 * MOST_FINE, sizeof(Cell))
            for g in range(groups):
                i = starts[g + 1] - starts[g]
                if i >= 2 * LEAST_PART and i * run.threads > starts[groups]:
                    share_group(&run, &job, g, merged)
                    n -= i if job.sizes[g] else 0
        parallel_for(&run, groups, SORT_FLOPS * <double> n, summarise_group, &job)
        for g in range(groups):
            memmove(job.cells + ends[g], job.cells + rooms[g], ends[g + 1] * sizeof(Cell))
            ends[g + 1] += ends[g]
    check(finish(&run))
    return (
        tables[:groups], tables[room : room + groups + 1], tables[2 * room :][:groups],
        table[: ends[groups]],
    )
