# Cholesky factors. Matrices are row-major, and `width`, their number of columns, is a multiple
# of 8. Functions that take a Run return early when it is stopped.

from rbl._core.base.runtime cimport Run

# Replace the upper triangle of a[:n, :n] by R with R.T @ R = a. a is width by width.
# Return whether a was positive definite.
cdef bint factorize(Run* run, Py_ssize_t n, Py_ssize_t width, double* a) noexcept nogil

# x = solve(R.T @ R, x)
cdef void solve(Py_ssize_t n, Py_ssize_t width, const double* factor, double* x) noexcept nogil

# Turn R into the factor of the matrix whose row and column `index` are those of the identity.
cdef void detach(Py_ssize_t n, Py_ssize_t width, double* factor, Py_ssize_t index) noexcept nogil

# out[:n] = inv(R).T, padded with zeros.
cdef void invert_transposed(Run* run, Py_ssize_t n, Py_ssize_t width, const double* factor,
                            double* out) noexcept nogil
