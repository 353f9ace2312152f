"""Prepare a matrix's columns for whitening: scale extreme ones, and thin out a wide matrix."""

from libc.float cimport DBL_MAX
from libc.math cimport fabs, frexp, ldexp

from rbl._core.base.dense cimport Rows, axpy, dot, load_rows
from rbl._core.base.runtime cimport NOT_FINITE, OK, Run, scratch, stopped


cdef void load_scaled(const Rows* rows, Py_ssize_t start, Py_ssize_t count, const double* scale,
                      double* out, Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t i, j
    load_rows(rows, start, count, NULL, out, width)
    if scale:
        for i in range(count):
            for j in range(rows.d):
                out[i * width + j] *= scale[j]


cdef double* column_scales(Run* run, const Rows* rows, const unsigned char* keep) noexcept nogil:
    cdef double* peaks = <double*> scratch(run, 2 * rows.d, sizeof(double))
    cdef Py_ssize_t i, j
    cdef bint in_range = True
    cdef int exponent
    if peaks == NULL:
        return NULL
    cdef double* row = peaks + rows.d
    for i in range(rows.n):
        if (i % 256 == 0 or rows.d > 4096) and stopped(run):
            return NULL
        if keep == NULL or keep[i]:
            load_rows(rows, i, 1, NULL, row, rows.d)
            for j in range(rows.d):
                if not fabs(row[j]) <= peaks[j]:
                    peaks[j] = fabs(row[j])
                    if not peaks[j] <= DBL_MAX:
                        run.status = NOT_FINITE
                        return NULL
    for j in range(rows.d):
        in_range &= peaks[j] == 0 or 1e-90 < peaks[j] < 1e90
        frexp(peaks[j], &exponent)
        peaks[j] = ldexp(1, max(-1020, min(-exponent, 1020)))
    return NULL if in_range else peaks


cdef Shortlist shortlist(Run* run, const Rows* rows, const unsigned char* keep, Py_ssize_t kept,
                         double share) noexcept nogil:
    cdef Py_ssize_t d = rows.d, held = 0, count, i, j
    cdef Shortlist result
    result.scale = column_scales(run, rows, keep)
    result.origin = <Py_ssize_t*> scratch(run, kept, sizeof(Py_ssize_t))
    cdef double* columns = <double*> scratch(run, d * kept, sizeof(double))
    cdef double* row = <double*> scratch(run, d, sizeof(double))
    for i in range(rows.n):
        if (keep == NULL or keep[i]) and not stopped(run):
            load_scaled(rows, i, 1, result.scale, row, d)
            for j in range(d):
                columns[j * kept + held] = row[j]
            held += 1
    count = find_pivots(run, d, kept, columns, share, result.origin)
    held = 0
    for i in range(rows.n):
        if (keep == NULL or keep[i]) and not stopped(run):
            load_scaled(rows, i, 1, result.scale, row, d)
            for j in range(count):
                columns[held * count + j] = row[result.origin[j]]
            held += 1
    result.rows = Rows(<const char*> columns, kept, count, count * sizeof(double), sizeof(double),
                       False)
    return result


cdef Py_ssize_t find_pivots(Run* run, Py_ssize_t d, Py_ssize_t n, double* columns, double share,
                            Py_ssize_t* pivots) noexcept nogil:
    """Run Gram-Schmidt in place on d columns of length n. Return the number of pivots."""
    cdef double* squares = <double*> scratch(run, 2 * d, sizeof(double))
    cdef Py_ssize_t count = 0, pivot, j
    cdef double largest = 0, size
    cdef double* column
    if run.status != OK:
        return 0
    cdef double* residuals = squares + d  # squared and relative; 0 for a column that is done
    for j in range(d):
        squares[j] = dot(n, columns + j * n, columns + j * n)
        residuals[j] = squares[j] > 0
        largest = max(largest, residuals[j])
    while count < n and largest > 1e-32:
        pivot = 0
        while residuals[pivot] < share * largest:
            pivot += 1
        pivots[count], size = pivot, residuals[pivot] * squares[pivot]
        residuals[pivot] = largest = 0
        count += 1
        for j in range(d):
            if j % 1024 == 0 and stopped(run):
                return 0
            if residuals[j] > 0:
                column = columns + j * n
                axpy(n, -dot(n, column, columns + pivot * n) / size, columns + pivot * n, column)
                residuals[j] = dot(n, column, column) / squares[j]
                largest = max(largest, residuals[j])
    return count
