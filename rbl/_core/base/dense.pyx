"""Dense linear algebra loops, and the run-time choice of vector instructions."""

import os

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "base/dense_loops.h"
    #include "base/multiversion.h"
    #define picked_dot(level, ...) RBL_PICK(level, dot)(__VA_ARGS__)
    #define picked_axpy(level, ...) RBL_PICK(level, axpy)(__VA_ARGS__)
    #define picked_matvec(level, ...) RBL_PICK(level, matvec)(__VA_ARGS__)
    #define picked_gram_add(level, ...) RBL_PICK(level, gram_add)(__VA_ARGS__)
    #define picked_matmul(level, ...) RBL_PICK(level, matmul)(__VA_ARGS__)
    #define picked_load_rows(level, ...) RBL_PICK(level, load_rows)(__VA_ARGS__)
    """
    int rbl_best_level()
    double picked_dot(int, ...)
    void picked_axpy(int, ...)
    void picked_matvec(int, ...)
    void picked_gram_add(int, ...)
    void picked_matmul(int, ...)
    void picked_load_rows(int, ...)

LEVELS = ("baseline", "avx2", "avx512")
cdef int level = 0


def instructions():
    """Name the instruction set in use."""
    return LEVELS[level]


def limit_instructions(name):
    """Use the widest instructions that the processor has, up to `name`."""
    global level
    if name not in LEVELS:
        raise ValueError(f"RBL_SIMD must be one of {', '.join(LEVELS)}; got {name!r}")
    level = min(LEVELS.index(name), rbl_best_level())


limit_instructions(os.environ.get("RBL_SIMD") or "avx512")


cdef int simd_level() noexcept nogil:
    return level


cdef Rows rows_of(object array) except *:
    cdef Py_buffer view
    cdef Rows rows
    if array.ndim != 2 or array.dtype.char not in "fd" or not array.dtype.isnative:
        raise TypeError("a kernel needs a 2-D float64 or float32 array")
    PyObject_GetBuffer(array, &view, PyBUF_RECORDS_RO)
    rows = Rows(<const char*> view.buf, view.shape[0], view.shape[1], view.strides[0],
                view.strides[1], view.itemsize == 4)
    PyBuffer_Release(&view)
    return rows


cdef void load_rows(const Rows* rows, Py_ssize_t start, Py_ssize_t count, const double* centre,
                    double* out, Py_ssize_t width) noexcept nogil:
    picked_load_rows(level, rows.data + start * rows.row_stride, count, rows.row_stride, rows.d,
                     rows.column_stride, rows.single, centre, out, width)


cdef double dot(Py_ssize_t n, const double* x, const double* y) noexcept nogil:
    return picked_dot(level, n, x, y)


cdef void axpy(Py_ssize_t n, double a, const double* x, double* y) noexcept nogil:
    picked_axpy(level, n, a, x, y)


cdef void matvec(Py_ssize_t m, Py_ssize_t n, const double* a, Py_ssize_t lda, const double* x,
                 double* out) noexcept nogil:
    picked_matvec(level, m, n, a, lda, x, out)


cdef void gram_add(Py_ssize_t m, Py_ssize_t width, const double* block,
                   double* gram) noexcept nogil:
    gram_add_fetching(m, width, block, width, gram, Ahead(NULL, 0))


cdef void gram_add_fetching(Py_ssize_t m, Py_ssize_t d, const double* block, Py_ssize_t lda,
                            double* gram, Ahead ahead) noexcept nogil:
    picked_gram_add(level, m, d, block, lda, gram, ahead.data, ahead.size)


cdef void matmul(Py_ssize_t m, Py_ssize_t depth, Py_ssize_t width, const double* a, Py_ssize_t lda,
                 const double* b, double* out) noexcept nogil:
    matmul_fetching(m, depth, width, a, lda, b, out, Ahead(NULL, 0))


cdef void matmul_fetching(Py_ssize_t m, Py_ssize_t depth, Py_ssize_t d, const double* a,
                          Py_ssize_t lda, const double* b, double* out,
                          Ahead ahead) noexcept nogil:
    picked_matmul(level, m, depth, d, a, lda, b, out, ahead.data, ahead.size)
