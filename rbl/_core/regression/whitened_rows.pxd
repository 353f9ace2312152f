# Passes over z = rows @ basis, which is formed one block at a time and never stored.

from rbl._core.base.dense cimport Rows
from rbl._core.base.runtime cimport Run

cdef struct Whitened:
    Run* run
    Rows rows
    Py_ssize_t rank, width  # width is padded(rank): the row length of every square matrix here
    Py_ssize_t piece_rows, pieces
    bint whiten_last  # the caller may set it if basis is square and the rows well conditioned
    double* basis  # d by width
    double* coef  # basis @ theta, as of the last project()
    double* blocks  # scratch, per thread
    double* sums  # partial sums, per slot
    double* factor  # scratch, width by width

# Allocate from the run; check run.status afterwards. basis is d by rank.
cdef Whitened whitened(Run* run, const Rows* rows, const double* basis,
                       Py_ssize_t rank) noexcept nogil

# out = z @ theta
cdef void project(Whitened* z, const double* theta, double* out) noexcept nogil

# gram += z.T @ diag(weights) @ z (both triangles) and, unless pull is NULL, gradient += z.T @ pull.
# Weights may be negative. The pass is quick if most rows have neither weight nor pull.
# There is a weight and a pull for each of `count` listed rows. NULL lists all rows.
cdef void add_moments(Whitened* z, Py_ssize_t count, const Py_ssize_t* listed,
                      const double* weights, const double* pull, double* gram,
                      double* gradient) noexcept nogil

# Whether sign * gram + ridge * I is positive definite. Leaves its Cholesky factor in z.factor.
cdef bint is_definite(Whitened* z, const double* gram, double sign, double ridge) noexcept nogil

# Overwrite gradient with gram^-1 @ gradient. Directions with no weight get no step.
cdef void solve(Whitened* z, const double* gram, double* gradient) noexcept nogil
