"""One pass of the filter: judge every residual, tally it, and sum what the refit needs."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from rbl._core.base.dense cimport Rows, gram_add, matmul, padded, rows_of, simd_level
from rbl._core.base.runtime cimport Run, begin, check, finish
from rbl._core.regression.blocks cimport (
    BLOCK, Block, Walk, difference, plan, squared_norms, walk, widened,
)

cdef extern from * nogil:
    """
    #define RBL_TEMPLATE "regression/sweep_loops.h"
    #include "base/multiversion.h"
    #define picked_residuals(level, ...) RBL_PICK(level, residuals)(__VA_ARGS__)
    #define picked_judge(level, ...) RBL_PICK(level, judge)(__VA_ARGS__)
    #define picked_add_kept(level, ...) RBL_PICK(level, add_kept)(__VA_ARGS__)
    #define picked_widen(level, ...) RBL_PICK(level, widen)(__VA_ARGS__)
    """
    void picked_residuals(int, ...)
    void picked_judge(int, ...)
    void picked_add_kept(int, ...)
    void picked_widen(int, ...)

cdef enum:
    TALLY = 2 * 2 * 256  # as in rbl._base.residuals

cdef double SLIGHT = 0.1  # a leverage that changes a residual's deviation by 5% at most
cdef double ALONE = 1e-8  # 1 - leverage, below which a row's residual is rounding error
cdef double BEYOND_REACH = 1e24  # a leverage at which any response would seem to fit

cdef struct Sweep:
    Py_ssize_t d, width, root_width
    const double* values
    const double* leverage
    const double* scales  # may be NULL
    const double* coef    # padded with zeros
    const double* basis   # d by width
    const double* root    # d by root_width, or NULL
    double per_unit, low, high, inflation, lever, bar
    unsigned char* kept
    # Where each result lies among a slot's sums. From `largest` on they are maxima.
    Py_ssize_t come, gone, gradient, count, largest, departed, nearness, barred


cdef double* mapped(const Sweep* s, const Block* block, const int* which, Py_ssize_t count,
                    const double* matrix, Py_ssize_t width) noexcept nogil:
    """Return block.rows[which] @ matrix, in the block's room."""
    cdef double* out = block.room + padded(BLOCK * s.d)
    cdef Py_ssize_t i
    for i in range(count):
        memcpy(block.room + i * s.d, block.rows + which[i] * s.d, s.d * 8)
    matmul(count, s.d, width, block.room, s.d, matrix, out)
    return out


cdef void studentize(const Sweep* s, const Block* block, double* judged) noexcept nogil:
    """Divide by a residual's deviation: less for a row in the fit, more for one outside it."""
    cdef int which[BLOCK]
    cdef double hats[BLOCK]
    cdef int count = 0, i
    cdef double size
    for i in range(block.count):
        which[count] = i
        count += not s.leverage[block.first + i] * s.inflation <= SLIGHT
    if count == 0:
        return
    squared_norms(count, s.root_width, mapped(s, block, which, count, s.root, s.root_width), hats)
    for i in range(count):
        if not hats[i] < BEYOND_REACH:
            judged[which[i]] = INFINITY
        elif s.kept[block.first + which[i]]:
            judged[which[i]] /= sqrt(max(1 - hats[i], ALONE))
        else:
            judged[which[i]] /= sqrt(1 + hats[i])
            hats[i] /= 1 + hats[i]
        size = fabs(judged[which[i]])
        if hats[i] > s.lever and size > s.bar:
            judged[which[i]] = INFINITY
            block.sums[s.barred] = max(block.sums[s.barred], 1 / size)


cdef void visit(const void* context, const Block* block) noexcept nogil:
    cdef const Sweep* s = <const Sweep*> context
    cdef unsigned char* kept = s.kept + block.first
    cdef double residuals[BLOCK]
    cdef double judged[BLOCK]
    cdef double keep[BLOCK]
    cdef int flipped[2][BLOCK + 1]
    cdef int counts[2]
    cdef int i, side, level = simd_level()
    cdef Py_ssize_t count = block.count
    picked_residuals(level, count, s.d, block.rows, s.coef, s.values + block.first, s.per_unit,
                     residuals, block.ahead.data, block.ahead.size)
    memcpy(judged, residuals, count * 8)
    if s.scales != NULL:
        for i in range(count):
            judged[i] /= s.scales[block.first + i]
    if s.root != NULL:
        studentize(s, block, judged)
    picked_judge(level, count, s.values + block.first, judged, s.low, s.high, residuals, keep,
                 kept, flipped[0], flipped[1], counts, block.sums, block.sums + s.count,
                 block.sums + s.nearness)
    picked_add_kept(level, count, s.d, block.rows, residuals, keep, block.sums + s.gradient,
                    block.sums + s.largest)
    for side in range(2):
        if counts[side]:
            gram_add(counts[side], s.width,
                     mapped(s, block, flipped[side], counts[side], s.basis, s.width),
                     block.sums + (s.gone if side else s.come))
    if counts[1]:  # `mapped` left those rows in the room
        picked_widen(level, <Py_ssize_t> counts[1], s.d, block.room, block.sums + s.departed)


def sweep(rows, const double[::1] values not None, const double[:, ::1] basis not None,
          const double[::1] leverage not None, const double[::1] scales, rule, kept, int threads):
    """Apply `rule`, overwrite `kept` with the outcome, and return the fields of `Sums`.

    A NaN in `values` marks a row that takes no part. Each residual is divided by its entry of
    `scales`, if given. `leverage`, under `basis`, spares most rows their exact one under the rule.
    """
    cdef Rows view = rows_of(rows)
    cdef const double[::1] coef = rule.coef
    cdef const double[:, ::1] root = rule.root
    cdef unsigned char[::1] flags = kept.view(np.uint8)
    cdef Py_ssize_t d = view.d, rank = basis.shape[1], j
    cdef double[::1] out
    cdef Sweep s
    s.per_unit, s.low, s.high, s.inflation = 1 / rule.unit, rule.low, rule.high, rule.inflation
    s.lever, s.bar = rule.lever, rule.bar
    s.d, s.width, s.root_width = d, padded(rank), 0 if root is None else padded(root.shape[1])
    s.values, s.leverage, s.kept = &values[0], &leverage[0], &flags[0]
    s.scales = NULL
    if scales is not None:
        s.scales = &scales[0]
    s.come = TALLY
    s.gone = s.come + s.width * s.width
    s.gradient = s.gone + s.width * s.width
    s.count = s.gradient + padded(d)
    s.largest = s.count + 8
    s.departed = s.largest + padded(d)
    s.nearness = s.departed + padded(d)
    s.barred = s.nearness + 1
    cdef Run run = begin(threads, True)
    cdef Walk w
    try:
        with nogil:
            s.coef = widened(&run, &coef[0], 1, d)
            s.basis = widened(&run, &basis[0, 0] if rank else NULL, d, rank)
            s.root = widened(&run, &root[0, 0], d, root.shape[1]) if s.root_width else NULL
            # Memory-bound: an entry takes as long as about 20 flops.
            w = plan(&run, &view, 200 + d * (20 + 0.5 * s.width),
                     padded(BLOCK * d) + BLOCK * max(s.width, s.root_width), s.barred + 1)
            walk(&w, visit, &s, s.largest)
        check(run.status)
        out = result = np.empty(TALLY + 3 * d)
        for j in range(TALLY):  # the kernel keeps a bin's count and squares side by side
            out[j // 512 * 512 + j % 2 * 256 + j % 512 // 2] = w.sums[j]
        memcpy(&out[TALLY], w.sums + s.gradient, d * 8)
        memcpy(&out[TALLY + d], w.sums + s.largest, d * 8)
        memcpy(&out[TALLY + 2 * d], w.sums + s.departed, d * 8)
        return (
            result[:TALLY].reshape(2, 2, -1),
            difference(w.sums + s.come, w.sums + s.gone, rank),
            result[TALLY:TALLY + d],
            result[TALLY + d:TALLY + 2 * d],
            result[TALLY + 2 * d:],
            <Py_ssize_t> w.sums[s.count],
            1 / w.sums[s.nearness],
            1 / w.sums[s.barred],
        )
    finally:
        finish(&run)
