"""The optimal design: maximize log det M, for M = arms.T @ diag(weights) @ arms, on the simplex.

By the Kiefer-Wolfowitz theorem the optimum also minimizes the largest variance a @ inv(M) @ a, to
the rank. The design is improved on a small working set. A scan of all arms then either certifies
max variance <= (1 + tol) * rank, or supplies the next set.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport uint64_t
from libc.string cimport memset

from rbl._core.base.dense cimport Rows, dot, matmul, matvec, padded, rows_of
from rbl._core.base.runtime cimport OK, Run, begin, check, finish, parallel_for, scratch, stopped
from rbl._core.base.selection cimport Entry, sift_down
from rbl._core.design.algebra cimport (
    add_outer, extremes, lower_by_squares, mapped_squares, multiply,
)
from rbl._core.design.frank_wolfe cimport (
    WorkingSet, arrange, empty_set, excess, frank_wolfe, measure, refresh, resize,
)
from rbl._core.design.polish cimport Polisher, polish
from rbl._core.linalg.column_choice cimport load_scaled
from rbl._core.linalg.whitening cimport Basis, as_array, find_basis

cdef enum:
    BLOCK = 32  # rows
    FEW_ARMS = 512  # up to which the working set is all of them

cdef double TIE = 1e-6
cdef double COARSE = 0.01  # the excess down to which Frank-Wolfe steps do well alone
cdef double FINEST = 1e-14

cdef struct Search:
    const Rows* arms
    Basis basis
    double* weights
    double* scores  # of the last scan
    Py_ssize_t intake  # how many of the best-scoring arms join the working set
    Py_ssize_t most_intake
    Py_ssize_t above  # how many scored above the level, at the last choice
    Entry* heap  # minus the best scores
    uint64_t random
    double* largest  # the score, for each worker
    double* buffers  # two blocks for each worker
    # A scan maps each arm by `matrix`, after whitening it if `whiten_first`.
    bint whiten_first
    const double* matrix
    double* product
    Py_ssize_t below, piece_rows


def optimal_design(arms, double tol, int threads):
    """Return the weights, the largest variance, and `units` and W that whiten `arms / units`."""
    cdef Rows rows = rows_of(arms)
    cdef DesignOutcome outcome
    cdef Basis* basis = &outcome.basis
    weights = np.empty(rows.n)
    cdef double[::1] out = weights
    cdef Run run = begin(threads, True)
    try:
        with nogil:
            find_design(&run, &rows, tol, &out[0], &outcome)
        check(run.status)
        units = np.ones(rows.d)
        if basis.scale:
            units /= <double[:rows.d]> basis.scale
        basis.scale = NULL
        return weights, outcome.max_variance, units, as_array(basis, rows.d)
    finally:
        finish(&run)


cdef int find_design(Run* run, const Rows* arms, double tol, double* weights,
                     DesignOutcome* outcome) noexcept nogil:
    cdef Search search
    cdef Py_ssize_t i
    search.arms, search.weights, search.random = arms, weights, 0
    if find_basis(run, arms, NULL, &search.basis) != OK:
        return run.status
    for i in range(0, arms.n, 65536):
        if stopped(run):
            return run.status
        memset(weights + i, 0, min(65536, arms.n - i) * sizeof(double))
    outcome[0] = DesignOutcome(search.basis.rank, 0, search.basis)
    if outcome.rank == 0:
        weights[0] = 1
        return OK
    if outcome.rank == arms.n:  # det M is a constant times the product of the weights
        outcome.max_variance = arms.n
        for i in range(arms.n):
            weights[i] = 1.0 / arms.n
        return OK
    cdef WorkingSet work = empty_set(run, outcome.rank)
    if prepare(run, &search) != OK or start(run, &search, &work) != OK:
        return run.status
    outcome.max_variance = (1 + optimize(run, &search, &work, tol)) * outcome.rank
    if run.status == OK:
        for i in range(work.count):
            weights[work.rows[i]] = work.weights[i] / work.total
    return run.status


cdef int prepare(Run* run, Search* search) noexcept nogil:
    cdef Py_ssize_t n = search.arms.n, d = search.arms.d, width = search.basis.width
    search.intake = max(256, 16 * search.basis.rank)
    if n <= max(<Py_ssize_t> FEW_ARMS, 2 * search.intake):
        search.intake = n
    else:
        search.most_intake = min(8 * search.intake, n - 1)
        search.heap = <Entry*> scratch(run, search.most_intake, sizeof(Entry))
        search.largest = <double*> scratch(run, run.threads, sizeof(double))
        search.product = <double*> scratch(run, padded(d) * width, sizeof(double))
    search.scores = <double*> scratch(run, padded(n), sizeof(double))
    search.buffers = <double*> scratch(run, 2 * run.threads * BLOCK * padded(d), sizeof(double))
    # One product is faster, but it would round ill-conditioned arms unlike the working set does.
    search.whiten_first = search.basis.cancellation > 30
    search.piece_rows = BLOCK * (1 + (1 << 16) // (d * width))
    return run.status


cdef int start(Run* run, Search* search, WorkingSet* work) noexcept nogil:
    """Weigh `rank` arms equally, each far from the span of those before (Kumar-Yildirim)."""
    cdef Py_ssize_t rank = work.rank, width = work.width, found = 0, arm, i
    cdef double* complement = work.inverse  # the projector off that span
    cdef double* direction = work.block
    cdef double largest, least, mean
    for i in range(rank):
        complement[i * width + i] = 1
    while found < rank:
        if search.intake < search.arms.n:
            scan(run, search, complement, rank if found else 0)
        if choose(run, search, work, 0.5 * (rank - found) / search.arms.n) != OK:
            break
        measure(run, work, complement, rank if found else 0)
        mean = 0  # a fresh set holds the farthest arm of all
        while found < rank and not stopped(run):
            extremes(work.count, work.variances, work.weights, &largest, &least)
            if largest < 0.5 * mean:
                break
            arm = 0
            while work.variances[arm] < (1 - TIE) * largest:
                arm += 1
            matvec(width, width, complement, width, work.arms + arm * width, direction)
            largest = dot(width, direction, direction)
            add_outer(rank, width, -1 / largest, direction, complement)
            lower_by_squares(work.count, rank, work.tiles, direction, 1 / largest, work.variances)
            work.weights[arm] = 1
            found += 1
            mean = <double> (rank - found) / search.arms.n
    return run.status


cdef double optimize(Run* run, Search* search, WorkingSet* work, double tol) noexcept nogil:
    """Alternate between the working set and scans. Return the excess over all arms."""
    cdef Polisher polisher = Polisher(0, 0, NULL, NULL, False)
    cdef double goal = max(tol * (1 - TIE), FINEST), aim = max(goal, 0.05), inside, overall
    cdef double best = INFINITY
    cdef int setbacks = 0
    if search.intake == search.arms.n:
        return improve(run, work, &polisher, goal, COARSE if tol < COARSE else 0)
    while True:
        inside = improve(run, work, &polisher, aim, 0.05)
        if inside != inside:
            return NAN
        overall = scan(run, search, work.root, 0) * work.total / work.rank - 1
        # Rounding has the last word when the set itself falls short, or no other arm is worse.
        setbacks += inside > aim or (aim == goal and overall < inside + 1e-13)
        if overall <= max(tol * (1 - TIE / 2), FINEST) or setbacks > 4:
            return overall
        if overall > best / 2:  # arms that left the set are coming back
            search.intake = min(2 * search.intake, search.most_intake)
        best = min(best, overall)
        if choose(run, search, work, (1 + max(goal, inside)) * work.rank / work.total) != OK:
            return NAN
        # A set chosen from a rough design, or while many arms want in, is seldom the last.
        # Precision on it would be wasted.
        aim = max(goal, overall / 20) if overall > 0.04 or search.above > work.rank else goal


cdef double improve(Run* run, WorkingSet* work, Polisher* polisher, double tol,
                    double coarse) noexcept nogil:
    """Bring the set's excess down to `tol`, polishing below `coarse`. Return the excess."""
    cdef Py_ssize_t steps = 100 + 20 * work.rank
    cdef double best = INFINITY, highest = -INFINITY, now
    cdef int stalls = 0
    cdef bint fine = False
    while refresh(run, work):
        now = excess(work)
        if now < 0.9 * best or work.log_det > highest + 1e-14 * (work.rank + fabs(work.log_det)):
            best, highest, stalls = min(best, now), max(highest, work.log_det), 0
        else:
            stalls += 1
        if now <= tol or stalls > 20:
            return now
        fine |= now <= coarse
        if work.rank == 1:
            take_longest(work)
        elif not fine:
            frank_wolfe(run, work, max(tol, coarse) * (1 - 1e-9), steps, steps)
        else:  # single steps only bring arms in
            frank_wolfe(run, work, tol * (1 - 1e-9), steps, 16)
            if excess(work) > tol:
                polish(run, work, polisher, max(tol / 2, now / 20))
    return NAN


cdef void take_longest(WorkingSet* work) noexcept nogil:
    """In one dimension, put all weight on the longest arm."""
    cdef Py_ssize_t longest = 0, i
    for i in range(work.count):
        if work.variances[i] > work.variances[longest]:
            longest = i
    memset(work.weights, 0, work.count * sizeof(double))
    work.weights[longest] = 1


cdef double scan(Run* run, Search* search, const double* matrix, Py_ssize_t below) noexcept nogil:
    """Score each whitened arm x by |x @ matrix|^2, and return the largest score.

    matrix[k, j] is zero for k > j + below.
    """
    cdef Py_ssize_t n = search.arms.n, d = search.arms.d, width = search.basis.width, i, j
    cdef double largest = 0
    search.matrix, search.below = matrix, below
    if not search.whiten_first:
        multiply(run, d, search.basis.rank, width, search.basis.transform, width, matrix,
                 search.product)
        search.matrix, search.below = search.product, 0
        for i in range(d):
            for j in range(min(i - search.below, width)):
                if search.product[i * width + j] != 0:
                    search.below = i - j
                    break
    parallel_for(run, (n - 1) // search.piece_rows + 1, 0.4 * n * (d + 32) * width, score_rows,
                 search)
    for i in range(run.threads):
        largest = max(largest, search.largest[i])
        search.largest[i] = 0
    return largest


cdef void score_rows(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef const Search* search = <Search*> context
    cdef const Rows* arms = search.arms
    cdef Py_ssize_t full = padded(arms.d), width = search.basis.width, count, depth, stride, i
    cdef Py_ssize_t row = piece * search.piece_rows, stop = min(row + search.piece_rows, arms.n)
    cdef double* buffer = search.buffers + 2 * worker * BLOCK * full
    cdef const double* block
    cdef double largest = search.largest[worker]
    cdef bint in_place = not arms.single and arms.column_stride == 8 and not search.basis.scale
    while row < stop:
        count, depth = min(<Py_ssize_t> BLOCK, stop - row), arms.d
        if in_place and count == BLOCK and arms.row_stride % 8 == 0:
            block = <const double*> (arms.data + row * arms.row_stride)
            stride = arms.row_stride // 8
        else:
            load_scaled(arms, row, count, search.basis.scale, buffer, full)
            block, stride = buffer, full
        if search.whiten_first:
            matmul(count, depth, width, block, stride, search.basis.transform,
                   buffer + BLOCK * full)
            block, stride, depth = buffer + BLOCK * full, width, search.basis.rank
        mapped_squares(count, block, stride, depth, search.below, search.matrix, width,
                       search.scores + row)
        for i in range(row, row + count):
            largest = max(largest, search.scores[i])
        row += count
    search.largest[worker] = largest


cdef int choose(Run* run, Search* search, WorkingSet* work, double level) noexcept nogil:
    """Refill the set: its support, the best-scoring arms, and a sample of those above `level`.

    The best arms may all be neighbours. The sample reaches the other places that need weight.
    """
    cdef Py_ssize_t n = search.arms.n, count = n, held = 0, i
    cdef bint everyone = search.intake == n
    for i in range(work.count):
        if work.weights[i] > 0:
            search.weights[work.rows[i]] = work.weights[i]
            search.scores[work.rows[i]] = -1
            held += 1
    if not everyone:
        count = held + mark(run, search, level)
    if resize(run, work, count) != OK:
        return run.status
    count = 0
    for i in range(n):
        if everyone or search.scores[i] < 0:
            work.rows[count], work.weights[count] = i, search.weights[i]
            search.weights[i] = 0
            count += 1
    load(run, search, work)
    return run.status


cdef Py_ssize_t mark(Run* run, Search* search, double level) noexcept nogil:
    """Set the score of each newly chosen arm to -1, and return their number."""
    cdef Py_ssize_t n = search.arms.n, size = search.intake, above = 0, count = 0, ties = 0, i
    cdef Entry* heap = search.heap
    cdef double* scores = search.scores
    cdef double score, cut = 0
    cdef uint64_t random = search.random
    memset(heap, 0, size * sizeof(Entry))
    for i in range(n):
        if i & 65535 == 0 and stopped(run):
            return 0
        above += scores[i] > level
        if scores[i] > cut:
            heap[0].score = -scores[i]
            sift_down(heap, size, 0)
            cut = -heap[0].score
    for i in range(size):
        ties += heap[i].score == -cut
    cdef uint64_t chance = <uint64_t> (2.0 ** 32 * size / (4 * above + 1))
    for i in range(n):
        if i & 65535 == 0 and stopped(run):
            return 0
        score = scores[i]
        # A fixed congruential sequence, since a stride could match a period of the rows.
        random = random * 6364136223846793005ULL + 1442695040888963407ULL
        if score == cut and ties > 0:
            ties -= 1
        elif score <= cut and not (random >> 32 < chance) & (score > level):
            continue
        scores[i] = -1
        count += 1
    search.above, search.random = above, random
    return count


cdef void load(Run* run, const Search* search, WorkingSet* work) noexcept nogil:
    cdef Py_ssize_t full = padded(search.arms.d), first = 0, count, i
    while first < work.count and not stopped(run):
        count = min(<Py_ssize_t> BLOCK, work.count - first)
        for i in range(count):
            load_scaled(search.arms, work.rows[first + i], 1, search.basis.scale,
                        search.buffers + i * full, full)
        matmul(count, search.arms.d, work.width, search.buffers, full, search.basis.transform,
               work.arms + first * work.width)
        first += count
    arrange(run, work)
