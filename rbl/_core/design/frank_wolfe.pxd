# Improve a design on a working set of whitened arms.

from rbl._core.base.runtime cimport Run

cdef struct WorkingSet:
    # Weights need not sum to 1. With M = arms.T @ diag(weights) @ arms, the variance of an arm x
    # is x @ inv(M) @ x here; in the design that the weights stand for it is `total` times that.
    Py_ssize_t rank, width, count, capacity
    double total, log_det
    Py_ssize_t* rows  # ascending
    double* arms  # count by width
    double* tiles  # the arms again, for algebra.lower_by_squares
    double* weights
    double* variances
    double* root  # upper triangular, with root @ root.T = inv(M)
    double* inverse  # inv(M)
    double* square  # width by width, temporary
    double* block  # TILE by width, temporary

# Make a set with no arms. Its memory is the run's.
cdef WorkingSet empty_set(Run* run, Py_ssize_t rank) noexcept nogil

# Give the set `count` arms. The caller then fills rows, arms and weights, and calls arrange().
cdef int resize(Run* run, WorkingSet* work, Py_ssize_t count) noexcept nogil
cdef void arrange(Run* run, WorkingSet* work) noexcept nogil

# Compute total, log_det and root from the weights. Return whether M is positive definite.
cdef bint factor_design(Run* run, WorkingSet* work) noexcept nogil

# factor_design, and then the inverse and the variances too.
cdef bint invert_design(Run* run, WorkingSet* work) noexcept nogil

# Scale the weights to sum to the rank, and then invert_design.
cdef bint refresh(Run* run, WorkingSet* work) noexcept nogil

# variances = ((arms @ matrix) ** 2).sum(axis=1), where matrix[k, j] is zero for k > j + below.
cdef void measure(Run* run, WorkingSet* work, const double* matrix,
                  Py_ssize_t below) noexcept nogil

# The largest variance in the design, over the rank, less 1: what `tol` bounds.
cdef double excess(const WorkingSet* work) noexcept nogil

# Change one weight, and update total, the inverse and the variances (Sherman-Morrison).
cdef void add_weight(WorkingSet* work, Py_ssize_t arm, double change) noexcept nogil

# Take Frank-Wolfe steps until the excess is at most `tol`: no more than `steps` of them, and no
# more than `patience` in a row that bring in no new arm. This leaves root and log_det stale.
cdef void frank_wolfe(Run* run, WorkingSet* work, double tol, Py_ssize_t steps,
                      Py_ssize_t patience) noexcept nogil
