# Order statistics in linear time, and a max-heap. No value may be NaN.
# `run` is polled for Ctrl-C, after which the result is arbitrary. Inside a task, pass NULL.

from libc.string cimport memcpy

from rbl._core.base.runtime cimport Run

cdef struct Entry:
    double score
    Py_ssize_t index  # breaks ties

# sorted(values)[k]. It ends at position k, with nothing larger before it or smaller after.
# With by_size, values are ordered by their absolute value.
cdef double select_rank(Run* run, double* values, Py_ssize_t n, Py_ssize_t k,
                        bint by_size) noexcept nogil

cdef inline double median(Run* run, double* values, Py_ssize_t n) noexcept nogil:
    # The lower median, which is always one of the values.
    return select_rank(run, values, n, (n - 1) // 2, False)

cdef inline double kth_smallest(Run* run, const double* values, Py_ssize_t n, Py_ssize_t k,
                                double* work) noexcept nogil:
    # select_rank on a copy in `work`.
    return select_rank(run, <double*> memcpy(work, values, n * sizeof(double)), n, k, False)

cdef inline bint outranks(const Entry* a, const Entry* b) noexcept nogil:
    return (a.score > b.score) | ((a.score == b.score) & (a.index > b.index))

cdef inline void sift_down(Entry* heap, Py_ssize_t size, Py_ssize_t at) noexcept nogil:
    cdef Entry moving = heap[at]
    cdef Py_ssize_t child = 2 * at + 1
    while child < size:
        if child + 1 < size:
            child += outranks(&heap[child + 1], &heap[child])
        if not outranks(&heap[child], &moving):
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = moving

cdef inline void heapify(Entry* heap, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t at
    for at in range(size // 2 - 1, -1, -1):
        sift_down(heap, size, at)
