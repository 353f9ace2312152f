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
from rbl._core.base.runtime cimport (
    OK, Run, begin, check, finish, next_uniform, parallel_for, scratch, stopped,
)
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
    CLEARED = 65536  # weights in one piece
    FEW_ARMS = 512  # up to which the working set is all of them

cdef double TIE = 1e-6
cdef double COARSE = 0.01  # the excess down to which Frank-Wolfe steps do well alone
cdef double FINEST = 1e-14

cdef struct Search:
    const Rows* arms
    Basis basis
    double* weights
    double* scores  # of the last scan; -1 marks an arm as chosen
    double* peaks  # the largest score in each block, or -1 if it has a chosen arm
    double level  # above which a score shows that an arm needs weight
    Py_ssize_t* counts_above  # for each worker
    Py_ssize_t intake  # how many of the best-scoring arms join the working set
    Py_ssize_t most_intake
    Py_ssize_t above  # how many scored above the level
    Entry* heap  # minus the best scores
    uint64_t random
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
    if parallel_for(run, (arms.n - 1) // CLEARED + 1, 20.0 * arms.n, clear_weights, &search) != OK:
        return run.status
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


cdef void clear_weights(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef const Search* search = <Search*> context
    memset(search.weights + piece * CLEARED, 0,
           min(<Py_ssize_t> CLEARED, search.arms.n - piece * CLEARED) * sizeof(double))


cdef int prepare(Run* run, Search* search) noexcept nogil:
    cdef Py_ssize_t n = search.arms.n, d = search.arms.d, width = search.basis.width
    search.intake = max(256, 16 * search.basis.rank)
    if n <= max(<Py_ssize_t> FEW_ARMS, 2 * search.intake):
        search.intake = n
    else:
        search.most_intake = min(8 * search.intake, n - 1)
        search.heap = <Entry*> scratch(run, search.most_intake, sizeof(Entry))
        search.counts_above = <Py_ssize_t*> scratch(run, run.threads, sizeof(Py_ssize_t))
        search.product = <double*> scratch(run, padded(d) * width, sizeof(double))
    search.scores = <double*> scratch(run, padded(n), sizeof(double))
    search.peaks = <double*> scratch(run, n // BLOCK + 1, sizeof(double))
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
            search.level = 0.5 * (rank - found) / search.arms.n
            scan(run, search, complement, rank if found else 0)
        if choose(run, search, work) != OK:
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
        search.level = (1 + max(goal, inside)) * work.rank / work.total
        overall = scan(run, search, work.root, 0) * work.total / work.rank - 1
        # Rounding has the last word when the set itself falls short, or no other arm is worse.
        setbacks += inside > aim or (aim == goal and overall < inside + 1e-13)
        if overall <= max(tol * (1 - TIE / 2), FINEST) or setbacks > 4:
            return overall
        if overall > best / 2:  # arms that left the set are coming back
            search.intake = min(2 * search.intake, search.most_intake)
        best = min(best, overall)
        if choose(run, search, work) != OK:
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
    search.above = 0
    for i in range(run.threads):
        search.above += search.counts_above[i]
        search.counts_above[i] = 0
    for i in range((n - 1) // BLOCK + 1):
        largest = max(largest, search.peaks[i])
    return largest


cdef void score_rows(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef const Search* search = <Search*> context
    cdef const Rows* arms = search.arms
    cdef Py_ssize_t full = padded(arms.d), width = search.basis.width, count, depth, stride, i
    cdef Py_ssize_t row = piece * search.piece_rows, stop = min(row + search.piece_rows, arms.n)
    cdef double* buffer = search.buffers + 2 * worker * BLOCK * full
    cdef const double* block
    cdef double peak, level = search.level
    cdef Py_ssize_t above = 0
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
        peak = 0
        for i in range(row, row + count):
            peak = max(peak, search.scores[i])
            above += search.scores[i] > level
        search.peaks[row // BLOCK] = peak
        row += count
    search.counts_above[worker] += above


cdef int choose(Run* run, Search* search, WorkingSet* work) noexcept nogil:
    """Refill the set: its support, the best-scoring arms, and a sample of those above the level.

    The best arms may all be neighbours. The sample reaches the other places that need weight.
    """
    cdef Py_ssize_t n = search.arms.n, count = 0, block, i
    cdef bint everyone = search.intake == n
    for i in range(work.count):
        if work.weights[i] > 0:
            search.weights[work.rows[i]] = work.weights[i]
            search.scores[work.rows[i]] = -1
            count += 1
    if not everyone:
        count += mark_best(run, search)
        count += mark_sample(search)
    for i in range(work.count):  # only now, since mark_best reads the peaks
        if work.weights[i] > 0:
            mark(search, work.rows[i])
    if resize(run, work, n if everyone else count) != OK:
        return run.status
    count = 0
    for block in range((n - 1) // BLOCK + 1):
        if everyone or search.peaks[block] < 0:
            for i in range(block * BLOCK, min(block * BLOCK + BLOCK, n)):
                if everyone or search.scores[i] < 0:
                    work.rows[count], work.weights[count] = i, search.weights[i]
                    search.weights[i] = 0
                    count += 1
    load(run, search, work)
    return run.status


cdef inline void mark(Search* search, Py_ssize_t row) noexcept nogil:
    search.scores[row] = search.peaks[row // BLOCK] = -1


cdef Py_ssize_t mark_best(Run* run, Search* search) noexcept nogil:
    """Mark up to `intake` arms of the largest positive scores, and return their number."""
    cdef Py_ssize_t n = search.arms.n, size = search.intake, count = 0, block, i
    cdef Entry* heap = search.heap
    memset(heap, 0, size * sizeof(Entry))
    for block in range((n - 1) // BLOCK + 1):
        if block % 2048 == 0 and stopped(run):
            return 0
        if search.peaks[block] > -heap[0].score:
            for i in range(block * BLOCK, min(block * BLOCK + BLOCK, n)):
                if search.scores[i] > -heap[0].score:
                    heap[0] = Entry(-search.scores[i], i)
                    sift_down(heap, size, 0)
    for i in range(size):
        if heap[i].score < 0:
            mark(search, heap[i].index)
            count += 1
    return count


cdef Py_ssize_t mark_sample(Search* search) noexcept nogil:
    """Mark about a quarter of `intake` more arms above the level, and return their number."""
    # The gaps are random, since a fixed one could match a period of the rows.
    cdef double widest = 8.0 * search.above / search.intake - 1
    cdef Py_ssize_t row = 0, count = 0
    while search.above > search.intake and row < search.arms.n:
        if search.scores[row] > search.level:
            mark(search, row)
            count += 1
        row += 1 + <Py_ssize_t> (widest * next_uniform(&search.random))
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
