# n rows of more than n columns, as n rows of n columns with the same lengths and angles.

from rbl._core.base.dense cimport Rows
from rbl._core.mean.inlier_moments cimport Inliers

cdef struct Narrow:
    Rows rows
    Inliers held  # of the narrow rows, in the order of the wide ones' index
    const double* lengths  # of the narrow rows
    const double* cosines  # between them: an upper triangle, with the rows' stride
    const Py_ssize_t* origins  # for each narrow row, the wide one
    double unit   # the length, among the wide rows, of a narrow row of length 1

# Narrow the listed rows as `table` reads them. Returns run.status, as the next one does.
cdef int narrow_rows(Inliers* table, Narrow* narrow) noexcept nogil

# The same for rows less table.centre, with `unit` in the caller's units.
cdef int narrow_in_callers_units(Inliers* table, Narrow* narrow) noexcept nogil

# Remove from `table` the rows that were removed from their narrow form.
cdef void widen(const Narrow* narrow, Inliers* table) noexcept nogil

# inlier_moments.report without moments, from a pass over the rows.
cdef void report_wide(Inliers* table, double* mean, double* deviations) noexcept nogil
