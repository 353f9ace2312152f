"""Passes over the sources' score vectors, which are formed one at a time and never stored.

`Cells` and `Direction` in rbl/_backend/sources.py describe the arguments.
"""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from rbl._core.base.dense cimport Rows, axpy, dot, gram_add, padded
from rbl._core.base.runtime cimport OK, Run, Task, begin, check, finish, parallel_for, scratch
from rbl._core.linalg.eigenpair cimport leading_eigenpair

cdef enum:
    BLOCK = 64            # scores that share one update of the Gram matrix
    PIECE_CELLS = 16384   # about a millisecond of work
    MOST_SLOTS = 16       # partial sums, and so the most threads that a sum can use

cdef double TOL = 1e-6  # of an eigenpair: far below the sampling error of any direction

cdef struct Pass:
    const float* table
    const char* tails
    Py_ssize_t tail_stride  # in bytes; 0 where all rows share their tails
    const int64_t* index
    const int64_t* starts
    const double* counts
    const double* residuals
    const double* centres
    const double* weights   # of each score; in a projection, Direction.own
    Py_ssize_t sources, d, width
    Py_ssize_t pieces, first_piece  # piece p has the sources from p * sources // pieces on
    double* blocks          # scratch, per thread
    double* out             # partial sums per slot, or the leanings
    # Projections only.
    double offset
    const double* vector
    const double* damping
    bint spectral
    double* patterns        # one per cell


cdef Pass open_pass(cells, const double[::1] centres, const double[::1] weights) except *:
    """The caller keeps the arrays alive."""
    cdef const float[:, ::1] table = cells.table
    cdef const double[:, :] tails = cells.tails
    cdef const int64_t[::1] index = cells.rows, starts = cells.starts
    cdef const double[::1] counts = cells.counts, residuals = cells.residuals
    cdef Py_ssize_t n = index.shape[0], sources = starts.shape[0] - 1
    if not (
        min(n, sources, table.shape[1]) > 0
        and counts.shape[0] == residuals.shape[0] == starts[sources] == n
        and centres.shape[0] == weights.shape[0] == sources
        and (tails.shape[0], tails.shape[1], tails.strides[1]) == (table.shape[0], 2, 8)
    ):
        raise ValueError("the cells' arrays do not match")
    cdef Pass p
    memset(&p, 0, sizeof(Pass))
    p.table, p.tails, p.tail_stride = &table[0, 0], <const char*> &tails[0, 0], tails.strides[0]
    p.index, p.starts, p.counts, p.residuals = &index[0], &starts[0], &counts[0], &residuals[0]
    p.centres, p.weights = &centres[0], &weights[0]
    p.sources, p.d, p.width = sources, table.shape[1], padded(table.shape[1])
    p.pieces = min(n // PIECE_CELLS + 1, sources)
    return p


def score_sum(cells, const double[::1] centres not None, const double[::1] weights not None,
              int threads):
    """Return the weighted sum of the scores."""
    cdef Pass p = open_pass(cells, centres, weights)
    return accumulate(&p, p.width, sum_piece, threads)[:p.d]


def score_axes(cells, const double[::1] centres not None, const double[::1] weights not None,
               Py_ssize_t count, int threads):
    """Return the top eigenvalues of the scores' weighted second moment, and its axes as rows."""
    cdef Pass p = open_pass(cells, centres, weights)
    upper = accumulate(&p, p.width * p.width, gram_piece, threads).reshape(p.width, p.width)
    upper = np.triu(upper[:p.d, :p.d])
    values, axes = np.zeros(count), np.zeros((count, p.d))
    cdef double[:, ::1] gram = upper + np.triu(upper, 1).T, vectors = axes
    cdef double[::1] tops = values
    cdef Rows view = Rows(<const char*> &gram[0, 0], p.d, p.d, 8 * p.d, 8, False)
    cdef Py_ssize_t k, i
    cdef Run run
    for k in range(count):
        run = begin(threads, True)
        with nogil:
            leading_eigenpair(&run, &view, NULL, TOL, &tops[k], &vectors[k, 0])
            for i in range(p.d):
                axpy(p.d, -tops[k] * vectors[k, i], &vectors[k, 0], &gram[i, 0])
        check(finish(&run))
    return values, axes


def project(cells, direction, const double[::1] damping not None, int threads):
    """Return each source's leaning: its sum along the direction, its variance and its tails.

    With g the pattern on a source's cells, and h = g - damping * sum(counts * g), these are
    sum(counts * h * residuals) and sum(counts * h * g). That is generalised least squares where a
    source has a level of its own, of variance v, and damping = v / (1 + v * reports).
    """
    cdef Pass p = open_pass(cells, direction.centres, direction.own)
    cdef const double[::1] vector = direction.vector
    if vector.shape[0] != p.d or damping.shape[0] != p.sources:
        raise ValueError("the direction does not match the cells")
    result = np.empty((p.sources, 4))
    cdef double[:, ::1] leanings = result
    cdef double[::1] patterns = np.empty(p.starts[p.sources])
    p.offset, p.vector, p.spectral = direction.offset, &vector[0], direction.spectral
    p.damping, p.patterns, p.out = &damping[0], &patterns[0], &leanings[0, 0]
    cdef Run run = begin(threads, True)
    with nogil:
        p.blocks = <double*> scratch(&run, run.threads * p.width, sizeof(double))
        if run.status == OK:
            parallel_for(&run, p.pieces, flops(&p), project_piece, &p)
    check(finish(&run))
    return result


cdef object accumulate(Pass* p, Py_ssize_t size, Task task, int threads):
    """Run a task that adds to its slot's `size` sums, and return their total."""
    cdef Py_ssize_t slots = min(p.pieces, <Py_ssize_t> MOST_SLOTS)
    partial = np.zeros((slots, size))
    cdef double[:, ::1] sums = partial
    p.out = &sums[0, 0]
    cdef Run run = begin(threads, True)
    with nogil:
        p.blocks = <double*> scratch(&run, run.threads * BLOCK * p.width, sizeof(double))
        while p.first_piece < p.pieces and run.status == OK:
            parallel_for(&run, min(slots, p.pieces - p.first_piece), flops(p) * slots / p.pieces,
                         task, p)
            p.first_piece += slots
    check(finish(&run))
    return partial.sum(axis=0)


cdef inline double flops(const Pass* p) noexcept nogil:
    # Memory sets the pace, so an entry takes as long as several flops.
    return 16.0 * p.starts[p.sources] * p.width


cdef inline Py_ssize_t edge(const Pass* p, Py_ssize_t piece) noexcept nogil:
    return (p.first_piece + piece) * p.sources // p.pieces


cdef inline void add_score(const Pass* p, Py_ssize_t j, double factor, double* out) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef const float* row
    cdef double pull
    for i in range(p.starts[j], p.starts[j + 1]):
        row = p.table + p.index[i] * p.d
        pull = factor * p.counts[i] * (p.residuals[i] - p.centres[j])
        for k in range(p.d):
            out[k] += pull * row[k]


cdef inline double along(Py_ssize_t d, const float* row, const double* vector) noexcept nogil:
    # Four sums, so that no addition waits for the one before.
    cdef double a = 0, b = 0, c = 0, e = 0
    cdef Py_ssize_t k
    for k in range(d // 4):
        a += row[4 * k] * vector[4 * k]
        b += row[4 * k + 1] * vector[4 * k + 1]
        c += row[4 * k + 2] * vector[4 * k + 2]
        e += row[4 * k + 3] * vector[4 * k + 3]
    for k in range(d // 4 * 4, d):
        a += row[k] * vector[k]
    return (a + c) + (b + e)


cdef void sum_piece(void* context, Py_ssize_t slot, int worker) noexcept nogil:
    cdef Pass* p = <Pass*> context
    cdef Py_ssize_t j
    for j in range(edge(p, slot), edge(p, slot + 1)):
        if p.weights[j] != 0:
            add_score(p, j, p.weights[j], p.out + slot * p.width)


cdef void gram_piece(void* context, Py_ssize_t slot, int worker) noexcept nogil:
    cdef Pass* p = <Pass*> context
    cdef double* block = p.blocks + worker * BLOCK * p.width
    cdef Py_ssize_t j, held = 0, end = edge(p, slot + 1)
    for j in range(edge(p, slot), end):
        if p.weights[j] > 0:
            memset(block + held * p.width, 0, p.width * sizeof(double))
            add_score(p, j, sqrt(p.weights[j]), block + held * p.width)
            held += 1
        if held == BLOCK or (held and j == end - 1):
            gram_add(held, p.width, block, p.out + slot * p.width * p.width)
            held = 0


cdef void project_piece(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Pass* p = <Pass*> context
    cdef double* vector = p.blocks + worker * p.width
    cdef bint flat = dot(p.d, p.vector, p.vector) == 0
    cdef Py_ssize_t i, j, k
    cdef double own, level
    for j in range(edge(p, piece), edge(p, piece + 1)):
        own, level = p.weights[j], 0
        memset(vector, 0, p.width * sizeof(double))
        if own != 0:
            add_score(p, j, 1, vector)
            if p.spectral:
                own *= dot(p.d, vector, p.vector)
        for k in range(p.d):
            vector[k] = p.vector[k] - own * vector[k]
        for i in range(p.starts[j], p.starts[j + 1]):
            p.patterns[i] = p.offset
            if own != 0 or not flat:
                p.patterns[i] += along(p.d, p.table + p.index[i] * p.d, vector)
            level += p.counts[i] * p.patterns[i]
        lean(p, j, level * p.damping[j])


cdef inline void lean(Pass* p, Py_ssize_t j, double level) noexcept nogil:
    cdef double total = 0, variance = 0, above = 0, below = 0, contrast, cube
    cdef const double* tails
    cdef Py_ssize_t i
    for i in range(p.starts[j], p.starts[j + 1]):
        contrast = p.patterns[i] - level
        tails = <const double*> (p.tails + p.index[i] * p.tail_stride)
        cube = p.counts[i] * fabs(contrast) * contrast * contrast
        total += p.counts[i] * contrast * p.residuals[i]
        variance += p.counts[i] * contrast * p.patterns[i]
        above += cube * tails[contrast <= 0]
        below += cube * tails[contrast > 0]
    p.out[4 * j], p.out[4 * j + 1] = total, max(variance, 0)
    p.out[4 * j + 2] = above / variance if variance > 0 else 0
    p.out[4 * j + 3] = below / variance if variance > 0 else 0
