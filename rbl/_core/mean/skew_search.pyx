"""Find directions in which a sample of the rows is skewed, whatever their variance.

Outliers that move the mean skew their direction. Once the rows are whitened, power iteration on
the third moment finds it, even below clean directions of far larger variance.
"""

from libc.float cimport DBL_MAX
from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport axpy, dot, matmul, matvec
from rbl._core.base.runtime cimport OK, parallel_for, scratch, stopped
from rbl._core.linalg.cholesky cimport factorize, invert_transposed
from rbl._core.mean.inlier_moments cimport add_rows, gather, row_lengths

cdef enum:
    BLOCK = 32  # rows and
    PANEL = 48  # columns whose product stays in the first cache
    PARTS = 16  # partial sums, as many whatever the thread count
    STEPS = 8   # power iteration on a third moment converges quadratically

cdef double RIDGE = 1e-6  # on the correlations, for collinear columns
cdef double CONSTANT = 1e-280  # a variance whose inverse root could overflow a product


cdef int open_search(Search* search, Inliers* held, Py_ssize_t m) noexcept nogil:
    cdef Py_ssize_t width = held.width, size = sizeof(double)
    search.held = held
    search.whitener = <double*> scratch(held.run, width * width, size)
    search.panels = <double*> scratch(held.run, width * width, size)
    search.white = <double*> scratch(held.run, m * width, size)
    search.lengths = <double*> scratch(held.run, m, size)
    search.shrink = <double*> scratch(held.run, m, size)
    search.longest = <double*> scratch(held.run, width, size)
    search.ends = <double*> scratch(held.run, STARTS * width, size)
    search.parts = <double*> scratch(held.run, PARTS * STARTS * width, size)
    search.blocks = <double*> scratch(held.run, held.run.threads * BLOCK * (width + PANEL), size)
    return held.run.status


cdef void whiten(Search* search, Sample sample) noexcept nogil:
    cdef Inliers* held = search.held
    cdef Py_ssize_t width = held.width, m = sample.count, longest = 0, i
    search.sample = sample
    invert_factor(search)
    if parallel_for(held.run, (m + BLOCK - 1) // BLOCK, m * width * (width + 64.0), whiten_block,
                    search) != OK:
        return
    for i in range(m):
        if search.lengths[i] > search.lengths[longest]:
            longest = i
    memcpy(search.longest, search.white + longest * width, width * sizeof(double))


cdef void invert_factor(Search* search) noexcept nogil:
    """Invert the Cholesky factor of the covariance. A constant column gets zeros."""
    cdef Inliers* held = search.held
    cdef Py_ssize_t d = held.d, width = held.width, first, i, k
    cdef double* factor = search.white  # which is filled afterwards
    cdef double* variance
    cdef double ridge = RIDGE
    while True:
        memcpy(factor, held.covariance, d * width * sizeof(double))
        for i in range(d):
            variance = factor + i * width + i
            variance[0] = variance[0] * (1 + ridge) if variance[0] > CONSTANT else DBL_MAX
        if factorize(held.run, d, width, factor):
            break
        ridge *= 100  # rounding took a correlation beyond 1
        if ridge > 1 / RIDGE or stopped(held.run):
            return
    invert_transposed(held.run, d, width, factor, search.whitener)
    for i in range(d):
        first = i - i % PANEL
        for k in range(i + 1):
            search.whitener[i * width + k] *= held.covariance[i * width + i] > CONSTANT
            search.panels[first * width + k * panel_width(width, first) + i - first] = (
                search.whitener[i * width + k])


cdef inline Py_ssize_t panel_width(Py_ssize_t width, Py_ssize_t first) noexcept nogil:
    return min(width - first, <Py_ssize_t> PANEL)


cdef void whiten_block(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Search* search = <Search*> context
    cdef Inliers* held = search.held
    cdef Py_ssize_t width = held.width, start = piece * BLOCK, first = 0, columns, i
    cdef Py_ssize_t count = min(search.sample.count - start, <Py_ssize_t> BLOCK)
    cdef double* block = search.blocks + worker * BLOCK * (width + PANEL)
    cdef double* strip = block + BLOCK * width
    cdef double* white = search.white + start * width
    gather(held, search.sample.index + start, count, block)
    for i in range(count):
        axpy(width, -1, held.mean, block + i * width)
    while first < width:
        columns = panel_width(width, first)
        matmul(count, first + columns, columns, block, width, search.panels + first * width, strip)
        for i in range(count):
            memcpy(white + i * width + first, strip + i * columns, columns * sizeof(double))
        first += columns
    row_lengths(count, width, white, search.lengths + start)


cdef void climb_skewness(Search* search, double limit) noexcept nogil:
    cdef Py_ssize_t width = search.held.width, m = search.sample.count, i, part, start, _
    cdef double typical = 0, length, weight
    cdef double* end
    for i in range(m):
        search.shrink[i] = limit / max(search.lengths[i], limit)
        typical += min(search.lengths[i], limit) ** 2 / m
    # One start is the third moment summed over all directions; the other is the longest row.
    memset(search.ends, 0, width * sizeof(double))
    for i in range(m):
        weight = (min(search.lengths[i], limit) ** 2 - typical) * search.shrink[i]
        axpy(width, weight, search.white + i * width, search.ends)
    memcpy(search.ends + width, search.longest, width * sizeof(double))
    for _ in range(STEPS):
        for start in range(STARTS):
            end = search.ends + start * width
            length = sqrt(dot(width, end, end))
            if length > 0:
                for i in range(width):
                    end[i] /= length
        if parallel_for(search.held.run, PARTS, 24.0 * m * width, step_part, search) != OK:
            return
        memset(search.ends, 0, STARTS * width * sizeof(double))
        for part in range(PARTS):
            axpy(STARTS * width, 1, search.parts + part * STARTS * width, search.ends)


cdef void step_part(void* context, Py_ssize_t part, int _worker) noexcept nogil:
    """Sum ((short @ end)^2 - 1) @ short over one part of the shortened rows."""
    cdef Search* search = <Search*> context
    cdef Py_ssize_t width = search.held.width, m = search.sample.count, count, start, i
    cdef Py_ssize_t first = part * m // PARTS, stop = (part + 1) * m // PARTS
    cdef double* sums = search.parts + part * STARTS * width
    cdef double weights[BLOCK]
    cdef const double* block
    cdef double shrink
    memset(sums, 0, STARTS * width * sizeof(double))
    while first < stop:
        count, block = min(stop - first, <Py_ssize_t> BLOCK), search.white + first * width
        for start in range(STARTS):
            matvec(count, width, block, width, search.ends + start * width, weights)
            for i in range(count):
                shrink = search.shrink[first + i]
                weights[i] = ((weights[i] * shrink) ** 2 - 1) * shrink
            add_rows(count, width, block, weights, sums + start * width)
        first += count


cdef void unwhiten(Search* search, const double* white_direction, double* out) noexcept nogil:
    cdef Py_ssize_t width = search.held.width, k
    memset(out, 0, width * sizeof(double))
    for k in range(search.held.d):
        axpy(k + 1, white_direction[k], search.whitener + k * width, out)
