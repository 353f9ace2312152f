cdef enum:
    ROUNDING_BITS = 51  # below a column's median: a departure so small is none

cdef struct Sizes:
    # A column's departures in rising order, out of `seen` values.
    const double* values
    Py_ssize_t stride, count
    double seen


cdef inline double at(const Sizes* sizes, Py_ssize_t i) noexcept nogil:
    return sizes.values[i * sizes.stride]


# Return how many departures are inside the fence, which passes the first `sure` of them. `cap` is
# the most that one may count for in the column's unit. There are d columns.
cdef Py_ssize_t place_fence(const Sizes* sizes, Py_ssize_t sure, Py_ssize_t d, bint wide,
                            double* fence, double* cap) noexcept nogil
