# Find wide rows that are near-copies of each other.

from rbl._core.mean.wide_rows cimport Narrow

# Take the rows in clumps out of narrow.held, or none if they are more than `most`. The rows'
# origin is the centre of the data. Returns run.status.
cdef int remove_colluding(Narrow* narrow, Py_ssize_t most) noexcept nogil
