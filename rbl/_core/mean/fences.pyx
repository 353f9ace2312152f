"""Where a column's miscoded values begin.

A column's departures from its median are sorted and walked from the smallest up. The walk starts
where the rest could all be corrupt, and ends at the fence: where the values left are out of all
proportion to those passed. Zeros do not count, so a flag or a mostly-zero amount is judged by the
values that it takes when it is not zero.
"""

from libc.math cimport exp, pow, sqrt

cdef enum:
    REPEATS = 3    # equal values that make a code
    SUPPORT = 10   # departures whose mean says something

cdef double GAP = 5      # times the last value: a jump that ends the column
cdef double ODDS = 100   # against a chance jump in any column, when few values precede it
cdef double LOG_ODDS = 4.6  # its logarithm, rounded down
# In mean departures. A smooth tail that passes REACH has its median well short of BEYOND, unless
# it is too heavy to have a mean.
cdef double REACH = 20, BEYOND = 60
# A code such as 999 is repeated to within ALIKE, as 997 to 999 are. It is over DETACHED times the
# last other value, and REMOTE times their root mean square, which a genuine top tier seldom is.
cdef double ALIKE = 1.03, DETACHED = 2, REMOTE = 7
cdef double FEW = 0.25  # of the rows
# A tail that has a mean has its median within TAIL times its start, give or take TAIL_ERRORS
# standard errors. So far out, it holds no more than a THIN share of the departures.
cdef double TAIL = 2, TAIL_ERRORS = 2, THIN = 0.02
cdef double ROUNDING = 2.0 ** -ROUNDING_BITS


cdef Py_ssize_t place_fence(const Sizes* sizes, Py_ssize_t sure, Py_ssize_t d, bint wide,
                            double* fence, double* cap) noexcept nogil:
    cdef Py_ssize_t inside = walk(sizes, sure, d, fence)
    if not wide:
        inside = before_code(sizes, sure, inside, d, fence)
        cap[0] = at(sizes, inside - 1)
        return inside
    # No test of single columns follows, so a group must not inflate its column's unit. But of
    # thousands of short columns with ties or zeros, some have any small jump by chance.
    cap[0] = before_group(sizes, sure, inside, ODDS * d)
    if cap[0] < at(sizes, sizes.count - 1) and has_ties(sizes):
        while inside < sizes.count and at(sizes, inside) < BEYOND * at(sizes, inside - 1):
            inside = walk(sizes, inside + 1, d, fence)
        cap[0] = at(sizes, inside - 1)
    return inside


cdef bint has_ties(const Sizes* sizes) noexcept nogil:
    """Return whether the median, or a departure in the lower half, occurs twice."""
    cdef Py_ssize_t i
    for i in range(1, (sizes.count + 1) // 2):
        if at(sizes, i) == at(sizes, i - 1):
            return True
    return sizes.count + 1 < sizes.seen


cdef double before_group(const Sizes* sizes, Py_ssize_t sure, Py_ssize_t inside,
                         double odds) noexcept nogil:
    """Return the last departure before a detached group, or the last of all.

    Even in a tail too heavy to have a mean, a jump of g below k values has odds of g^-k.
    """
    cdef Py_ssize_t count
    cdef double last
    for count in range(sure, inside):
        last = at(sizes, count - 1)
        if ((inside - count) * (at(sizes, count) - last) > LOG_ODDS * last  # spares most powers
                and pow(at(sizes, count) / last, inside - count) > odds):
            return last
    return at(sizes, inside - 1)


cdef Py_ssize_t before_code(const Sizes* sizes, Py_ssize_t sure, Py_ssize_t inside, Py_ssize_t d,
                            double* fence) noexcept nogil:
    """Move the fence before the largest values if they are a code. Return how many are inside."""
    cdef Py_ssize_t count = inside - 1, i
    while count and ALIKE * at(sizes, count - 1) >= at(sizes, inside - 1):
        count -= 1
    if inside - count < REPEATS or count < sure:
        return inside
    # A few unequal values among zeros may be the false ones, and the code a rare flag's events.
    if count < FEW * sizes.seen and at(sizes, 0) < at(sizes, 1):
        return inside
    cdef double code = at(sizes, count), squares = 0
    if code <= at(sizes, count - 1) * max(DETACHED, pow(ODDS * d, 1.0 / count)):
        return inside
    for i in range(count):
        squares += (at(sizes, i) / code) ** 2
    if REMOTE * REMOTE * squares > count:
        return inside
    fence[0] = code / ALIKE
    return count


cdef Py_ssize_t walk(const Sizes* sizes, Py_ssize_t sure, Py_ssize_t d,
                     double* fence) noexcept nogil:
    """Pass the first `sure` departures, then walk on. Return how many are inside the fence."""
    cdef Py_ssize_t total = sizes.count, count, left
    cdef double largest = at(sizes, total - 1), part = 1.0 / total, passed = 0
    cdef double mean, last, far
    # The mean is at least half the median, so most columns need no walk.
    if largest > min(GAP * at(sizes, sure - 1), 0.5 * BEYOND * at(sizes, (sure - 1) // 2)):
        for count in range(1, total):
            last, left = at(sizes, count - 1), total - count
            passed += last * part
            if count < sure:
                continue
            if at(sizes, count) > GAP * last and at(sizes, count) > last * gap(sizes, count, d):
                fence[0] = last * gap(sizes, count, d)
                return count
            mean, far = passed * (<double> total / count), at(sizes, count + (left - 1) // 2)
            if count >= SUPPORT and far > BEYOND * mean and not is_tail(far / last, left, total):
                # The two overlap: part them halfway, on a scale of ratios.
                fence[0] = max(REACH * mean, min(sqrt(mean) * sqrt(far), BEYOND * mean))
                if at(sizes, count) > fence[0]:
                    fence[0] = max(fence[0], last * (1 + 4 * ROUNDING))
                    return count
    fence[0] = largest * gap(sizes, total, d)
    return total


cdef inline bint is_tail(double reach, Py_ssize_t left, Py_ssize_t total) noexcept nogil:
    """Return whether the values left, whose median is `reach` times the last, may be a tail."""
    return left <= THIN * total and reach <= min(GAP, TAIL * exp(TAIL_ERRORS / sqrt(left)))


cdef inline double gap(const Sizes* sizes, Py_ssize_t count, Py_ssize_t d) noexcept nogil:
    """Return the jump that ends a column after `count` values.

    Chance gives a jump of g with odds of g^-count. The more values it removes, the longer the odds.
    Equal values on both sides are no chance: they are a flag and a code.
    """
    if count >= 32:  # 5^32 beats any odds
        return GAP
    cdef double jump = pow(ODDS * d * max(1.0, sizes.count - count) ** 4, 1.0 / count)
    cdef bint flag = (sizes.count > 2 and at(sizes, 0) == at(sizes, count - 1)
                      and at(sizes, min(count, sizes.count - 1)) == at(sizes, sizes.count - 1))
    return max(GAP, min(jump, REACH) if flag else jump)
