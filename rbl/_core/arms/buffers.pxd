from libc.stdint cimport int64_t, uint8_t

# The entries of a contiguous array, which the caller keeps alive.
cdef double* doubles(object array) except NULL
cdef int64_t* integers(object array) except NULL
cdef uint8_t* flags(object array) except NULL

cdef Py_ssize_t width_of(object matrix) noexcept

# Only the last two are zeroed.
cdef object new_doubles(Py_ssize_t n)
cdef object new_matrix(Py_ssize_t height, Py_ssize_t width)
cdef object zero_doubles(Py_ssize_t n)
cdef object zero_integers(Py_ssize_t n)
