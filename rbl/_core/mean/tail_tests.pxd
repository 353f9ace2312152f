# Decide which values of a one-dimensional projection are outliers. docs/mean.md has the rules.

from libc.stdint cimport uint64_t

from rbl._core.base.runtime cimport Run

cdef extern from *:
    const double MAD_TO_SD "1.4826"  # for a normal law

cdef struct Tails:
    Run* run
    double* values        # the projection last judged
    Py_ssize_t n
    double middle, scale  # the median and the robust standard deviation
    double step           # the spacing that discrete columns give it
    Py_ssize_t sample_size
    uint64_t seed
    double* work
    Py_ssize_t* counts

cdef struct Cut:
    # Flags a value whose deviation from the median is outside (low, high), and the first `ties`
    # of those on a boundary. That makes `count` values, of which misfits() found `above` above.
    double low, high
    Py_ssize_t ties, count, above

# Allocate for up to n values. Medians are taken from a sample of `sample_size` of them.
cdef int open_tails(Tails* tails, Run* run, Py_ssize_t n, Py_ssize_t sample_size,
                    uint64_t seed) noexcept nogil

# Adopt a projection, and find its middle and scale.
cdef void locate(Tails* tails, double* values, Py_ssize_t n) noexcept nogil

# The values that no single-peaked law of moderate tails explains. `step` is the spacing of
# discrete data. Isolation alone flags values only if there are at least `isolated` of them.
cdef Cut misfits(Tails* tails, double* values, Py_ssize_t n, double step, double least_scale,
                 double isolated) noexcept nogil

# The same for distances from a centre in d dimensions, of which only the long ones count.
cdef Cut too_long(Tails* tails, double* lengths, Py_ssize_t n, Py_ssize_t d,
                  double step) noexcept nogil

# The last projection's largest deviations, as few as bring the variance of the rest down to
# `target`. Its `mean` is used to correct `middle` first.
cdef Cut trim(Tails* tails, double mean, double target) noexcept nogil

cdef inline bint is_cut(Cut* cut, double deviation) noexcept nogil:
    # Call it once per value, in order: it counts down the ties.
    if deviation == cut.low or deviation == cut.high:
        cut.ties -= 1
        return cut.ties >= 0
    return (deviation < cut.low) | (deviation > cut.high)  # no branch to mispredict
