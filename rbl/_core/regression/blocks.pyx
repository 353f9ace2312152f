"""Walk over a matrix in blocks. Sums belong to slots, so threads do not change results."""

import numpy as np

from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport axpy, load_rows, padded, rows_ahead, simd_level
from rbl._core.base.runtime cimport OK, parallel_for, scratch

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "regression/blocks_loops.h"
    #include "base/multiversion.h"
    #define picked_scale_rows(level, ...) RBL_PICK(level, scale_rows)(__VA_ARGS__)
    #define picked_squared_norms(level, ...) RBL_PICK(level, squared_norms)(__VA_ARGS__)
    """
    void picked_scale_rows(int, ...)
    void picked_squared_norms(int, ...)

cdef enum:
    SLOTS = 16

cdef double LEAST_PIECE = 2e6, MOST_PIECE = 4e8  # flops: worth its own sums, and brief for Ctrl-C
cdef double MOST_SUMS = 1 << 23  # doubles in all the slots, unless two need more


cdef Walk plan(Run* run, const Rows* rows, double flops, Py_ssize_t room_size,
               Py_ssize_t sums_size) noexcept nogil:
    cdef Walk w
    cdef double piece = min(max(flops * rows.n / SLOTS, LEAST_PIECE), MOST_PIECE)
    w.run, w.rows, w.flops = run, rows[0], flops
    w.piece_rows = (<Py_ssize_t> (piece / flops) // BLOCK + 1) * BLOCK
    w.pieces = (rows.n + w.piece_rows - 1) // w.piece_rows
    w.slots = max(1, min(w.pieces, <Py_ssize_t> min(max(MOST_SUMS / (sums_size + 1), 2), SLOTS)))
    w.room_size = padded(room_size) + padded((BLOCK + 8) * rows.d + 8)
    w.sums_size = padded(sums_size)
    w.rooms = <double*> scratch(run, min(run.threads, w.slots) * w.room_size, 8)
    w.sums = <double*> scratch(run, w.slots * w.sums_size, 8)
    return w


cdef void visit_piece(void* context, Py_ssize_t slot, int worker) noexcept nogil:
    cdef const Walk* w = <Walk*> context
    cdef const Rows* rows = &w.rows
    cdef Py_ssize_t d = rows.d, first = (w.first_piece + slot) * w.piece_rows
    cdef Py_ssize_t end = min(first + w.piece_rows, rows.n)
    cdef bint packed = not rows.single and rows.column_stride == 8 and rows.row_stride == 8 * d
    cdef double* copy = w.rooms + worker * w.room_size
    cdef Block block
    block.room, block.sums = copy + padded((BLOCK + 8) * d + 8), w.sums + slot * w.sums_size
    while first < end:
        block.first, block.count = first, min(end - first, <Py_ssize_t> BLOCK)
        first += block.count
        block.ahead = rows_ahead(rows, first, BLOCK)
        if packed and first + 16 <= rows.n:
            block.rows = <const double*> rows.data + block.first * d
        else:
            load_rows(rows, block.first, block.count, NULL, copy, d)
            block.rows = copy
        w.visit(w.context, &block)


cdef bint walk(Walk* w, Visit visit, const void* context, Py_ssize_t added) noexcept nogil:
    cdef Py_ssize_t count, slot, j
    if w.run.status != OK:
        return False
    memset(w.sums, 0, w.slots * w.sums_size * 8)
    w.visit, w.context, w.first_piece = visit, context, 0
    while w.first_piece < w.pieces:  # in waves, so that a task's number is its slot
        count = min(w.pieces - w.first_piece, w.slots)
        parallel_for(w.run, count, w.flops * w.piece_rows * count, visit_piece, w)
        w.first_piece += count
    for slot in range(1, w.slots):
        axpy(added, 1, w.sums + slot * w.sums_size, w.sums)
        for j in range(added, w.sums_size):
            w.sums[j] = max(w.sums[j], w.sums[slot * w.sums_size + j])
    return w.run.status == OK


cdef double* widened(Run* run, const double* matrix, Py_ssize_t rows,
                     Py_ssize_t columns) noexcept nogil:
    cdef double* out = <double*> scratch(run, rows * padded(columns), 8)
    cdef Py_ssize_t i
    if out != NULL and columns:
        for i in range(rows):
            memcpy(out + i * padded(columns), matrix + i * columns, columns * 8)
    return out


cdef void scale_rows(Py_ssize_t count, Py_ssize_t width, const double* rows, Py_ssize_t stride,
                     const double* scales, double* out) noexcept nogil:
    picked_scale_rows(simd_level(), count, width, rows, stride, scales, out)


cdef void squared_norms(Py_ssize_t count, Py_ssize_t width, const double* rows,
                        double* out) noexcept nogil:
    picked_squared_norms(simd_level(), count, width, rows, out)


cdef object difference(const double* plus, const double* minus, Py_ssize_t rank):
    result = np.empty((rank, rank))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t width = padded(rank), i, j
    for i in range(rank):
        for j in range(i, rank):
            out[i, j] = out[j, i] = plus[i * width + j] - (minus[i * width + j] if minus else 0)
    return result
