# What a random sample of the rows says about each column. Lengths are halves of the caller's, so
# that no difference overflows. A departure is a value's distance from the median, if not 0.

from numpy.random cimport bitgen_t

from rbl._core.mean.inlier_moments cimport Inliers

cdef struct Sample:
    Py_ssize_t* index
    Py_ssize_t count

cdef struct Scales:
    Inliers* held
    Sample sample
    double share      # of a column's values, the most that may lie beyond its fence
    bint wide         # whether there are more columns than rows
    bint finite       # whether all sampled values were. If not, nothing below is valid
    double* centres   # medians
    double* units     # about the standard deviation inside the fence, and at least the step
    double* fences    # in units. A larger departure is miscoded
    double* spreads   # median distances from the centre
    double* steps     # the least departure, or a typical one if most values are the median
    double* ties      # the share of values that equal the median, besides itself
    double* reaches   # the largest sampled departure
    double* tiles

# One random row from each of `count` equal stretches of the inliers, or all of them.
cdef Sample draw_sample(Inliers* held, Py_ssize_t count, bitgen_t* bitgen) noexcept nogil

# Forget the rows that were removed, and return whether there were any.
cdef bint prune(Sample* sample, const Inliers* held) noexcept nogil

# Measure `sample`, and if it is finite, give its centres, units and fences to `held`.
# Returns run.status, as find_medians does.
cdef int open_scales(Scales* scales, Inliers* held, Sample sample, double share) noexcept nogil

# Measure spreads, steps and ties again without the rows that were removed, which hide a lattice.
cdef void update_scales(Scales* scales) noexcept nogil

# More than `budget` rows are beyond the fences. Open those of the worst columns, as few as bring
# the rest within it. All finite rows are listed, and `inside` flags those that passed.
cdef void open_fences(Scales* scales, const unsigned char* inside, Py_ssize_t budget) noexcept nogil

# Set held.centre to the columns' medians.
cdef int find_medians(Inliers* held) noexcept nogil
