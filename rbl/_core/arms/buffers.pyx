"""Reach and make arrays through NumPy's C interface."""

cimport numpy as cnp
from libc.stdint cimport int64_t, uint8_t

cnp.import_array()


cdef void* entries(object array, int kind) except NULL:
    if not (
        cnp.PyArray_Check(array)
        and cnp.PyArray_ISCARRAY_RO(array)
        and cnp.PyArray_EquivTypenums(cnp.PyArray_TYPE(array), kind)
    ):
        raise TypeError("a kernel was given an array of the wrong type or layout")
    return cnp.PyArray_DATA(array)


cdef double* doubles(object array) except NULL:
    return <double*> entries(array, cnp.NPY_FLOAT64)


cdef int64_t* integers(object array) except NULL:
    return <int64_t*> entries(array, cnp.NPY_INT64)


cdef uint8_t* flags(object array) except NULL:
    return <uint8_t*> entries(array, cnp.NPY_BOOL)


cdef Py_ssize_t width_of(object matrix) noexcept:
    return cnp.PyArray_DIM(matrix, 1)


cdef object new_doubles(Py_ssize_t n):
    return cnp.PyArray_EMPTY(1, <cnp.npy_intp*> &n, cnp.NPY_FLOAT64, 0)


cdef object new_matrix(Py_ssize_t height, Py_ssize_t width):
    cdef cnp.npy_intp[2] shape = [height, width]
    return cnp.PyArray_EMPTY(2, shape, cnp.NPY_FLOAT64, 0)


cdef object zero_doubles(Py_ssize_t n):
    return cnp.PyArray_ZEROS(1, <cnp.npy_intp*> &n, cnp.NPY_FLOAT64, 0)


cdef object zero_integers(Py_ssize_t n):
    return cnp.PyArray_ZEROS(1, <cnp.npy_intp*> &n, cnp.NPY_INT64, 0)
