"""Find directions in which a sample of the rows is skewed, whatever their variance.

Outliers that move the mean skew their direction. Once the rows are whitened, power iteration on
the third moment finds it, even below clean directions of far larger variance.
"""

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from rbl._core.mean.inlier_moments cimport add_rows, gather, row_lengths
from rbl._core.base.dense cimport axpy, dot, matmul, matvec
from rbl._core.base.runtime cimport OK, parallel_for, scratch, stopped

cdef enum:
    BLOCK = 32
    PANEL = 48
    PARTS = 16
    STEPS = 8

cdef double RIDGE = 1e-6  # on the correlations, for collinear columns


cdef int open_pursuit(Pursuit* pursuit, Cloud* cloud, Py_ssize_t m) noexcept nogil:
    cdef Py_ssize_t width = cloud.width, size = sizeof(double)
    pursuit.cloud = cloud
    pursuit.whitener = <double*> scratch(cloud.run, width * width, size)
    pursuit.panels = <double*> scratch(cloud.run, width * width, size)
    pursuit.white = <double*> scratch(cloud.run, m * width, size)
    pursuit.lengths = <double*> scratch(cloud.run, m, size)
    pursuit.shrink = <double*> scratch(cloud.run, m, size)
    pursuit.longest = <double*> scratch(cloud.run, width, size)
    pursuit.ends = <double*> scratch(cloud.run, STARTS * width, size)
    pursuit.parts = <double*> scratch(cloud.run, PARTS * STARTS * width, size)
    pursuit.blocks = <double*> scratch(cloud.run, cloud.run.threads * BLOCK * (width + PANEL), size)
    return cloud.run.status


cdef void whiten(Pursuit* pursuit, Sample sample) noexcept nogil:
    cdef Cloud* cloud = pursuit.cloud
    cdef Py_ssize_t width = cloud.width, m = sample.count, longest = 0, i
    pursuit.sample = sample
    invert_factor(pursuit)
    if parallel_for(cloud.run, (m + BLOCK - 1) // BLOCK, m * width * (width + 64.0), whiten_block,
                    pursuit) != OK:
        return
    for i in range(m):
        if pursuit.lengths[i] > pursuit.lengths[longest]:
            longest = i
    memcpy(pursuit.longest, pursuit.white + longest * width, width * sizeof(double))


cdef void invert_factor(Pursuit* pursuit) noexcept nogil:
    """Invert the Cholesky factor of the covariance, row by row. A constant column gets zeros."""
    cdef Cloud* cloud = pursuit.cloud
    cdef Py_ssize_t width = cloud.width, first, i, k
    cdef const double* covariances
    cdef double* row
    cdef double left, overlap
    for i in range(cloud.d):
        if stopped(cloud.run):
            return
        covariances, row = cloud.covariance + i * width, pursuit.whitener + i * width
        memset(row, 0, (i + 1) * sizeof(double))
        if covariances[i] > 1e-280:
            left, row[i] = covariances[i] * (1 + RIDGE), 1
            for k in range(i):
                overlap = dot(k + 1, pursuit.whitener + k * width, covariances)
                axpy(k + 1, -overlap, pursuit.whitener + k * width, row)
                left -= overlap * overlap
            left = 1 / sqrt(max(left, covariances[i] * RIDGE))
            for k in range(i + 1):
                row[k] *= left
        first = i - i % PANEL
        for k in range(i + 1):
            pursuit.panels[first * width + k * panel_width(width, first) + i - first] = row[k]


cdef inline Py_ssize_t panel_width(Py_ssize_t width, Py_ssize_t first) noexcept nogil:
    return min(width - first, <Py_ssize_t> PANEL)


cdef void whiten_block(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Pursuit* pursuit = <Pursuit*> context
    cdef Cloud* cloud = pursuit.cloud
    cdef Py_ssize_t width = cloud.width, start = piece * BLOCK, first = 0, columns, i
    cdef Py_ssize_t count = min(pursuit.sample.count - start, <Py_ssize_t> BLOCK)
    cdef double* block = pursuit.blocks + worker * BLOCK * (width + PANEL)
    cdef double* strip = block + BLOCK * width
    cdef double* white = pursuit.white + start * width
    gather(cloud, pursuit.sample.index + start, count, block)
    for i in range(count):
        axpy(width, -1, cloud.mean, block + i * width)
    while first < width:
        columns = panel_width(width, first)
        matmul(count, first + columns, columns, block, width, pursuit.panels + first * width, strip)
        for i in range(count):
            memcpy(white + i * width + first, strip + i * columns, columns * sizeof(double))
        first += columns
    row_lengths(count, width, white, pursuit.lengths + start)


cdef void climb_skewness(Pursuit* pursuit, double limit) noexcept nogil:
    cdef Py_ssize_t width = pursuit.cloud.width, m = pursuit.sample.count, i, part, start, _
    cdef double typical = 0, length, weight
    cdef double* end
    for i in range(m):
        pursuit.shrink[i] = limit / max(pursuit.lengths[i], limit)
        typical += min(pursuit.lengths[i], limit) ** 2 / m
    # One start is the third moment summed over all directions; the other is the longest row.
    memset(pursuit.ends, 0, width * sizeof(double))
    for i in range(m):
        weight = (min(pursuit.lengths[i], limit) ** 2 - typical) * pursuit.shrink[i]
        axpy(width, weight, pursuit.white + i * width, pursuit.ends)
    memcpy(pursuit.ends + width, pursuit.longest, width * sizeof(double))
    for _ in range(STEPS):
        for start in range(STARTS):
            end = pursuit.ends + start * width
            length = sqrt(dot(width, end, end))
            if length > 0:
                for i in range(width):
                    end[i] /= length
        if parallel_for(pursuit.cloud.run, PARTS, 24.0 * m * width, step_part, pursuit) != OK:
            return
        memset(pursuit.ends, 0, STARTS * width * sizeof(double))
        for part in range(PARTS):
            axpy(STARTS * width, 1, pursuit.parts + part * STARTS * width, pursuit.ends)


cdef void step_part(void* context, Py_ssize_t part, int _worker) noexcept nogil:
    """Sum ((short @ end)^2 - 1) @ short over one part of the shortened rows."""
    cdef Pursuit* pursuit = <Pursuit*> context
    cdef Py_ssize_t width = pursuit.cloud.width, m = pursuit.sample.count, count, start, i
    cdef Py_ssize_t first = part * m // PARTS, stop = (part + 1) * m // PARTS
    cdef double* sums = pursuit.parts + part * STARTS * width
    cdef double weights[BLOCK]
    cdef const double* block
    cdef double shrink
    memset(sums, 0, STARTS * width * sizeof(double))
    while first < stop:
        count, block = min(stop - first, <Py_ssize_t> BLOCK), pursuit.white + first * width
        for start in range(STARTS):
            matvec(count, width, block, width, pursuit.ends + start * width, weights)
            for i in range(count):
                shrink = pursuit.shrink[first + i]
                weights[i] = ((weights[i] * shrink) ** 2 - 1) * shrink
            add_rows(count, width, block, weights, sums + start * width)
        first += count


cdef void unwhiten(Pursuit* pursuit, const double* white_direction, double* out) noexcept nogil:
    cdef Py_ssize_t width = pursuit.cloud.width, k
    memset(out, 0, width * sizeof(double))
    for k in range(pursuit.cloud.d):
        axpy(k + 1, white_direction[k], pursuit.whitener + k * width, out)
