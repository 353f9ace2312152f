"""Find directions in which a sample of the rows is skewed, whatever their variance.

Outliers that move the mean skew their direction. Once the rows are whitened, power iteration on
the third moment finds it, even below clean directions of far larger variance. A step regresses
the squared scores on the rows. Each row is scored by the fit that leaves it out, so that with few
rows for their columns a direction cannot be made to point at whichever rows it likes.
"""

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport axpy, dot, matmul
from rbl._core.base.runtime cimport OK, parallel_for, scratch
from rbl._core.linalg.cholesky cimport factorize, invert_transposed
from rbl._core.mean.inlier_moments cimport add_rows, gather, row_lengths, score_rows

cdef enum:
    BLOCK = 32  # rows and
    PANEL = 48  # columns whose product stays in the first cache
    PARTS = 8   # partial sums, as many whatever the thread count
    # Power iteration on a third moment converges quadratically. The more dimensions for the rows,
    # the worse its start, and the more steps it gets.
    FEWEST_STEPS = 2
    MOST_STEPS = 8
    SKEWED = 3  # standard errors. Such a climb goes on, as it may lie between several groups


cdef int open_search(Search* search, Inliers* held, Py_ssize_t m) noexcept nogil:
    cdef Py_ssize_t width = held.width, size = sizeof(double)
    search.held = held
    search.whitener = <double*> scratch(held.run, width * width, size)
    search.panels = <double*> scratch(held.run, width * width, size)
    search.rows = <double*> scratch(held.run, m * width, size)
    search.lengths = <double*> scratch(held.run, (2 + 2 * STARTS) * m, size)
    search.shrink, search.scores = search.lengths + m, search.lengths + 2 * m
    search.weights = search.scores + STARTS * m
    search.longest = <double*> scratch(held.run, (2 + STARTS + PARTS * STARTS) * (width + 8), size)
    search.ends = search.longest + 2 * width
    search.parts = search.ends + STARTS * width
    search.blocks = <double*> scratch(held.run, held.run.threads * BLOCK * (width + PANEL), size)
    return held.run.status


cdef void load_sample(Search* search, Sample sample) noexcept nogil:
    search.sample = sample
    parallel_for(search.held.run, (sample.count + 8 * BLOCK - 1) // (8 * BLOCK),
                 64.0 * sample.count * search.held.width, load_piece, search)


cdef void load_piece(void* context, Py_ssize_t piece, int _worker) noexcept nogil:
    cdef Search* search = <Search*> context
    cdef Inliers* held = search.held
    cdef Py_ssize_t width = held.width, start = piece * 8 * BLOCK, i, j
    cdef Py_ssize_t count = min(search.sample.count - start, <Py_ssize_t> (8 * BLOCK))
    cdef double* rows = search.rows + start * width
    cdef const double* mean = held.mean
    cdef const double* weights = held.weights
    gather(held, search.sample.index + start, count, rows)
    for i in range(count):
        for j in range(width):
            rows[i * width + j] = (rows[i * width + j] - mean[j]) * weights[j]
    row_lengths(count, width, rows, search.lengths + start)


cdef bint whiten(Search* search, double ridge) noexcept nogil:
    cdef Inliers* held = search.held
    cdef Py_ssize_t d = held.d, width = held.width, m = search.sample.count
    cdef Py_ssize_t longest = 0, first, i, k
    cdef double* factor = search.panels  # which are filled afterwards
    memcpy(factor, held.covariance, d * width * sizeof(double))
    for i in range(d):
        factor[i * width + i] += ridge
    if not factorize(held.run, d, width, factor):
        return False
    invert_transposed(held.run, d, width, factor, search.whitener)
    memset(search.panels, 0, width * width * sizeof(double))
    for i in range(d):
        first = i - i % PANEL
        for k in range(i + 1):
            search.panels[first * width + k * panel_width(width, first) + i - first] = (
                search.whitener[i * width + k])
    if parallel_for(held.run, (m + BLOCK - 1) // BLOCK, m * width * (width + 64.0), whiten_block,
                    search) != OK:
        return False
    for i in range(m):
        if search.lengths[i] > search.lengths[longest]:
            longest = i
    memcpy(search.longest, search.rows + longest * width, width * sizeof(double))
    return True


cdef inline Py_ssize_t panel_width(Py_ssize_t width, Py_ssize_t first) noexcept nogil:
    return min(width - first, <Py_ssize_t> PANEL)


cdef void whiten_block(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Search* search = <Search*> context
    cdef Py_ssize_t width = search.held.width, start = piece * BLOCK, first = 0, columns, i, j
    cdef Py_ssize_t count = min(search.sample.count - start, <Py_ssize_t> BLOCK)
    cdef double* block = search.blocks + worker * BLOCK * (width + PANEL)
    cdef double* strip = block + BLOCK * width
    cdef double* rows = search.rows + start * width
    memcpy(block, rows, count * width * sizeof(double))
    while first < width:
        columns = panel_width(width, first)
        matmul(count, first + columns, columns, block, width, search.panels + first * width, strip)
        for i in range(count):
            for j in range(columns):
                rows[i * width + first + j] = strip[i * columns + j]
        first += columns
    row_lengths(count, width, rows, search.lengths + start)


cdef void climb_skewness(Search* search, double limit) noexcept nogil:
    cdef Py_ssize_t width = search.held.width, m = search.sample.count, longest = 0, i, k, step
    cdef double* total = search.longest + width  # of the shortened rows
    cdef double* end
    cdef const double* part
    # One start is the third moment summed over all directions; the other is the longest row.
    for i in range(m):
        search.shrink[i] = limit / max(search.lengths[i], limit)
        search.weights[i], search.weights[m + i] = min(search.lengths[i], limit) ** 2, 0
        longest = i if search.lengths[i] > search.lengths[longest] else longest
    search.weights[m + longest] = 1
    memset(total, 0, width * sizeof(double))
    add_rows(m, width, search.rows, search.shrink, total)
    search.norms[0] = -1  # there are no ends yet, and the first pass only sums the weighted rows
    cdef double dimensions = dot(m, search.lengths, search.lengths) / m
    cdef Py_ssize_t steps = min(MOST_STEPS, FEWEST_STEPS + <Py_ssize_t> (5 * dimensions / sqrt(m)))
    for step in range(MOST_STEPS + 1):
        if parallel_for(search.held.run, PARTS, 24.0 * m * width, step_part, search) != OK:
            return
        if step >= steps and (not is_skewed(search) or step == MOST_STEPS):
            for k in range(STARTS):
                for i in range(width):
                    search.ends[k * width + i] *= search.norms[k]
            return
        for k in range(STARTS):
            end = search.ends + k * width
            memset(end, 0, width * sizeof(double))
            search.offsets[k] = 0
            for i in range(PARTS):
                part = search.parts + (i * STARTS + k) * (width + 8)
                axpy(width, 1, part, end)
                search.offsets[k] += part[width] / m
            axpy(width, -search.offsets[k], total, end)
            search.norms[k] = 1 / max(sqrt(dot(width, end, end)), 1e-100)


cdef bint is_skewed(Search* search) noexcept nogil:
    """Fill `skews`, and return whether one is beyond chance."""
    cdef Py_ssize_t m = search.sample.count, k
    cdef double most = 0
    for k in range(STARTS):
        search.skews[k] = dot(m, search.weights + k * m, search.scores + k * m)
        most = max(most, search.skews[k])
    return most > SKEWED * sqrt(6.0 * m)


cdef void step_part(void* context, Py_ssize_t part, int _worker) noexcept nogil:
    """Score one part of the rows, and sum them with their squared scores as weights."""
    cdef Search* search = <Search*> context
    cdef Py_ssize_t width = search.held.width, m = search.sample.count, count, k, i
    cdef Py_ssize_t first = part * m // PARTS, stop = (part + 1) * m // PARTS
    cdef Py_ssize_t most = max(8, min(4 * BLOCK, 2048 // width // 4 * 4))
    cdef double* sums = search.parts + part * STARTS * (width + 8)
    cdef double values[4 * BLOCK]
    cdef double stretch[4 * BLOCK]
    cdef double n = search.held.count, share = 1 / n, own = n / (n - 1), offset, norm, score
    cdef const double* block
    cdef const double* lengths
    cdef const double* shrink
    cdef double* weights
    cdef double* scores
    memset(sums, 0, STARTS * (width + 8) * sizeof(double))
    while first < stop:
        count, block = min(stop - first, most), search.rows + first * width
        lengths, shrink = search.lengths + first, search.shrink + first
        for i in range(count):  # a row's leverage is its squared length over n
            stretch[i] = 1 / (1 - lengths[i] * lengths[i] * share * (1 - share))
        for k in range(STARTS):
            weights, scores = search.weights + k * m + first, search.scores + k * m + first
            if search.norms[0] >= 0:
                offset, norm = search.offsets[k], search.norms[k]
                score_rows(count, width, block, search.ends + k * width, values)
                for i in range(count):
                    score = (weights[i] - offset) * shrink[i] * lengths[i] * lengths[i] * own
                    values[i] = (values[i] - score) * stretch[i] * norm
                memcpy(scores, values, count * sizeof(double))
                for i in range(count):
                    weights[i] = (values[i] * shrink[i]) * (values[i] * shrink[i])
            for i in range(count):
                values[i] = weights[i] * shrink[i]
            add_rows(count, width, block, values, sums + k * (width + 8))
            for i in range(count):
                values[i] = 1
            sums[k * (width + 8) + width] += dot(count, weights, values)
        first += count


cdef void unwhiten(Search* search, const double* white_direction, double* out) noexcept nogil:
    cdef Py_ssize_t width = search.held.width, k
    memset(out, 0, width * sizeof(double))
    for k in range(search.held.d):
        axpy(k + 1, white_direction[k], search.whitener + k * width, out)
