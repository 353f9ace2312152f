# Weighted sums of the powers of z, a distance in standard deviations.

cdef struct Sums:
    double n, first, second, third, fourth

cdef inline double distance(double value, double centre, double scale) noexcept nogil:
    cdef double farthest = 1e60  # its fourth power still fits a float
    return min(max((value - centre) * scale, -farthest), farthest)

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
