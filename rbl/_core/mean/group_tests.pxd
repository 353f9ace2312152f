# Decide whether a tail that misfits is a group of outliers, or a part of an irregular table.

from rbl._core.mean.column_scales cimport Scales
from rbl._core.mean.tail_tests cimport Cut, Tails

cdef extern from *:
    const double FAINT "1e-9"  # in a column's unit: a spread this small is rounding error

cdef enum Verdict:
    GENUINE      # the table is irregular, and the group is near enough to be part of that
    FAR          # the table is irregular, but the group is far from all of it
    ONLY_MISFIT  # without the group, the columns are bell-shaped

cdef struct Groups:
    Scales* scales
    Py_ssize_t* chosen
    double* sizes
    double* sums
    double* offset   # of the last group that was judged from the other rows, in each column
    double distance  # its length, with each column measured by its tails and steps

# Allocate, and return run.status.
cdef int open_groups(Groups* groups, Scales* scales) noexcept nogil

# Judge the rows that `group` flags against those that `whole`, which contains it, does not.
# `index` has the rows of the projection in `tails`.
cdef Verdict judge_group(Groups* groups, const Tails* tails, const Py_ssize_t* index, Cut group,
                         Cut whole) noexcept nogil
