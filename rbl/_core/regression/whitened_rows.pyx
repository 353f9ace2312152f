"""Passes over whitened rows: projections, leverages and weighted second moments."""

import numpy as np

from libc.float cimport DBL_MIN
from libc.math cimport fabs
from libc.string cimport memset

from rbl._core.base.dense cimport (
    axpy, gram_add_fetching, load_rows, matmul, matmul_fetching, matvec, padded, rows_ahead,
    rows_of, simd_level,
)
from rbl._core.base.runtime cimport OK, begin, check, finish, parallel_for, scratch
from rbl._core.linalg cimport cholesky

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "regression/whitened_rows_loops.h"
    #include "base/multiversion.h"
    #define picked_split_rows(level, ...) RBL_PICK(level, split_rows)(__VA_ARGS__)
    #define picked_measure_rows(level, ...) RBL_PICK(level, measure_rows)(__VA_ARGS__)
    """
    void picked_split_rows(int, ...)
    void picked_measure_rows(int, ...)

cdef enum:
    BLOCK = 64  # rows that stay in the first cache
    SLOTS = 8  # partial sums are per slot, not per thread, so threads do not change results

cdef double RIDGE = 1e-13  # of the trace: just above the rounding of the sums

cdef struct Pass:
    Whitened* z
    Py_ssize_t first_piece
    const double* weights
    const double* pull
    double* out
    bint dense  # so few rows could be skipped that it is quicker to read them all
    Py_ssize_t count  # of weights
    const Py_ssize_t* listed  # the row of each weight; NULL if every row has one


cdef inline Py_ssize_t block_size(const Whitened* z) noexcept nogil:
    return (BLOCK + 8) * (z.rows.d + 3 * z.width)


cdef inline Py_ssize_t slot_size(const Whitened* z) noexcept nogil:
    # Room for two Gram matrices and a gradient, or for one value per column.
    return padded(max((2 * z.width + 1) * z.width, z.rows.d))


cdef inline Py_ssize_t slot_count(const Whitened* z) noexcept nogil:
    return min(z.pieces, <Py_ssize_t> SLOTS)


cdef Whitened whitened(Run* run, const Rows* rows, const double* basis,
                       Py_ssize_t rank) noexcept nogil:
    cdef Whitened z
    cdef Py_ssize_t j
    z.run, z.rows, z.rank, z.width = run, rows[0], rank, padded(rank)
    z.whiten_last = False
    z.piece_rows = min(max(rows.n // SLOTS + 1, 512), 200000000 // (rows.d * z.width) + BLOCK)
    z.pieces = (rows.n + z.piece_rows - 1) // z.piece_rows
    z.basis = <double*> scratch(run, rows.d * z.width, 8)
    z.coef = <double*> scratch(run, rows.d, 8)
    z.blocks = <double*> scratch(run, run.threads * block_size(&z), 8)
    z.sums = <double*> scratch(run, slot_count(&z) * slot_size(&z), 8)
    z.factor = <double*> scratch(run, z.width * z.width, 8)
    if run.status == OK:
        for j in range(rows.d):
            axpy(rank, 1, basis + j * rank, z.basis + j * z.width)
    return z


cdef void in_waves(Pass* work, double flops,
                   void (*task)(void*, Py_ssize_t, int) noexcept nogil) noexcept nogil:
    """Run every piece, SLOTS at a time, so that a task's piece number is its slot."""
    cdef Whitened* z = work.z
    cdef Py_ssize_t count
    memset(z.sums, 0, slot_count(z) * slot_size(z) * 8)
    work.first_piece = 0
    while work.first_piece < z.pieces:
        count = min(z.pieces - work.first_piece, <Py_ssize_t> SLOTS)
        parallel_for(z.run, count, flops * count / z.pieces, task, work)
        work.first_piece += count


cdef void project_piece(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Pass* work = <Pass*> context
    cdef Whitened* z = work.z
    cdef Py_ssize_t d = z.rows.d, at = piece * z.piece_rows, count
    cdef Py_ssize_t end = min(at + z.piece_rows, z.rows.n)
    cdef double* block = z.blocks + worker * block_size(z)
    if not z.rows.single and z.rows.column_stride == 8:
        matvec(end - at, d, <const double*> (z.rows.data + at * z.rows.row_stride),
               z.rows.row_stride // 8, z.coef, work.out + at)
        return
    while at < end:
        count = min(end - at, <Py_ssize_t> BLOCK)
        load_rows(&z.rows, at, count, NULL, block, d)
        matvec(count, d, block, d, z.coef, work.out + at)
        at += count


cdef void project(Whitened* z, const double* theta, double* out) noexcept nogil:
    cdef Pass work = Pass(z, 0, NULL, NULL, out, True, z.rows.n, NULL)
    matvec(z.rows.d, z.rank, z.basis, z.width, theta, z.coef)
    # Memory-bound: an entry takes as long as about 20 flops.
    parallel_for(z.run, z.pieces, 20.0 * z.rows.n * z.rows.d, project_piece, &work)


cdef const double* block_at(const Whitened* z, Py_ssize_t at, Py_ssize_t count,
                            double* block) noexcept nogil:
    """Return consecutive rows, packed, with 8 more readable: in place if they can be."""
    if (not z.rows.single and z.rows.column_stride == 8 and z.rows.row_stride == 8 * z.rows.d
            and at + count + 8 <= z.rows.n):
        return <const double*> z.rows.data + at * z.rows.d
    load_rows(&z.rows, at, count, NULL, block, z.rows.d)
    return block


cdef Py_ssize_t gather(const Pass* work, Py_ssize_t* position, Py_ssize_t end, double* block,
                       double* weights, double* pull) noexcept nogil:
    """Advance `position` while packing up to BLOCK rows that have weight or pull; count them."""
    cdef Py_ssize_t members[BLOCK]
    cdef Py_ssize_t d = work.z.rows.d, at = position[0], count = 0, i
    while at < end and count < BLOCK:
        members[count] = work.listed[at] if work.listed != NULL else at
        weights[count] = work.weights[at]
        pull[count] = work.pull[at] if work.pull != NULL else 0
        count += (weights[count] != 0) | (pull[count] != 0)
        at += 1
    for i in range(count):
        load_rows(&work.z.rows, members[i], 1, NULL, block + i * d, d)
    position[0] = at
    return count


cdef void moments_piece(void* context, Py_ssize_t slot, int worker) noexcept nogil:
    cdef Pass* work = <Pass*> context
    cdef Whitened* z = work.z
    cdef Py_ssize_t d = z.rows.d, width = z.width, count, coming, stride, i
    cdef Py_ssize_t share = work.count // z.pieces + 1, at = (work.first_piece + slot) * share
    cdef Py_ssize_t end = min(at + share, work.count)
    cdef const double* source
    cdef const double* weights
    cdef const double* pull
    cdef Py_ssize_t counts[2]
    cdef double own_weights[BLOCK]
    cdef double own_pull[BLOCK]
    cdef double* white = z.blocks + worker * block_size(z)
    cdef double* plus = white + BLOCK * width
    cdef double* minus = plus + BLOCK * width
    cdef double* block = minus + BLOCK * width
    cdef double* sums = z.sums + slot * slot_size(z)
    while at < end:
        source, stride = block, d
        if work.dense:
            count = min(end - at, <Py_ssize_t> BLOCK)
            source = block_at(z, at, count, block)
            weights, pull = work.weights + at, work.pull + at if work.pull != NULL else NULL
            at += count
        else:
            count = gather(work, &at, end, block, own_weights, own_pull)
            weights, pull = own_weights, &own_pull[0] if work.pull != NULL else NULL
        if not z.whiten_last:
            matmul(count, d, width, source, d, z.basis, white)
            source, stride = white, width
        picked_split_rows(simd_level(), count, width, source, stride, weights, pull,
                          sums + 2 * width * width, plus, minus, counts)
        for i in range(2):
            if counts[i]:
                coming = BLOCK * (work.dense and counts[i] >= counts[1 - i])
                gram_add_fetching(counts[i], width, minus if i else plus, sums + i * width * width,
                                  rows_ahead(&z.rows, at, coming))


cdef void add_moments(Whitened* z, Py_ssize_t count, const Py_ssize_t* listed,
                      const double* weights, const double* pull, double* gram,
                      double* gradient) noexcept nogil:
    cdef Pass work = Pass(z, 0, weights, pull, NULL, True, count, listed)
    cdef Py_ssize_t width = z.width, used = 0, slot, i, j
    cdef double* plus = z.sums
    cdef double* minus = plus + width * width
    cdef double* moment = minus + width * width
    for i in range(count):
        used += weights[i] != 0
    work.dense = listed == NULL and 2 * used > count
    in_waves(&work, used * (3.0 * z.rows.d * width + 1000) + 50.0 * count, moments_piece)
    for slot in range(1, slot_count(z)):
        axpy(slot_size(z), 1, z.sums + slot * slot_size(z), z.sums)
    for i in range(z.rank):
        for j in range(i, z.rank):
            plus[i * width + j] = plus[j * width + i] = plus[i * width + j] - minus[i * width + j]
    if not z.whiten_last:
        axpy(width * width, 1, plus, gram)
        if pull != NULL:
            axpy(z.rank, 1, moment, gradient)
        return
    matmul(z.rank, z.rank, width, plus, width, z.basis, minus)  # gram += basis.T @ plus @ basis
    for j in range(z.rank):
        for i in range(z.rank):
            axpy(width, z.basis[j * width + i], minus + j * width, gram + i * width)
        if pull != NULL:
            axpy(z.rank, moment[j], z.basis + j * width, gradient)


cdef bint is_definite(Whitened* z, const double* gram, double sign, double ridge) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(z.width * z.width):
        z.factor[i] = sign * gram[i]
    for i in range(z.rank):
        z.factor[i * z.width + i] += ridge
    return cholesky.factorize(z.run, z.rank, z.width, z.factor)


cdef void solve(Whitened* z, const double* gram, double* gradient) noexcept nogil:
    cdef Py_ssize_t width = z.width, i
    cdef double ridge = DBL_MIN
    for i in range(z.rank):
        ridge += RIDGE * fabs(gram[i * width + i])
    while not is_definite(z, gram, 1, ridge):  # rounding can leave a lost direction below zero
        ridge *= 100
        if z.run.status != OK or not ridge < 1e300:
            memset(gradient, 0, z.rank * 8)
            return
    cholesky.solve(z.rank, width, z.factor, gradient)


cdef void leverage_piece(void* context, Py_ssize_t slot, int worker) noexcept nogil:
    cdef Pass* work = <Pass*> context
    cdef Whitened* z = work.z
    cdef Py_ssize_t d = z.rows.d, width = z.width, at = (work.first_piece + slot) * z.piece_rows
    cdef Py_ssize_t end = min(at + z.piece_rows, z.rows.n), count
    cdef const double* source
    cdef double* white = z.blocks + worker * block_size(z)
    cdef double* block = white + BLOCK * width
    cdef double* largest = z.sums + slot * slot_size(z)
    while at < end:
        count = min(end - at, <Py_ssize_t> BLOCK)
        source = block_at(z, at, count, block)
        matmul_fetching(count, d, width, source, d, z.basis, white,
                        rows_ahead(&z.rows, at + count, BLOCK))
        picked_measure_rows(simd_level(), count, width, white, work.out + at, d, source, largest)
        at += count


def leverages(rows, const double[:, ::1] basis not None, int threads):
    """Return each whitened row's squared norm, and each column's largest magnitude."""
    cdef Rows view = rows_of(rows)
    leverage, largest = np.empty(view.n), np.zeros(view.d)
    cdef double[::1] out = leverage, column = largest
    cdef Run run = begin(threads, True)
    cdef Whitened z
    cdef Pass work = Pass(&z, 0, NULL, NULL, &out[0], True, view.n, NULL)
    cdef Py_ssize_t slot, j
    with nogil:
        z = whitened(&run, &view, &basis[0, 0], basis.shape[1])
        if run.status == OK:
            in_waves(&work, view.n * (2.0 * view.d * z.width + 500), leverage_piece)
            for slot in range(slot_count(&z)):
                for j in range(view.d):
                    column[j] = max(column[j], z.sums[slot * slot_size(&z) + j])
    check(finish(&run))
    return leverage, largest
