"""The leading eigenpair of a caller's matrix, at any scale and in any layout."""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, frexp, isfinite, ldexp, sqrt

from rbl._core.base.dense cimport axpy, dot, load_rows, matvec, padded, rows_of
from rbl._core.base.runtime cimport OK, begin, check, finish, parallel_for, scratch
from rbl._core.linalg.lanczos cimport Lanczos, climb, generic_start, open_lanczos

cdef enum:
    PIECE_ROWS = 32

cdef double START_NOISE = 0.01

cdef struct Product:
    Run* run
    Rows matrix
    double scale
    double* scaled
    double* row_buffers
    double* out
    double* sizes  # for each piece, the largest entry from the diagonal on
    double* gaps  # and its largest distance from a mirrored entry, or infinity


def top_eigenpair(matrix, const double[::1] start, double tol, int threads,
                  double asymmetry=INFINITY):
    """Return the top eigenvalue and its vector. `start` may be None.

    Both are NaN if an entry is not finite, or is farther from its mirror image than `asymmetry`
    times the largest entry.
    """
    cdef Rows rows = rows_of(matrix)
    if rows.n != rows.d or rows.d == 0 or (start is not None and start.shape[0] != rows.d):
        raise ValueError("the matrix must be square, and start must match it")
    result = np.empty(rows.d)
    cdef double[::1] vector = result
    cdef const double* guess = NULL
    if start is not None:
        guess = &start[0]
    cdef double value = 0
    cdef Run call = begin(threads, True)
    with nogil:
        solve(&call, &rows, guess, tol, asymmetry, &value, &vector[0])
    check(finish(&call))
    return value, result


cdef int leading_eigenpair(Run* run, const Rows* matrix, const double* start, double tol,
                           double* value, double* vector) noexcept nogil:
    return solve(run, matrix, start, tol, INFINITY, value, vector)


cdef int solve(Run* run, const Rows* matrix, const double* start, double tol, double asymmetry,
               double* value, double* vector) noexcept nogil:
    cdef Py_ssize_t d = matrix.d, pieces = (d + PIECE_ROWS - 1) // PIECE_ROWS, j
    cdef Lanczos solver
    cdef Product product
    cdef double largest = 0, gap = 0
    cdef int exponent = 0
    product.run, product.matrix = run, matrix[0]
    if fabs(matrix.row_stride) < fabs(matrix.column_stride):  # the transpose is the same matrix
        product.matrix.row_stride = matrix.column_stride
        product.matrix.column_stride = matrix.row_stride
    product.scaled = <double*> scratch(run, d, sizeof(double))
    product.row_buffers = <double*> scratch(run, run.threads * padded(d), sizeof(double))
    product.sizes = <double*> scratch(run, pieces, sizeof(double))
    product.gaps = <double*> scratch(run, pieces, sizeof(double))
    if open_lanczos(&solver, run, d, multiply, &product, 0) != OK:
        return run.status

    if parallel_for(run, pieces, 16.0 * d * d, inspect_piece, &product) != OK:
        return run.status
    for j in range(pieces):
        largest, gap = max(largest, product.sizes[j]), max(gap, product.gaps[j])
    if not isfinite(gap) or gap > asymmetry * largest:
        value[0] = NAN
        for j in range(d):
            vector[j] = NAN
        return run.status
    frexp(largest, &exponent)
    product.scale = ldexp(1, -max(-950, min(exponent, 950)))

    generic_start(&solver, vector)
    if start != NULL:
        lean_towards(d, start, vector, product.scaled)
    # The start holds about START_NOISE / sqrt(d) of the top eigenvector. A residual that much
    # below tol shows that no eigenvalue more than tol higher is still hidden in it.
    value[0] = climb(&solver, vector, min(tol, 1e-3) * START_NOISE / sqrt(d)) / product.scale
    if vector[largest_at(d, vector)] < 0:
        for j in range(d):
            vector[j] = -vector[j]
    return run.status


cdef void lean_towards(Py_ssize_t d, const double* start, double* vector,
                       double* work) noexcept nogil:
    """Add a long copy of `start`, which alone might be an eigenvector other than the top one."""
    cdef double largest = fabs(start[largest_at(d, start)]), length
    cdef Py_ssize_t j
    for j in range(d):
        work[j] = start[j] / largest
    length = sqrt(dot(d, work, work))
    if isfinite(length):
        axpy(d, 1 / (START_NOISE * length), work, vector)


cdef Py_ssize_t largest_at(Py_ssize_t d, const double* vector) noexcept nogil:
    cdef Py_ssize_t best = 0, j
    for j in range(d):
        if fabs(vector[j]) > fabs(vector[best]):
            best = j
    return best


cdef void inspect_piece(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    """Compare square tiles with their mirror images, so that both are read along their rows."""
    cdef Product* product = <Product*> context
    cdef Py_ssize_t d = product.matrix.d, top = piece * PIECE_ROWS, left = top, width, i, j
    cdef Py_ssize_t height = min(d - top, <Py_ssize_t> PIECE_ROWS)
    cdef double[PIECE_ROWS * PIECE_ROWS] tile, mirror
    cdef double size = 0, widest = 0, gap
    cdef bint finite = True
    while left < d:
        width = min(d - left, <Py_ssize_t> PIECE_ROWS)
        load_tile(product.matrix, top, height, left, width, tile)
        load_tile(product.matrix, left, width, top, height, mirror)
        for i in range(height):
            for j in range(width):
                gap = fabs(tile[i * PIECE_ROWS + j] - mirror[j * PIECE_ROWS + i])
                size, widest = max(size, fabs(tile[i * PIECE_ROWS + j])), max(widest, gap)
                finite &= gap < INFINITY
        left += width
    product.sizes[piece], product.gaps[piece] = size, widest if finite else INFINITY


cdef inline void load_tile(Rows matrix, Py_ssize_t top, Py_ssize_t height, Py_ssize_t left,
                           Py_ssize_t width, double* out) noexcept nogil:
    matrix.data, matrix.d = matrix.data + left * matrix.column_stride, width
    load_rows(&matrix, top, height, NULL, out, PIECE_ROWS)


cdef inline bint is_direct(const Rows* matrix) noexcept nogil:
    return not matrix.single and matrix.column_stride == sizeof(double)


cdef const double* row_at(Product* product, Py_ssize_t i, int worker) noexcept nogil:
    cdef double* row = product.row_buffers + worker * padded(product.matrix.d)
    if is_direct(&product.matrix):
        return <const double*> (product.matrix.data + i * product.matrix.row_stride)
    load_rows(&product.matrix, i, 1, NULL, row, product.matrix.d)
    return row


cdef void multiply(void* context, const double* x, double* out) noexcept nogil:
    cdef Product* product = <Product*> context
    cdef Py_ssize_t d = product.matrix.d, j
    for j in range(d):
        product.scaled[j] = x[j] * product.scale
    product.out = out
    # Memory sets the pace, so an entry takes as long as several flops.
    parallel_for(product.run, (d + PIECE_ROWS - 1) // PIECE_ROWS, 8.0 * d * d, multiply_piece,
                 product)


cdef void multiply_piece(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Product* product = <Product*> context
    cdef Py_ssize_t d = product.matrix.d, first = piece * PIECE_ROWS, i
    cdef Py_ssize_t count = min(d - first, <Py_ssize_t> PIECE_ROWS)
    if is_direct(&product.matrix):
        matvec(count, d, row_at(product, first, worker), product.matrix.row_stride // 8,
               product.scaled, product.out + first)
    else:
        for i in range(first, first + count):
            product.out[i] = dot(d, row_at(product, i, worker), product.scaled)
