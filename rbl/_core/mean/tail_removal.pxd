# What the two stages of the block filter share: project the inliers, and remove a tail of them.

from libc.math cimport sqrt
from libc.stdint cimport uint64_t

from rbl._core.mean.inlier_moments cimport Cuts, Inliers
from rbl._core.mean.tail_tests cimport Cut, Tails

cdef struct Remover:
    Inliers* held
    Py_ssize_t columns  # of the caller's rows, which `held` may have narrowed
    Py_ssize_t room     # rows that may still be removed
    Py_ssize_t refused  # the largest group that should have gone in the last round, but did not fit
    Cuts* cuts          # NULL, or where removals are recorded
    Tails tails         # holds the projection that a Cut refers to
    double top          # the top eigenvalue in the present frame, with its
    double* vector
    double* direction   # of the projection, as it applies to gathered rows
    double* values
    Py_ssize_t* leaving

# Allocate. Medians are taken from `sample_size` values. Returns run.status.
cdef int open_remover(Remover* remover, Inliers* held, Py_ssize_t columns, Py_ssize_t room,
                      Py_ssize_t sample_size, uint64_t seed) noexcept nogil

# Fill top and vector.
cdef void find_top(Remover* remover) noexcept nogil

# Set `direction` from one in the frame.
cdef void aim(Remover* remover, const double* direction) noexcept nogil

# Put the inliers' projections on `direction` in `values`.
cdef void project_inliers(Remover* remover) noexcept nogil

# Cut the projection on the top eigenvector back to about `variance`.
cdef Cut trim_top(Remover* remover, double variance) noexcept nogil

# Remove those of the rows `index` that the cut flags, and return whether there were any. The values
# in `tails` are their distances, or their projections on `direction` less `offset`.
cdef bint remove(Remover* remover, const Py_ssize_t* index, Cut cut, double offset) noexcept nogil

cdef inline double edge(double n, double d) noexcept nogil:
    # Bounds the top eigenvalue of the sample covariance of n standard normal rows.
    return (1 + (sqrt(d) + 1) / sqrt(n)) ** 2
