# The rows that a filter still holds, and their moments.
#
# A row is read as (row * before - shift) * after, which centres and scales each column so that
# squares neither overflow nor vanish. Every length and moment below is in those units.

from libc.stdint cimport uint64_t

from rbl._core.base.dense cimport Rows
from rbl._core.base.runtime cimport Run
from rbl._core.linalg.lanczos cimport Lanczos

cdef extern from *:
    const double WORN "1e-7"  # a sum that shrank to this share keeps nine of its sixteen digits

cdef struct Outcome:
    double top_eigenvalue  # of the covariance of the inliers
    Py_ssize_t finite      # rows with no NaN or infinity; if 0, the mean is NaN
    Py_ssize_t removed     # finite rows that were removed
    Py_ssize_t budget      # the most that could be removed
    Py_ssize_t refused     # further rows that had to go but did not fit the budget; 0 if converged

cdef struct Cuts:
    # What a filter removed, in a form that applies to other rows.
    double limit         # on a row's length
    Py_ssize_t count, capacity
    double* directions   # `width` apart
    double* bounds       # for each direction, the projections below and above which rows go

cdef struct Inliers:
    Run* run
    const Rows* rows
    Py_ssize_t d, width, block_rows, lanes
    unsigned char* inliers  # the caller's flags, one per row
    Py_ssize_t count        # rows in the moments
    Py_ssize_t listed       # entries of index and distances; compact() brings it down to count
    Py_ssize_t* index
    double* distances       # from the centre
    double* centre          # in the caller's unit
    double before
    double* shift
    double* after
    double scale            # before * after, a power of two; 0 if each column has its own unit
    double* fences          # NULL, or the largest size of each column's entries that build() takes
    const Cuts* cuts        # NULL, or further rows that build() leaves out
    double* weights         # the frame: column factors for `covariance` and `trace` alone
    double negligible       # a row this much shorter than another may be left out of the products
    double* sums            # a row of sums, then the upper triangle of the sums of products
    double* built           # the sums of squares when they were last computed from scratch
    double* mean
    double* covariance      # d rows of `width` columns
    double trace
    Lanczos solver          # multiplies by the covariance
    double* blocks
    double* lane_sums

cdef inline double entry(const Rows* rows, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    cdef const char* place = rows.data + i * rows.row_stride + j * rows.column_stride
    return (<const float*> place)[0] if rows.single else (<const double*> place)[0]

# List and flag every row, finite or not. Returns run.status, as the next one does.
cdef int open_rows(Inliers* held, Run* run, const Rows* rows, unsigned char* inliers) noexcept nogil

# Allocate the moments, which take O(d^2) memory.
cdef int open_moments(Inliers* held, uint64_t seed) noexcept nogil

# List and flag the finite rows. The moments and the scale are void until the next build.
cdef void relist(Inliers* held) noexcept nogil

# Adopt held.centre, and a scale that brings `unit` near 1.
cdef void set_unit(Inliers* held, double unit) noexcept nogil

# Adopt a centre and a unit for each column, both given as halves so that they cannot overflow.
cdef void set_columns(Inliers* held, const double* centres, const double* units) noexcept nogil

# Form `covariance` and `trace` again, after a change of `weights`.
cdef void form_covariance(Inliers* held) noexcept nogil

# Weigh the columns as the caller does. Returns half the caller's length of the frame's unit.
cdef double use_callers_frame(Inliers* held) noexcept nogil

# A column's variance, whatever the frame.
cdef double variance_at(const Inliers* held, Py_ssize_t j) noexcept nogil

# Put each row's largest entry, in size, in `distances`.
cdef void measure_extents(Inliers* held) noexcept nogil

# Unflag the rows that build() would leave out, without computing moments.
cdef void sift(Inliers* held, double limit) noexcept nogil

# Compute distances and moments. A row beyond `limit` is unflagged and left out of the moments.
cdef void build(Inliers* held, double limit) noexcept nogil

# Choose a centre and a scale that suit the flagged rows, however far apart they are, and build.
cdef void rebuild(Inliers* held) noexcept nogil

# Take rows out of the moments. The caller unflags them.
cdef void downdate(Inliers* held, const Py_ssize_t* index, Py_ssize_t count) noexcept nogil

# Whether downdates have cancelled so much of some column that rounding error shows.
cdef bint is_worn(const Inliers* held) noexcept nogil

# Drop the unflagged rows from index and distances.
cdef void compact(Inliers* held) noexcept nogil

# out[:count, :d] = the rows `index`. out has `width` columns, and its padding is left alone.
cdef void gather(const Inliers* held, const Py_ssize_t* index, Py_ssize_t count,
                 double* out) noexcept nogil

# The same for `columns` columns from `first` on, where out has `width` columns.
cdef void gather_columns(const Inliers* held, const Py_ssize_t* index, Py_ssize_t count,
                         Py_ssize_t first, Py_ssize_t columns, double* out,
                         Py_ssize_t width) noexcept nogil

# out = rows[index] @ direction, where direction is padded with zeros to `width`.
cdef void project(Inliers* held, const Py_ssize_t* index, Py_ssize_t count,
                  const double* direction, double* out) noexcept nogil

# out = block @ direction, out = norm(block, axis=1), and sums += weights @ block, for `width` a
# multiple of 8.
cdef void score_rows(Py_ssize_t count, Py_ssize_t width, const double* block,
                     const double* direction, double* out) noexcept nogil
cdef void row_lengths(Py_ssize_t count, Py_ssize_t width, const double* block,
                      double* out) noexcept nogil
cdef void add_rows(Py_ssize_t count, Py_ssize_t width, const double* block, const double* weights,
                   double* sums) noexcept nogil

# Write each column's mean and, unless NULL, standard deviation in the caller's unit.
cdef void report(const Inliers* held, double* mean, double* deviations) noexcept nogil
