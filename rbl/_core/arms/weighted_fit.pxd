# Weighted least squares on the rows of the arms that have reports.

from libc.stdint cimport int64_t

from rbl._core.base.runtime cimport Run

cdef struct Design:
    Py_ssize_t n, d  # arms seen, and features. A fit has one more coefficient: the common level
    double* columns  # d of n

cdef struct Solution:
    double* coefficients  # d + 1
    double* root  # of their covariance: upper triangular, by rows
    double evidence  # the logarithm of the means' density, less that of the weights' product

# `rows` has d + 1 columns, and those `seen` have full rank in the first d.
cdef Design design_of(Run* run, const double* rows, Py_ssize_t d, const int64_t* seen,
                      Py_ssize_t n) noexcept nogil

# The `work` of one `solve` at a time.
cdef double* workspace_for(Run* run, const Design* design) noexcept nogil

cdef Solution solution_for(Run* run, const Design* design) noexcept nogil

# A weight is one over a standard error. The features' coefficients have a flat prior, and the
# level a normal one of standard deviation `level`.
cdef void solve(const Design* design, const double* weights, const double* means, double level,
                double* work, Solution* out) noexcept nogil

# The variance of each seen arm's fitted value, from the first `count` columns of the root.
cdef void variances_of(const Design* design, const Solution* fit, Py_ssize_t count, double* out,
                       double* spare) noexcept nogil
