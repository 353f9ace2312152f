"""Order statistics in linear time."""

from libc.math cimport INFINITY, fabs, nextafter
from libc.stdint cimport uint64_t

from rbl._core.base.runtime cimport next_uniform, stopped


cdef double select_rank(Run* run, double* values, Py_ssize_t n, Py_ssize_t k,
                        bint by_size) noexcept nogil:
    cdef Py_ssize_t low = 0, high = n, split, i
    cdef uint64_t seed = n
    cdef double picks[3]
    cdef double pivot
    while high - low > 1:
        for i in range(3):
            pivot = values[low + <Py_ssize_t> (next_uniform(&seed) * (high - low))]
            picks[i] = fabs(pivot) if by_size else pivot
        pivot = max(min(picks[0], picks[1]), min(max(picks[0], picks[1]), picks[2]))
        split = partition(run, values, low, high, pivot, by_size)
        if split == low:  # the pivot is the least value: step over all its ties at once
            split = partition(run, values, low, high, nextafter(pivot, INFINITY), by_size)
            if k < split or split == low:
                break
        if split < 0:
            break
        if k < split:
            high = split
        else:
            low = split
    return values[k]


cdef inline Py_ssize_t partition(Run* run, double* values, Py_ssize_t low, Py_ssize_t high,
                                 double pivot, bint by_size) noexcept nogil:
    """Move the values below `pivot` to the front, and return their end, or -1 after Ctrl-C."""
    cdef Py_ssize_t split = low, stop, i
    cdef double value
    while low < high:
        stop = min(high, low + (1 << 20))
        for i in range(low, stop):  # no branch to mispredict
            value = values[i]
            values[i] = values[split]
            values[split] = value
            split += (fabs(value) if by_size else value) < pivot
        low = stop
        if low < high and run != NULL and stopped(run):
            return -1
    return split
