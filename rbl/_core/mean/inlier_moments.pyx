"""The rows that a filter still holds, and their moments."""

from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, fabs, frexp, ldexp, sqrt
from libc.string cimport memchr, memcpy, memset

from rbl._core.base.dense cimport (
    Ahead, axpy, dot, gram_add_fetching, matvec, padded, rows_ahead, simd_level,
)
from rbl._core.base.runtime cimport OK, parallel_for, scratch, stopped
from rbl._core.base.selection cimport median
from rbl._core.linalg.lanczos cimport open_lanczos

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "mean/inlier_moments_loops.h"
    #include "base/multiversion.h"
    #define picked_gather(level, ...) RBL_PICK(level, gather)(__VA_ARGS__)
    #define picked_lengths(level, ...) RBL_PICK(level, lengths)(__VA_ARGS__)
    #define picked_scores(level, ...) RBL_PICK(level, scores)(__VA_ARGS__)
    #define picked_fenced_lengths(level, ...) RBL_PICK(level, fenced_lengths)(__VA_ARGS__)
    #define picked_add_rows(level, ...) RBL_PICK(level, add_rows)(__VA_ARGS__)
    #define picked_gram_band(level, ...) RBL_PICK(level, gram_band)(__VA_ARGS__)
    """
    void picked_gram_band(int, ...)
    void picked_gather(int, ...)
    void picked_lengths(int, ...)
    void picked_scores(int, ...)
    void picked_fenced_lengths(int, ...)
    void picked_add_rows(int, ...)

cdef enum:
    CENTRE_ROWS = 255  # their median is near enough to the mean to avoid cancellation
    PIECE_BLOCKS = 16  # per task, so that taking a task costs little
    MOST_BLOCK_ROWS = 256
    COLUMN_ROWS = 4096  # per task, when one column is read
    NARROW = 32  # up to this width, loops over a row are unrolled
    WIDE = 720  # above this width, threads share one sum of products and split it into bands
    BAND = 96   # a whole number of tiles on every instruction set

cdef double OFF_CENTRE = 16    # |mean|^2 over the trace, beyond which centring loses a digit
cdef double SAFE_TRACE = 1e80  # within this factor of 1, cubes of it stay in range
cdef double WAVE_FLOPS = 2e9   # per lane, between two looks at Ctrl-C

cdef enum Measure:
    FINITENESS
    EXTENT
    LENGTH
    PROJECTION

cdef struct Sweep:
    # One number per row.
    Inliers* held
    Py_ssize_t* index
    Py_ssize_t count
    Measure measure
    const double* direction
    double* out

cdef struct Wave:
    # Sums over a stretch of rows. Each lane adds up its own part, so threads change no digit.
    Inliers* held
    const Py_ssize_t* index
    Py_ssize_t count, lanes
    double* distances
    double limit

cdef struct Product:
    Inliers* held
    const double* x
    double* out

cdef struct Bands:
    Py_ssize_t count, width
    const double* block
    double* products


cdef int open_rows(Inliers* held, Run* run, const Rows* rows,
                   unsigned char* inliers) noexcept nogil:
    cdef Py_ssize_t n = rows.n, d = rows.d, width = padded(d), i
    memset(held, 0, sizeof(Inliers))
    held.run, held.rows, held.inliers, held.d, held.width = run, rows, inliers, d, width
    held.block_rows = 1 if d > n else max(64, MOST_BLOCK_ROWS * 8 // width)
    held.index = <Py_ssize_t*> scratch(run, n, sizeof(Py_ssize_t))
    held.distances = <double*> scratch(run, n, sizeof(double))
    held.centre = <double*> scratch(run, 3 * width, sizeof(double))
    held.shift, held.after = held.centre + width, held.centre + 2 * width
    held.blocks = <double*> scratch(run, run.threads * held.block_rows * width, sizeof(double))
    if run.status == OK:
        held.count = held.listed = n
        memset(inliers, True, n)
        for i in range(n):
            if i & 0xFFFFF == 0xFFFFF and stopped(run):
                break
            held.index[i] = i
    return run.status


cdef int open_moments(Inliers* held, uint64_t seed) noexcept nogil:
    cdef Py_ssize_t width = held.width, square = (width + 1) * width, j
    held.lanes = min(16, (1 << 20) // square, 1 + held.rows.n // (4 * held.block_rows))
    if width > WIDE:
        held.lanes = 1
    held.built = <double*> scratch(held.run, 3 * width, sizeof(double))
    held.mean, held.weights = held.built + width, held.built + 2 * width
    held.sums = <double*> scratch(held.run, square, sizeof(double))
    held.covariance = <double*> scratch(held.run, held.d * width, sizeof(double))
    held.lane_sums = <double*> scratch(held.run, held.lanes * square, sizeof(double))
    if open_lanczos(&held.solver, held.run, held.d, times_covariance, held, seed) == OK:
        for j in range(held.d):
            held.weights[j] = 1
    return held.run.status


cdef void relist(Inliers* held) noexcept nogil:
    # At a scale of 0, a row has length 0 if it is finite and NaN if not.
    held.scale, held.before, held.listed = 0, 0, held.rows.n
    memset(held.shift, 0, held.d * sizeof(double))
    memset(held.after, 0, held.d * sizeof(double))
    sweep(Sweep(held, held.index, held.listed, FINITENESS, NULL, held.distances))
    compact(held)


cdef void set_unit(Inliers* held, double unit) noexcept nogil:
    cdef int exponent = -1000
    cdef Py_ssize_t j
    if unit > 0:
        frexp(min(unit, DBL_MAX), &exponent)
    held.scale = ldexp(1, -max(-1000, min(exponent, 1000)))
    # Shrinking before the subtraction, or growing after it, overflows only if the result does.
    held.before = min(held.scale, 1.0)
    for j in range(held.d):
        held.shift[j], held.after[j] = held.centre[j] * held.before, max(held.scale, 1.0)


cdef void set_columns(Inliers* held, const double* centres, const double* units) noexcept nogil:
    cdef Py_ssize_t j
    held.scale, held.before = 0, 0.5
    for j in range(held.d):
        held.centre[j], held.shift[j], held.after[j] = 2 * centres[j], centres[j], 1 / units[j]


cdef double use_callers_frame(Inliers* held) noexcept nogil:
    cdef double unit = 0
    cdef Py_ssize_t j
    for j in range(held.d):
        unit = max(unit, sqrt(variance_at(held, j)) * half_unit(held, j))
    for j in range(held.d):
        held.weights[j] = half_unit(held, j) / unit if unit and variance_at(held, j) else 0
    form_covariance(held)
    return unit


cdef double variance_at(const Inliers* held, Py_ssize_t j) noexcept nogil:
    return max(0.0, sum_of_squares(held, j) / held.count - held.mean[j] * held.mean[j])


cdef void measure_extents(Inliers* held) noexcept nogil:
    sweep(Sweep(held, held.index, held.listed, EXTENT, NULL, held.distances))


cdef void sift(Inliers* held, double limit) noexcept nogil:
    cdef Py_ssize_t i
    sweep(Sweep(held, held.index, held.listed, LENGTH, NULL, held.distances))
    for i in range(held.listed):
        held.inliers[held.index[i]] = held.distances[i] <= limit
    compact(held)


cdef void build(Inliers* held, double limit) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(held.width + 1):
        if j % 64 == 63 and stopped(held.run):
            return
        memset(held.sums + j * held.width, 0, held.width * sizeof(double))
    accumulate(Wave(held, held.index, held.listed, 0, held.distances, limit), 1)
    if limit < INFINITY:
        compact(held)
    for j in range(held.d):
        held.built[j] = sum_of_squares(held, j)
    form_covariance(held)


cdef void rebuild(Inliers* held) noexcept nogil:
    cdef double column[CENTRE_ROWS]
    cdef Py_ssize_t taken, i, j
    compact(held)
    if held.run.status != OK:
        return
    taken = min(held.count, <Py_ssize_t> CENTRE_ROWS)
    for j in range(held.d):
        for i in range(taken):
            column[i] = entry(held.rows, held.index[i * held.count // taken], j)
        held.centre[j] = median(NULL, column, taken)
    set_unit(held, 0.5 / held.scale if held.scale else 0.5)
    build_in_range(held)
    if dot(held.d, held.mean, held.mean) > OFF_CENTRE * held.trace:  # those rows were atypical
        for j in range(held.d):
            held.centre[j] = mean_at(held, j)
        set_unit(held, 0.5 / held.scale)
        build_in_range(held)


cdef void build_in_range(Inliers* held) noexcept nogil:
    """Build at the present scale, and again at a measured one if the squares leave the range."""
    cdef double extent = 0
    cdef Py_ssize_t i
    build(held, INFINITY)
    if 1 / SAFE_TRACE < held.trace < SAFE_TRACE:
        return
    set_unit(held, 2)  # a quarter of a difference cannot overflow
    measure_extents(held)
    for i in range(held.listed):
        extent = max(extent, held.distances[i])
    set_unit(held, extent)
    build(held, INFINITY)


cdef void downdate(Inliers* held, const Py_ssize_t* index, Py_ssize_t count) noexcept nogil:
    accumulate(Wave(held, index, count, 0, NULL, INFINITY), -1)
    held.count -= count
    form_covariance(held)


cdef bint is_worn(const Inliers* held) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(held.d):
        if sum_of_squares(held, j) < WORN * held.built[j]:
            return True
    return False


cdef void compact(Inliers* held) noexcept nogil:
    cdef Py_ssize_t kept = 0, i, row
    cdef Py_ssize_t* index = held.index
    cdef double* distances = held.distances
    if held.listed == held.rows.n and memchr(held.inliers, False, held.listed) == NULL:
        held.count = held.listed
        return
    for i in range(held.listed):
        if i & 0xFFFFF == 0 and stopped(held.run):
            return
        row = index[i]
        if kept != i:
            index[kept], distances[kept] = row, distances[i]
        kept += held.inliers[row]
    held.count = held.listed = kept


cdef void gather(const Inliers* held, const Py_ssize_t* index, Py_ssize_t count,
                 double* out) noexcept nogil:
    gather_columns(held, index, count, 0, held.d, out, held.width)


cdef void gather_columns(const Inliers* held, const Py_ssize_t* index, Py_ssize_t count,
                         Py_ssize_t first, Py_ssize_t columns, double* out,
                         Py_ssize_t width) noexcept nogil:
    cdef const Rows* rows = held.rows
    picked_gather(simd_level(), rows.data + first * rows.column_stride, rows.row_stride,
                  rows.column_stride, rows.single, columns, index, count, held.before,
                  held.shift + first, held.after + first, out, width)


cdef void project(Inliers* held, const Py_ssize_t* index, Py_ssize_t count,
                  const double* direction, double* out) noexcept nogil:
    cdef Sweep job = Sweep(held, <Py_ssize_t*> index, count, PROJECTION, direction, out)
    cdef Py_ssize_t used = 0, j
    for j in range(held.d):
        used += direction[j] != 0
    if used == 1:  # a cache line a row, however long the rows are
        parallel_for(held.run, (count + COLUMN_ROWS - 1) // COLUMN_ROWS, 128.0 * count,
                     column_piece, &job)
    else:
        sweep(job)


cdef void row_lengths(Py_ssize_t count, Py_ssize_t width, const double* block,
                      double* out) noexcept nogil:
    picked_lengths(simd_level(), count, width, block, out)


cdef void score_rows(Py_ssize_t count, Py_ssize_t width, const double* block,
                     const double* direction, double* out) noexcept nogil:
    if width <= NARROW:
        picked_scores(simd_level(), count, width, block, direction, out)
    else:
        matvec(count, width, block, width, direction, out)


cdef void add_rows(Py_ssize_t count, Py_ssize_t width, const double* block, const double* weights,
                   double* sums) noexcept nogil:
    picked_add_rows(simd_level(), count, width, block, width, weights, sums)


cdef void report(const Inliers* held, double* mean, double* deviations) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(held.d):
        mean[j] = mean_at(held, j)
        if deviations:
            deviations[j] = 2 * (sqrt(variance_at(held, j)) * half_unit(held, j))


cdef inline double half_unit(const Inliers* held, Py_ssize_t j) noexcept nogil:
    return 0.5 / held.before / held.after[j]


cdef inline double mean_at(const Inliers* held, Py_ssize_t j) noexcept nogil:
    cdef double half = held.mean[j] * half_unit(held, j)
    return held.centre[j] + half + half


cdef inline double sum_of_squares(const Inliers* held, Py_ssize_t j) noexcept nogil:
    return held.sums[(j + 1) * held.width + j]


cdef void sweep(Sweep job) noexcept nogil:
    cdef Py_ssize_t rows = PIECE_BLOCKS * job.held.block_rows
    # Memory sets the pace, so an entry takes as long as several flops.
    parallel_for(job.held.run, (job.count + rows - 1) // rows,
                 16.0 * job.count * job.held.width, sweep_piece, &job)


cdef void sweep_piece(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Sweep* job = <Sweep*> context
    cdef Inliers* held = job.held
    cdef Py_ssize_t width = held.width, start = piece * PIECE_BLOCKS * held.block_rows
    cdef Py_ssize_t stop = min(job.count, start + PIECE_BLOCKS * held.block_rows), count, i, j
    cdef double* block = held.blocks + worker * held.block_rows * width
    cdef double extent
    while start < stop:
        count = min(held.block_rows, stop - start)
        if job.measure == FINITENESS:
            for i in range(start, start + count):
                job.index[i] = i
        gather(held, job.index + start, count, block)
        if job.measure == PROJECTION:
            score_rows(count, width, block, job.direction, job.out + start)
        elif job.measure == LENGTH:
            judged_lengths(held, count, block, job.out + start)
        elif job.measure == FINITENESS:
            row_lengths(count, width, block, job.out + start)
            for i in range(start, start + count):
                held.inliers[i] = job.out[i] == 0
        else:
            for i in range(count):
                extent = 0
                for j in range(held.d):
                    extent = max(extent, fabs(block[i * width + j]))
                job.out[start + i] = extent
        start += count


cdef void column_piece(void* context, Py_ssize_t piece, int _worker) noexcept nogil:
    cdef Sweep* job = <Sweep*> context
    cdef Py_ssize_t start = piece * COLUMN_ROWS, j = 0, i
    cdef Py_ssize_t count = min(job.count - start, <Py_ssize_t> COLUMN_ROWS)
    while job.direction[j] == 0:
        j += 1
    gather_columns(job.held, job.index + start, count, j, 1, job.out + start, 1)
    for i in range(start, start + count):
        job.out[i] *= job.direction[j]


cdef void judged_lengths(const Inliers* held, Py_ssize_t count, const double* block,
                         double* out) noexcept nogil:
    """Write the rows' lengths, or infinity for those beyond a fence or a cut."""
    cdef const Cuts* cuts = held.cuts
    cdef Py_ssize_t width = held.width, k, i
    cdef double values[MOST_BLOCK_ROWS]
    if held.fences:
        picked_fenced_lengths(simd_level(), count, width, block, held.fences, out)
    else:
        row_lengths(count, width, block, out)
    for k in range(cuts.count if cuts else 0):
        score_rows(count, width, block, cuts.directions + k * width, values)
        for i in range(count):
            if not cuts.bounds[2 * k] <= values[i] <= cuts.bounds[2 * k + 1]:
                out[i] = INFINITY


cdef void accumulate(Wave wave, double sign) noexcept nogil:
    """Add `sign` times the sums over the wave's rows to held.sums."""
    cdef Inliers* held = wave.held
    cdef Py_ssize_t width = held.width, left = wave.count, lane, j, skip
    cdef double row_flops = width * (width + 32.0)
    cdef double* part
    wave.lanes = min(held.lanes, 1 + left // (4 * held.block_rows))
    while left:
        wave.count = min(left,
                         wave.lanes * max(held.block_rows, <Py_ssize_t> (WAVE_FLOPS / row_flops)))
        if parallel_for(held.run, wave.lanes, wave.count * row_flops, add_lane, &wave) != OK:
            return
        left -= wave.count
        wave.index += wave.count
        if wave.distances:
            wave.distances += wave.count
    for lane in range(wave.lanes):
        for j in range(held.d + 1):
            if j % 64 == 63 and stopped(held.run):
                return
            skip = max(j - 1, 0) // 8 * 8  # gram_add writes nothing to the left of this
            part = held.lane_sums + (lane * (width + 1) + j) * width + skip
            axpy(width - skip, sign, part, held.sums + j * width + skip)
            memset(part, 0, (width - skip) * sizeof(double))


cdef void add_lane(void* context, Py_ssize_t lane, int worker) noexcept nogil:
    cdef Wave* wave = <Wave*> context
    cdef Inliers* held = wave.held
    cdef Py_ssize_t width = held.width, start = lane * wave.count // wave.lanes, count, i
    cdef Py_ssize_t stop = (lane + 1) * wave.count // wave.lanes, needed
    cdef double longest = 0
    cdef Bands bands
    cdef Ahead ahead
    cdef double* block = held.blocks + worker * held.block_rows * width
    cdef double* sums = held.lane_sums + lane * (width + 1) * width
    while start < stop:
        count = min(held.block_rows, stop - start)
        gather(held, wave.index + start, count, block)
        if wave.distances:
            judged_lengths(held, count, block, wave.distances + start)
            for i in range(count):
                if wave.distances[start + i] > wave.limit:
                    held.inliers[wave.index[start + i]] = False
                    memset(block + i * width, 0, width * sizeof(double))
        add_rows(count, width, block, NULL, sums)
        needed = count
        if wave.distances and held.negligible:
            needed = drop_short(held, block, wave.distances + start, count, &longest)
        if width > WIDE:  # the only lane, so this is the thread that began the run
            bands = Bands(needed, width, block, sums + width)
            parallel_for(held.run, (width + BAND - 1) // BAND, 1.0 * needed * width * width,
                         add_band, &bands)
        else:
            ahead = Ahead(NULL, 0)
            if wave.distances and start + count < stop:  # a build, whose rows are mostly adjacent
                ahead = rows_ahead(held.rows, wave.index[start + count], count)
            gram_add_fetching(needed, held.d, block, width, sums + width, ahead)
        start += count


cdef void add_band(void* context, Py_ssize_t band, int _worker) noexcept nogil:
    cdef Bands* bands = <Bands*> context
    cdef Py_ssize_t first = band * BAND, stop = min(first + BAND, bands.width)
    picked_gram_band(simd_level(), bands.count, bands.width, bands.block, bands.products, first,
                     stop)


cdef Py_ssize_t drop_short(const Inliers* held, double* block, const double* lengths,
                           Py_ssize_t count, double* longest) noexcept nogil:
    """Keep the rows that are not negligible beside the longest so far, and return their count."""
    cdef Py_ssize_t kept = 0, width = held.width, i
    for i in range(count):
        longest[0] = max(longest[0], lengths[i])
        if lengths[i] >= held.negligible * longest[0]:
            if kept != i:
                memcpy(block + kept * width, block + i * width, width * sizeof(double))
            kept += 1
    return kept


cdef void form_covariance(Inliers* held) noexcept nogil:
    cdef Py_ssize_t d = held.d, width = held.width, band, i, j
    cdef const double* products = held.sums + width
    cdef double share = 1.0 / max(held.count, 1), value
    for j in range(d):
        held.mean[j] = held.sums[j] * share
    for band in range(0, d, 8):  # in bands, so that both triangles are met by whole cache lines
        if band % 64 == 56 and stopped(held.run):
            return
        for i in range(min(band + 8, d)):
            for j in range(max(band, i), min(band + 8, d)):
                value = products[i * width + j] * share - held.mean[i] * held.mean[j]
                value = value * held.weights[i] * held.weights[j]
                held.covariance[i * width + j] = held.covariance[j * width + i] = value
    held.trace = 0
    for j in range(d):
        held.trace += held.covariance[j * width + j]


cdef void times_covariance(void* context, const double* x, double* out) noexcept nogil:
    # The solver's vectors are padded with zeros, like the rows of the covariance.
    cdef Inliers* held = <Inliers*> context
    cdef Product product = Product(held, x, out)
    parallel_for(held.run, (held.d + BAND - 1) // BAND, 4.0 * held.d * held.d, multiply_band,
                 &product)


cdef void multiply_band(void* context, Py_ssize_t band, int _worker) noexcept nogil:
    cdef Product* product = <Product*> context
    cdef Py_ssize_t width = product.held.width, first = band * BAND
    matvec(min(product.held.d - first, <Py_ssize_t> BAND), width,
           product.held.covariance + first * width, width, product.x, product.out + first)
