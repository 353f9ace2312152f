# Power iteration that keeps its iterates and returns the best vector in their span (Lanczos).

from libc.stdint cimport uint64_t

from rbl._core.base.runtime cimport Run

# out[:d] = A @ x for a symmetric A whose norm is 0 or between 1e-100 and 1e100.
ctypedef void (*Operator)(void* context, const double* x, double* out) noexcept nogil

cdef struct Lanczos:
    Run* run
    Operator apply
    void* context
    Py_ssize_t d
    uint64_t seed
    double* basis
    double* diagonal
    double* beside
    double* weights
    double* work

# Allocate a solver on the run, and return run.status.
cdef int open_lanczos(Lanczos* solver, Run* run, Py_ssize_t d, Operator apply, void* context,
                      uint64_t seed) noexcept nogil

# Fill `vector` with a unit vector that leans on every eigenvector.
cdef void generic_start(Lanczos* solver, double* vector) noexcept nogil

# Turn the non-zero `vector` into the top eigenvector among those it leans on, and return the
# eigenvalue. Stops at |A v - value v| <= tol |value|, after at most d products.
cdef double climb(Lanczos* solver, double* vector, double tol) noexcept nogil

# The top eigenvalue of A on the complement of the unit vector `top`: at least A's second
# eigenvalue, by interlacing. `spare` is overwritten.
cdef double runner_up(Lanczos* solver, const double* top, double* spare) noexcept nogil

# The top eigenvalue of the k-by-k matrix in `diagonal` and `beside`, with its vector left in
# `weights`. `beside` has k entries, none negative. `size` > 0 is about the matrix's norm.
cdef double tridiagonal_top(Lanczos* solver, Py_ssize_t k, double size) noexcept nogil
