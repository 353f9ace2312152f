# Order statistics in linear time. Both functions reorder `values`, which must hold no NaN.
# `run` is polled for Ctrl-C, after which the result is arbitrary. Inside a task, pass NULL.

from rbl._core.base.runtime cimport Run

# sorted(values)[k]. It ends at position k, with nothing larger before it or smaller after.
# With by_size, values are ordered by their absolute value.
cdef double select_rank(Run* run, double* values, Py_ssize_t n, Py_ssize_t k,
                        bint by_size) noexcept nogil

# The lower median, which is always one of the values.
cdef double median(Run* run, double* values, Py_ssize_t n) noexcept nogil
