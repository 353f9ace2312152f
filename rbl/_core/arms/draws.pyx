"""Count how often each arm is best under a mixture of normals.

Column i of the normal numbers gives two draws, in which arm a is worth its mean plus and minus
`loadings[a] @ normals[:p, i] + own[a] * normals[p, i + a]`. No two arms share a number within a
draw, so each draw has the exact distribution, at the cost of arms + draws normal numbers instead of
their product. An arm that is hopelessly behind in a component is not drawn there.
"""

from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from rbl._core.arms.buffers cimport doubles, integers, width_of, zero_integers
from rbl._core.base.dense cimport matmul, padded, simd_level
from rbl._core.base.runtime cimport OK, Run, begin, check, finish, parallel_for, scratch

from rbl._base import arm_model

cdef extern from *:
    """
    #define RBL_TEMPLATE "arms/draws_loops.h"
    #include "base/multiversion.h"
    #define rbl_count_wins(level, ...) RBL_PICK(level, count_wins)(__VA_ARGS__)
    """
    void rbl_count_wins(
        int level, const double* means, const double* loadings, const double* own,
        const int64_t* places, Py_ssize_t n, Py_ssize_t p, const double* normals,
        Py_ssize_t stride, Py_ssize_t ups, Py_ssize_t downs, int64_t* wins,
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
    const double* rows
    const int64_t* arms
    Py_ssize_t count, p, width  # of the arms, a row, and a padded one
    double* block  # BLOCK rows, then as many loadings, the leader's, and the padded root
    # The rivals in one component:
    Py_ssize_t n
    int64_t* places  # in `arms`
    double* means
    double* own
    double* loadings
    # Its draws:
    const double* normals
    Py_ssize_t stride, draws
    int64_t* wins  # `count` for each worker


cdef double* load(Race* race, Component part, const int64_t* arms, Py_ssize_t n) noexcept nogil:
    """Return the loadings of up to BLOCK arms."""
    cdef Py_ssize_t i, j, p = race.p, width = race.width
    cdef double* out = race.block + BLOCK * width
    for i in range(n):
        for j in range(p):
            race.block[i * width + j] = part.borrowed[arms[i]] * race.rows[arms[i] * p + j]
    matmul(n, p, width, race.block, width, race.block + (2 * BLOCK + 1) * width, out)
    return out


cdef void find_rivals(Race* race, Component part) noexcept nogil:
    cdef Py_ssize_t i, j, p = race.p, width = race.width
    cdef int64_t arm, leader = race.arms[0]
    cdef double* ahead = race.block + 2 * BLOCK * width
    cdef double* loadings = NULL
    cdef double variance, gap
    for i in range(p):
        memcpy(ahead + (1 + i) * width, part.root + i * p, p * sizeof(double))
    for i in range(race.count):
        if part.means[race.arms[i]] > part.means[leader]:
            leader = race.arms[i]
    memcpy(ahead, load(race, part, &leader, 1), p * sizeof(double))
    race.n = 0
    for i in range(race.count):
        if i % BLOCK == 0:
            loadings = load(race, part, race.arms + i, min(<Py_ssize_t> BLOCK, race.count - i))
        arm = race.arms[i]
        gap = part.means[leader] - part.means[arm]
        variance = part.own[arm] * part.own[arm] + part.own[leader] * part.own[leader]
        for j in range(p):
            variance += (loadings[j] - ahead[j]) * (loadings[j] - ahead[j])
        if arm == leader or gap <= HOPELESS * sqrt(variance):
            race.places[race.n], race.means[race.n], race.own[race.n] = i, -gap, part.own[arm]
            memcpy(race.loadings + race.n * p, loadings, p * sizeof(double))
            race.n += 1
        loadings += width


cdef void draw_block(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Race* race = <Race*> context
    cdef Py_ssize_t start = piece * BLOCK
    rbl_count_wins(
        simd_level(), race.means, race.loadings, race.own, race.places, race.n, race.p,
        race.normals + start, race.stride, min(<Py_ssize_t> BLOCK, (race.draws + 1) // 2 - start),
        min(<Py_ssize_t> BLOCK, race.draws // 2 - start), race.wins + worker * race.count,
    )


def count_wins(rows, components, arms, Py_ssize_t draws, double offset, normals, int threads):
    """Return the wins of each of `arms`. The first of any that tie takes the draw.

    Each component gets its share of the draws, rounded by a uniform `offset`. `normals` holds
    p + 1 rows of `(draws + components) // 2` numbers, then one for each arm and SPARE_NORMALS.
    """
    chances, means, borrowed, own, roots = components
    cdef const double* shares = doubles(chances)
    cdef Component part = Component(doubles(means), doubles(borrowed), doubles(own), doubles(roots))
    cdef Py_ssize_t g, i, end, done = 0, parts = len(chances), n_arms = len(rows)
    cdef Race race
    race.rows, race.arms, race.normals = doubles(rows), integers(arms), doubles(normals)
    race.count, race.p, race.stride = len(arms), width_of(rows), (draws + parts) // 2
    race.width = padded(race.p)
    if len(normals) < (race.p + 1) * race.stride + race.count + SPARE_NORMALS:
        raise ValueError("too few normal numbers")
    result = zero_integers(race.count)
    cdef int64_t* wins = integers(result)
    cdef double so_far = 0
    cdef Run run = begin(threads, True)
    with nogil:
        race.block = <double*> scratch(&run, (2 * BLOCK + 1 + race.p) * race.width, sizeof(double))
        race.places = <int64_t*> scratch(&run, (1 + run.threads) * race.count, sizeof(int64_t))
        race.means = <double*> scratch(&run, (2 + race.p) * race.count, sizeof(double))
        race.wins, race.own = race.places + race.count, race.means + race.count
        race.loadings = race.own + race.count
        for g in range(parts):
            so_far += shares[g]
            end = draws if g == parts - 1 else min(<Py_ssize_t> (so_far * draws + offset), draws)
            race.draws, done = end - done, end
            if race.draws and run.status == OK:
                find_rivals(&race, part)
                parallel_for(
                    &run, (race.draws + 2 * BLOCK - 1) // (2 * BLOCK),
                    (race.p + 8.0) * race.n * race.draws, draw_block, &race,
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
