"""Whiten a matrix and find its rank: pivoted Gram-Schmidt, carried out on Gram matrices.

A Cholesky factor of the Gram matrix settles the columns that are far from dependent, which is
usually all of them. For the rest it yields the combinations that nearly cancel. The next pass
evaluates those on the rows themselves, where rounding is neither squared nor grows with n.
"""

import numpy as np

from rbl._base.resources import require_memory

from libc.float cimport DBL_EPSILON, DBL_MAX, FLT_EPSILON
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from rbl._core.base.dense cimport (
    Rows, axpy, dot, gram_add_fetching, matmul, matvec, padded, rows_ahead, rows_of,
)
from rbl._core.base.runtime cimport OK, Run, begin, check, finish, parallel_for, scratch, stopped
from rbl._core.linalg.column_choice cimport Shortlist, column_scales, load_scaled, shortlist

cdef enum:
    MAX_SLOTS = 16
    FEW_COLUMNS = 32  # below which a Gram matrix costs no more than looking for zeros
    SHORT_ROW = 32  # columns, beyond which a copy that aligns the rows pays for itself
    MAX_PASSES = 32  # a pass resolves about four more digits, so six are rare

cdef enum:
    OPEN, TAKEN, DROPPED

cdef double PIVOT_SHARE = 0.0123  # no round number, so that regular data does not tie with it
cdef double TRUSTED_GROWTH = 1e8  # of rounding errors, beyond which a pivot waits for another pass
cdef double FINAL_GROWTH = 1e5  # beyond which another pass polishes the basis

cdef struct Sweep:
    # One pass over the rows. Each slot sums a fixed share of them, whichever thread runs it.
    const Rows* rows
    const unsigned char* keep
    const double* scale
    const double* transform  # NULL stands for the identity
    Py_ssize_t width, block, piece_rows, slots, first_row
    double* buffers
    double* grams

cdef struct Columns:
    # Combinations of the matrix's columns, one per row. The first `rank` are near orthonormal.
    Py_ssize_t d, count, rank, most
    double noise, cancellation
    double* combinations
    double* squares  # the squared norm of each column of the matrix
    Py_ssize_t* origin  # the column that each combination began as
    char* state
    double* residual  # squared
    double* factor  # count by most
    double* taken  # most by d
    Py_ssize_t* lengths  # of each row of `taken`, without its trailing zeros
    double* overlap


def whiten(matrix, keep, int threads):
    """Return the d-by-rank W for which `matrix[keep] @ W` has orthonormal columns.

    The rows of W that belong to dependent columns are zero. A non-finite entry in a kept row
    raises FloatingPointError.
    """
    cdef Rows rows = rows_of(matrix)
    cdef const unsigned char[::1] flags
    cdef const unsigned char* chosen = NULL
    cdef Basis basis
    if keep is not None:
        flags = np.ascontiguousarray(keep, dtype=bool).view(np.uint8)
        if flags.shape[0] != rows.n:
            raise ValueError(f"keep has {flags.shape[0]} entries for {rows.n} rows")
        if rows.n:
            chosen = &flags[0]
    require_memory(f"a matrix of {rows.n:,} rows and {rows.d:,} columns",
                   48.0 * rows.d * min(rows.d, 2 * rows.n))
    cdef Run run = begin(threads, True)
    try:
        with nogil:
            find_basis(&run, &rows, chosen, &basis)
        check(run.status)
        return as_array(&basis, rows.d)
    finally:
        finish(&run)


cdef object as_array(const Basis* basis, Py_ssize_t d):
    result = np.empty((d, basis.rank))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, k
    for i in range(d):
        for k in range(basis.rank):
            out[i, k] = basis.transform[i * basis.width + k]
            if basis.scale:
                out[i, k] *= basis.scale[i]
            if fabs(out[i, k]) > DBL_MAX:
                raise ValueError(f"column {i} is so small that its inverse overflows; rescale it")
    return result


cdef int find_basis(Run* run, const Rows* rows, const unsigned char* keep,
                    Basis* basis) noexcept nogil:
    cdef Py_ssize_t kept = rows.n, i
    cdef double noise = 3 * FLT_EPSILON if rows.single else 100 * DBL_EPSILON
    if keep:
        for i in range(rows.n):
            kept -= not keep[i]
    if rows.d > 2 * kept:
        return wide_basis(run, rows, keep, kept, noise, basis)
    if indicator_basis(run, rows, keep, basis) or run.status != OK:
        return run.status
    return gram_basis(run, rows, keep, kept, noise, basis)


cdef bint indicator_basis(Run* run, const Rows* rows, const unsigned char* keep,
                          Basis* basis) noexcept nogil:
    """If no row has two entries, the columns are orthogonal: only scale them, and return True."""
    cdef Py_ssize_t d = rows.d, rank = 0, entries, i, j
    cdef double* squares = <double*> scratch(run, 2 * d, sizeof(double))
    if squares == NULL or d < FEW_COLUMNS:
        return False
    cdef double* row = squares + d
    for i in range(rows.n):
        if keep and not keep[i]:
            continue
        load_scaled(rows, i, 1, NULL, row, d)
        entries = 0
        for j in range(d):
            if row[j] != 0:  # an extreme entry counts twice, which leaves it to the general method
                entries += 1 if 1e-90 < fabs(row[j]) < 1e90 else 2
                rank += squares[j] == 0
                squares[j] += row[j] * row[j]
        if entries > 1 or (i % 256 == 255 and stopped(run)):
            return False
    basis[0] = Basis(0, padded(rank), NULL,
                     <double*> scratch(run, padded(d) * padded(rank), sizeof(double)), 1)
    for j in range(d if basis.transform else 0):
        if squares[j] > 0:
            basis.transform[j * basis.width + basis.rank] = 1 / sqrt(squares[j])
            basis.rank += 1
    return True


cdef int wide_basis(Run* run, const Rows* rows, const unsigned char* keep, Py_ssize_t kept,
                    double noise, Basis* basis) noexcept nogil:
    """Avoid a d-by-d matrix, by working on the few columns that can be pivots."""
    cdef Shortlist chosen = shortlist(run, rows, keep, kept, PIVOT_SHARE)
    cdef Basis small
    cdef Py_ssize_t k
    if run.status != OK or gram_basis(run, &chosen.rows, NULL, kept, noise, &small) != OK:
        return run.status
    basis[0] = Basis(small.rank, small.width, chosen.scale,
                     <double*> scratch(run, padded(rows.d) * small.width, sizeof(double)),
                     small.cancellation)
    if run.status == OK:
        for k in range(chosen.rows.d):
            memcpy(basis.transform + chosen.origin[k] * small.width,
                   small.transform + k * small.width, small.width * sizeof(double))
    return run.status


cdef int gram_basis(Run* run, const Rows* rows, const unsigned char* keep, Py_ssize_t kept,
                    double noise, Basis* basis) noexcept nogil:
    cdef Py_ssize_t d = rows.d, width = padded(d), attempt
    cdef Sweep sweep = plan_sweep(run, rows, keep)
    cdef Columns columns
    cdef double growth
    basis[0] = Basis(0, 0, NULL, <double*> scratch(run, width * width, sizeof(double)), 1)
    if form_gram(run, &sweep) != OK or rescale(run, &sweep, basis) != OK:
        return run.status
    columns = original_columns(run, &sweep, min(d, kept), noise)
    for attempt in range(MAX_PASSES):
        if run.status != OK:
            break
        growth = orthogonalize(run, &columns, sweep.grams, sweep.width, attempt == 0)
        if run.status != OK:
            break
        if attempt == MAX_PASSES - 1:
            columns.count = columns.rank
        publish(run, &columns, basis)
        if columns.count == columns.rank and growth <= FINAL_GROWTH:
            break
        sweep.transform, sweep.width = basis.transform, basis.width
        form_gram(run, &sweep)
    return run.status


cdef Sweep plan_sweep(Run* run, const Rows* rows, const unsigned char* keep) noexcept nogil:
    cdef Py_ssize_t width = padded(max(rows.d, 1)), area = width * width
    cdef Py_ssize_t block = min(128 if width <= 32 else 64 if width <= 4096 else 8,
                                padded(rows.n + 1))
    cdef Py_ssize_t slots = max(1, min(<Py_ssize_t> MAX_SLOTS, max(2, (1 << 20) // area),
                                       rows.n // max(4 * block, (1 << 20) // area)))
    cdef Py_ssize_t blocks = min(rows.n // (slots * block), (1 << 27) // (block * area)) + 1
    return Sweep(rows, keep, NULL, NULL, width, block, blocks * block, slots, 0,
                 <double*> scratch(run, 2 * slots * block * width, sizeof(double)),
                 <double*> scratch(run, slots * area, sizeof(double)))


cdef int form_gram(Run* run, Sweep* sweep) noexcept nogil:
    """Leave the Gram matrix in the upper triangle of the first slot."""
    cdef Py_ssize_t width = sweep.width, slot, i, rows_now, wanted
    for i in range(sweep.slots * width):
        if i % 64 == 0 and stopped(run):
            return run.status
        memset(sweep.grams + i * width, 0, width * sizeof(double))
    sweep.first_row = 0
    while sweep.first_row < sweep.rows.n and run.status == OK:
        rows_now = min(sweep.slots * sweep.piece_rows, sweep.rows.n - sweep.first_row)
        parallel_for(run, sweep.slots, 0.4 * rows_now * width * (width + 32), add_rows, sweep)
        sweep.first_row += rows_now
    for slot in range(1, sweep.slots):
        if not stopped(run):
            axpy(width * width, 1, sweep.grams + slot * width * width, sweep.grams)
    if reads_in_place(sweep):  # the padding held the start of each next row
        for i in range(width):
            wanted = sweep.rows.d if i < sweep.rows.d else 0
            memset(sweep.grams + i * width + wanted, 0, (width - wanted) * sizeof(double))
    return run.status


cdef void add_rows(void* context, Py_ssize_t slot, int worker) noexcept nogil:
    cdef const Sweep* sweep = <Sweep*> context
    cdef Py_ssize_t full = padded(sweep.rows.d), width = sweep.width, count, end
    cdef Py_ssize_t row = sweep.first_row + slot * sweep.piece_rows
    cdef Py_ssize_t stop = min(row + sweep.piece_rows, sweep.rows.n)
    cdef double* loaded = sweep.buffers + 2 * worker * sweep.block * full
    cdef double* mapped = loaded + sweep.block * full if sweep.transform else loaded
    cdef double* gram = sweep.grams + slot * width * width
    cdef const Rows* rows = sweep.rows
    # The last rows are copied, as a row's padding is read too.
    while reads_in_place(sweep) and row + sweep.block <= min(stop, rows.n - 8):
        gram_add_fetching(sweep.block, rows.d, <const double*> rows.data + row * rows.d, rows.d,
                          gram, rows_ahead(rows, row + sweep.block, sweep.block))
        row += sweep.block
    while row < stop:
        count = 0
        while row < stop and count < sweep.block:
            end = min(stop, row + sweep.block - count)
            if sweep.keep:
                end = end_of_kept(sweep.keep, row, end)
            load_scaled(sweep.rows, row, end - row, sweep.scale, loaded + count * full, full)
            count += end - row
            row = max(end, row + 1)
        if sweep.transform:
            matmul(count, sweep.rows.d, width, loaded, full, sweep.transform, mapped)
        gram_add_fetching(count, width if sweep.transform else rows.d, mapped, width, gram,
                          rows_ahead(rows, row, sweep.block))


cdef inline bint reads_in_place(const Sweep* sweep) noexcept nogil:
    """Return whether the rows serve as they are."""
    cdef const Rows* rows = sweep.rows
    return (not (sweep.keep or sweep.scale or sweep.transform or rows.single)
            and rows.column_stride == 8 and rows.row_stride == 8 * rows.d <= 8 * SHORT_ROW)


cdef inline Py_ssize_t end_of_kept(const unsigned char* keep, Py_ssize_t row,
                                   Py_ssize_t stop) noexcept nogil:
    while row < stop and keep[row]:
        row += 1
    return row


cdef int rescale(Run* run, Sweep* sweep, Basis* basis) noexcept nogil:
    """If squares overflowed or underflowed, scale the columns and form the Gram matrix again."""
    cdef Py_ssize_t j
    cdef bint in_range = True
    for j in range(sweep.rows.d):
        in_range &= 1e-200 < sweep.grams[j * sweep.width + j] < 1e200
    if in_range:
        return OK
    sweep.scale = basis.scale = column_scales(run, sweep.rows, sweep.keep)
    return form_gram(run, sweep) if basis.scale else run.status


cdef Columns original_columns(Run* run, const Sweep* sweep, Py_ssize_t most,
                              double noise) noexcept nogil:
    cdef Py_ssize_t d = sweep.rows.d, j
    cdef Columns columns = Columns(
        d, d, 0, most, noise, 1,
        <double*> scratch(run, d * d, sizeof(double)),
        <double*> scratch(run, d, sizeof(double)),
        <Py_ssize_t*> scratch(run, d, sizeof(Py_ssize_t)),
        <char*> scratch(run, d, sizeof(char)),
        <double*> scratch(run, d, sizeof(double)),
        <double*> scratch(run, d * most, sizeof(double)),
        <double*> scratch(run, most * d, sizeof(double)),
        <Py_ssize_t*> scratch(run, most, sizeof(Py_ssize_t)),
        <double*> scratch(run, d, sizeof(double)),
    )
    if run.status == OK:
        for j in range(d):
            columns.combinations[j * d + j] = 1
            columns.squares[j] = sweep.grams[j * sweep.width + j]
            columns.origin[j] = j
    return columns


cdef double orthogonalize(Run* run, Columns* columns, const double* gram, Py_ssize_t width,
                          bint first_pass) noexcept nogil:
    """Take pivots while `gram` can be trusted. Return how far that magnified its rounding."""
    cdef Py_ssize_t d = columns.d, most = columns.most, rank = 0, first_open = 0, pivot, j
    cdef double worst = 1, growth, size, length, entry
    cdef double* vector
    for j in range(columns.count):
        columns.residual[j] = gram[j * width + j]
        columns.state[j] = OPEN if columns.residual[j] > 0 else DROPPED
    while rank < most and not stopped(run):
        pivot = next_pivot(columns)
        if pivot < 0:
            break
        vector = columns.taken + rank * d
        memcpy(vector, columns.combinations + pivot * d, d * sizeof(double))
        size = project_out(columns, pivot, rank, vector)
        growth = (size if first_pass else gram[pivot * width + pivot]) / columns.residual[pivot]
        if growth > TRUSTED_GROWTH:
            break
        if pivot >= columns.rank and columns.residual[pivot] <= columns.noise ** 2 * size:
            columns.state[pivot] = DROPPED
            continue
        worst, length = max(worst, growth), sqrt(columns.residual[pivot])
        columns.cancellation = max(columns.cancellation, sqrt(size) / length)
        columns.state[pivot] = TAKEN
        for j in range(d):
            vector[j] /= length
        j = d
        while j and vector[j - 1] == 0:
            j -= 1
        columns.lengths[rank] = j
        while first_open < columns.count and columns.state[first_open] != OPEN:
            first_open += 1
        matvec(columns.count - first_open, rank, columns.factor + first_open * most, most,
               columns.factor + pivot * most, columns.overlap + first_open)
        for j in range(first_open, columns.count):
            if columns.state[j] == OPEN:
                entry = (gram[min(j, pivot) * width + max(j, pivot)] - columns.overlap[j]) / length
                columns.factor[j * most + rank] = entry
                columns.residual[j] -= entry * entry
        rank += 1
    carry_over(run, columns, rank, gram, width)
    return worst


cdef Py_ssize_t next_pivot(const Columns* columns) noexcept nogil:
    """The first open column whose relative residual is not far below the largest, or -1."""
    cdef double largest = 0
    cdef Py_ssize_t j
    for j in range(columns.count):
        if columns.state[j] == OPEN and columns.residual[j] > 0:
            if j < columns.rank:
                return j
            largest = max(largest, columns.residual[j] / columns.squares[columns.origin[j]])
    for j in range(columns.rank, columns.count):
        if columns.state[j] == OPEN and columns.residual[j] > 0:
            if columns.residual[j] / columns.squares[columns.origin[j]] >= PIVOT_SHARE * largest:
                return j
    return -1


cdef double project_out(const Columns* columns, Py_ssize_t j, Py_ssize_t rank,
                        double* vector) noexcept nogil:
    """Remove the pivots from combination j. Return its squared norm if nothing cancelled."""
    cdef Py_ssize_t k
    for k in range(rank):
        axpy(columns.lengths[k], -columns.factor[j * columns.most + k],
             columns.taken + k * columns.d, vector)
    for k in range(columns.d):
        columns.overlap[k] = vector[k] * columns.squares[k]
    return dot(columns.d, columns.overlap, vector)


cdef void carry_over(Run* run, Columns* columns, Py_ssize_t rank, const double* gram,
                     Py_ssize_t width) noexcept nogil:
    """Keep the pivots, then the open combinations that may be more than rounding."""
    cdef Py_ssize_t d = columns.d, count = columns.count, to = count, j
    cdef double size, bound
    for j in range(count - 1, -1, -1):
        if columns.state[j] != OPEN or rank == columns.most or stopped(run):
            continue
        size = project_out(columns, j, rank, columns.combinations + j * d)
        bound = max(columns.residual[j], 0) + 1e-10 * gram[j * width + j]
        if bound > columns.noise ** 2 * size or columns.rank == 0:
            to -= 1
            move(columns, j, to)
    for j in range(to, count):
        move(columns, j, rank + j - to)
    memcpy(columns.combinations, columns.taken, rank * d * sizeof(double))
    columns.rank, columns.count = rank, rank + count - to


cdef inline void move(Columns* columns, Py_ssize_t source, Py_ssize_t target) noexcept nogil:
    if source != target:
        memcpy(columns.combinations + target * columns.d, columns.combinations + source * columns.d,
               columns.d * sizeof(double))
        columns.origin[target] = columns.origin[source]


cdef void publish(Run* run, const Columns* columns, Basis* basis) noexcept nogil:
    cdef Py_ssize_t i, k
    basis.rank, basis.width = columns.rank, padded(columns.count)
    basis.cancellation = columns.cancellation
    for i in range(columns.d):
        if i % 64 == 63 and stopped(run):
            return
        for k in range(basis.width):
            basis.transform[i * basis.width + k] = (
                columns.combinations[k * columns.d + i] if k < columns.count else 0
            )
