# cython: language_level=3
"""Another project's extension, calling rbl's kernels without the GIL."""

import numpy as np

from rbl cimport kernels


cdef bint converged(kernels.Status status) except -1:
    if status == kernels.NO_MEMORY:
        raise MemoryError
    if status < 0:
        raise ValueError("not finite" if status == kernels.NOT_FINITE else "bad argument")
    return status == kernels.OK


def consensus(const double[:, ::1] readings not None, double variance, bint as_printed=False):
    """Return the mean of the sound readings, which they are, and whether the filter converged."""
    cdef Py_ssize_t n = readings.shape[0], d = readings.shape[1]
    cdef double[::1] mean = np.empty(d)
    cdef unsigned char[::1] sound = np.empty(n, dtype=np.uint8)
    cdef double top
    cdef kernels.Status status
    with nogil:
        if as_printed:
            status = kernels.spectral_filter(&readings[0, 0], n, d, variance, 0, 1,
                                             &mean[0], &sound[0], &top)
        else:
            status = kernels.robust_mean(&readings[0, 0], n, d, 0.1, variance, 0, 1,
                                         &mean[0], &sound[0], &top)
    return np.asarray(mean), np.asarray(sound).view(bool), converged(status)


def main_axis(const double[:, ::1] covariance not None):
    """Return the largest variance and its direction."""
    cdef Py_ssize_t d = covariance.shape[0]
    if covariance.shape[1] != d:
        raise ValueError("covariance must be square")
    cdef double[::1] axis = np.empty(d)
    cdef double variance
    cdef kernels.Status status
    with nogil:
        status = kernels.leading_eigenpair(&covariance[0, 0], d, NULL, 1e-10, 1,
                                           &variance, &axis[0])
    converged(status)
    return variance, np.asarray(axis)


def placement(const double[:, ::1] sites not None):
    """Return the share of measurements to take at each site, and the worst prediction variance."""
    cdef double[::1] weights = np.empty(sites.shape[0])
    cdef Py_ssize_t rank
    cdef double worst
    cdef kernels.Status status
    with nogil:
        status = kernels.optimal_design(&sites[0, 0], sites.shape[0], sites.shape[1], 1e-6, 1,
                                        &weights[0], &rank, &worst)
    converged(status)
    return np.asarray(weights), worst
