"""Find wide rows that are near-copies of each other.

Independent rows of many columns are never close. Clients that send one agreed vector are, even
if it lies so near the centre that no projection shows it. A row is in a clump if its k nearest
rows are followed by a jump in distance that chance does not explain.
"""

from libc.math cimport pow, sqrt

from rbl._core.base.runtime cimport scratch, stopped
from rbl._core.mean.inlier_moments cimport Inliers, compact

cdef double GAP = 4      # the least jump. The centre must be that far off too
cdef double ODDS = 100   # against a chance jump in any row. After k rows, g has odds below g^-k
cdef double BLUR = 1e-6  # of a row's length: the rounding error of a distance from products


cdef int remove_colluding(Narrow* narrow, Py_ssize_t most) noexcept nogil:
    cdef Inliers* held = &narrow.held
    cdef Py_ssize_t n = held.count, width = narrow.rows.row_stride // 8, found = 0, i, j
    cdef double* squares = <double*> scratch(held.run, n, sizeof(double))
    cdef const double* lengths = narrow.lengths
    for i in range(n):
        if stopped(held.run):
            return held.run.status
        for j in range(n):
            squares[j] = lengths[i] * lengths[i] + lengths[j] * (
                lengths[j] - 2 * lengths[i] * narrow.cosines[min(i, j) * width + max(i, j)])
        held.inliers[i] = not is_in_clump(squares, n, lengths[i], min(n - 1, most))
        found += not held.inliers[i]
    for i in range(n if found > most else 0):
        held.inliers[i] = True
    compact(held)
    return held.run.status


cdef bint is_in_clump(const double* squares, Py_ssize_t n, double length,
                      Py_ssize_t most) noexcept nogil:
    """Grow a ball about a row, given its squared distances, until a jump follows."""
    cdef double radius = BLUR * length, farthest, beyond, reach
    cdef Py_ssize_t count, j
    while GAP * radius < length:
        count, farthest, beyond, reach = 0, radius * radius, length * length, (GAP * radius) ** 2
        for j in range(n):
            if squares[j] <= reach:
                count += 1
                farthest = max(farthest, squares[j])
            else:
                beyond = min(beyond, squares[j])
        if count > most:
            break
        if farthest > radius * radius * (1 + BLUR):
            radius = sqrt(farthest)
        elif count > 1 and radius * pow(ODDS * n, 1.0 / (count - 1)) < sqrt(beyond):
            return True
        else:
            radius = sqrt(beyond)
    return False
