# Hand a matrix to a function a block of rows at a time, on several threads, and sum what it finds.

from rbl._core.base.dense cimport Ahead, Rows
from rbl._core.base.runtime cimport Run

cdef enum:
    BLOCK = 64  # rows that stay in the first cache

cdef struct Block:
    Py_ssize_t first, count
    const double* rows  # packed, d apart, with 8 more rows and 8 more entries readable
    Ahead ahead         # the rows that come next
    double* room        # scratch that no other thread uses now; zeros at first
    double* sums        # where to add results

ctypedef void (*Visit)(const void* context, const Block* block) noexcept nogil

cdef struct Walk:
    Run* run
    Rows rows
    Py_ssize_t piece_rows, pieces, slots
    Py_ssize_t room_size, sums_size  # in doubles, for each thread and for each slot
    double flops  # for each row
    double* rooms
    double* sums  # after `walk`, slot 0 has the totals
    Visit visit
    const void* context
    Py_ssize_t first_piece

# Allocate from the run; check run.status afterwards.
cdef Walk plan(Run* run, const Rows* rows, double flops, Py_ssize_t room_size,
               Py_ssize_t sums_size) noexcept nogil

# Visit every block. The first `added` sums are added over the slots; of the others the largest is
# taken. All start at 0. Returns whether the run goes on.
cdef bint walk(Walk* w, Visit visit, const void* context, Py_ssize_t added) noexcept nogil

# A copy of the rows-by-columns `matrix`, with padded(columns) columns.
cdef double* widened(Run* run, const double* matrix, Py_ssize_t rows,
                     Py_ssize_t columns) noexcept nogil

# out[i] = scales[i] * rows[i, :width], where rows are `stride` apart. width is a multiple of 8.
cdef void scale_rows(Py_ssize_t count, Py_ssize_t width, const double* rows, Py_ssize_t stride,
                     const double* scales, double* out) noexcept nogil

# out[i] = rows[i] @ rows[i]. width is a multiple of 8.
cdef void squared_norms(Py_ssize_t count, Py_ssize_t width, const double* rows,
                        double* out) noexcept nogil

# The rank-by-rank array whose upper triangle is that of plus - minus, mirrored. NULL is zeros.
cdef object difference(const double* plus, const double* minus, Py_ssize_t rank)
