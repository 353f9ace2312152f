# The regression filter's two tests, on groups of reports that share a row.

from libc.stdint cimport int64_t

from rbl._core.base.selection cimport Entry
from rbl._core.regression.whitened_rows cimport Whitened

cdef enum:
    OCTAVES = 64  # squares are capped at 2^62

cdef struct Powers:
    double count, squares, fourths

cdef struct Window:
    int64_t low, high

cdef struct Filter:
    Whitened z
    Py_ssize_t groups, n, fewest
    bint singles  # every group has exactly one report
    const double* values
    const int64_t* starts
    const double* leverage
    double sigma, inverse  # the noise level and 1 / sigma
    double edge, cut  # the pooled test admits sizes up to edge, and squares below cut
    double kurtosis
    Py_ssize_t kept
    double sum_squares, sum_fourths  # of the kept residuals over sigma
    # Per report:
    double* size
    # Per group:
    Window* window
    Window* fitted_window  # what the last refit used
    double* fitted
    double* squares
    double* weights
    Entry* heap
    # Per report or group, whichever are more; no step expects it to last:
    double* work
    # Per slice of the groups, 2 * OCTAVES:
    Powers* tally
    # Per direction:
    double* gram
    double* excess
    double* vector

ctypedef void (*Step)(Filter* f, Py_ssize_t first, Py_ssize_t end, Powers* tally) noexcept nogil

cdef inline Py_ssize_t slice_count(const Filter* f) noexcept nogil:
    return min(f.groups // 8192 + 1, 256)

# Run `step` on each slice of the groups, in parallel and polling for Ctrl-C. Return if all ran.
cdef bint over_slices(Filter* f, Step step) noexcept nogil

# Keep residuals up to `edge`, less the largest until their mean square is about 1.
cdef void trim_pooled(Filter* f, double edge) noexcept nogil

# Then remove reports while `sum z z' (square - allowance)` has a positive eigenvalue.
cdef void trim_directions(Filter* f) noexcept nogil
