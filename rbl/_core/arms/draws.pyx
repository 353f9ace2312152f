"""Count how often each arm is best under a mixture of normals.

Each place i in one row of normal numbers z gives two draws, in which arm a is worth its mean plus
and minus `loadings[a] @ z[i:i + p] + own[a] * z[i + p + a]`. No number is used twice within a draw,
so each draw has the exact distribution. Draws are not independent, which a count does not need.
An arm that is hopelessly behind in a component is not drawn there. Threads share out the arms, and
each keeps the best that it has met in every draw.
"""

from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from rbl._core.arms.buffers cimport doubles, integers, width_of, zero_integers
from rbl._core.base.dense cimport axpy, matmul, padded, simd_level
from rbl._core.base.runtime cimport OK, Run, begin, check, finish, parallel_for, scratch

from rbl._base import arm_model

cdef extern from *:
    """
    #define RBL_TEMPLATE "arms/draws_loops.h"
    #include "base/multiversion.h"
    #define rbl_contest(level, ...) RBL_PICK(level, contest)(__VA_ARGS__)
    #define rbl_scale_rows(level, ...) RBL_PICK(level, scale_rows)(__VA_ARGS__)
    """
    void rbl_contest(
        int level, const double* means, const double* loadings, const double* own,
        const int64_t* places, Py_ssize_t n, Py_ssize_t p, const double* normals,
        Py_ssize_t pairs, Py_ssize_t used, double* top, int64_t* winners,
    ) noexcept nogil
    void rbl_scale_rows(
        int level, double* rows, Py_ssize_t n, Py_ssize_t width, const double* factors,
        const double* ahead, double* out,
    ) noexcept nogil

cdef enum:
    BLOCK = 64  # arms whose loadings are found at once
    PIECE = 4 * BLOCK  # arms in one piece of work
    STEP = 32  # pairs of draws that the widest vector loop takes at once
    ARMS_PER_RIVAL = 32  # a guess, for the cost

cdef double HOPELESS = arm_model.HOPELESS
cdef Py_ssize_t SPARE_NORMALS = arm_model.SPARE_NORMALS

cdef struct Component:
    const double* means
    const double* borrowed
    const double* own
    const double* normals
    Py_ssize_t draws, pairs, slot  # the pairs are rounded up to STEP, and start at `slot`
    int64_t leader
    double* ahead  # the leader's padded loadings, then the padded root

cdef struct Rivals:  # those of one piece in one component
    Py_ssize_t n
    int64_t[PIECE] places  # in `arms`
    double[PIECE] means, own
    double* loadings

cdef struct Race:
    const int64_t* arms
    const double* features
    Py_ssize_t count, p, width  # of the arms, a row, and a padded one
    Component* parts  # those with draws
    Py_ssize_t n_parts, slots, room
    # For each worker:
    double* rooms
    double* top
    int64_t* winners


cdef void prepare(Component* part, const Race* race, const double* root) noexcept nogil:
    cdef Py_ssize_t i, p = race.p
    cdef int64_t leader = race.arms[0]
    for i in range(race.count):
        if part.means[race.arms[i]] > part.means[leader]:
            leader = race.arms[i]
    part.leader = leader
    for i in range(p):
        memcpy(part.ahead + (i + 1) * race.width, root + i * p, p * sizeof(double))
        axpy(p, part.borrowed[leader] * race.features[leader * p + i], root + i * p, part.ahead)


cdef void add_rivals(
    Rivals* rivals, const Race* race, const Component* part, Py_ssize_t start, const double* rows,
    double* block,
) noexcept nogil:
    """Look among the BLOCK arms from `start` on, which have these `rows`."""
    cdef Py_ssize_t k, p = race.p, width = race.width
    cdef Py_ssize_t n = min(<Py_ssize_t> BLOCK, race.count - start)
    cdef int64_t arm, leader = part.leader
    cdef double[BLOCK] factors, variances
    cdef double gap
    for k in range(n):
        factors[k] = part.borrowed[race.arms[start + k]]
    matmul(n, p, width, rows, p, part.ahead + width, block)
    rbl_scale_rows(simd_level(), block, n, width, factors, part.ahead, variances)
    for k in range(n):
        arm = race.arms[start + k]
        gap = (part.means[leader] - part.means[arm]) / HOPELESS
        if gap * gap <= variances[k] + part.own[arm] ** 2 + part.own[leader] ** 2:
            rivals.places[rivals.n], rivals.own[rivals.n] = start + k, part.own[arm]
            rivals.means[rivals.n] = part.means[arm] - part.means[leader]
            memcpy(rivals.loadings + rivals.n * p, block + k * width, p * sizeof(double))
            rivals.n += 1


cdef void draw_piece(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef const Race* race = <Race*> context
    cdef Py_ssize_t g, i, slot, p = race.p, start = piece * PIECE
    cdef Py_ssize_t n = min(<Py_ssize_t> PIECE, race.count - start), held = padded(n) * p
    cdef double* rows = race.rooms + worker * race.room
    cdef double* block = rows + 2 * held
    cdef const Component* part
    cdef Rivals rivals
    rivals.loadings = rows + held
    for i in range(n):
        memcpy(rows + i * p, race.features + race.arms[start + i] * p, p * sizeof(double))
    for g in range(race.n_parts):
        part, rivals.n = &race.parts[g], 0
        for i in range((n + BLOCK - 1) // BLOCK):
            add_rivals(&rivals, race, part, start + i * BLOCK, rows + i * BLOCK * p, block)
        if rivals.n:
            slot = worker * race.slots + part.slot
            rbl_contest(
                simd_level(), rivals.means, rivals.loadings, rivals.own, rivals.places, rivals.n, p,
                part.normals, part.pairs, (part.draws + 1) // 2, race.top + slot,
                race.winners + slot,
            )


cdef void tally(const Race* race, int workers, int64_t* wins) noexcept nogil:
    cdef Py_ssize_t g, i, other
    cdef const Component* part
    for other in range(race.slots, workers * race.slots):
        i = other % race.slots
        if race.top[other] > race.top[i] or (
            race.top[other] == race.top[i] and race.winners[other] < race.winners[i]
        ):
            race.top[i], race.winners[i] = race.top[other], race.winners[other]
    for g in range(race.n_parts):
        part = &race.parts[g]
        for i in range((part.draws + 1) // 2):
            wins[race.winners[part.slot + i]] += 1
        for i in range(part.draws // 2):
            wins[race.winners[part.slot + part.pairs + i]] += 1


cdef void run_race(Run* run, Race* race, Py_ssize_t draws, int64_t* wins) noexcept nogil:
    cdef Py_ssize_t i, p = race.p, pieces = (race.count + PIECE - 1) // PIECE
    cdef double flops = (2.0 * p + 16) * (p * race.n_parts + draws / <double> ARMS_PER_RIVAL)
    run.threads = min(run.threads, pieces)
    race.room = 2 * padded(min(race.count, <Py_ssize_t> PIECE)) * p + BLOCK * race.width
    race.rooms = <double*> scratch(run, run.threads * race.room, sizeof(double))
    race.top = <double*> scratch(run, run.threads * race.slots, sizeof(double))
    race.winners = <int64_t*> scratch(run, run.threads * race.slots, sizeof(int64_t))
    for i in range(run.threads * race.slots if run.status == OK else 0):
        race.top[i] = -INFINITY
    if parallel_for(run, pieces, flops * race.count, draw_piece, race) == OK:
        tally(race, run.threads, wins)


def count_wins(rows, components, arms, Py_ssize_t draws, double offset, normals, int threads):
    """Return the wins of each of `arms`. The first of any that tie takes the draw.

    Each component gets its share of the draws, rounded by a uniform `offset`. `normals` has
    `(draws + components) // 2` numbers, one for each column and each arm, and SPARE_NORMALS.
    """
    chances, means, borrowed, own, roots = components
    cdef const double* shares = doubles(chances)
    cdef const double* root = doubles(roots)
    cdef Py_ssize_t g, end, done = 0, parts = len(chances), n_arms = len(rows), p = width_of(rows)
    cdef Component part
    part.means, part.borrowed, part.own = doubles(means), doubles(borrowed), doubles(own)
    part.normals = doubles(normals)
    cdef Race race
    race.arms, race.features, race.count = integers(arms), doubles(rows), len(arms)
    race.p, race.width, race.n_parts, race.slots = p, padded(p), 0, 0
    if len(normals) < (draws + parts) // 2 + p + race.count + SPARE_NORMALS:
        raise ValueError("too few normal numbers")
    result = zero_integers(race.count)
    cdef int64_t* wins = integers(result)
    cdef double so_far = 0
    cdef Run run = begin(threads, True)
    with nogil:
        race.parts = <Component*> scratch(&run, parts, sizeof(Component))
        part.ahead = <double*> scratch(&run, parts * (p + 1) * race.width, sizeof(double))
        for g in range(parts if run.status == OK else 0):
            so_far += shares[g]
            end = draws if g == parts - 1 else min(<Py_ssize_t> (so_far * draws + offset), draws)
            part.draws, done = end - done, end
            if part.draws:
                part.pairs, part.slot = (part.draws + 2 * STEP - 1) // (2 * STEP) * STEP, race.slots
                prepare(&part, &race, root + g * p * p)
                race.parts[race.n_parts] = part
                race.n_parts += 1
                race.slots += 2 * part.pairs
                part.normals += (part.draws + 1) // 2
                part.ahead += (p + 1) * race.width
            part.means += n_arms
            part.borrowed += n_arms
            part.own += n_arms
        run_race(&run, &race, draws, wins)
    check(finish(&run))
    return result
