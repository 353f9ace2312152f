"""The rows that a filter still holds, and their moments."""

from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, NAN, fabs, frexp, ldexp
from libc.string cimport memchr, memcpy, memset

from rbl._core.base.dense cimport axpy, dot, gram_add, matvec, padded, simd_level
from rbl._core.linalg.lanczos cimport open_lanczos
from rbl._core.base.runtime cimport OK, parallel_for, scratch, stopped
from rbl._core.base.selection cimport median

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "mean/inlier_moments_loops.h"
    #include "base/multiversion.h"
    #define picked_gather(level, ...) RBL_PICK(level, gather)(__VA_ARGS__)
    #define picked_lengths(level, ...) RBL_PICK(level, lengths)(__VA_ARGS__)
    #define picked_add_rows(level, ...) RBL_PICK(level, add_rows)(__VA_ARGS__)
    #define picked_gram_band(level, ...) RBL_PICK(level, gram_band)(__VA_ARGS__)
    """
    void picked_gram_band(int, ...)
    void picked_gather(int, ...)
    void picked_lengths(int, ...)
    void picked_add_rows(int, ...)

cdef enum:
    CENTRE_ROWS = 255
    PIECE_BLOCKS = 16
    WIDE = 720  # above this width, threads share one sum of products and split it into bands
    BAND = 96

cdef double WORN = 1e-7        # leaves about nine of the sixteen digits
cdef double WAVE_FLOPS = 2e9   # per lane, between two looks at Ctrl-C

cdef enum Measure:
    FINITENESS
    EXTENT
    PROJECTION

cdef struct Sweep:
    # One number per row.
    Cloud* cloud
    Py_ssize_t* index
    Py_ssize_t count
    Measure measure
    const double* direction
    double* out

cdef struct Wave:
    # Sums over a stretch of rows. Each lane adds up its own part, so threads change no digit.
    Cloud* cloud
    const Py_ssize_t* index
    Py_ssize_t count, lanes
    double* distances
    double limit

cdef struct Product:
    Cloud* cloud
    const double* x
    double* out

cdef struct Bands:
    Py_ssize_t count, width
    const double* block
    double* products


cdef int open_cloud(Cloud* cloud, Run* run, const Rows* rows, unsigned char* inliers,
                    uint64_t seed) noexcept nogil:
    cdef Py_ssize_t n = rows.n, d = rows.d, width = padded(d), square = (width + 1) * width
    memset(cloud, 0, sizeof(Cloud))
    cloud.run, cloud.rows, cloud.inliers, cloud.d, cloud.width = run, rows, inliers, d, width
    cloud.block_rows = max(64, 2048 // width)
    cloud.lanes = min(16, (1 << 20) // square, 1 + n // (4 * cloud.block_rows))
    if width > WIDE:
        cloud.lanes = 1
    cloud.index = <Py_ssize_t*> scratch(run, n, sizeof(Py_ssize_t))
    cloud.distances = <double*> scratch(run, n, sizeof(double))
    cloud.centre = <double*> scratch(run, width, sizeof(double))
    cloud.shift = <double*> scratch(run, width, sizeof(double))
    cloud.built = <double*> scratch(run, width, sizeof(double))
    cloud.mean = <double*> scratch(run, width, sizeof(double))
    cloud.sums = <double*> scratch(run, square, sizeof(double))
    cloud.covariance = <double*> scratch(run, d * width, sizeof(double))
    cloud.blocks = <double*> scratch(run, run.threads * cloud.block_rows * width, sizeof(double))
    cloud.lane_sums = <double*> scratch(run, cloud.lanes * square, sizeof(double))
    if open_lanczos(&cloud.solver, run, d, times_covariance, cloud, seed) != OK:
        return run.status
    relist(cloud)
    return run.status


cdef void relist(Cloud* cloud) noexcept nogil:
    # At a scale of 0, a row has length 0 if it is finite and NaN if not.
    cloud.scale, cloud.listed = 0, cloud.rows.n
    memset(cloud.shift, 0, cloud.d * sizeof(double))
    sweep(Sweep(cloud, cloud.index, cloud.listed, FINITENESS, NULL, cloud.distances))
    compact(cloud)


cdef void set_unit(Cloud* cloud, double unit) noexcept nogil:
    cdef int exponent = -1000
    cdef Py_ssize_t j
    if unit > 0:
        frexp(min(unit, DBL_MAX), &exponent)
    cloud.scale = ldexp(1, -max(-1000, min(exponent, 1000)))
    for j in range(cloud.d):
        cloud.shift[j] = cloud.centre[j] * min(cloud.scale, 1.0)


cdef void build(Cloud* cloud, double limit) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(cloud.width + 1):
        if j % 64 == 63 and stopped(cloud.run):
            return
        memset(cloud.sums + j * cloud.width, 0, cloud.width * sizeof(double))
    accumulate(Wave(cloud, cloud.index, cloud.listed, 0, cloud.distances, limit), 1)
    if limit < INFINITY:
        compact(cloud)
    for j in range(cloud.d):
        cloud.built[j] = sum_of_squares(cloud, j)
    form_covariance(cloud)


cdef void rebuild(Cloud* cloud) noexcept nogil:
    cdef double column[CENTRE_ROWS]
    cdef Py_ssize_t taken, i, j
    compact(cloud)
    if cloud.run.status != OK:
        return
    taken = min(cloud.count, <Py_ssize_t> CENTRE_ROWS)
    for j in range(cloud.d):
        for i in range(taken):
            column[i] = entry(cloud.rows, cloud.index[i * cloud.count // taken], j)
        cloud.centre[j] = median(NULL, column, taken)
    set_unit(cloud, 0.5 / cloud.scale if cloud.scale else 0.5)
    build_in_range(cloud)
    if dot(cloud.d, cloud.mean, cloud.mean) > 16 * cloud.trace:  # those rows were not typical
        for j in range(cloud.d):
            cloud.centre[j] = mean_at(cloud, j)
        set_unit(cloud, 0.5 / cloud.scale)
        build_in_range(cloud)


cdef void build_in_range(Cloud* cloud) noexcept nogil:
    """Build at the present scale, and again at a measured one if the squares leave the range."""
    cdef double extent = 0
    cdef Py_ssize_t i
    build(cloud, INFINITY)
    if 1e-80 < cloud.trace < 1e80:
        return
    set_unit(cloud, 2)  # a quarter of a difference cannot overflow
    sweep(Sweep(cloud, cloud.index, cloud.listed, EXTENT, NULL, cloud.distances))
    for i in range(cloud.listed):
        extent = max(extent, cloud.distances[i])
    set_unit(cloud, extent)
    build(cloud, INFINITY)


cdef void downdate(Cloud* cloud, const Py_ssize_t* index, Py_ssize_t count) noexcept nogil:
    accumulate(Wave(cloud, index, count, 0, NULL, INFINITY), -1)
    cloud.count -= count
    form_covariance(cloud)


cdef bint is_worn(const Cloud* cloud) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(cloud.d):
        if sum_of_squares(cloud, j) < WORN * cloud.built[j]:
            return True
    return False


cdef void compact(Cloud* cloud) noexcept nogil:
    cdef Py_ssize_t kept = 0, i, row
    cdef Py_ssize_t* index = cloud.index
    cdef double* distances = cloud.distances
    if cloud.listed == cloud.rows.n and memchr(cloud.inliers, False, cloud.listed) == NULL:
        cloud.count = cloud.listed
        return
    for i in range(cloud.listed):
        if i & 0xFFFFF == 0 and stopped(cloud.run):
            return
        row = index[i]
        if kept != i:
            index[kept], distances[kept] = row, distances[i]
        kept += cloud.inliers[row]
    cloud.count = cloud.listed = kept


cdef void gather(const Cloud* cloud, const Py_ssize_t* index, Py_ssize_t count,
                 double* out) noexcept nogil:
    # Shrinking before the subtraction, or growing after it, overflows only if the result does.
    cdef const Rows* rows = cloud.rows
    cdef double before = min(cloud.scale, 1.0), after = max(cloud.scale, 1.0)
    picked_gather(simd_level(), rows.data, rows.row_stride, rows.column_stride, rows.single,
                  rows.d, index, count, before, cloud.shift, after, out, cloud.width)


cdef void project(Cloud* cloud, const Py_ssize_t* index, Py_ssize_t count,
                  const double* direction, double* out) noexcept nogil:
    sweep(Sweep(cloud, <Py_ssize_t*> index, count, PROJECTION, direction, out))


cdef void row_lengths(Py_ssize_t count, Py_ssize_t width, const double* block,
                      double* out) noexcept nogil:
    picked_lengths(simd_level(), count, width, block, out)


cdef void add_rows(Py_ssize_t count, Py_ssize_t width, const double* block, const double* weights,
                   double* sums) noexcept nogil:
    picked_add_rows(simd_level(), count, width, block, weights, sums)


cdef void report(const Cloud* cloud, double top, double* mean, Outcome* outcome) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(cloud.d):
        mean[j] = mean_at(cloud, j) if cloud.count else NAN
    outcome.top_eigenvalue = max(top, 0.0) / cloud.scale / cloud.scale if cloud.count else NAN
    outcome.removed = outcome.finite - cloud.count


cdef inline double mean_at(const Cloud* cloud, Py_ssize_t j) noexcept nogil:
    cdef double half = 0.5 * cloud.mean[j] / cloud.scale
    return cloud.centre[j] + half + half


cdef inline double sum_of_squares(const Cloud* cloud, Py_ssize_t j) noexcept nogil:
    return cloud.sums[(j + 1) * cloud.width + j]


cdef void sweep(Sweep job) noexcept nogil:
    cdef Py_ssize_t rows = PIECE_BLOCKS * job.cloud.block_rows
    # Memory sets the pace, so an entry takes as long as several flops.
    parallel_for(job.cloud.run, (job.count + rows - 1) // rows,
                 16.0 * job.count * job.cloud.width, sweep_piece, &job)


cdef void sweep_piece(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Sweep* job = <Sweep*> context
    cdef Cloud* cloud = job.cloud
    cdef Py_ssize_t width = cloud.width, start = piece * PIECE_BLOCKS * cloud.block_rows
    cdef Py_ssize_t stop = min(job.count, start + PIECE_BLOCKS * cloud.block_rows), count, i, j
    cdef double* block = cloud.blocks + worker * cloud.block_rows * width
    cdef double extent
    while start < stop:
        count = min(cloud.block_rows, stop - start)
        if job.measure == FINITENESS:
            for i in range(start, start + count):
                job.index[i] = i
        gather(cloud, job.index + start, count, block)
        if job.measure == PROJECTION:
            matvec(count, width, block, width, job.direction, job.out + start)
        elif job.measure == FINITENESS:
            row_lengths(count, width, block, job.out + start)
            for i in range(start, start + count):
                cloud.inliers[i] = job.out[i] == 0
        else:
            for i in range(count):
                extent = 0
                for j in range(cloud.d):
                    extent = max(extent, fabs(block[i * width + j]))
                job.out[start + i] = extent
        start += count


cdef void accumulate(Wave wave, double sign) noexcept nogil:
    """Add `sign` times the sums over the wave's rows to cloud.sums."""
    cdef Cloud* cloud = wave.cloud
    cdef Py_ssize_t width = cloud.width, left = wave.count, lane, j, skip
    cdef double row_flops = width * (width + 32.0)
    cdef double* part
    wave.lanes = min(cloud.lanes, 1 + left // (4 * cloud.block_rows))
    while left:
        wave.count = min(left,
                         wave.lanes * max(cloud.block_rows, <Py_ssize_t> (WAVE_FLOPS / row_flops)))
        if parallel_for(cloud.run, wave.lanes, wave.count * row_flops, add_lane, &wave) != OK:
            return
        left -= wave.count
        wave.index += wave.count
        if wave.distances:
            wave.distances += wave.count
    for lane in range(wave.lanes):
        for j in range(cloud.d + 1):
            if j % 64 == 63 and stopped(cloud.run):
                return
            skip = max(j - 1, 0) // 8 * 8  # gram_add writes nothing to the left of this
            part = cloud.lane_sums + (lane * (width + 1) + j) * width + skip
            axpy(width - skip, sign, part, cloud.sums + j * width + skip)
            memset(part, 0, (width - skip) * sizeof(double))


cdef void add_lane(void* context, Py_ssize_t lane, int worker) noexcept nogil:
    cdef Wave* wave = <Wave*> context
    cdef Cloud* cloud = wave.cloud
    cdef Py_ssize_t width = cloud.width, start = lane * wave.count // wave.lanes, count, i
    cdef Py_ssize_t stop = (lane + 1) * wave.count // wave.lanes, needed
    cdef double longest = 0
    cdef Bands bands
    cdef double* block = cloud.blocks + worker * cloud.block_rows * width
    cdef double* sums = cloud.lane_sums + lane * (width + 1) * width
    while start < stop:
        count = min(cloud.block_rows, stop - start)
        gather(cloud, wave.index + start, count, block)
        if wave.distances:
            row_lengths(count, width, block, wave.distances + start)
            for i in range(count):
                if wave.distances[start + i] > wave.limit:
                    cloud.inliers[wave.index[start + i]] = False
                    memset(block + i * width, 0, width * sizeof(double))
        add_rows(count, width, block, NULL, sums)
        needed = count
        if wave.distances and cloud.negligible:
            needed = drop_short(cloud, block, wave.distances + start, count, &longest)
        if width > WIDE:  # the only lane, so this is the thread that began the run
            bands = Bands(needed, width, block, sums + width)
            parallel_for(cloud.run, (width + BAND - 1) // BAND, 1.0 * needed * width * width,
                         add_band, &bands)
        else:
            gram_add(needed, width, block, sums + width)
        start += count


cdef void add_band(void* context, Py_ssize_t band, int _worker) noexcept nogil:
    cdef Bands* bands = <Bands*> context
    cdef Py_ssize_t first = band * BAND, stop = min(first + BAND, bands.width)
    picked_gram_band(simd_level(), bands.count, bands.width, bands.block, bands.products, first,
                     stop)


cdef Py_ssize_t drop_short(const Cloud* cloud, double* block, const double* lengths,
                           Py_ssize_t count, double* longest) noexcept nogil:
    """Keep the rows that are not negligible beside the longest so far, and return their count."""
    cdef Py_ssize_t kept = 0, width = cloud.width, i
    for i in range(count):
        longest[0] = max(longest[0], lengths[i])
        if lengths[i] >= cloud.negligible * longest[0]:
            if kept != i:
                memcpy(block + kept * width, block + i * width, width * sizeof(double))
            kept += 1
    return kept


cdef void form_covariance(Cloud* cloud) noexcept nogil:
    cdef Py_ssize_t d = cloud.d, width = cloud.width, band, i, j
    cdef const double* products = cloud.sums + width
    cdef double share = 1.0 / max(cloud.count, 1), value
    for j in range(d):
        cloud.mean[j] = cloud.sums[j] * share
    for band in range(0, d, 8):  # in bands, so that both triangles are met by whole cache lines
        if band % 64 == 56 and stopped(cloud.run):
            return
        for i in range(min(band + 8, d)):
            for j in range(max(band, i), min(band + 8, d)):
                value = products[i * width + j] * share - cloud.mean[i] * cloud.mean[j]
                cloud.covariance[i * width + j] = cloud.covariance[j * width + i] = value
    cloud.trace = 0
    for j in range(d):
        cloud.trace += cloud.covariance[j * width + j]


cdef void times_covariance(void* context, const double* x, double* out) noexcept nogil:
    # The solver's vectors are padded with zeros, like the rows of the covariance.
    cdef Cloud* cloud = <Cloud*> context
    cdef Product product = Product(cloud, x, out)
    parallel_for(cloud.run, (cloud.d + BAND - 1) // BAND, 4.0 * cloud.d * cloud.d, multiply_band,
                 &product)


cdef void multiply_band(void* context, Py_ssize_t band, int _worker) noexcept nogil:
    cdef Product* product = <Product*> context
    cdef Py_ssize_t width = product.cloud.width, first = band * BAND
    matvec(min(product.cloud.d - first, <Py_ssize_t> BAND), width,
           product.cloud.covariance + first * width, width, product.x, product.out + first)
