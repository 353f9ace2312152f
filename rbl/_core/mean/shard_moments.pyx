"""Apply the rules that the block filter found in a sample to one shard of the rows."""

import numpy as np

from libc.string cimport memcpy

from rbl._core.base.dense cimport Rows, padded, rows_of
from rbl._core.base.runtime cimport OK, Run, begin, check, finish
from rbl._core.mean.inlier_moments cimport (
    Cuts, Inliers, build, open_moments, open_rows, set_columns, sift,
)


def sift_rows(X, rules, bint moments, int threads):
    """Return the inliers, and their mean and covariance in the rules' units, or zeros."""
    cdef Rows rows = rows_of(X)
    cdef Py_ssize_t d = rows.d, width = padded(d), count = len(rules[5])
    padding, inliers = np.zeros((count + 3, width)), np.zeros(rows.n, np.uint8)
    padding[:3, :d], padding[3:, :d] = rules[:3], rules[4]
    results = np.zeros((1 + d * moments, width))
    cdef double[:, ::1] table = padding, out = results
    cdef double[::1] bounds = np.append(rules[5], 0.0)
    cdef unsigned char[::1] flags = inliers
    cdef Cuts cuts = Cuts(rules[3], count, count, &table[2, 0] + width, &bounds[0])
    cdef Inliers held
    cdef Run call = begin(threads, True)
    with nogil:
        if open_rows(&held, &call, &rows, &flags[0]) == OK:
            set_columns(&held, &table[0, 0], &table[1, 0])
            held.fences, held.cuts = &table[2, 0], &cuts
            if not moments:
                sift(&held, cuts.limit)
            elif open_moments(&held, 0) == OK:
                build(&held, cuts.limit)
                memcpy(&out[0, 0], held.mean, width * sizeof(double))
                memcpy(&out[1, 0], held.covariance, d * width * sizeof(double))
    check(finish(&call))
    return inliers.view(bool), results[0, :d], results[1:, :d]
