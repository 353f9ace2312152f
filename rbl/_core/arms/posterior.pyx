"""Fit arms' means that deviate from a linear model by a normal amount of standard deviation tau.

For each tau of a grid the model is `mean = row @ theta + level + deviation + error`, with no level
where tau is 0. The largest tau is the spread of one reward, or the range of the trusted means.
"""

from libc.math cimport INFINITY, exp, log, sqrt
from libc.stdint cimport int64_t, uint8_t

from rbl._core.arms.buffers cimport doubles, flags, integers, new_doubles, new_matrix, width_of
from rbl._core.arms.weighted_fit cimport (
    Design, Solution, design_of, solution_for, solve, workspace_for,
)
from rbl._core.base.dense cimport matvec
from rbl._core.base.runtime cimport OK, Run, begin, check, finish, parallel_for, scratch

from rbl._base import arm_model

cdef enum:
    TAUS = 6

cdef double[TAUS] TAU_SHARES = list(arm_model.TAU_SHARES)
cdef double[TAUS] TAU_CHANCES = list(arm_model.TAU_CHANCES)
cdef double EVEN_ODDS_REPORTS = arm_model.EVEN_ODDS_REPORTS
cdef double LEAST_ODDS = arm_model.LEAST_ODDS, MOST_ODDS = arm_model.MOST_ODDS
cdef double NEGLIGIBLE = arm_model.NEGLIGIBLE, RESOLUTION = arm_model.RESOLUTION
cdef double INSURANCE = arm_model.INSURANCE, FEW_SPARE = arm_model.FEW_SPARE
cdef double ROOMY = 1e150  # a product that one more factor cannot take out of range

cdef struct Job:
    Design design
    Py_ssize_t count  # of taus
    double unit  # of the means and errors below, and of the solutions
    double largest, level, least_error
    double* means  # of the arms seen
    double* errors
    double* weights  # as many for each tau
    Solution[TAUS] solutions
    double* workspaces[TAUS]  # one for each worker
    double[TAUS] chances


cdef void scale(
    Job* job, const int64_t* seen, const uint8_t* thin, const double* means, const double* errors,
    double spread, bint linear,
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double size = 0, low = INFINITY, high = -INFINITY, least = INFINITY
    for i in range(job.design.n):
        size, least = max(size, abs(means[seen[i]])), min(least, errors[seen[i]])
        if not thin[seen[i]]:
            low, high = min(low, means[seen[i]]), max(high, means[seen[i]])
    job.largest = 0 if linear else max(spread, high - low)
    job.count = TAUS if job.largest else 1
    job.least_error = RESOLUTION * max(size, job.largest)
    job.unit = max(size, job.largest, least)
    job.level = (size + job.largest) / job.unit
    for i in range(job.design.n):
        job.means[i] = means[seen[i]] / job.unit
        job.errors[i] = max(errors[seen[i]], job.least_error) / job.unit


cdef void fit_tau(void* context, Py_ssize_t g, int worker) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Py_ssize_t i, n = job.design.n
    cdef double* weights = job.weights + g * n
    cdef double tau = TAU_SHARES[g] * job.largest / job.unit, product = 1, logarithm = 0
    for i in range(n):
        weights[i] = 1 / sqrt(job.errors[i] * job.errors[i] + tau * tau)
    for i in range(n):
        product *= weights[i]
        if not 1 / ROOMY < product < ROOMY:
            logarithm, product = logarithm + log(product), 1
    solve(
        &job.design, weights, job.means, job.level if tau else 0, job.workspaces[worker],
        &job.solutions[g],
    )
    job.solutions[g].evidence += logarithm + log(product * TAU_CHANCES[g])


cdef void weigh(Job* job, double spread) noexcept nogil:
    cdef Py_ssize_t i, g
    cdef double reports = 0, best = -INFINITY, total = 0
    for i in range(job.design.n):
        reports += min(spread / job.unit / job.errors[i], 1 / NEGLIGIBLE) ** 2
    job.solutions[0].evidence -= log(min(max(reports / EVEN_ODDS_REPORTS, LEAST_ODDS), MOST_ODDS))
    for g in range(job.count):
        best = max(best, job.solutions[g].evidence)
    for g in range(job.count):
        job.chances[g] = exp(job.solutions[g].evidence - best)
        total += job.chances[g]
    for g in range(job.count):
        job.chances[g] /= total


cdef void insure(Job* job, const uint8_t* alone, Py_ssize_t n_arms) noexcept nogil:
    cdef Py_ssize_t i, spare = n_arms - job.design.d
    for i in range(n_arms):
        spare -= alone[i]
    cdef double share = INSURANCE * exp(-(spare / FEW_SPARE) * (spare / FEW_SPARE))
    if job.count > 1:
        for i in range(job.count):
            job.chances[i] = (1 - share) * job.chances[i] + share * (i == 1)


cdef object components(
    Job* job, const double* rows, Py_ssize_t n_arms, const uint8_t* alone, const double* means,
    const double* errors,
):
    cdef Py_ssize_t g, i, k = 0, p = job.design.d + 1
    cdef double tau, error, total = 0
    for g in range(job.count):
        if job.chances[g] > NEGLIGIBLE:
            k, total = k + 1, total + job.chances[g]
    result = (
        new_doubles(k), new_matrix(k, n_arms), new_matrix(k, n_arms), new_matrix(k, n_arms),
        new_matrix(k, p * p).reshape(k, p, p),
    )
    cdef double* chance = doubles(result[0])
    cdef double* fitted = doubles(result[1])
    cdef double* borrowed = doubles(result[2])
    cdef double* own = doubles(result[3])
    cdef double* root = doubles(result[4])
    with nogil:
        for g in range(job.count):
            if not job.chances[g] > NEGLIGIBLE:
                continue
            chance[0], tau = job.chances[g] / total, TAU_SHARES[g] * job.largest
            for i in range(p * p):
                root[i] = job.unit * job.solutions[g].root[i]
            matvec(n_arms, p, rows, p, job.solutions[g].coefficients, fitted)
            for i in range(n_arms):
                if alone[i]:
                    borrowed[i], own[i] = 0, max(errors[i], RESOLUTION * abs(means[i]))
                else:
                    error = tau / max(errors[i], job.least_error)
                    borrowed[i] = 1 / (1 + error * error)
                    own[i] = tau * sqrt(borrowed[i])
                fitted[i] = borrowed[i] * job.unit * fitted[i] + (1 - borrowed[i]) * means[i]
            chance, root = chance + 1, root + p * p
            fitted, borrowed, own = fitted + n_arms, borrowed + n_arms, own + n_arms
    return arm_model.Components._make(result)


def condition(rows, seen, alone, thin, means, errors, double spread, bint linear, int threads):
    """Return the likely taus' `Components`, and the chance of the linear model."""
    cdef const double* features = doubles(rows)
    cdef const double* own = doubles(means)
    cdef const double* own_errors = doubles(errors)
    cdef const int64_t* arms = integers(seen)
    cdef const uint8_t* untrusted = flags(thin)
    cdef Py_ssize_t g, n = len(seen), d = width_of(rows) - 1
    cdef Job job
    cdef Run run = begin(threads, True)
    try:
        with nogil:
            job.design = design_of(&run, features, d, arms, n)
            job.means = <double*> scratch(&run, (2 + TAUS) * n, sizeof(double))
            job.errors, job.weights = job.means + n, job.means + 2 * n
            if run.status == OK:
                scale(&job, arms, untrusted, own, own_errors, spread, linear)
                for g in range(job.count):
                    job.solutions[g] = solution_for(&run, &job.design)
                    if g < run.threads:
                        job.workspaces[g] = workspace_for(&run, &job.design)
                if parallel_for(&run, job.count, 6.0 * job.count * n * d * d, fit_tau, &job) == OK:
                    weigh(&job, spread)
        check(run.status)
        linear_chance = job.chances[0]
        insure(&job, flags(alone), len(rows))
        return components(&job, features, len(rows), flags(alone), own, own_errors), linear_chance
    finally:
        finish(&run)
