# rbl's kernels for other Cython code. None needs the GIL, and none polls for Ctrl-C.
#
# Matrices are row-major float64 and are only read. `threads` is the most threads to use. Each
# function returns a Status, and its outputs are meaningful only if that is not negative.

from libc.stdint cimport uint64_t

cdef enum Status:
    NOT_CONVERGED = 1  # the outputs are written, but an assumption or the tolerance was not met
    OK = 0
    BAD_ARGUMENT = -1  # a NULL pointer, a size below 1, or a parameter out of range
    NO_MEMORY = -2
    NOT_FINITE = -3  # a NaN or an infinity in the matrix; for the filters, in every row

# matrix is d by d and symmetric, which is not checked. start is NULL or, like vector, d long.
cdef Status leading_eigenpair(const double* matrix, Py_ssize_t d, const double* start, double tol,
                              int threads, double* value, double* vector) noexcept nogil

# x is n by d, mean is d long, and inliers gets n zeros and ones. variance is positive.
cdef Status spectral_filter(const double* x, Py_ssize_t n, Py_ssize_t d, double variance,
                            uint64_t seed, int threads, double* mean, unsigned char* inliers,
                            double* top_eigenvalue) noexcept nogil

# The same, with 0 <= contamination < 1/2. A variance of 0 stands for an unknown one.
cdef Status robust_mean(const double* x, Py_ssize_t n, Py_ssize_t d, double contamination,
                        double variance, uint64_t seed, int threads, double* mean,
                        unsigned char* inliers, double* top_eigenvalue) noexcept nogil

# arms is n by d, and weights is n long. tol is positive.
cdef Status optimal_design(const double* arms, Py_ssize_t n, Py_ssize_t d, double tol, int threads,
                           double* weights, Py_ssize_t* rank, double* max_variance) noexcept nogil
