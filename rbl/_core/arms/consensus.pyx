"""What the other arms say of an arm whose own reports are too few to outvote false ones.

The fit has a common level of about the size of the median mean, in case the features lack one.
"""

from libc.math cimport hypot, sqrt
from libc.stdint cimport int64_t, uint8_t

from rbl._core.arms.buffers cimport doubles, flags, integers, new_matrix, width_of, zero_doubles
from rbl._core.arms.weighted_fit cimport (
    Design, Solution, design_of, solution_for, solve, variances_of, workspace_for,
)
from rbl._core.base.dense cimport axpy, dot
from rbl._core.base.runtime cimport OK, Run, begin, check, finish, scratch, stopped
from rbl._core.base.selection cimport median

from rbl._base import arm_model

cdef double STRAIN = arm_model.STRAIN, FARTHEST_MEAN = arm_model.FARTHEST_MEAN
cdef double RESOLUTION = arm_model.RESOLUTION
cdef int ROUNDS = arm_model.ROUNDS

cdef struct Panel:  # the arms seen. Means and errors are in units of `scale`
    Design design
    Solution fit
    double* workspace
    double centre, scale
    double* means
    double* errors
    double* votes
    double* weights
    double* residuals
    uint8_t* judged


cdef void standardise(Panel* panel, const double* declared) noexcept nogil:
    """Take the `declared` errors, since few reports cannot vouch for their own."""
    cdef Py_ssize_t i, n = panel.design.n
    cdef double* work = panel.weights
    for i in range(n):
        work[i] = panel.means[i]
    cdef double centre = median(NULL, work, n)
    for i in range(n):
        work[i] = abs(panel.means[i] - centre) + panel.errors[i]
    panel.scale = median(NULL, work, n) + RESOLUTION * abs(centre)
    panel.centre = centre = centre / panel.scale
    for i in range(n):
        panel.errors[i] = min(max(declared[i] / panel.scale, 1 / FARTHEST_MEAN), FARTHEST_MEAN)
        panel.means[i] = min(
            max(panel.means[i] / panel.scale, centre - FARTHEST_MEAN), centre + FARTHEST_MEAN
        )


cdef void refit(Panel* panel) noexcept nogil:
    cdef Py_ssize_t i, j, n = panel.design.n
    solve(&panel.design, panel.weights, panel.means, abs(panel.centre), panel.workspace, &panel.fit)
    for i in range(n):
        panel.residuals[i] = panel.means[i] - panel.fit.coefficients[panel.design.d]
    for j in range(panel.design.d):
        axpy(n, -panel.fit.coefficients[j], panel.design.columns + j * n, panel.residuals)


cdef bint strained(Panel* panel) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(panel.design.n):
        panel.weights[i] = 1 / panel.errors[i]
    refit(panel)
    for i in range(panel.design.n):
        if panel.judged[i] and abs(panel.residuals[i]) > STRAIN * panel.errors[i]:
            return True
    return False


cdef void predict(
    Run* run, Panel* panel, const double* rows, const int64_t* seen, double* fitted, double* unsure
) noexcept nogil:
    cdef Py_ssize_t i, n = panel.design.n, p = panel.design.d + 1, trusted = 0
    cdef double squares = 0, usual
    cdef double* work = panel.weights
    for i in range(n):
        panel.residuals[i] = panel.means[i] - panel.centre
    for _ in range(ROUNDS):
        if stopped(run):
            return
        for i in range(n):
            work[i] = sqrt(panel.votes[i] / max(abs(panel.residuals[i]), panel.errors[i]))
        refit(panel)
    for i in range(n):
        fitted[seen[i]] = panel.scale * dot(p, rows + seen[i] * p, panel.fit.coefficients)
        work[i] = panel.errors[i] * sqrt(panel.votes[i])
        if not panel.judged[i]:
            squares, trusted = squares + panel.residuals[i] ** 2, trusted + 1
    # Each report has one vote, so the fit is no more precise than the usual report.
    usual = median(NULL, work, n)
    for i in range(n):
        work[i] = 1 / max(panel.errors[i], usual / sqrt(panel.votes[i]))
    refit(panel)
    variances_of(&panel.design, &panel.fit, p, work, panel.residuals)
    for i in range(n):
        unsure[seen[i]] = panel.scale * hypot(sqrt(work[i]), sqrt(squares / max(trusted, 1)))


def consensus(rows, seen, thin, votes, means, errors, deviations):
    """Return rows of each seen arm's least-absolute-deviations fit, and of how unsure that is.

    None means that no `thin` arm is out of line. `deviations` bound those of each arm's reports,
    and have one entry if all are equal.
    """
    cdef const double* features = doubles(rows)
    cdef const double* counts = doubles(votes)
    cdef const double* own = doubles(means)
    cdef const double* own_errors = doubles(errors)
    cdef const double* bounds = doubles(deviations)
    cdef const int64_t* arms = integers(seen)
    cdef const uint8_t* judged = flags(thin)
    cdef Py_ssize_t i, n = len(seen), n_arms = len(rows), d = width_of(rows) - 1
    cdef Py_ssize_t step = len(deviations) > 1
    cdef bint wanted = False
    for i in range(n):
        wanted |= judged[arms[i]]
    if n <= d or not wanted:
        return None
    result = zero_doubles(2 * n_arms).reshape(2, n_arms)
    cdef double* out = doubles(result)
    cdef Panel panel
    cdef Run run = begin(1, True)
    with nogil:
        panel.design = design_of(&run, features, d, arms, n)
        panel.fit = solution_for(&run, &panel.design)
        panel.workspace = workspace_for(&run, &panel.design)
        panel.means = <double*> scratch(&run, 6 * n, sizeof(double))
        panel.errors, panel.votes = panel.means + n, panel.means + 2 * n
        panel.weights, panel.residuals = panel.means + 3 * n, panel.means + 4 * n
        panel.judged = <uint8_t*> (panel.means + 5 * n)
        if run.status == OK:
            for i in range(n):
                panel.means[i], panel.errors[i] = own[arms[i]], own_errors[arms[i]]
                panel.votes[i], panel.judged[i] = counts[arms[i]], judged[arms[i]]
                panel.residuals[i] = bounds[arms[i] * step] / sqrt(panel.votes[i])
            standardise(&panel, panel.residuals)
            wanted = strained(&panel)
            if wanted:
                predict(&run, &panel, features, arms, out, out + n_arms)
    check(finish(&run))
    return result if wanted else None


def leverages(rows, seen, votes):
    """Return each seen arm's leverage per report, and the matrix that whitens the rows for it."""
    cdef const double* features = doubles(rows)
    cdef const double* counts = doubles(votes)
    cdef const int64_t* arms = integers(seen)
    cdef Py_ssize_t i, n = len(seen), p = width_of(rows)
    result = zero_doubles(len(rows)), new_matrix(p, p)
    cdef double* out = doubles(result[0])
    cdef double* root = doubles(result[1])
    cdef double* work
    cdef Design design
    cdef Solution fit
    cdef double* workspace
    cdef Run run = begin(1, False)
    with nogil:
        design = design_of(&run, features, p - 1, arms, n)
        fit, workspace = solution_for(&run, &design), workspace_for(&run, &design)
        work = <double*> scratch(&run, 2 * n, sizeof(double))
        if run.status == OK:
            for i in range(n):
                work[i] = sqrt(counts[arms[i]])
            solve(&design, work, work, 0, workspace, &fit)
            for i in range(p * p):
                root[i] = fit.root[i]
            variances_of(&design, &fit, p - 1, work, work + n)
            for i in range(n):
                out[arms[i]] = work[i]
    check(finish(&run))
    return result
