from rbl._core.mean.column_scales cimport Sample, Scales
from rbl._core.mean.tail_removal cimport Remover

# Remove groups that misfit until none is found. The moments are built, in the units of `scales`.
# `sample` guides the search, and at most `plausible` rows are corrupt.
cdef void filter_by_shape(Remover* remover, Scales* scales, Sample sample, double contamination,
                          Py_ssize_t plausible) noexcept nogil
