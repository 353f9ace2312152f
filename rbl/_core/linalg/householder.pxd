from rbl._core.linalg.lanczos cimport Lanczos

# Return the top eigenvalue of a small non-zero covariance matrix, of solver.d rows and padded(d)
# columns, in O(d^3) however close its eigenvalues are. `ceiling` gets a bound on the second one.
# The solver only lends its memory.
cdef double direct_top(Lanczos* solver, const double* matrix, double* vector,
                       double* ceiling) noexcept nogil
