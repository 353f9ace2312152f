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

import numpy as np

cdef double FARTHEST = 1e60  # a distance whose fourth power still fits a float
cdef double RESOLUTION = 1e-14  # distances below this share of the median are rounding error
cdef double GAP = 2  # a ratio of neighbouring distances
cdef double CLEARLY_FARTHER = 1.5  # closer than this, the ends are told apart by the skew

cdef struct Sums:  # of weight times the powers of z
    double n, first, second, third, fourth


cdef inline double distance(double value, double centre, double scale) noexcept nogil:
    return min(max((value - centre) * scale, -FARTHEST), FARTHEST)


cdef inline Sums plus(Sums sums, double z, double weight) noexcept nogil:
    cdef double square = weight * z * z
    return Sums(
        sums.n + weight, sums.first + weight * z, sums.second + square, sums.third + square * z,
        sums.fourth + square * z * z,
    )


cdef inline Sums both(Sums a, Sums b) noexcept nogil:
    return Sums(
        a.n + b.n, a.first + b.first, a.second + b.second, a.third + b.third, a.fourth + b.fourth
    )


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


cdef void trim_group(
    const double* values, double* kept, Py_ssize_t n, double deviation, double trigger,
    double stop, Sums* inner,
) noexcept nogil:
    cdef Py_ssize_t i, middle = 0, low = 0, high = n - 1, end
    cdef double total = 0, seen = kept[0], last = INFINITY, below, above, z, amount
    cdef Sums sums = Sums(0, 0, 0, 0, 0), rest
    for i in range(n):
        total += kept[i]
    while 2 * seen < total and middle < high:
        middle += 1
        seen += kept[middle]
    cdef double centre = values[middle]
    cdef double scale = 1 / max(deviation, RESOLUTION * abs(centre))
    for i in range(n):
        sums = plus(sums, distance(values[i], centre, scale), kept[i])
    if not exceeds(sums, trigger):
        return

    # inner[i] sums the cells strictly between i and the median, so no huge term is ever subtracted.
    inner[middle] = rest = Sums(0, 0, 0, 0, 0)
    for i in range(middle - 1, -1, -1):
        inner[i] = rest
        rest = plus(rest, distance(values[i], centre, scale), kept[i])
    rest = inner[middle]
    for i in range(middle + 1, n):
        inner[i] = rest
        rest = plus(rest, distance(values[i], centre, scale), kept[i])

    while low < high:
        below, above = distance(values[low], centre, scale), distance(values[high], centre, scale)
        rest = plus(both(inner[low], inner[high]), 0, kept[middle])
        sums = plus(rest, below, kept[low] * (low < middle))
        sums = plus(sums, above, kept[high] * (high > middle))
        z = max(-below, above)
        if 2 * sums.n <= total or not exceeds(sums, trigger if GAP * z < last else stop):
            return
        last = z
        if z > CLEARLY_FARTHER * min(-below, above):
            end = low if -below > above else high
        else:
            end = low if sums.third < 0 else high
        if end == middle:
            return
        if end == low:
            z, rest = below, plus(rest, above, kept[high] * (high > middle))
        else:
            z, rest = above, plus(rest, below, kept[low] * (low < middle))
        amount = enough(rest, z, kept[end], ceil(sums.n - total / 2), stop)
        kept[end] -= amount
        if kept[end] > 0:
            return
        low, high = low + (end == low), high - (end == high)


def trim(
    const double[::1] values, weights, const int64_t[::1] starts, double deviation, double trigger,
    double stop,
):
    """Return the weight kept of each cell. A group's values ascend, and it keeps at least half."""
    result = np.array(weights)
    cdef double[::1] kept = result
    cdef Py_ssize_t g, longest = 1
    for g in range(len(starts) - 1):
        longest = max(longest, starts[g + 1] - starts[g])
    cdef double[::1] work = np.empty(5 * longest)
    with nogil:
        for g in range(len(starts) - 1):
            if starts[g + 1] - starts[g] > 1:
                trim_group(
                    &values[starts[g]], &kept[starts[g]], starts[g + 1] - starts[g], deviation,
                    trigger, stop, <Sums*>&work[0],
                )
    return result


def moments(
    const double[::1] values, const double[:] weights, const int64_t[::1] starts, double deviation
):
    """Return rows of each group's weight and mean, and its sums of |z|, z^2 and z^4 about that."""
    result = np.zeros((5, len(starts) - 1))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t g, i, first
    cdef double total, offset, mean, z, sizes, scale = 1 / deviation
    cdef Sums sums
    with nogil:
        for g in range(len(starts) - 1):
            first = starts[g]
            while first < starts[g + 1] and weights[first] == 0:
                first += 1
            if first == starts[g + 1]:
                continue
            total = offset = 0
            for i in range(first, starts[g + 1]):
                total += weights[i]
                offset += weights[i] * (values[i] - values[first])
            mean, sizes, sums = values[first] + offset / total, 0, Sums(0, 0, 0, 0, 0)
            for i in range(first, starts[g + 1]):
                z = distance(values[i], mean, scale)
                sizes, sums = sizes + weights[i] * abs(z), plus(sums, z, weights[i])
            out[0, g], out[1, g], out[2, g] = total, mean, sizes
            out[3, g], out[4, g] = sums.second, sums.fourth
    return result
