"""Passes over whitened rows: leverages, weighted second moments, and jackknife variances."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport (
    Rows, gram_add, matmul, matmul_fetching, padded, rows_of, simd_level,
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
    #define picked_hats(level, ...) RBL_PICK(level, hats)(__VA_ARGS__)
    #define picked_add_squares(level, ...) RBL_PICK(level, add_squares)(__VA_ARGS__)
    """
    void picked_residuals(int, ...)
    void picked_hats(int, ...)
    void picked_add_squares(int, ...)

cdef double ALONE = 1e-8  # 1 - leverage, below which a row's residual is rounding error

cdef struct Pass:
    Py_ssize_t d, rank, width
    const double* first  # d by width
    const double* weights
    double* out
    # The rest is for `influence`.
    const double* second
    bint direct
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
    cdef const double* effects = map_block(p, block)
    cdef double residuals[BLOCK]
    cdef double hats[BLOCK]
    cdef Py_ssize_t full = padded(p.d), count = block.count
    cdef int level = simd_level()
    picked_residuals(level, count, p.d, block.rows, p.coef, p.values + block.first, p.per_unit,
                     residuals, NULL, <Py_ssize_t> 0)
    if p.direct:
        picked_hats(level, count, p.d, block.rows, full, effects, p.second, hats)
    else:
        squared_norms(count, p.width, effects, hats)
        matmul(count, p.rank, full, effects, p.width, p.second, block.room + BLOCK * p.width)
        effects = block.room + BLOCK * p.width
    picked_add_squares(level, count, full, effects, kept, residuals, hats, ALONE, block.sums)


def influence(rows, const double[::1] values not None, kept, const double[::1] coef not None,
              double unit, const double[:, ::1] first not None, second, int threads):
    """Sum the squared effects on each coefficient of leaving out one kept row.

    A row's effects are `row @ first @ second` times its deleted residual, where `first` whitens
    the kept rows. If `second` is a vector, they are `row @ first` times that residual, and the
    row's leverage is `(row @ first * row) @ second`.

    Returns those sums; the same at a residual of 1, over the rows that alone decide a direction;
    and the sum of the squared residuals. Residuals are in units of `unit`.
    """
    cdef Rows view = rows_of(rows)
    cdef const unsigned char[::1] flags = kept.view(np.uint8)
    cdef bint direct = second.ndim == 1
    cdef const double[:, ::1] other = second.reshape(1, -1) if direct else second
    cdef Py_ssize_t d = view.d, full = padded(d)
    result = np.empty((2, d))
    cdef double[:, ::1] out = result
    cdef Run run = begin(threads, True)
    cdef Pass p
    cdef Walk w
    cdef double squares = 0
    with nogil:
        p = mapping(&run, first)
        p.second = widened(&run, &other[0, 0] if other.shape[0] else NULL, other.shape[0], d)
        p.direct, p.values, p.kept, p.per_unit = direct, &values[0], &flags[0], 1 / unit
        p.coef = widened(&run, &coef[0], 1, d)
        w = plan(&run, &view, 200 + d * (20.0 + (2 - direct) * p.width), BLOCK * (p.width + full),
                 2 * full + 1)
        if walk(&w, visit_influence, &p, 2 * full + 1):
            memcpy(&out[0, 0], w.sums, d * 8)
            memcpy(&out[1, 0], w.sums + full, d * 8)
            squares = w.sums[2 * full]
    check(finish(&run))
    return result[0], result[1], squares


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
