"""Count how often each arm is best.

In draw i arm a is worth `means[a] + loadings[a] @ normals[:, i] + own[a] * pool[a + i]`. No two
arms share an entry of the pool within a draw, so each draw has the exact distribution, at the cost
of arms + draws normal numbers instead of their product.
"""

from libc.stdint cimport int64_t

import numpy as np

from rbl._core.base.dense cimport simd_level

cdef extern from *:
    """
    #define RBL_TEMPLATE "arms/draws_loops.h"
    #include "base/multiversion.h"
    #define rbl_count_wins(level, ...) RBL_PICK(level, count_wins)(__VA_ARGS__)
    """
    void rbl_count_wins(
        int level, const double* means, const double* loadings, const double* own, Py_ssize_t n,
        Py_ssize_t p, const double* normals, const double* pool, Py_ssize_t draws, int64_t* wins,
    ) noexcept nogil


def count_wins(
    const double[::1] means, const double[:, ::1] loadings, const double[::1] own,
    const double[:, ::1] normals, const double[::1] pool,
):
    """Return each arm's wins. The first of any that tie takes the draw."""
    result = np.zeros(len(means), np.int64)
    cdef int64_t[::1] wins = result
    with nogil:
        rbl_count_wins(
            simd_level(), &means[0], &loadings[0, 0], &own[0], len(means), loadings.shape[1],
            &normals[0, 0], &pool[0], normals.shape[1], &wins[0],
        )
    return result
