"""Tell a crowd of honest sources from a group that is shifted along one direction.

A source's leaning is a sum t, and the variance q that noise alone gives it. Honest sources differ,
so theirs has mean centre * q and variance V = q + between * q^2. Its tails are taken to be those
of a Poisson law with steps of c, as in Bennett's inequality, or else every source with two rare
clicks would look false. Where reports are skewed, so are the sources' own rates, and the steps grow
with `between`. A false source's law is the same, tilted to a mean that is higher by about
shift * q. The fit is by expectation-maximisation, from the sources that lean furthest.
"""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, log, log1p, sqrt

from rbl._core.base.runtime cimport OK, Run, begin, check, finish, scratch, stopped
from rbl._core.base.selection cimport Entry, heapify, sift_down

cdef enum:
    STEPS = 12          # a group that takes longer to emerge overlaps too much to be removed
    SETTLING_STEPS = 4  # of Fisher scoring, which gains a digit or so a step

cdef double SEPARATION = 2     # standard deviations: a nearer group is only a skewed crowd
cdef double LOOSENESS = 0.3    # of the shift: how much false sources differ among themselves
cdef double SKEW = 6           # 2 suits rates with a gamma law; lognormal ones need more
cdef double LEAST_VARIANCE = 1e-12  # below it a source has no reports along the direction
cdef double NEARLY_NORMAL = 1e-4    # below it the Poisson formulas lose more than they correct
cdef double NOBODY = 1e-3      # sources

cdef struct Leaning:
    double total, variance  # t and q
    double above, below     # c, on each side

cdef struct Crowd:
    double centre, between

cdef struct Sample:
    Py_ssize_t n
    Leaning* leanings
    double* weights
    double* false  # each source's chance of being in the group


def fit_mixture(const double[:, ::1] leanings not None, const double[::1] weights not None,
                double most):
    """Return the fields of a Mixture in which at most a share `most` lean upwards."""
    cdef const Leaning* given = view(leanings)
    cdef Py_ssize_t n = leanings.shape[0], j
    if weights.shape[0] != n:
        raise ValueError("there must be one weight for each leaning")
    cdef Crowd honest = Crowd(0, 0)
    cdef double gain = 0, shift = 0, share = 0
    cdef Sample s
    cdef Run run = begin(1, True)
    with nogil:
        s.n, s.leanings = 0, <Leaning*> scratch(&run, n, sizeof(Leaning))
        s.weights = <double*> scratch(&run, n, sizeof(double))
        s.false = <double*> scratch(&run, n, sizeof(double))
        for j in range(n if run.status == OK else 0):
            if given[j].variance > LEAST_VARIANCE and weights[j] > 0:
                s.leanings[s.n], s.weights[s.n] = given[j], weights[j]
                s.n += 1
        if s.n >= 3:
            gain = separate(&run, &s, most, &honest, &shift, &share)
    check(finish(&run))
    return gain, honest.centre, honest.between, shift, share


def log_odds(const double[:, ::1] leanings not None, mixture):
    """Return each source's log odds of being among those who lean."""
    cdef const Leaning* given = view(leanings)
    cdef Crowd honest = Crowd(mixture.centre, mixture.between)
    cdef double shift = mixture.shift, prior = log(mixture.share / (1 - mixture.share))
    result = np.full(leanings.shape[0], -INFINITY)
    cdef double[::1] odds = result
    cdef Py_ssize_t j
    with nogil:
        for j in range(odds.shape[0]):
            if given[j].variance > LEAST_VARIANCE:
                odds[j] = prior + log_ratio(&given[j], honest, shift)
    return result


def deviates(const double[:, ::1] leanings not None, double centre, double between):
    """Return how far each source leans, as the normal deviate that is as unlikely."""
    cdef const Leaning* given = view(leanings)
    result = np.zeros(leanings.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t j
    with nogil:
        for j in range(out.shape[0]):
            if given[j].variance > LEAST_VARIANCE:
                out[j] = deviate(&given[j], Crowd(centre, between))
    return result


cdef const Leaning* view(const double[:, ::1] leanings) except NULL:
    if leanings.shape[0] == 0 or leanings.shape[1] != 4:
        raise ValueError("leanings must have rows of four entries")
    return <const Leaning*> &leanings[0, 0]


cdef double separate(Run* run, Sample* s, double most, Crowd* honest, double* shift,
                     double* share) noexcept nogil:
    """Fit the mixture, and return its gain."""
    cdef Entry* heap = <Entry*> scratch(run, s.n, sizeof(Entry))
    if run.status != OK:
        return 0
    cdef Crowd common = settle(s, Crowd(0, 0), 2 * SETTLING_STEPS)
    cdef Py_ssize_t j
    cdef double prior, refit = 0
    suspect_farthest(s, common, most, heap)
    honest[0] = settle(s, common, SETTLING_STEPS)
    for _ in range(STEPS):
        if stopped(run) or not place_group(s, honest[0], most, shift, share):
            honest[0], shift[0], share[0] = common, 0, 0
            return 0
        prior = log(share[0] / (1 - share[0]))
        for j in range(s.n):
            s.false[j] = 1 / (1 + exp(-prior - log_ratio(&s.leanings[j], honest[0], shift[0])))
        honest[0] = settle(s, honest[0], 1)
    for j in range(s.n):
        refit += s.weights[j] * (log_density(&s.leanings[j], honest[0])
                                 - log_density(&s.leanings[j], common))
    # The first is the likelihood ratio. It would also reward a centre that moves to the mode of
    # skewed noise, which the second does not.
    return min(gain_over(s, honest[0], shift[0], share[0]) + refit,
               gain_over(s, Crowd(common.centre, honest.between), shift[0], share[0]))


cdef void suspect_farthest(Sample* s, Crowd crowd, double most, Entry* heap) noexcept nogil:
    """Start the group from a share `most` of the weight, or else from the one farthest source."""
    cdef double room = 0
    cdef Py_ssize_t j, left = s.n
    for j in range(s.n):
        s.false[j] = deviate(&s.leanings[j], crowd)
        heap[j] = Entry(s.false[j], j)
        room += most * s.weights[j]
    heapify(heap, s.n)
    while left == s.n or (left > 1 and s.weights[heap[0].index] <= room):
        room -= s.weights[heap[0].index]
        left -= 1
        heap[0] = heap[left]
        sift_down(heap, left, 0)
    for j in range(s.n):
        s.false[j] = s.false[j] > heap[0].score


cdef Crowd settle(const Sample* s, Crowd crowd, int steps) noexcept nogil:
    """Move the crowd's centre and variance towards those of the sources outside the group."""
    cdef double sums, variances, information, excess, weight, damped, t, q
    cdef Py_ssize_t j
    for _ in range(steps):
        sums = variances = information = excess = 0
        for j in range(s.n):
            t, q = s.leanings[j].total, s.leanings[j].variance
            damped = 1 / (1 + crowd.between * q)
            weight = s.weights[j] * (1 - s.false[j]) * damped
            sums += weight * t
            variances += weight * q
            information += weight * damped * q * q
        if not information > 0:
            break
        crowd.centre = sums / variances
        for j in range(s.n):
            q = s.leanings[j].variance
            t, damped = s.leanings[j].total - crowd.centre * q, 1 / (1 + crowd.between * q)
            excess += s.weights[j] * (1 - s.false[j]) * damped * damped * (t * t - q)
        crowd.between = max(excess / information, 0)
    return crowd


cdef bint place_group(const Sample* s, Crowd honest, double most, double* shift,
                      double* share) noexcept nogil:
    """Find the group's shift and share, and return whether it has any member."""
    cdef double everyone = 0, mass = 0, size = 0, sums = 0, variances = 0, weight, q
    cdef Py_ssize_t j
    for j in range(s.n):
        weight, q = s.weights[j] * s.false[j], s.leanings[j].variance
        everyone += s.weights[j]
        mass += weight
        size += weight * q
        weight /= 1 + honest.between * q
        sums += weight * s.leanings[j].total
        variances += weight * q
    if mass < NOBODY:
        return False
    shift[0] = max(sums / variances - honest.centre,
                   SEPARATION * sqrt(honest.between + mass / size))
    share[0] = min(mass / everyone, most)
    return True


cdef double gain_over(const Sample* s, Crowd honest, double shift, double share) noexcept nogil:
    cdef double gain = 0, prior = log(share / (1 - share)), rest = log1p(-share), odds
    cdef Py_ssize_t j
    for j in range(s.n):
        odds = prior + log_ratio(&s.leanings[j], honest, shift)
        gain += s.weights[j] * (rest + max(odds, 0) + log1p(exp(-fabs(odds))))
    return gain


cdef inline double step_growth(const Leaning* at, Crowd crowd) noexcept nogil:
    return 1 + SKEW * crowd.between * at.variance


cdef inline double deviate(const Leaning* at, Crowd crowd) noexcept nogil:
    cdef double excess = at.total - crowd.centre * at.variance
    cdef double total = at.variance * (1 + crowd.between * at.variance)
    cdef double x = (at.above if excess > 0 else at.below) * fabs(excess) / total
    x *= step_growth(at, crowd)
    cdef double discount = 2 * ((1 + x) * log1p(x) - x) / (x * x) if x > NEARLY_NORMAL else 1
    return excess * sqrt(discount / total)


cdef inline double log_density(const Leaning* at, Crowd crowd) noexcept nogil:
    cdef double z = deviate(at, crowd)
    return -(z * z + log1p(crowd.between * at.variance)) / 2


cdef inline double log_ratio(const Leaning* at, Crowd crowd, double shift) noexcept nogil:
    """Of false to honest, with the source's own shift integrated out by Laplace's method."""
    cdef double excess = at.total - crowd.centre * at.variance
    cdef double damped = 1 / (1 + crowd.between * at.variance)
    cdef double spread = LOOSENESS * LOOSENESS * shift * shift
    cdef double stretch = 1 + spread * at.variance * damped
    cdef double own = max((shift + spread * excess * damped) / stretch, 0)
    cdef double x = at.above * own * damped * step_growth(at, crowd), tilt = 1, cost = 0.5
    if x > NEARLY_NORMAL:
        tilt = log1p(x) / x
        cost = (1 - tilt) / x
    return (own * damped * (tilt * excess - cost * own * at.variance)
            - (own - shift) * (own - shift) / (2 * spread) - log(stretch) / 2)
