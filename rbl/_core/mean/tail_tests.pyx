"""Decide which values of a one-dimensional projection are outliers.

The rules read a histogram of distances from the median, in robust standard deviations, with 16
bins an octave from 1/4 to 4096.
"""

from libc.math cimport INFINITY, M_SQRT1_2, erfc, fabs, frexp, ldexp, log, sqrt
from libc.string cimport memcpy, memset

from rbl._core.base.runtime cimport OK, next_uniform, parallel_for, scratch, stopped
from rbl._core.base.selection cimport median, select_rank

cdef enum:
    EDGES = 14 * 16 + 1
    SLOTS = 256     # per side: one below the first edge, then one from each edge up
    EDGE_OF_1 = 32
    EDGE_OF_4 = 64
    GAP_EDGES = 20  # an empty stretch of this many bins isolates what lies beyond
    WINDOWS = 6     # stretches of 1, 2, ... 32 bins are compared
    STRIDE = 2      # bins that a cut moves at a time
    PIECE = 1 << 13

cdef double HEAVY = 2     # times Chebyshev's bound, which a robust scale may understate
cdef double DENSER = 1.5  # a weaker bump moves the mean too little to matter
# The deviance that proves a bump, of the many stretches tried. Less will do beyond FAR
# deviations, where few clean rows are at stake, and more is needed to remove more rows.
cdef double NEAR_DEVIANCE = 16, FAR_DEVIANCE = 10, FAR = 5, PER_ROW = 0.1
cdef double STRAYS = 0.01  # of a group: the rows that a cut may pass to reach a gap
cdef double PULL = 0.25   # robust deviations: about how far 20% of outliers move a median

cdef double edges[EDGES]
cdef double normal_tails[EDGES]  # the normal share beyond each edge, on both sides
cdef int position
for position in range(EDGES):
    edges[position] = ldexp(1 + position % 16 / 16.0, position // 16 - 2)
    normal_tails[position] = erfc(edges[position] * M_SQRT1_2)


cdef int open_tails(Tails* tails, Run* run, Py_ssize_t n, Py_ssize_t sample_size,
                    uint64_t seed) noexcept nogil:
    tails.run, tails.sample_size, tails.seed = run, sample_size, seed
    tails.work = <double*> scratch(run, n, sizeof(double))
    tails.counts = <Py_ssize_t*> scratch(run, run.threads * 2 * SLOTS, sizeof(Py_ssize_t))
    return run.status


cdef void locate(Tails* tails, double* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t m = min(n, tails.sample_size), i
    tails.values, tails.n = values, n
    if m == n:
        memcpy(tails.work, values, n * sizeof(double))
    else:
        for i in range(m):
            tails.work[i] = values[min(n - 1,
                                       <Py_ssize_t> ((i + next_uniform(&tails.seed)) * n / m))]
    tails.middle = median(tails.run, tails.work, m)
    for i in range(m):
        tails.work[i] = fabs(tails.work[i] - tails.middle)
    # A few values often give too small a median deviation, so it is widened for them.
    tails.scale = MAD_TO_SD * (1 + (4 + 30.0 / n) / n) * median(tails.run, tails.work, m)


cdef Cut misfits(Tails* tails, double* values, Py_ssize_t n, double step, double least_scale,
                 double isolated) noexcept nogil:
    locate(tails, values, n)
    tails.scale = max(tails.scale, least_scale)
    return judge(tails, step, isolated, 2)


cdef Cut too_long(Tails* tails, double* lengths, Py_ssize_t n, Py_ssize_t d,
                  double step) noexcept nogil:
    locate(tails, lengths, n)
    # Folding hides spread. For d = 1 this floor is the scale of the unfolded values.
    tails.scale = max(tails.scale, MAD_TO_SD * tails.middle / sqrt(2 * d - 1))
    return judge(tails, step, 1, 1)


cdef Cut judge(Tails* tails, double step, double isolated, int sides) noexcept nogil:
    cdef double beyond[EDGES]
    cdef Cut cut = Cut(-INFINITY, INFINITY, tails.n, 0, 0)
    cdef Py_ssize_t total
    cdef int side, edge, worker, exponent
    tails.step = step
    # A scale of 24 bits makes each edge times the scale exact, so the cut matches the bins.
    tails.scale = <float> frexp(max(tails.scale, step, 1e-290), &exponent)
    tails.scale = ldexp(tails.scale, exponent)
    memset(tails.counts, 0, tails.run.threads * 2 * SLOTS * sizeof(Py_ssize_t))
    if parallel_for(tails.run, (tails.n + PIECE - 1) // PIECE, 128.0 * tails.n, count_piece,
                    tails) != OK:
        return cut
    for side in range(sides):
        total = 0
        for edge in range(EDGES - 1, -1, -1):
            for worker in range(tails.run.threads):
                total += tails.counts[(2 * worker + side) * SLOTS + edge + 1]
            beyond[edge] = total
        edge = min(far_edge(beyond, tails.n, isolated),
                   bump_edge(beyond, tails.n, step / tails.scale))
        if edge < EDGES:
            edge = mid_gap(beyond, descend(beyond, edge, step / tails.scale))
            cut.count += <Py_ssize_t> beyond[edge]
            if side == 0:
                cut.high, cut.above = edges[edge] * tails.scale, cut.count
            else:
                cut.low = -edges[edge] * tails.scale
    return cut


cdef void count_piece(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Tails* tails = <Tails*> context
    cdef Py_ssize_t* counts = tails.counts + worker * 2 * SLOTS
    cdef Py_ssize_t i, slot
    cdef uint64_t bits = 0
    cdef double z
    for i in range(piece * PIECE, min(tails.n, (piece + 1) * PIECE)):
        z = (tails.values[i] - tails.middle) / tails.scale
        # The exponent and the first four bits of the fraction number the bin.
        memcpy(&bits, &z, sizeof(double))
        slot = <Py_ssize_t> (bits >> 48 & 0x7FFF) - (1021 * 16 - 1)
        counts[(bits >> 63) * SLOTS + max(0, min(slot, <Py_ssize_t> EDGES))] += 1


cdef int far_edge(const double* beyond, Py_ssize_t n, double fewest) noexcept nogil:
    """Return the edge where a tail outweighs Chebyshev's bound, or is cut off by a wide gap."""
    cdef int heaviest = EDGES, isolated = EDGES, edge
    cdef double most = 0, excess
    for edge in range(EDGE_OF_4, EDGES):
        if beyond[edge] == 0:
            break
        excess = beyond[edge] - HEAVY * n / (edges[edge] * edges[edge])
        if excess > most:
            most, heaviest = excess, edge
        if fewest <= beyond[edge] == beyond[edge - GAP_EDGES]:
            isolated = min(isolated, edge)
    if heaviest < EDGES and most * most > 4 * (beyond[heaviest] - most):  # two Poisson deviations
        return min(heaviest, isolated)
    return isolated


cdef int bump_edge(const double* beyond, Py_ssize_t n, double step) noexcept nogil:
    """Return the edge before a stretch that is denser than the stretch just inside it."""
    cdef int cut = EDGES, edge, back, ahead, start, stop
    cdef double best = 0, needed, inner, outer, inner_width, outer_width, density, deviance
    for edge in range(EDGE_OF_1, EDGES):
        if beyond[edge] == 0:
            break
        if beyond[edge] <= n * normal_tails[edge]:
            continue
        needed = (FAR_DEVIANCE if edges[edge] >= FAR else NEAR_DEVIANCE) + PER_ROW * beyond[edge]
        for back in range(WINDOWS):
            start = edge - (1 << back)
            # A lattice can put one point fewer in the inner window and one more in the outer.
            inner, inner_width = beyond[start] - beyond[edge], edges[edge] - edges[start] - step
            for ahead in range(WINDOWS if inner_width > 0 else 0):
                stop = min(edge + (1 << ahead), EDGES - 1)
                outer, outer_width = beyond[edge] - beyond[stop], edges[stop] - edges[edge] + step
                if outer * inner_width <= DENSER * inner * outer_width:
                    continue
                density = (inner + outer) / (inner_width + outer_width)
                deviance = 2 * outer * log(outer / (density * outer_width))
                if inner:
                    deviance += 2 * inner * log(inner / (density * inner_width))
                if deviance > max(best, needed):
                    best, cut = deviance, valley(beyond, start, edge, inner / inner_width)
    return cut


cdef int valley(const double* beyond, int start, int stop, double density) noexcept nogil:
    """Move a cut inward from `stop` for as long as that gains more rows than `density` would."""
    cdef int best = stop, edge
    for edge in range(stop - 1, start, -1):
        if beyond[edge] + density * edges[edge] > beyond[best] + density * edges[best]:
            best = edge
    return best


cdef int descend(const double* beyond, int edge, double step) noexcept nogil:
    """Move a cut inward for as long as the density clearly falls: down a group's near flank."""
    cdef double outer, inner, width
    while edge - 2 * STRIDE >= EDGE_OF_1:
        width = edges[edge - STRIDE] - edges[edge - 2 * STRIDE]
        outer = beyond[edge - STRIDE] - beyond[edge]
        inner = (beyond[edge - 2 * STRIDE] - beyond[edge - STRIDE]) / width
        inner *= edges[edge] - edges[edge - STRIDE]
        if width <= 2 * step or outer - inner <= sqrt(outer + inner):
            break
        edge -= STRIDE
    return edge


cdef int mid_gap(const double* beyond, int edge) noexcept nogil:
    """Move a cut to the middle of the widest empty stretch just inside it, if there is one.

    That takes in a group's last strays, and places the cut well for rows that were not sampled.
    """
    cdef int best = edge, widest = 0, top = edge, inner
    for inner in range(edge - 1, EDGE_OF_1 - 1, -1):
        if beyond[inner] > (1 + STRAYS) * beyond[edge]:
            break
        if beyond[inner] > beyond[top]:
            top = inner
        elif top - inner > widest:
            best, widest = (top + inner) // 2, top - inner
    return best


cdef Cut trim(Tails* tails, double mean, double target) noexcept nogil:
    # Bisection on the number kept. work[:kept] are the smallest deviations, with these sums.
    cdef Py_ssize_t n = tails.n, kept = 0, too_many = n, trial, ties = 0, i
    cdef double total = 0, squares = 0, more, more_squares, bound
    cdef double* work = tails.work
    # Outliers pull the median their way, if less than the mean: step back by the difference.
    tails.middle -= max(-PULL * tails.scale, min(mean - tails.middle, PULL * tails.scale))
    for i in range(n):
        if i & 0xFFFFF == 0 and stopped(tails.run):
            return Cut(-INFINITY, INFINITY, 0, 0, 0)
        work[i] = tails.values[i] - tails.middle
    while too_many - kept > 1 and not stopped(tails.run):
        trial = (kept + too_many) // 2
        select_rank(tails.run, work + kept, too_many - kept, trial - kept, True)
        more, more_squares = total, squares
        for i in range(kept, trial):
            more += work[i]
            more_squares += work[i] * work[i]
        if trial == 1 or more_squares / trial - (more / trial) ** 2 <= target:
            kept, total, squares = trial, more, more_squares
        else:
            too_many = trial
    bound = fabs(work[kept])
    for i in range(kept, n):
        ties += fabs(work[i]) == bound
    return Cut(-bound, bound, ties, n - kept, 0)
