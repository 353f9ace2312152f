"""Passes over whitened rows: leverages, weighted second moments, and the jackknife's sums."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport (
    Ahead, Rows, dot, gram_add, gram_add_fetching, matmul, matmul_fetching, padded, rows_of,
    simd_level,
)
from rbl._core.base.runtime cimport OK, Run, begin, check, finish, scratch
from rbl._core.linalg cimport cholesky
from rbl._core.regression.blocks cimport (
    BLOCK, Block, Walk, difference, plan, scale_rows, squared_norms, walk, widened,
)

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "regression/influence_loops.h"
    #include "base/multiversion.h"
    #define picked_residuals(level, ...) RBL_PICK(level, residuals)(__VA_ARGS__)
    #define picked_pack_scaled(level, ...) RBL_PICK(level, pack_scaled)(__VA_ARGS__)
    """
    void picked_residuals(int, ...)
    Py_ssize_t picked_pack_scaled(int, ...)

cdef double ALONE = 1e-8  # 1 - leverage, below which a row's residual is rounding error

cdef struct Pass:
    Py_ssize_t d, rank, width
    const double* first  # d by width; NULL leaves the rows as they are
    const double* weights
    double* out
    # The rest is for `influence`.
    const double* sizes  # of the mapped columns
    const double* values
    const unsigned char* kept
    const double* coef
    double per_unit


cdef inline const double* map_block(const Pass* p, const Block* block) noexcept nogil:
    matmul_fetching(block.count, p.d, p.rank, block.rows, p.d, p.first, block.room, block.ahead)
    return block.room


cdef Pass mapping(Run* run, const double[:, ::1] first) noexcept nogil:
    cdef Pass p
    memset(&p, 0, sizeof(p))
    p.d, p.rank, p.width = first.shape[0], first.shape[1], padded(first.shape[1])
    p.first = widened(run, &first[0, 0] if p.rank else NULL, p.d, p.rank)
    return p


cdef void visit_leverages(const void* context, const Block* block) noexcept nogil:
    cdef const Pass* p = <const Pass*> context
    squared_norms(block.count, p.width, map_block(p, block), p.out + block.first)


def row_leverages(rows, const double[:, ::1] basis not None, int threads):
    """Return the squared norm of each row of `rows @ basis`."""
    cdef Rows view = rows_of(rows)
    result = np.empty(view.n)
    cdef double[::1] out = result
    cdef Run run = begin(threads, True)
    cdef Pass p
    cdef Walk w
    with nogil:
        p = mapping(&run, basis)
        p.out = &out[0]
        w = plan(&run, &view, 100 + p.d * (10.0 + p.width), BLOCK * p.width, 0)
        walk(&w, visit_leverages, &p, 0)
    check(finish(&run))
    return result


cdef void visit_moments(const void* context, const Block* block) noexcept nogil:
    cdef const Pass* p = <const Pass*> context
    cdef double* white = block.room + padded(BLOCK * p.d)
    cdef double roots[BLOCK]
    cdef double weight
    cdef Py_ssize_t side, count, i
    for side in range(2):
        count = 0
        for i in range(block.count):
            weight = p.weights[block.first + i] * (1 - 2 * side)
            if weight > 0:
                memcpy(block.room + count * p.d, block.rows + i * p.d, p.d * 8)
                roots[count] = sqrt(weight)
                count += 1
        if count:
            matmul(count, p.d, p.width, block.room, p.d, p.first, white)
            scale_rows(count, p.width, white, p.width, roots, white)
            gram_add(count, p.width, white, block.sums + side * p.width * p.width)


def moments(rows, const double[:, ::1] basis not None, const double[::1] weights not None,
            int threads):
    """Return `z.T @ diag(weights) @ z`, where `z = rows @ basis`. Weights may be negative."""
    cdef Rows view = rows_of(rows)
    cdef Run run = begin(threads, True)
    cdef Pass p
    cdef Walk w
    try:
        with nogil:
            p = mapping(&run, basis)
            p.weights = &weights[0]
            w = plan(&run, &view, 200 + p.d * (10.0 + 2 * p.width),
                     padded(BLOCK * p.d) + BLOCK * p.width, 2 * p.width * p.width)
            walk(&w, visit_moments, &p, 2 * p.width * p.width)
        check(run.status)
        return difference(w.sums, w.sums + p.width * p.width, p.rank)
    finally:
        finish(&run)


cdef void visit_influence(const void* context, const Block* block) noexcept nogil:
    cdef const Pass* p = <const Pass*> context
    cdef const unsigned char* kept = p.kept + block.first
    cdef const double* rows = map_block(p, block) if p.first else block.rows
    cdef double* packed = block.room + BLOCK * p.width
    cdef double residuals[BLOCK]
    cdef double hats[BLOCK]
    cdef double inside[BLOCK]
    cdef unsigned char alone[BLOCK]
    cdef unsigned char shared[BLOCK]
    cdef Py_ssize_t i, used = 0, lonely = 0, count = block.count, square = p.width * p.width
    cdef Py_ssize_t stride = p.width if p.first else p.d
    cdef int level = simd_level()
    picked_residuals(level, count, p.d, block.rows, p.coef, p.values + block.first, p.per_unit,
                     residuals, NULL, <Py_ssize_t> 0)
    for i in range(count):
        inside[used] = residuals[i]
        used += kept[i]
    block.sums[2 * square] += dot(used, inside, inside)
    if p.first:
        squared_norms(count, p.width, rows, hats)
        for i in range(count):
            shared[i] = kept[i] & (1 - hats[i] > ALONE)
            alone[i] = kept[i] - shared[i]
            residuals[i], hats[i], lonely = residuals[i] / (1 - hats[i]), 1, lonely + alone[i]
        kept = shared
    used = picked_pack_scaled(level, count, p.rank, rows, stride, kept, residuals, p.sizes,
                              p.width, packed)
    gram_add_fetching(used, p.rank, packed, p.width, block.sums,
                      Ahead(NULL, 0) if p.first else block.ahead)
    if lonely:
        picked_pack_scaled(level, count, p.rank, rows, stride, alone, hats, p.sizes, p.width,
                           packed)
        gram_add(lonely, p.width, packed, block.sums + square)


def influence(rows, const double[::1] values not None, kept, const double[::1] coef not None,
              double unit, root, int threads):
    """Sum `outer(z, z)` times the squared deleted residual, over the kept rows.

    Here `z = row @ root`, and `root` whitens the kept rows. A vector in its place stands for a
    diagonal matrix, and for leverages of 0.

    Returns that sum; the same at a residual of 1, over the rows that alone decide a direction;
    and the sum of the squared residuals. Residuals are in units of `unit`.
    """
    cdef Rows view = rows_of(rows)
    cdef const unsigned char[::1] flags = kept.view(np.uint8)
    cdef bint whitens = root.ndim == 2
    cdef const double[:, ::1] first = root if whitens else root.reshape(1, -1)
    cdef const double[::1] sizes = np.ones(first.shape[1] + 1) if whitens else root
    cdef Py_ssize_t d = view.d, square
    cdef Run run = begin(threads, True)
    cdef Pass p
    cdef Walk w
    try:
        with nogil:
            p = mapping(&run, first)
            p.d, p.first, square = d, p.first if whitens else NULL, p.width * p.width
            p.values, p.kept, p.per_unit = &values[0], &flags[0], 1 / unit
            p.coef, p.sizes = widened(&run, &coef[0], 1, d), widened(&run, &sizes[0], 1, p.rank)
            w = plan(&run, &view, 200 + 20.0 * d + (whitens * d + p.width / 2) * p.width,
                     2 * BLOCK * p.width, 2 * square + 1)
            walk(&w, visit_influence, &p, 2 * square + 1)
        check(run.status)
        return (difference(w.sums, NULL, p.rank), difference(w.sums + square, NULL, p.rank),
                w.sums[2 * square])
    finally:
        finish(&run)


def inverse_root(const double[:, ::1] gram not None):
    """Return L with `L @ L.T = inv(gram)`, and a bound on that inverse's eigenvalues.

    The bound is infinite if `gram` is not positive definite.
    """
    cdef Py_ssize_t rank = gram.shape[0], width = padded(rank), i, j
    result = np.zeros((rank, rank))
    cdef double[:, ::1] root = result
    cdef Run run = begin(1, True)
    cdef double* factor
    cdef double* lower
    cdef double bound = INFINITY, total
    if rank == 0:
        return result, 0.0
    with nogil:
        factor = <double*> scratch(&run, 2 * width * width, 8)
        if run.status == OK:
            lower = factor + width * width
            for i in range(rank):
                memcpy(factor + i * width, &gram[i, 0], rank * 8)
            if cholesky.factorize(&run, rank, width, factor):
                cholesky.invert_transposed(&run, rank, width, factor, lower)
                for i in range(width * width):
                    factor[i] = 0
                gram_add(rank, width, lower, factor)
                bound = 0
                for i in range(rank):
                    total = 0
                    for j in range(rank):
                        root[i, j] = lower[j * width + i]
                        total += fabs(factor[min(i, j) * width + max(i, j)])
                    bound = total if not total <= bound else bound
    check(finish(&run))
    return result, bound
