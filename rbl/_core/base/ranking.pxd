# Order statistics and a max-heap, inlined into the kernels that use them.

from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

cdef struct Entry:
    double score
    Py_ssize_t index


cdef inline uint64_t bits_of(double x) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &x, 8)
    return bits


cdef inline double kth_smallest(const double* x, Py_ssize_t n, Py_ssize_t k,
                                double* work) noexcept nogil:
    # np.sort(x)[k] for x >= 0, whose bit patterns sort as its values do. A radix selection takes
    # linear time whatever the order of the input. work holds n values.
    cdef Py_ssize_t tally[2048]
    cdef Py_ssize_t i, j, left
    cdef uint64_t digit
    cdef int shift = 63
    cdef double value
    while n > 48:
        if shift == 0:
            return x[0]
        shift = max(shift - 11, 0)
        memset(tally, 0, sizeof(tally))
        for i in range(n):
            tally[bits_of(x[i]) >> shift & 2047] += 1
        digit = 0
        while k >= tally[digit]:
            k -= tally[digit]
            digit += 1
        left = 0
        for i in range(n):
            value = x[i]
            work[left] = value
            left += (bits_of(value) >> shift & 2047) == digit
        x, n = work, left
    for i in range(n):
        value, j = x[i], i
        while j > 0 and work[j - 1] > value:
            work[j] = work[j - 1]
            j -= 1
        work[j] = value
    return work[k]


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
