"""Read each arm's mean and its error, allowing for what has not been seen yet.

No spread seen is not no spread: a hundred reports without a click, or without a large order, say
little of the variance. So each arm is credited with reports that it has not had:

- a few typical ones;
- one or two of the size that carries the variance, sum(z^4) / sum(z^2). For Gaussian noise that is
  3 variances, and for clicks one click;
- one as large as can be, which fades with the number of events that the arm has seen.

A declared variance also counts as a few events, in a geometric mean. Variances are in its units.
"""

from libc.math cimport INFINITY, exp, pow, sqrt
from libc.stdint cimport int64_t

from rbl._core.arms.buffers cimport doubles, integers, new_doubles, new_matrix, zero_doubles
from rbl._core.arms.powers cimport Sums, distance, plus

from rbl._base import arm_model

cdef double TYPICAL_REPORTS = arm_model.TYPICAL_REPORTS, LARGE_REPORTS = arm_model.LARGE_REPORTS
cdef double MOST_BORROWED = arm_model.MOST_BORROWED, DECLARED_EVENTS = arm_model.DECLARED_EVENTS
cdef double TINY = 1e-300

cdef struct Spread:  # of one arm, or of all
    double freedom, sizes, squares, fourths  # the last three are sums of |z|, z^2 and z^4


cdef Spread spread_of(
    const double* values, const double* kept, Py_ssize_t n, double scale, double* count,
    double* mean,
) noexcept nogil:
    cdef Py_ssize_t i, first = 0
    cdef double total = 0, offset = 0, centre, z, sizes = 0
    cdef Sums sums = Sums(0, 0, 0, 0, 0)
    while first < n and kept[first] == 0:
        first += 1
    if first == n:
        return Spread(0, 0, 0, 0)
    for i in range(first, n):
        total, offset = total + kept[i], offset + kept[i] * (values[i] - values[first])
    count[0] = total
    mean[0] = centre = values[first] + offset / total
    for i in range(first, n):
        z = distance(values[i], centre, scale)
        sizes, sums = sizes + kept[i] * abs(z), plus(sums, z, kept[i])
    return Spread(max(total - 1, total / 2), sizes, sums.second, sums.fourth)


cdef double variance_of(Spread own, Spread every, double widest, bint declared) noexcept nogil:
    cdef double n = own.freedom + TYPICAL_REPORTS, floor = own.squares + TINY
    cdef double large = own.fourths / floor / n, pooled = 0, carried
    if every.squares:
        pooled, carried = every.squares / every.freedom, every.fourths / every.squares
        carried *= LARGE_REPORTS
        large = max(large, carried / (n + carried / (MOST_BORROWED * pooled)))
    cdef double events = own.sizes / floor * own.sizes / 4  # clicks, if rewards are rare clicks
    cdef double unseen = min(n, widest) * exp(-events)
    cdef double estimate = (own.squares + unseen + TYPICAL_REPORTS * (1 if declared else pooled))
    estimate = estimate / n + large
    if declared:
        estimate = pow(estimate, (events + TINY) / (events + DECLARED_EVENTS))
    return min(estimate, max(own.squares / (own.freedom + TINY), 1))


def read(values, kept, starts, double unit, double widest, bint declared, double most):
    """Return each arm's kept weight, mean and standard error, and the pooled variance.

    `widest` is the square of the reports' range, and `most` caps a variance. The `unit` is
    `declared` if it comes from `noise_scale` or a mechanism, and else is what the range allows.
    """
    cdef Py_ssize_t arm, n_arms = len(starts) - 1
    result = zero_doubles(n_arms), zero_doubles(n_arms), new_doubles(n_arms)
    work = new_doubles(4 * n_arms)
    cdef Spread* spreads = <Spread*> doubles(work)
    cdef double* counts = doubles(result[0])
    cdef double* means = doubles(result[1])
    cdef double* errors = doubles(result[2])
    cdef const double* own = doubles(values)
    cdef const double* weights = doubles(kept)
    cdef const int64_t* at = integers(starts)
    cdef Spread every = Spread(0, 0, 0, 0)
    with nogil:
        for arm in range(n_arms):
            spreads[arm] = spread_of(
                own + at[arm], weights + at[arm], at[arm + 1] - at[arm], 1 / unit, counts + arm,
                means + arm,
            )
            every.freedom += spreads[arm].freedom
            every.squares += spreads[arm].squares
            every.fourths += spreads[arm].fourths
        for arm in range(n_arms):
            errors[arm] = INFINITY
            if counts[arm]:
                errors[arm] = unit * sqrt(
                    min(variance_of(spreads[arm], every, widest, declared), most) / counts[arm]
                )
    return (*result, every.squares / every.freedom if every.squares else 1.0)


def tail_sums(values, weights, kept, starts, centres, deviations, double absurd, bint bounded):
    """Return each cell's weight if it is plausible, and sums over each arm's plausible cells.

    A cell is plausible within `absurd` deviations of its arm's centre, or anywhere if `bounded`.
    `deviations` has one entry, or one for each cell. The sums' rows are the weight, z^2, z^4, the
    weight removed, and z over that. None means that no plausible report was removed.
    """
    cdef const double* own = doubles(values)
    cdef const double* given = doubles(weights)
    cdef const double* left = doubles(kept)
    cdef const double* centre = doubles(centres)
    cdef const double* scales = doubles(deviations)
    cdef const int64_t* at = integers(starts)
    cdef Py_ssize_t arm, i, n_arms = len(centres), step = len(deviations) > 1
    cdef double z, removed, pull, limit = INFINITY if bounded else absurd
    cdef bint found = False
    with nogil:
        for arm in range(n_arms):
            for i in range(at[arm], at[arm + 1]):
                if left[i] < given[i] and abs(own[i] - centre[arm]) < limit * scales[i * step]:
                    found = True
    if not found:
        return None
    result = new_doubles(len(values)), new_matrix(5, n_arms)
    cdef double* plausible = doubles(result[0])
    cdef double* out = doubles(result[1])
    cdef Sums sums
    with nogil:
        for arm in range(n_arms):
            sums, removed, pull = Sums(0, 0, 0, 0, 0), 0, 0
            for i in range(at[arm], at[arm + 1]):
                plausible[i] = given[i] * (abs(own[i] - centre[arm]) < limit * scales[i * step])
                z = min(max((own[i] - centre[arm]) / scales[i * step], -absurd), absurd)
                sums = plus(sums, z, plausible[i])
                removed += plausible[i] - left[i]
                pull += (plausible[i] - left[i]) * z
            out[arm], out[n_arms + arm] = sums.n, sums.second
            out[2 * n_arms + arm], out[3 * n_arms + arm] = sums.fourth, removed
            out[4 * n_arms + arm] = pull
    return result
