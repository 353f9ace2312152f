"""Remove each arm's farthest reports until their variance is plausibly the declared one.

With z a report's distance from the median, in declared deviations, a sum of squares S behaves like
R times a Poisson count, where R = sum(z^4) / sum(z^2) is the size of the reports that carry it: 3
for Gaussian noise, 1 / p for clicks of rate p. Its deviance from the expected m is

    2 (S log(S / m) - S + m) / R.

Removal starts if that passes `trigger`, and ends at `stop`. It also ends at a gap in the sizes, if
what lies within would not have started it.
"""

from libc.math cimport INFINITY, ceil, floor, log
from libc.stdint cimport int64_t

from rbl._core.arms.buffers cimport doubles, integers, new_doubles
from rbl._core.arms.powers cimport Sums, both, distance, plus

cdef double RESOLUTION = 1e-14  # distances below this share of the median are rounding error
cdef double GAP = 2  # a ratio of neighbouring distances
cdef double CLEARLY_FARTHER = 1.5  # closer than this, the ends are told apart by the skew


cdef inline bint exceeds(Sums sums, double level) noexcept nogil:
    cdef double squares = sums.second - sums.first * sums.first / sums.n
    cdef double expected = max(sums.n - 1, sums.n / 2)
    if squares <= expected:
        return False
    # A tail rarer than the sample can show earns no allowance, or one report could be anything.
    cdef double size = min(sums.fourth / sums.second, 3 + sums.n / 2)
    return 2 * (squares * log(squares / expected) - squares + expected) > level * size


cdef double enough(Sums rest, double z, double weight, double most, double stop) noexcept nogil:
    """Return how many of a cell's reports to remove: the fewest that suffice, up to `most`."""
    cdef double few = 0, many = min(weight, most), middle
    if many <= 1 or exceeds(plus(rest, z, weight - many), stop):
        return many
    while many - few > 1:
        middle = floor((few + ceil(many)) / 2)
        if exceeds(plus(rest, z, weight - middle), stop):
            few = middle
        else:
            many = middle
    return many


cdef bint trim_group(
    const double* values, double* kept, Py_ssize_t n, double deviation, double trigger,
    double stop, Sums* inner,
) noexcept nogil:
    """Lower `kept`, and return whether the variance was too high."""
    cdef Py_ssize_t i, middle = 0, low = 0, high = n - 1, end
    cdef double total = 0, seen = kept[0], last = INFINITY, below, above, z, amount
    cdef Sums sums, rest
    for i in range(n):
        total += kept[i]
    while 2 * seen < total and middle < high:
        middle += 1
        seen += kept[middle]
    cdef double centre = values[middle]
    cdef double scale = 1 / max(deviation, RESOLUTION * abs(centre))

    # inner[i] sums the cells strictly between i and the median, so no huge term is ever subtracted.
    rest = sums = inner[middle] = Sums(0, 0, 0, 0, 0)
    for i in range(middle - 1, -1, -1):
        inner[i] = rest
        rest = plus(rest, distance(values[i], centre, scale), kept[i])
    for i in range(middle + 1, n):
        inner[i] = sums
        sums = plus(sums, distance(values[i], centre, scale), kept[i])
    if not exceeds(plus(both(rest, sums), 0, kept[middle]), trigger):
        return False

    while low < high:
        below, above = distance(values[low], centre, scale), distance(values[high], centre, scale)
        rest = plus(both(inner[low], inner[high]), 0, kept[middle])
        sums = plus(rest, below, kept[low] * (low < middle))
        sums = plus(sums, above, kept[high] * (high > middle))
        z = max(-below, above)
        if 2 * sums.n <= total or not exceeds(sums, trigger if GAP * z < last else stop):
            break
        last = z
        if z > CLEARLY_FARTHER * min(-below, above):
            end = low if -below > above else high
        else:
            end = low if sums.third < 0 else high
        if end == middle:
            break
        if end == low:
            z, rest = below, plus(rest, above, kept[high] * (high > middle))
        else:
            z, rest = above, plus(rest, below, kept[low] * (low < middle))
        amount = enough(rest, z, kept[end], ceil(sums.n - total / 2), stop)
        kept[end] -= amount
        if kept[end] > 0:
            break
        low, high = low + (end == low), high - (end == high)
    return True


cdef double removed_nearby(
    const double* values, const double* weights, const double* kept, Py_ssize_t n, double reach
) noexcept nogil:
    """Return the weight removed within `reach` of the mean of what is kept."""
    cdef Py_ssize_t i, low = 0, high = n - 1
    cdef double total = 0, offset = 0, removed = 0
    while kept[low] == 0:
        low += 1
    while kept[high] == 0:
        high -= 1
    if not (
        (kept[low] < weights[low] or kept[high] < weights[high])
        or (low > 0 and values[low] - values[low - 1] < reach)
        or (high < n - 1 and values[high + 1] - values[high] < reach)
    ):
        return 0
    for i in range(low, high + 1):
        total, offset = total + kept[i], offset + kept[i] * (values[i] - values[low])
    for i in range(n):
        if abs(values[i] - (values[low] + offset / total)) < reach:
            removed += weights[i] - kept[i]
    return removed


def trim(values, weights, starts, double deviation, double trigger, double stop, double near):
    """Return the weight kept of each cell. A group's values ascend, and it keeps at least half.

    Also returns the most that one group lost within `near` deviations of its mean.
    """
    result = weights.copy()
    cdef double* kept = doubles(result)
    cdef const double* given = doubles(weights)
    cdef const double* own = doubles(values)
    cdef const int64_t* ends = integers(starts)
    cdef Py_ssize_t g, at, n, groups = len(starts) - 1, longest = 1
    cdef double most = 0
    for g in range(groups):
        longest = max(longest, ends[g + 1] - ends[g])
    work = new_doubles(5 * longest)
    cdef Sums* inner = <Sums*> doubles(work)
    with nogil:
        for g in range(groups):
            at, n = ends[g], ends[g + 1] - ends[g]
            if n > 1 and trim_group(own + at, kept + at, n, deviation, trigger, stop, inner):
                most = max(
                    most, removed_nearby(own + at, given + at, kept + at, n, near * deviation)
                )
    return result, most
