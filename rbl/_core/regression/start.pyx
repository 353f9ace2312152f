"""A start for the filter that neither false responses nor false regressors can steer.

It works on a sample. Rows far from the columns' medians are weighted down, and least absolute
deviations are fitted: unlike a trimmed fit, that cannot lose a small category. Many false responses
on one side of a regressor can still tilt it, so two rivals follow, each improved by the
concentration steps of least trimmed squares: the fit of the central responses, and with few columns
the best of some random subsets. A rival wins if it is much tighter. Last, the fit and its scale
settle on the core of the residuals.
"""

import numpy as np

from rbl._core.linalg.whitening import whiten

from libc.math cimport INFINITY, M_PI, erf, exp, fabs, sqrt
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport (
    Rows, axpy, gram_add, load_rows, matmul, matvec, padded, rows_of,
)
from rbl._core.base.runtime cimport OK, Run, begin, check, finish, scratch, stopped
from rbl._core.base.selection cimport kth_smallest, select_rank
from rbl._core.linalg cimport cholesky
from rbl._core.regression.blocks cimport BLOCK, Block, Walk, plan, scale_rows, walk

cdef enum:
    SURVEYED = 63       # rows, for each column's median and median deviation
    MAX_STEPS = 200     # enough to cross the range of float64, at a few digits a step
    CONCENTRATIONS = 3  # a rival that is right shows it by then
    POLISHES = 8

cdef double NEAR_FACTOR = 1.5, NEAR_MARGIN = 4  # times and plus the median squared distance
cdef double KNEE = 0.3  # median residuals, below which they count as squares
cdef double STILL = 0.1  # of its residual: a start needs no more
cdef double ROUNDING = 1e-13  # of a fitted value
cdef double MOVING = 1e-9  # the least weight of a row whose fit still moves, well above RIDGE
cdef double RIDGE = 1e-13  # of the trace: just above the rounding of the sums
cdef double OUTSIDE = 1e-3  # a weight too small to pull a fit, yet enough to hold a direction alone
cdef double TIGHTER = 0.5  # a ratio of residuals that chance seldom gives
cdef double WINDOW = 2, FEW = 3  # the core's half-width in deviations, wider for few residuals
cdef double SHRUNK = 0.95  # a scale that shrinks less has settled
cdef double MAD_TO_SD = 1 / 0.6745  # for a normal law
cdef double HUGE = 1e305

cdef struct Pilot:
    Run* run
    Walk walk
    Py_ssize_t n, even, rank, width  # width has room for the residual after a row of z
    double* z       # the rows times `roots`, whitened
    double* values  # times `roots`
    double* roots   # of the weights that distance gives
    # These three belong to the fit last measured. Sizes are without `roots`.
    double* fitted
    double* residuals
    double* sizes
    double* pulls  # the roots of the weights of the next step
    double* work
    double* factor
    double* step


cdef inline double uniform(uint64_t seed, uint64_t counter) noexcept nogil:
    cdef uint64_t bits = (counter + seed) * 0x9E3779B97F4A7C15ULL
    bits = (bits ^ (bits >> 32)) * 0xBF58476D1CE4E5B9ULL
    return <int64_t> (bits >> 11) * (1.0 / 9007199254740992.0)


def sample_rows(const double[::1] values not None, const double[::1] leverage, double even,
                double per_leverage, uint64_t seed):
    """Return an even sample of rows followed by more of high leverage, and the first's size.

    A row's chance is `even`, or `per_leverage` times its leverage if that is given and more.
    """
    cdef Py_ssize_t n = values.shape[0], first = 0, last = n, i
    result = np.empty(n, dtype=np.int64)
    cdef int64_t[::1] picked = result
    cdef bint uneven = leverage is not None
    cdef double draw
    with nogil:
        for i in range(n):
            draw = uniform(seed, i)
            if draw < even:
                picked[first] = i
                first += values[i] == values[i]
            elif uneven and draw < per_leverage * (leverage[i] if leverage[i] < 1 else 1):
                picked[last - 1] = i
                last -= values[i] == values[i]
    return np.concatenate([result[:first], result[last:][::-1]]), first


cdef void survey_columns(const double* x, Py_ssize_t n, Py_ssize_t d, Py_ssize_t even,
                         double* survey, double* distances) noexcept nogil:
    """Fill in each column's median, median nonzero deviation and largest ratio of the two."""
    cdef double column[SURVEYED]
    cdef Py_ssize_t starts[SURVEYED]
    cdef Py_ssize_t count = min(even, <Py_ssize_t> SURVEYED), apart, i, j
    cdef double ratio
    for i in range(count):
        starts[i] = i * even // count * d
    for j in range(d):
        for i in range(count):
            column[i] = x[starts[i] + j]
        survey[j], apart = select_rank(NULL, column, count, (count - 1) // 2, False), 0
        for i in range(count):
            column[apart] = fabs(column[i] - survey[j])
            apart += column[apart] > 0
        if apart:
            survey[d + j] = select_rank(NULL, column, apart, apart // 2, False)
            for i in range(n):
                ratio = fabs(x[i * d + j] - survey[j]) / survey[d + j]
                ratio = ratio if ratio < 1e150 else 1e150
                survey[2 * d + j] = max(survey[2 * d + j], ratio)
                distances[i] += ratio * ratio


cdef void measure(Pilot* p, const double* theta) noexcept nogil:
    cdef Py_ssize_t i
    cdef double size
    matvec(p.n, p.width, p.z, p.width, theta, p.fitted)
    for i in range(p.n):
        p.residuals[i] = p.values[i] - p.fitted[i]
        size = fabs(p.residuals[i]) / p.roots[i]
        p.sizes[i] = size if size < HUGE else HUGE


cdef inline double size_at(Pilot* p, const double* sizes, Py_ssize_t place) noexcept nogil:
    return kth_smallest(NULL, sizes, p.even, place, p.work)


cdef void add_block(const void* context, const Block* block) noexcept nogil:
    cdef const Pilot* p = <const Pilot*> context
    cdef Py_ssize_t i
    scale_rows(block.count, p.width, block.rows, p.width, p.pulls + block.first, block.room)
    for i in range(block.count):
        block.room[i * p.width + p.rank] = p.pulls[block.first + i] * p.residuals[block.first + i]
    gram_add(block.count, p.width, block.room, block.sums)


cdef void solve(Pilot* p, const double* gram, double* theta) noexcept nogil:
    """Add the step whose gradient is column `rank` of `gram`. Unweighted directions stay put."""
    cdef Py_ssize_t width = p.width, i
    cdef double ridge = 1e-300
    for i in range(p.rank):
        ridge += RIDGE * gram[i * width + i]
    memcpy(p.factor, gram, width * width * 8)
    for i in range(p.rank):
        p.step[i], p.factor[i * width + p.rank] = gram[i * width + p.rank], 0
        p.factor[i * width + i] += ridge
    p.factor[p.rank * width + p.rank] = 0
    if cholesky.factorize(p.run, p.rank, width, p.factor):
        cholesky.solve(p.rank, width, p.factor, p.step)
        axpy(p.rank, 1, p.step, theta)


cdef void advance(Pilot* p, double* theta) noexcept nogil:
    """Move the fit last measured to weighted least squares, and measure it again."""
    if walk(&p.walk, add_block, p, p.width * p.width):
        solve(p, p.walk.sums, theta)
        measure(p, theta)


cdef double least_deviations(Pilot* p, double* theta, double* before, double* sizes,
                             Py_ssize_t half) noexcept nogil:
    """Reweight from zero, so that no response is squared. Return a fitted value's rounding."""
    cdef double moved = 0, rounding = 1e-300, knee, move
    cdef bint moving = True
    cdef Py_ssize_t i
    measure(p, theta)
    for i in range(p.n):
        moved = max(moved, fabs(p.values[i]))
    for _ in range(MAX_STEPS):
        if not moving or stopped(p.run):
            break
        rounding = 1e-300
        for i in range(p.n):
            rounding = max(rounding, ROUNDING * fabs(p.fitted[i]))
        knee = max(KNEE * size_at(p, p.sizes, half), rounding, MOVING * moved)
        for i in range(p.n):
            before[i], sizes[i] = p.fitted[i], max(p.sizes[i], knee / KNEE)
            p.pulls[i] = sqrt(knee / max(p.sizes[i], knee))
        advance(p, theta)
        moved, moving = 0, False
        for i in range(p.n):
            move = fabs(p.fitted[i] - before[i])
            moved = max(moved, move)
            moving |= move > STILL * sizes[i]
        moving |= MOVING * moved >= knee
    return rounding


cdef void refit(Pilot* p, double* theta, const double* sizes, double edge) noexcept nogil:
    """Fit the rows whose entry of `sizes` is at most `edge`."""
    cdef Py_ssize_t i
    cdef double outside
    for i in range(p.n):
        outside = sqrt(OUTSIDE * min(edge / max(p.sizes[i], 1e-300), 1))
        p.pulls[i] = 1 if sizes[i] <= edge else outside
    advance(p, theta)


cdef void concentrate(Pilot* p, double* theta, const double* sizes,
                      Py_ssize_t place) noexcept nogil:
    for _ in range(CONCENTRATIONS):
        refit(p, theta, sizes, size_at(p, sizes, place))
        sizes = p.sizes


cdef void best_subset(Pilot* p, const double* theta, double* best, Py_ssize_t place,
                      Py_ssize_t trials, uint64_t seed) noexcept nogil:
    """Fit random subsets of rank + 1 rows. Keep the fit with the least residual at `place`."""
    cdef Py_ssize_t width = p.width, picks = p.rank + 1, trial, row, inside, i
    cdef double* rows = <double*> scratch(p.run, (2 * width + 1) * width + p.n, 8)
    cdef double* gram = rows + width * width
    cdef double* guess = gram + width * width
    cdef double* residuals = guess + width
    cdef double least = INFINITY
    if rows == NULL:
        return
    memcpy(residuals, p.residuals, p.n * 8)
    for trial in range(trials):
        for i in range(picks):
            row = <Py_ssize_t> (p.even * uniform(seed, trial * picks + i))
            memcpy(rows + i * width, p.z + row * width, width * 8)
            rows[i * width + p.rank] = residuals[row]
        memset(gram, 0, width * width * 8)
        gram_add(picks, width, rows, gram)
        memcpy(guess, theta, width * 8)
        solve(p, gram, guess)
        measure(p, guess)
        inside = 0
        for i in range(p.even):
            inside += p.sizes[i] < least
        if inside > place:
            least = size_at(p, p.sizes, place)
            memcpy(best, guess, width * 8)


cdef void challenge(Pilot* p, double* theta, double* rival, const double* central,
                    Py_ssize_t half, Py_ssize_t trials, uint64_t seed) noexcept nogil:
    """Replace `theta`, which was last measured, by a much tighter rival if there is one."""
    cdef Py_ssize_t most = max(half, (3 * p.even + 3) // 4 - 1)
    cdef double at_half = size_at(p, p.sizes, half), at_most
    memcpy(rival, theta, p.width * 8)
    concentrate(p, rival, central, half)
    if size_at(p, p.sizes, half) < TIGHTER * at_half:
        memcpy(theta, rival, p.width * 8)
    measure(p, theta)
    if trials:
        # Among few rows some half always fits well by chance, so subsets must fit three quarters.
        at_half, at_most = size_at(p, p.sizes, half), size_at(p, p.sizes, most)
        best_subset(p, theta, rival, most, trials, seed)
        measure(p, rival)
        concentrate(p, rival, p.sizes, most)
        if size_at(p, p.sizes, most) < TIGHTER * at_most and size_at(p, p.sizes, half) < at_half:
            memcpy(theta, rival, p.width * 8)
        measure(p, theta)


cdef double polish(Pilot* p, double* theta, Py_ssize_t half, double rounding) noexcept nogil:
    """Refit the core while it shrinks. Return the deviation of the Gaussian that matches it."""
    cdef double window = WINDOW + FEW / sqrt(max(p.even - p.rank, 1))
    cdef double shrink = 1 - window * sqrt(2 / M_PI) * exp(-window**2 / 2) / erf(window / sqrt(2))
    cdef double middle = max(size_at(p, p.sizes, half), rounding), scale = MAD_TO_SD * middle
    cdef double edge, before, total, ratio
    cdef Py_ssize_t inside, i
    for _ in range(POLISHES):
        edge = max(window * scale, middle)
        refit(p, theta, p.sizes, edge)
        inside, total = 0, 0
        for i in range(p.even):
            ratio = p.sizes[i] / edge if p.sizes[i] <= edge else 0
            inside += p.sizes[i] <= edge
            total += ratio * ratio
        before, scale = scale, edge * sqrt(total / max(inside - p.rank, 1) / shrink)
        if not scale < SHRUNK * before:
            break
    return max(scale, rounding)


cdef double fit_pilot(Pilot* p, const double* values, double* theta, Py_ssize_t trials,
                      uint64_t seed) noexcept nogil:
    cdef Rows view = Rows(<const char*> p.z, p.n, p.width, 8 * p.width, 8, False)
    cdef Py_ssize_t n = p.n, half = min((p.even + p.rank - 1) // 2, p.even - 1), i
    cdef double* spare = <double*> scratch(p.run, 8 * n + (p.width + 2) * p.width, 8)
    cdef double rounding, centre
    p.walk = plan(p.run, &view, 50.0 + p.width * p.width, BLOCK * p.width, p.width * p.width)
    if p.run.status != OK:
        return 0
    p.values, p.fitted, p.residuals = spare + 2 * n, spare + 3 * n, spare + 4 * n
    p.sizes, p.pulls, p.work, p.step = spare + 5 * n, spare + 6 * n, spare + 7 * n, spare + 8 * n
    p.factor = p.step + 2 * p.width
    for i in range(n):
        p.values[i] = values[i] * p.roots[i]
    rounding = least_deviations(p, theta, spare, spare + n, half)
    if p.even >= 2 * p.rank + 4:
        centre = size_at(p, values, (p.even - 1) // 2)
        for i in range(n):
            spare[i] = fabs(values[i] - centre)
        challenge(p, theta, p.step + p.width, spare, half, trials, seed)
    return polish(p, theta, half, rounding)


def robust_start(rows, const double[::1] values not None, Py_ssize_t even, Py_ssize_t trials,
                 uint64_t seed, int threads):
    """Return coefficients that false rows cannot steer, their scale, and the columns' survey.

    The first `even` rows, at least one, are a fair sample, and only they count in medians. The
    survey has three rows: each column's median, its median nonzero deviation, and the largest
    deviation over that.
    """
    cdef Rows view = rows_of(rows)
    cdef Py_ssize_t n = view.n, d = view.d, i, j
    shrunk, survey = np.zeros((padded(n), d)), np.zeros((3, d))
    cdef double[:, ::1] x = shrunk, columns = survey
    cdef double[:, ::1] distances = np.zeros((2, n))
    cdef double* roots = &distances[0, 0]
    cdef double near, scale = 0
    with nogil:
        load_rows(&view, 0, n, NULL, &x[0, 0], d)
        survey_columns(&x[0, 0], n, d, even, &columns[0, 0], roots)
        near = NEAR_FACTOR * kth_smallest(NULL, roots, even, even // 2, &distances[1, 0])
        near += NEAR_MARGIN
        for i in range(n):
            roots[i] = near / max(roots[i], near)
            for j in range(d):
                x[i, j] *= roots[i]
    # In float32 a column must differ more from the others to count.
    basis = whiten(shrunk[:n].astype(rows.dtype, copy=False), None, threads)
    cdef const double[:, ::1] narrow = basis
    cdef Run run = begin(threads, True)
    cdef Pilot p
    p.run, p.n, p.even, p.roots = &run, n, even, roots
    p.rank, p.width = narrow.shape[1], padded(narrow.shape[1] + 1)
    result = np.zeros(p.width)
    cdef double[::1] theta = result
    cdef double* wide
    with nogil:
        wide = <double*> scratch(&run, d * p.width, 8)
        p.z = <double*> scratch(&run, padded(n) * p.width, 8)
        if run.status == OK:
            for i in range(d):
                for j in range(p.rank):
                    wide[i * p.width + j] = narrow[i, j]
            for i in range((n + BLOCK - 1) // BLOCK):
                if not stopped(&run):
                    matmul(min(n - i * BLOCK, <Py_ssize_t> BLOCK), d, p.width, &x[i * BLOCK, 0], d,
                           wide, p.z + i * BLOCK * p.width)
            scale = fit_pilot(&p, &values[0], &theta[0], trials, seed)
    check(finish(&run))
    return basis @ result[:p.rank], scale, survey
