"""Find where honest residuals end and false ones begin, from a tally by sign and size.

On a log scale of size, the tail of honest noise thins out at a rate that does not fall. That holds
for the normal, exponential, lognormal, Student and Pareto laws alike. False rows further out make
the rate drop: there is a valley before them. So on each side, from the inside out, the rate over
the last few rows is compared with the rate beyond. A valley is cut at its emptiest place, and the
search starts again on what is left.

Nothing is cut that a Gaussian would reach. Beyond that, the less Gaussian the rows before a valley
look, the more evidence it needs. A few dozen rows cannot show the shape of a tail, and need little.

Two tails that are alike are cut alike, or the fit would lean to one side. False rows of every size
leave no valley, so a tail is also cut where it would swamp the variance of the rest.
"""

from rbl._base.residuals import Cuts

from libc.math cimport INFINITY, erfc, fabs, ldexp, log, log1p, sqrt
from libc.string cimport memcpy

cdef enum:
    BINS = 256      # as in rbl._base.residuals, which defines the tally
    GAP = 4         # bins, half an octave: the emptiest place of a valley is this wide
    RATE_BINS = 6   # the rate before a valley is measured over this many bins at least,
    RATE_ROWS = 10  # and over this many rows, unless that leads into the core

cdef double MAD_TO_SD = 1 / 0.6745  # for a normal law
cdef double CORE_SHARE = 0.8  # of the median's scale, which false rows inflate: the least deviation
cdef double MARGIN = 3        # scales, that a window spans even where there are no rows
# Of the rows beyond a Gaussian's reach, the share that it may explain: this much of one row, more
# of several or in a small table, where one false row weighs more, but never above MOST_FALSE.
cdef double FALSE_ALARM = 0.02, SMALL_ALARM = 1.5, MOST_FALSE = 0.1
cdef double USUAL_EVIDENCE = 2, USUAL_ROWS = 80  # nats needed after Gaussian rows; less below 80
cdef double MOST_EVIDENCE = 4.5                  # and after any others
cdef double CROWD = 2, FEW_ROWS = 3  # more for a valley before many rows: there are more places
cdef double PRIOR_RATE = 3, PRIOR_ROWS = 6  # a Gaussian's at 1.5 deviations, for sparse sides
cdef double DROP = 8        # of the rate in a valley; a drop by under 2.4 is evidence against one
cdef double HOPELESS = -3   # nats: a later start will do better
cdef double FEWEST_MIRRORED = 5, MIRROR_Z = 3.3  # rows on each side; a distance's 99.8% point
cdef double WIDEST = 6  # a lognormal law of sigma 1 reaches about 2.4

cdef double edges[BINS]
cdef double widths[BINS]  # on the log scale
for k in range(BINS):
    edges[k] = ldexp(1 + k % 8 / 8.0, k // 8 - 8)
    widths[k] = log1p(1.0 / (8 + k % 8))

cdef struct Search:
    double counts[2][BINS]   # of the rows not yet cut
    double squares[2][BINS]
    double needed[BINS]      # the evidence for a valley, if the rows up to this bin stay
    double count, skew, kurtosis, spread  # of all of them
    int shoulder             # the first bin whose rate tells about the tail
    int core                 # a majority lies before this bin
    int reach                # a Gaussian explains few of the rows from this bin on
    int width                # the least of a valley


cdef int first_edge_from(double size) noexcept nogil:
    cdef int k = 0
    while k < BINS and edges[k] < size:
        k += 1
    return k


cdef int last_occupied(const double* counts) noexcept nogil:
    cdef int k = BINS - 1
    while k > 0 and counts[k] == 0:
        k -= 1
    return k


cdef void measure_shapes(Search* s, double usual) noexcept nogil:
    """Ask for half the Jarque-Bera statistic of the rows that would stay, on top of `usual`."""
    cdef double s1 = 0, s2 = 0, s3 = 0, s4 = 0, needed = usual
    cdef double count, place, m1, m2, m3, m4, variance, kurtosis = 0
    cdef int k, side
    s.count = s.skew = 0
    for k in range(BINS):
        for side in range(2):
            count = s.counts[side][k]
            if count:
                place = sqrt(s.squares[side][k] / count) * (2 * side - 1)
                s.count += count
                s1 += count * place
                s2 += s.squares[side][k]
                s3 += s.squares[side][k] * place
                s4 += s.squares[side][k] * place * place
        if s.counts[0][k] or s.counts[1][k]:
            m1, m2, m3, m4 = s1 / s.count, s2 / s.count, s3 / s.count, s4 / s.count
            variance, s.skew, kurtosis = m2 - m1 * m1, 0, 0
            if variance > max(1e-9 * m2, 1e-100):
                s.skew = (m3 - m1 * (3 * m2 - 2 * m1 * m1)) / (variance * sqrt(variance))
                kurtosis = m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1 * m1))
                kurtosis = kurtosis / (variance * variance) - 3
            needed = usual + s.count * (s.skew * s.skew + kurtosis * kurtosis / 4) / 12
        s.needed[k] = min(needed, MOST_EVIDENCE)
    s.kurtosis, s.spread = kurtosis, sqrt(s2 / max(s.count, 1))


cdef int gaussian_reach(const Search* s, Py_ssize_t rank, double least) noexcept nogil:
    """The first edge beyond which the rows are too many for a Gaussian fitted to those before."""
    cdef double inside = 0, total = 0, beyond, freedom, variance, normal, alarm
    cdef int edge
    for edge in range(1, BINS):
        inside += s.counts[0][edge - 1] + s.counts[1][edge - 1]
        total += s.squares[0][edge - 1] + s.squares[1][edge - 1]
        beyond, freedom = s.count - inside, max(inside - rank, 1)
        if beyond == 0:
            break
        if edge < s.core:
            continue
        variance = max(total / inside, least * least, 1e-200)
        # The square of the normal deviate with the tail of this Student's t, very nearly.
        normal = (freedom - 0.5) * log1p(edges[edge] * edges[edge] / freedom / variance)
        alarm = min(max(FALSE_ALARM * sqrt(beyond), SMALL_ALARM / s.count), MOST_FALSE)
        if s.count * erfc(sqrt(normal / 2)) <= beyond * alarm:
            return edge
    return BINS


cdef int emptiest(const double* beyond, int start, int end) noexcept nogil:
    """The start of the longest run of windows with the fewest rows, plus half a window."""
    cdef double fewest = INFINITY, rows
    cdef int k, run = 0, longest = 0, best = start
    for k in range(start, end - GAP + 1):
        rows = beyond[k] - beyond[k + GAP]
        if rows < fewest:
            fewest, run, longest = rows, 0, 0
        run = run + 1 if rows == fewest else 0
        if run > longest:
            longest, best = run, k + 1 - run
    return best + GAP // 2


cdef int valley(const Search* s, const double* counts) noexcept nogil:
    """The bin at which to cut the first valley of one side, or BINS."""
    cdef double beyond[BINS + 1]    # the rows from each bin on,
    cdef double exposure[BINS + 1]  # and the log distance that they go from there
    cdef double rate, evidence, best, log_drop = log(DROP)
    cdef int last = last_occupied(counts), start, back, nearest, end, k
    if last < s.reach:
        return BINS
    beyond[last + 1] = exposure[last + 1] = 0
    for k in range(last, -1, -1):
        beyond[k] = beyond[k + 1] + counts[k]
        exposure[k] = exposure[k + 1] + widths[k] * (beyond[k + 1] + counts[k] / 2)
    for start in range(max(s.core, s.shoulder + 1), last - s.width + 1):
        back = max(start - RATE_BINS, s.shoulder)
        while back > s.shoulder and beyond[back] - beyond[start] < RATE_ROWS:
            back -= 1
        rate = beyond[back] - beyond[start] + PRIOR_ROWS
        rate /= exposure[back] - exposure[start] + PRIOR_ROWS / PRIOR_RATE
        nearest, end = max(start + s.width, s.reach), 0
        best = s.needed[nearest - 1] + CROWD * log(max(beyond[start] / FEW_ROWS, 1))
        for k in range(start + 1, last + 1):
            # The log likelihood ratio of a rate DROP times lower, from `start` up to k.
            evidence = (1 - 1 / DROP) * rate * (exposure[start] - exposure[k])
            evidence -= log_drop * (beyond[start] - beyond[k])
            if evidence < HOPELESS:
                break
            if k >= nearest and evidence > best:
                best, end = evidence, k
        if end:
            return max(emptiest(beyond, start, end), s.reach)
    return BINS


cdef int bin_of_rank(const Search* s, double place) noexcept nogil:
    cdef int k = 0
    while k < BINS - 1 and place > s.counts[0][k] + s.counts[1][k]:
        place -= s.counts[0][k] + s.counts[1][k]
        k += 1
    return k


cdef bint mirrored(const double[:, :, ::1] tally, int cut) noexcept nogil:
    """Whether the two sides are alike from `cut` on, by Kolmogorov and Smirnov's distance."""
    cdef double below = 0, above = 0, distance = 0
    cdef int k
    for k in range(BINS - 2, cut - 1, -1):
        below += tally[0, 0, k]
        above += tally[1, 0, k]
        distance = max(distance, fabs(below - above))
    return min(below, above) >= FEWEST_MIRRORED and distance <= MIRROR_Z * sqrt(below + above)


cdef int variance_cap(const Search* s, double honest, double floor) noexcept nogil:
    """The first bin that takes the deviation past WIDEST times that of the `honest` share."""
    cdef double inside = 0, total = 0, most
    cdef int inner = bin_of_rank(s, <Py_ssize_t> (honest * s.count)), k
    for k in range(inner + 1):
        inside += s.counts[0][k] + s.counts[1][k]
        total += s.squares[0][k] + s.squares[1][k]
    most = WIDEST * WIDEST * max(total / max(inside, 1), floor * floor) * s.count
    for k in range(inner + 1, BINS):
        total += s.squares[0][k] + s.squares[1][k]
        if total > most:
            return k
    return BINS


def find_cuts(const double[:, :, ::1] tally not None, Py_ssize_t rank, double floor, int width,
              double honest):
    """Return where to cut each side of a tally, of which the share `honest` at least is clean.

    No scale is taken to be below `floor`, and a valley is at least `width` bins wide. A side
    with no valley ends a little beyond its last row, so that a refit lets no row leap in.
    """
    cdef Search s
    cdef Py_ssize_t n = 0
    cdef int cuts[2]
    cdef int side, k, middle
    cdef bint changed = True, capped = False
    cdef double scale
    if tally.shape[0] != 2 or tally.shape[1] != 2 or tally.shape[2] != BINS:
        raise ValueError("a tally is 2 by 2 by 256")
    for side in range(2):
        memcpy(s.counts[side], &tally[side, 0, 0], BINS * 8)
        memcpy(s.squares[side], &tally[side, 1, 0], BINS * 8)
        cuts[side] = BINS - 1
        for k in range(BINS):
            n += <Py_ssize_t> s.counts[side][k]
    middle = bin_of_rank(&s, (n + 1) // 2)
    scale = s.squares[0][middle] + s.squares[1][middle]
    scale = max(MAD_TO_SD * sqrt(scale / max(s.counts[0][middle] + s.counts[1][middle], 1)), floor)
    s.core = bin_of_rank(&s, min((n + rank + 1) // 2, n)) + 1
    s.shoulder, s.width = first_edge_from(scale / 2), width
    while changed:
        for side in range(2):
            for k in range(cuts[side], BINS):
                s.counts[side][k] = s.squares[side][k] = 0
        measure_shapes(&s, USUAL_EVIDENCE * min(n / USUAL_ROWS, 1))
        s.reach, changed = gaussian_reach(&s, rank, max(CORE_SHARE * scale, floor)), False
        for side in range(2):
            k = valley(&s, s.counts[side])
            changed |= k < cuts[side]
            cuts[side] = min(cuts[side], k)
        if not changed and cuts[0] != cuts[1] and mirrored(tally, min(cuts[0], cuts[1])):
            cuts[0] = cuts[1] = min(cuts[0], cuts[1])
            changed = True
        if not changed and not capped:
            k = max(variance_cap(&s, honest, floor), s.core)
            changed = capped = k <= max(last_occupied(s.counts[0]), last_occupied(s.counts[1]))
            if capped:
                cuts[0], cuts[1] = min(cuts[0], k), min(cuts[1], k)
    for side in range(2):
        k = cuts[side]
        while k < BINS - 1 and tally[side, 0, k] == 0:
            k += 1
        cuts[side] = min(max(cuts[side], k - GAP // 2),
                         max(last_occupied(s.counts[side]) + 1 + GAP,
                             first_edge_from(MARGIN * scale)))
    k = max(last_occupied(s.counts[0]), last_occupied(s.counts[1])) + 1
    return Cuts(cuts[0], cuts[1], scale, <Py_ssize_t> s.count, s.skew, s.kurtosis, s.spread, k,
                capped)
