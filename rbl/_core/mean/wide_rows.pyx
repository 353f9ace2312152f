"""Wide rows through their Gram matrix, in O(n^2 + d) memory.

The rows of the Gram matrix's Cholesky factor have the lengths and angles of the wide rows, so a
filter can run on them instead. Each entry is exact relative to its own two rows, so outliers of
any size leave the others' geometry alone.
"""

from libc.math cimport frexp, ldexp, sqrt
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport axpy, padded, simd_level
from rbl._core.base.runtime cimport NOT_FINITE, OK, Run, parallel_for, scratch, stopped
from rbl._core.linalg.cholesky cimport factorize
from rbl._core.mean.inlier_moments cimport (
    compact, entry, gather_columns, measure_extents, open_rows, set_unit,
)

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "mean/wide_rows_loops.h"
    #include "base/multiversion.h"
    #define picked_cross(level, ...) RBL_PICK(level, cross)(__VA_ARGS__)
    #define picked_describe(level, ...) RBL_PICK(level, describe)(__VA_ARGS__)
    """
    void picked_cross(int, ...)
    void picked_describe(int, ...)

cdef enum:
    DEPTH = 256         # columns in a tile
    STRIDE = DEPTH + 8  # between its rows, which then fall in different cache sets
    LANES = 4           # partial sums, as many whatever the thread count
    SHARED = 256        # above this many rows, threads share one sum and split it into bands
    BAND = 24
    HUGE_EXPONENT = 960
    RELIEF = 32         # beyond that, rows shrink by 2^RELIEF so that their lengths are finite

cdef double SAFE = 1e200    # squared lengths within this factor of 1 lose nothing to the range
cdef double RIDGE = 1e-13   # on the diagonal: about the rounding error of dependent rows
cdef double WAVE_FLOPS = 2e9  # per lane, between two looks at Ctrl-C

cdef struct Gram:
    Inliers* table
    Py_ssize_t width, lanes
    Py_ssize_t first, count  # the tiles of this wave
    const double* factors    # NULL, or one for each row
    double* tiles
    double* sums             # width by width for each lane

cdef struct Columns:
    Inliers* table
    double* tiles
    double* mean
    double* deviations


cdef int narrow_rows(Inliers* table, Narrow* narrow) noexcept nogil:
    cdef Run* run = table.run
    cdef Py_ssize_t n = table.count, width = (n + 23) // 24 * 24, i, j
    cdef Gram gram = Gram(table, width, 1 if n > SHARED else LANES, 0, 0, NULL, NULL, NULL)
    gram.tiles = <double*> scratch(run, min(run.threads, gram.lanes) * width * STRIDE, 8)
    gram.sums = <double*> scratch(run, gram.lanes * width * width, sizeof(double))
    cdef double* factor = <double*> scratch(run, width * width, sizeof(double))
    cdef double* factors = <double*> scratch(run, 2 * n, sizeof(double))
    cdef double* inverses = factors + n
    cdef unsigned char* flags = <unsigned char*> scratch(run, n, 1)
    cdef void* origins = scratch(run, n, sizeof(Py_ssize_t))
    cdef double size
    narrow.unit = 1
    if multiply(&gram) == OK and not is_in_range(&gram):
        narrow.unit = level_rows(table, factors)
        gram.factors = factors
        memset(gram.sums, 0, gram.lanes * width * width * sizeof(double))
        multiply(&gram)
    if run.status != OK or not factorize_dependent(&gram, factor):
        return run.status
    for i in range(n):  # transpose in place, and put the lengths where the factors were
        size = gram.sums[i * width + i] > 0
        if gram.factors:
            size /= factors[i] * narrow.unit
        for j in range(i):
            factor[i * width + j], factor[j * width + i] = size * factor[j * width + i], 0
        factor[i * width + i] *= size
        factors[i] = size * sqrt(gram.sums[i * width + i])
        inverses[i] = 1 / sqrt(gram.sums[i * width + i]) if size else 0
    for i in range(n):
        for j in range(i, n):
            gram.sums[i * width + j] *= inverses[i] * inverses[j]
    narrow.origins = <Py_ssize_t*> memcpy(origins, table.index, n * sizeof(Py_ssize_t))
    narrow.lengths, narrow.cosines = factors, gram.sums
    narrow.rows = Rows(<const char*> factor, n, n, 8 * width, 8, False)
    return open_rows(&narrow.held, run, &narrow.rows, flags)


cdef int narrow_in_callers_units(Inliers* table, Narrow* narrow) noexcept nogil:
    set_unit(table, 2)  # a quarter of a difference cannot overflow
    if narrow_rows(table, narrow) == OK:
        narrow.unit /= table.scale
    return table.run.status


cdef void widen(const Narrow* narrow, Inliers* table) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(narrow.rows.n):
        table.inliers[narrow.origins[i]] = narrow.held.inliers[i]
    compact(table)


cdef void report_wide(Inliers* table, double* mean, double* deviations) noexcept nogil:
    cdef Py_ssize_t j
    cdef Columns job = Columns(table, <double*> scratch(
        table.run, table.run.threads * (table.count + 3) * STRIDE, 8), mean, deviations)
    for j in range(table.d):
        table.centre[j] = entry(table.rows, table.index[0], j)
    set_unit(table, 1)  # halves
    parallel_for(table.run, (table.d + DEPTH - 1) // DEPTH, 32.0 * table.count * table.d,
                 describe_tile, &job)


cdef void describe_tile(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Columns* job = <Columns*> context
    cdef Inliers* table = job.table
    cdef Py_ssize_t n = table.count, first = piece * DEPTH, j
    cdef Py_ssize_t columns = min(table.d - first, <Py_ssize_t> DEPTH)
    cdef double* tile = job.tiles + worker * (n + 3) * STRIDE
    cdef double* halves = tile + n * STRIDE
    gather_columns(table, table.index, n, first, columns, tile, STRIDE)
    picked_describe(simd_level(), n, columns, tile, <Py_ssize_t> STRIDE, halves, halves + STRIDE,
                    halves + 2 * STRIDE)
    for j in range(columns):
        job.mean[first + j] = table.centre[first + j] + halves[j] + halves[j]
        if job.deviations:
            job.deviations[first + j] = 2 * halves[STRIDE + j]


cdef int multiply(Gram* gram) noexcept nogil:
    """Leave the upper triangle of the Gram matrix in the first lane's sums."""
    cdef Run* run = gram.table.run
    cdef Py_ssize_t tiles = (gram.table.d + DEPTH - 1) // DEPTH, square = gram.width ** 2, lane
    cdef double tile_flops = DEPTH * gram.width * (gram.width + 32.0)
    gram.first = 0
    while gram.first < tiles and run.status == OK:
        gram.count = min(tiles - gram.first,
                         gram.lanes * (1 + <Py_ssize_t> (WAVE_FLOPS / tile_flops)))
        parallel_for(run, gram.lanes, gram.count * tile_flops, add_lane, gram)
        gram.first += gram.count
    for lane in range(1, gram.lanes if run.status == OK else 0):
        axpy(square, 1, gram.sums + lane * square, gram.sums)
    return run.status


cdef void add_lane(void* context, Py_ssize_t lane, int worker) noexcept nogil:
    cdef Gram* gram = <Gram*> context
    cdef Inliers* table = gram.table
    cdef Py_ssize_t n = table.count, width = gram.width, piece, columns, i, j
    cdef double* tile = gram.tiles + worker * width * STRIDE
    for piece in range(gram.first + lane * gram.count // gram.lanes,
                       gram.first + (lane + 1) * gram.count // gram.lanes):
        columns = min(table.d - piece * DEPTH, <Py_ssize_t> DEPTH)
        if columns < DEPTH:
            memset(tile, 0, width * STRIDE * sizeof(double))
        gather_columns(table, table.index, n, piece * DEPTH, columns, tile, STRIDE)
        for i in range(n if gram.factors else 0):
            for j in range(columns):
                tile[i * STRIDE + j] *= gram.factors[i]
        if n > SHARED:  # the only lane, so this is the thread that began the run
            parallel_for(table.run, width // BAND, 1.0 * DEPTH * n * n, add_band, gram)
        else:
            picked_cross(simd_level(), <Py_ssize_t> 0, n, n, padded(columns), tile,
                         <Py_ssize_t> STRIDE, gram.sums + lane * width * width, width)


cdef void add_band(void* context, Py_ssize_t band, int _worker) noexcept nogil:
    cdef Gram* gram = <Gram*> context
    cdef Py_ssize_t n = gram.table.count
    picked_cross(simd_level(), band * BAND, min(n, (band + 1) * BAND), n, <Py_ssize_t> DEPTH,
                 gram.tiles, <Py_ssize_t> STRIDE, gram.sums, gram.width)


cdef bint is_in_range(const Gram* gram) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(gram.table.count):
        if not 1 / SAFE < gram.sums[i * gram.width + i] < SAFE:
            return False
    return True


cdef double level_rows(Inliers* table, double* factors) noexcept nogil:
    """Find the powers of two that bring each row near 1, and return the narrow rows' unit."""
    cdef int exponent = 0, largest = 0
    cdef Py_ssize_t i
    measure_extents(table)
    for i in range(table.count):
        frexp(table.distances[i], &exponent)
        factors[i], largest = ldexp(1, -max(-1000, min(exponent, 980))), max(largest, exponent)
    return ldexp(1, RELIEF if largest > HUGE_EXPONENT else 0)


cdef bint factorize_dependent(const Gram* gram, double* factor) noexcept nogil:
    """Factor the Gram matrix of rows that may be dependent or zero. False if the run stopped."""
    cdef Run* run = gram.table.run
    cdef Py_ssize_t width = gram.width, i
    cdef double ridge = RIDGE
    cdef double* diagonal
    while not stopped(run):
        memcpy(factor, gram.sums, width * width * sizeof(double))
        for i in range(gram.table.count):
            diagonal = factor + i * width + i
            diagonal[0] = diagonal[0] * (1 + ridge) if diagonal[0] > 0 else 1
        if factorize(run, gram.table.count, width, factor):
            return True
        ridge *= 10
        if ridge > 1 and run.status == OK:  # another thread wrote to the caller's array
            run.status = NOT_FINITE
    return False
