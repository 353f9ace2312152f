"""The public C interface, declared in kernels.pxd. It has nothing to call from Python."""

from libc.math cimport INFINITY, isfinite
from numpy.random cimport bitgen_t

from rbl._core.base cimport runtime
from rbl._core.base.dense cimport Rows
from rbl._core.design cimport search
from rbl._core.linalg cimport eigenpair
from rbl._core.mean.inlier_moments cimport Outcome
from rbl._core.mean.robust_mean cimport robust_mean as block_filter
from rbl._core.mean.spectral_filter cimport spectral_filter as algorithm_2


cdef uint64_t next_word(void* state) noexcept nogil:
    """SplitMix64, so that callers need a seed and not NumPy's headers."""
    (<uint64_t*> state)[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t z = (<uint64_t*> state)[0]
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef double next_fraction(void* state) noexcept nogil:
    return (next_word(state) >> 11) / 9007199254740992.0


cdef bitgen_t generator(uint64_t* state) noexcept nogil:
    return bitgen_t(state, next_word, NULL, next_fraction, next_word)


cdef Rows row_major(const double* data, Py_ssize_t n, Py_ssize_t d) noexcept nogil:
    return Rows(<const char*> data, n, d, 8 * d, 8, False)


cdef Status status_of(runtime.Run* run, bint finite, bint converged) noexcept nogil:
    if runtime.finish(run) == runtime.NO_MEMORY:
        return NO_MEMORY
    if run.status == runtime.NOT_FINITE or not finite:
        return NOT_FINITE
    return OK if converged else NOT_CONVERGED


cdef Status leading_eigenpair(const double* matrix, Py_ssize_t d, const double* start, double tol,
                              int threads, double* value, double* vector) noexcept nogil:
    cdef Py_ssize_t i
    if not (matrix and value and vector and d > 0 and 0 < tol < 1 and threads > 0):
        return BAD_ARGUMENT
    for i in range(d if start else 0):
        if not isfinite(start[i]):
            return BAD_ARGUMENT
    cdef Rows rows = row_major(matrix, d, d)
    cdef runtime.Run run = runtime.begin(threads, False)
    value[0] = 0
    eigenpair.leading_eigenpair(&run, &rows, start, tol, value, vector)
    return status_of(&run, isfinite(value[0]), True)


cdef Status spectral_filter(const double* x, Py_ssize_t n, Py_ssize_t d, double variance,
                            uint64_t seed, int threads, double* mean, unsigned char* inliers,
                            double* top_eigenvalue) noexcept nogil:
    if not (x and mean and inliers and top_eigenvalue and n > 0 and d > 0 and threads > 0
            and 0 < variance < INFINITY):
        return BAD_ARGUMENT
    cdef Rows rows = row_major(x, n, d)
    cdef bitgen_t bitgen = generator(&seed)
    cdef Outcome outcome = Outcome(0, 0, 0, 0, 0)
    cdef runtime.Run run = runtime.begin(threads, False)
    algorithm_2(&run, &rows, variance, &bitgen, mean, inliers, &outcome)
    top_eigenvalue[0] = outcome.top_eigenvalue
    return status_of(&run, outcome.finite > 0, outcome.refused == 0)


cdef Status robust_mean(const double* x, Py_ssize_t n, Py_ssize_t d, double contamination,
                        double variance, uint64_t seed, int threads, double* mean,
                        unsigned char* inliers, double* top_eigenvalue) noexcept nogil:
    if not (x and mean and inliers and top_eigenvalue and n > 0 and d > 0 and threads > 0
            and 0 <= contamination < 0.5 and 0 <= variance < INFINITY):
        return BAD_ARGUMENT
    cdef Rows rows = row_major(x, n, d)
    cdef bitgen_t bitgen = generator(&seed)
    cdef Outcome outcome = Outcome(0, 0, 0, 0, 0)
    cdef runtime.Run run = runtime.begin(threads, False)
    block_filter(&run, &rows, contamination, variance, &bitgen, mean, inliers, &outcome)
    top_eigenvalue[0] = outcome.top_eigenvalue
    return status_of(&run, outcome.finite > 0, outcome.refused == 0)


cdef Status optimal_design(const double* arms, Py_ssize_t n, Py_ssize_t d, double tol, int threads,
                           double* weights, Py_ssize_t* rank, double* max_variance) noexcept nogil:
    if not (arms and weights and rank and max_variance and n > 0 and d > 0 and threads > 0
            and 0 < tol < INFINITY):
        return BAD_ARGUMENT
    cdef Rows rows = row_major(arms, n, d)
    cdef search.DesignOutcome outcome
    outcome.rank, outcome.max_variance = 0, 0
    cdef runtime.Run run = runtime.begin(threads, False)
    search.find_design(&run, &rows, tol, weights, &outcome)
    rank[0], max_variance[0] = outcome.rank, outcome.max_variance
    return status_of(&run, True, outcome.max_variance <= (1 + tol) * outcome.rank)
