"""Count how often each arm is best under a mixture of normals.

Each place i in one row of normal numbers z gives two draws, in which arm a is worth its mean plus
and minus `loadings[a] @ z[i:i + p] + own[a] * z[i + p + a]`. No number is used twice within a draw,
so each draw has the exact distribution. Draws are not independent, which a count does not need.
An arm that is hopelessly behind in a component is not drawn there.
"""

from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from rbl._core.arms.buffers cimport doubles, integers, width_of, zero_integers
from rbl._core.base.dense cimport axpy, matmul, padded, simd_level
from rbl._core.base.runtime cimport OK, Run, begin, check, finish, parallel_for, scratch

from rbl._base import arm_model

cdef extern from *:
    """
    #define RBL_TEMPLATE "arms/draws_loops.h"
    #include "base/multiversion.h"
    #define rbl_count_wins(level, ...) RBL_PICK(level, count_wins)(__VA_ARGS__)
    #define rbl_scale_rows(level, ...) RBL_PICK(level, scale_rows)(__VA_ARGS__)
    """
    void rbl_count_wins(
        int level, const double* means, const double* loadings, const double* own,
        const int64_t* places, Py_ssize_t n, Py_ssize_t p, const double* normals,
        Py_ssize_t ups, Py_ssize_t downs, int64_t* wins,
    ) noexcept nogil
    void rbl_scale_rows(
        int level, double* rows, Py_ssize_t n, Py_ssize_t width, const double* factors,
        const double* ahead, double* out,
    ) noexcept nogil

cdef enum:
    BLOCK = 64  # arms whose loadings are found at once, and columns in one piece of work

cdef double HOPELESS = arm_model.HOPELESS
cdef Py_ssize_t SPARE_NORMALS = arm_model.SPARE_NORMALS

cdef struct Component:
    const double* means
    const double* borrowed
    const double* own
    const double* root

cdef struct Race:
    const int64_t* arms
    double* rows  # theirs
    Py_ssize_t count, p, width  # of the arms, a row, and a padded one
    double* block  # BLOCK padded loadings, then the leader's, then the padded root
    # The rivals in one component:
    Py_ssize_t n
    int64_t* places  # in `arms`
    double* means
    double* own
    double* loadings
    # Its draws:
    const double* normals
    Py_ssize_t draws
    int64_t* wins  # `count` for each worker


cdef void find_rivals(Race* race, Component part) noexcept nogil:
    cdef Py_ssize_t i, k, n, start = 0, first = 0, p = race.p, width = race.width
    cdef int64_t arm, leader
    cdef double* ahead = race.block + BLOCK * width
    cdef double* root = ahead + width
    cdef double[BLOCK] factors, variances
    cdef double gap
    for i in range(race.count):
        if part.means[race.arms[i]] > part.means[race.arms[first]]:
            first = i
    leader, race.n = race.arms[first], 0
    memset(ahead, 0, width * sizeof(double))
    for i in range(p):
        memcpy(root + i * width, part.root + i * p, p * sizeof(double))
        axpy(p, part.borrowed[leader] * race.rows[first * p + i], part.root + i * p, ahead)
    while start < race.count:
        n = min(<Py_ssize_t> BLOCK, race.count - start)
        for k in range(n):
            factors[k] = part.borrowed[race.arms[start + k]]
        matmul(n, p, width, race.rows + start * p, p, root, race.block)
        rbl_scale_rows(simd_level(), race.block, n, width, factors, ahead, variances)
        for k in range(n):
            arm = race.arms[start + k]
            gap = (part.means[leader] - part.means[arm]) / HOPELESS
            if gap * gap <= variances[k] + part.own[arm] ** 2 + part.own[leader] ** 2:
                race.places[race.n], race.own[race.n] = start + k, part.own[arm]
                race.means[race.n] = part.means[arm] - part.means[leader]
                memcpy(race.loadings + race.n * p, race.block + k * width, p * sizeof(double))
                race.n += 1
        start += n


cdef void draw_block(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Race* race = <Race*> context
    cdef Py_ssize_t start = piece * BLOCK
    rbl_count_wins(
        simd_level(), race.means, race.loadings, race.own, race.places, race.n, race.p,
        race.normals + start, min(<Py_ssize_t> BLOCK, (race.draws + 1) // 2 - start),
        min(<Py_ssize_t> BLOCK, race.draws // 2 - start), race.wins + worker * race.count,
    )


def count_wins(rows, components, arms, Py_ssize_t draws, double offset, normals, int threads):
    """Return the wins of each of `arms`. The first of any that tie takes the draw.

    Each component gets its share of the draws, rounded by a uniform `offset`. `normals` has
    `(draws + components) // 2` numbers, one for each column and each arm, and SPARE_NORMALS.
    """
    chances, means, borrowed, own, roots = components
    cdef const double* shares = doubles(chances)
    cdef Component part = Component(doubles(means), doubles(borrowed), doubles(own), doubles(roots))
    cdef Py_ssize_t g, i, end, done = 0, parts = len(chances), n_arms = len(rows)
    cdef Race race
    cdef const double* features = doubles(rows)
    race.arms, race.normals = integers(arms), doubles(normals)
    race.count, race.p, race.width = len(arms), width_of(rows), padded(width_of(rows))
    if len(normals) < (draws + parts) // 2 + race.p + race.count + SPARE_NORMALS:
        raise ValueError("too few normal numbers")
    result = zero_integers(race.count)
    cdef int64_t* wins = integers(result)
    cdef double so_far = 0
    cdef Run run = begin(threads, True)
    with nogil:
        race.block = <double*> scratch(&run, (BLOCK + 1 + race.p) * race.width, sizeof(double))
        race.rows = <double*> scratch(&run, padded(race.count) * race.p, sizeof(double))
        race.places = <int64_t*> scratch(&run, (1 + run.threads) * race.count, sizeof(int64_t))
        race.means = <double*> scratch(&run, (2 + race.p) * race.count, sizeof(double))
        race.wins, race.own = race.places + race.count, race.means + race.count
        race.loadings = race.own + race.count
        for i in range(race.count if run.status == OK else 0):
            memcpy(race.rows + i * race.p, features + race.arms[i] * race.p, 8 * race.p)
        for g in range(parts):
            so_far += shares[g]
            end = draws if g == parts - 1 else min(<Py_ssize_t> (so_far * draws + offset), draws)
            race.draws, done = end - done, end
            if race.draws and run.status == OK:
                find_rivals(&race, part)
                parallel_for(
                    &run, (race.draws + 2 * BLOCK - 1) // (2 * BLOCK),
                    (2.0 * race.p + 16) * race.n * race.draws, draw_block, &race,
                )
                race.normals += (race.draws + 1) // 2
            part = Component(
                part.means + n_arms, part.borrowed + n_arms, part.own + n_arms,
                part.root + race.p * race.p,
            )
        if run.status == OK:
            for i in range(run.threads * race.count):
                wins[i % race.count] += race.wins[i]
    check(finish(&run))
    return result
