# What a random sample of the rows says about each column. All lengths are in the caller's unit.

from numpy.random cimport bitgen_t

from rbl._core.mean.inlier_moments cimport Cloud

cdef struct Sample:
    Py_ssize_t* index
    Py_ssize_t count

cdef struct Survey:
    Cloud* cloud
    Sample sample
    double radius     # the largest |entry - median| of a row that cannot be corrupt
    double* medians
    double* spreads   # median absolute deviations
    double* steps     # near 0 unless the column is discrete; at most the radius
    double* columns

# One random row from each of `count` equal stretches of the cloud, or all of its rows.
cdef Sample draw_sample(Cloud* cloud, Py_ssize_t count, bitgen_t* bitgen) noexcept nogil

# Forget the rows that the cloud has lost, and return whether there were any.
cdef bint prune(Sample* sample, const Cloud* cloud) noexcept nogil

# Survey `sample`, of which a share `contamination` may be corrupt. Returns run.status.
cdef int open_survey(Survey* survey, Cloud* cloud, Sample sample,
                     double contamination) noexcept nogil

# Survey the columns again without the rows that were removed, which hide a discrete column.
cdef void update_survey(Survey* survey) noexcept nogil
