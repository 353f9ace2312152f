# What a random sample of the rows says about each column. All lengths are in the caller's unit.

from numpy.random cimport bitgen_t

from rbl._core.mean.inlier_moments cimport Inliers

cdef struct Sample:
    Py_ssize_t* index
    Py_ssize_t count

cdef struct Scales:
    Inliers* held
    Sample sample
    double radius     # the largest |entry - median| of a row that cannot be corrupt
    double* medians
    double* spreads   # median absolute deviations
    double* steps     # near 0 unless the column is discrete; at most the radius
    double* columns

# One random row from each of `count` equal stretches of the inliers, or all of them.
cdef Sample draw_sample(Inliers* held, Py_ssize_t count, bitgen_t* bitgen) noexcept nogil

# Forget the rows that were removed, and return whether there were any.
cdef bint prune(Sample* sample, const Inliers* held) noexcept nogil

# Measure `sample`, of which a share `contamination` may be corrupt. Returns run.status.
cdef int open_scales(Scales* scales, Inliers* held, Sample sample,
                     double contamination) noexcept nogil

# Measure the columns again without the rows that were removed, which hide a discrete column.
cdef void update_scales(Scales* scales) noexcept nogil
