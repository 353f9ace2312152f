"""Exact samplers for the privacy mechanisms. `rbl._fallback.privacy.samplers` is the readable twin.

Values are drawn in pieces, each from its own stream of 64-bit words: the operating system's when
`rng` is None, else an SFC64 generator seeded from `rng`. Within a piece, each step of a rejection
loop runs over all the values still pending. That leaves no branch to mispredict, and uses the
words in the order that the twin does.

Secure bytes are the main cost, so a coin reads one byte, and a whole word only if that leaves it
in doubt.
"""

import os

import numpy as np

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport UINT64_MAX, int64_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memset

from rbl._core.base.runtime cimport OK, Run, begin, check, finish, parallel_for, scratch

cdef extern from "privacy/entropy.h" nogil:
    int rbl_entropy(void* buffer, size_t size)

cdef extern from "numpy/random/bitgen.h":
    ctypedef struct bitgen_t:
        void* state
        uint64_t (*next_uint64)(void* state) noexcept nogil

cdef enum:
    PIECE = 16384  # positions in a piece fit in 16 bits
    SECURE_SLOWDOWN = 2  # roughly, beside a seeded stream
    FRACTION_BITS = 53  # of the chance of rounding up
    MAX_SHIFT = 50  # leaves 13 bits for counters whose tails fall at least as fast as exp(-k)

cdef struct Stream:
    bint secure
    int error  # once set, the words are not random: loops end, and nothing is returned
    uint64_t a, b, c, counter

cdef struct Space:
    # One worker's stream, and arrays of one entry per value of a piece.
    Stream stream
    uint64_t* words
    uint8_t* bytes  # with room for whole words
    uint16_t* doubtful
    uint16_t* flipping
    uint16_t* growing
    uint8_t* heads
    uint8_t* wins

cdef struct Settings:
    const double* rewards
    double low, high, levels
    int shift
    uint64_t threshold

# Write out[:n], which are values start to start + n - 1 of the call.
ctypedef void (*Sampler)(const Settings* settings, Space* space, Py_ssize_t start, Py_ssize_t n,
                         int64_t* out) noexcept nogil

cdef struct Job:
    Sampler sampler
    const Settings* settings
    uint64_t* seeds  # three per piece, or NULL for the secure source
    Space* spaces
    int64_t* out
    Py_ssize_t n


def round_to_grid(const double[::1] rewards not None, double low, double high, int64_t levels,
                  rng, int threads):
    """Clip to [low, high], scale to [0, levels], and round up or down without bias."""
    cdef Settings settings = Settings(NULL, low, high, levels, 0, 0)
    if rewards.shape[0]:
        settings.rewards = &rewards[0]
    return sample(round_piece, &settings, rewards.shape[0], 80, rng, threads)


def discrete_laplace(Py_ssize_t n, int shift, rng, int threads):
    """Draw n integers z with probability proportional to exp(-|z| / 2**shift)."""
    cdef Settings settings = Settings(NULL, 0, 0, 0, shift, 0)
    if not 0 <= shift <= MAX_SHIFT:
        raise ValueError(f"shift must be from 0 to {MAX_SHIFT}, got {shift}")
    return sample(laplace_piece, &settings, n, 400, rng, threads)


def bernoulli(Py_ssize_t n, uint64_t threshold, rng, int threads):
    """Draw n integers that are 1 with probability threshold / 2**64, and 0 otherwise."""
    cdef Settings settings = Settings(NULL, 0, 0, 0, 0, threshold)
    return sample(bernoulli_piece, &settings, n, 100, rng, threads)


cdef object sample(Sampler sampler, const Settings* settings, Py_ssize_t n, double flops_each,
                   rng, int threads):
    cdef Py_ssize_t pieces = (n + PIECE - 1) // PIECE
    cdef Job job = Job(sampler, settings, NULL, NULL, NULL, n)
    cdef int error = 0, worker
    result = np.empty(n, np.int64)
    if n == 0:
        return result
    cdef int64_t[::1] out = result
    job.out = &out[0]
    cdef Run run = begin(min(threads, pieces), True)
    try:
        allocate(&run, &job)
        if rng is None:
            flops_each *= SECURE_SLOWDOWN
        else:
            job.seeds = <uint64_t*> scratch(&run, 3 * pieces, sizeof(uint64_t))
        check(run.status)
        if rng is not None:
            draw_seeds(rng.bit_generator, 3 * pieces, job.seeds)
        with nogil:
            parallel_for(&run, pieces, flops_each * n, run_piece, &job)
        check(run.status)
        for worker in range(run.threads):
            error = error or job.spaces[worker].stream.error
    finally:
        finish(&run)
    if error:
        raise OSError(error, f"the system's secure random source failed: {os.strerror(error)}")
    return result


cdef int draw_seeds(bit_generator, Py_ssize_t n, uint64_t* seeds) except -1:
    """seeds[:n] = rng.integers(2**64, size=n, dtype=np.uint64), without that call's overhead."""
    cdef bitgen_t* source = <bitgen_t*> PyCapsule_GetPointer(bit_generator.capsule, "BitGenerator")
    cdef Py_ssize_t i
    with bit_generator.lock:
        for i in range(n):
            seeds[i] = source.next_uint64(source.state)
    return 0


cdef void allocate(Run* run, Job* job) noexcept nogil:
    cdef Py_ssize_t size = (min(job.n, <Py_ssize_t> PIECE) + 7) // 8 * 8
    cdef uint64_t* words = <uint64_t*> scratch(run, size * run.threads, sizeof(uint64_t))
    cdef uint16_t* indices = <uint16_t*> scratch(run, 3 * size * run.threads, sizeof(uint16_t))
    cdef uint8_t* flags = <uint8_t*> scratch(run, 3 * size * run.threads, sizeof(uint8_t))
    cdef int worker
    job.spaces = <Space*> scratch(run, run.threads, sizeof(Space))
    if run.status != OK:
        return
    for worker in range(run.threads):
        job.spaces[worker] = Space(Stream(True, 0, 0, 0, 0, 0), words, flags, indices,
                                   indices + size, indices + 2 * size, flags + size,
                                   flags + 2 * size)
        words, indices, flags = words + size, indices + 3 * size, flags + 3 * size


cdef void run_piece(void* context, Py_ssize_t piece, int worker) noexcept nogil:
    cdef Job* job = <Job*> context
    cdef Space* space = &job.spaces[worker]
    cdef Py_ssize_t start = piece * PIECE
    cdef const uint64_t* seed
    if job.seeds != NULL:
        seed = job.seeds + 3 * piece
        space.stream = Stream(False, 0, seed[0], seed[1], seed[2], 1)
    job.sampler(job.settings, space, start, min(job.n - start, <Py_ssize_t> PIECE), job.out + start)


cdef uint64_t draw(Stream* stream, Py_ssize_t n, uint64_t* words) noexcept nogil:
    """Fill words[:n] with uniform words, and return the largest."""
    cdef uint64_t a = stream.a, b = stream.b, c = stream.c, counter = stream.counter
    cdef uint64_t word, largest = 0
    cdef Py_ssize_t i
    if stream.secure:
        if not stream.error:
            stream.error = rbl_entropy(words, n * sizeof(uint64_t))
        for i in range(n):
            largest = max(largest, words[i])
        return largest
    for i in range(n):  # numpy.random.SFC64
        word = a + b + counter
        counter += 1
        a = b ^ (b >> 11)
        b = c + (c << 3)
        c = ((c << 24) | (c >> 40)) + word
        words[i] = word
        largest = max(largest, word)
    stream.a, stream.b, stream.c, stream.counter = a, b, c, counter
    return largest


cdef uint64_t draw_below(Stream* stream, Py_ssize_t n, uint64_t bound,
                         uint64_t* words) noexcept nogil:
    """Return `unit`, having filled words[:n] so that words // unit is uniform below `bound`."""
    cdef uint64_t unit = UINT64_MAX // bound, limit = unit * bound
    cdef Py_ssize_t i
    cdef bint again
    again = draw(stream, n, words) >= limit
    while again and not stream.error:
        again = False
        for i in range(n):
            if words[i] >= limit and draw(stream, 1, words + i) >= limit:
                again = True
    return unit


cdef inline const uint8_t* draw_bytes(Space* space, Py_ssize_t n) noexcept nogil:
    draw(&space.stream, (n + 7) // 8, <uint64_t*> space.bytes)
    return space.bytes


cdef inline int64_t shortfall(int64_t numerator, int64_t byte, int64_t k, int shift) noexcept nogil:
    """256 * (numerator - byte / 256 * k * 2**shift) if that is positive, with no overflow."""
    return (numerator << 8) - (min(byte * k, 256) << shift)


cdef inline void toss(Space* space, Py_ssize_t n, const int64_t* numerators, const uint16_t* places,
                      int64_t k, int shift) noexcept nogil:
    """Set wins[j] with probability numerators[places[j]] / (k * 2**shift), exactly.

    A numerator is at most 2**shift, and NULL stands for ones. The coin wins if a uniform number
    is below that ratio. Its first byte decides, unless the ratio lies within that byte's span.
    """
    cdef const uint8_t* first = draw_bytes(space, n)
    cdef uint8_t* wins = space.wins
    cdef uint16_t* doubtful = space.doubtful
    cdef uint64_t denominator = k << shift, unit
    cdef Py_ssize_t doubts = 0, i, j
    cdef int64_t gap
    for j in range(n):
        gap = shortfall(numerators[places[j]] if numerators else 1, first[j], k, shift)
        wins[j] = gap > 0
        if <uint64_t> (gap - 1) < denominator - 1:
            doubtful[doubts] = j
            doubts += 1
    unit = draw_below(&space.stream, doubts, denominator, space.words)
    for i in range(doubts):
        j = doubtful[i]
        gap = shortfall(numerators[places[j]] if numerators else 1, first[j], k, shift)
        wins[j] = space.words[i] < unit * gap


cdef inline void flip_exp(Space* space, Py_ssize_t n, const int64_t* numerators,
                          int shift) noexcept nogil:
    """Set heads[i] with probability exp(-numerators[i] / 2**shift); NULL stands for ones.

    With x that ratio, toss coins of bias x/1, x/2, x/3, ... The first to fail has an odd number
    with probability 1 - x + x^2/2! - ... = exp(-x).
    """
    cdef uint16_t* pending = space.flipping
    cdef uint8_t* heads = space.heads
    cdef const uint8_t* wins = space.wins
    cdef int64_t k = 1
    cdef Py_ssize_t i, j, kept
    if numerators == NULL and shift == 0:
        k = 2  # the first coin is certain
    for i in range(n):
        pending[i] = i
    while n and not space.stream.error:
        toss(space, n, numerators, pending, k, shift)
        kept = 0
        for j in range(n):
            i = pending[j]
            heads[i] = k & 1
            pending[kept] = i
            kept += wins[j]
        n = kept
        k += 1


cdef void add_geometric(Space* space, Py_ssize_t n, int64_t step, int64_t* totals) noexcept nogil:
    """Add step * v to each total, where v >= 0 has probability proportional to exp(-v)."""
    cdef uint16_t* pending = space.growing
    cdef const uint8_t* heads = space.heads
    cdef Py_ssize_t j, kept
    for j in range(n):
        pending[j] = j
    while n and not space.stream.error:
        flip_exp(space, n, NULL, 0)
        kept = 0
        for j in range(n):
            pending[kept] = pending[j]
            kept += heads[j]
        n = kept
        for j in range(n):
            totals[pending[j]] += step


cdef void laplace_piece(const Settings* settings, Space* space, Py_ssize_t start, Py_ssize_t n,
                        int64_t* out) noexcept nogil:
    """Canonne, Kamath and Steinke's sampler: |z| = u + scale * v, with u below the scale."""
    cdef int64_t scale = <int64_t> 1 << settings.shift, size, sign
    cdef int64_t* sizes
    cdef const uint8_t* heads = space.heads
    cdef const uint8_t* random
    cdef Py_ssize_t i, tries, kept, done = 0, _
    while done < n and not space.stream.error:
        tries = n - done
        sizes = out + done  # results overwrite only sizes that have been read
        memset(sizes, 0, tries * sizeof(int64_t))
        for _ in range((settings.shift + 7) // 8):
            random = draw_bytes(space, tries)
            for i in range(tries):
                sizes[i] = (sizes[i] << 8 | random[i]) & (scale - 1)
        flip_exp(space, tries, sizes, settings.shift)
        kept = 0
        for i in range(tries):
            sizes[kept] = sizes[i]
            kept += heads[i]
        add_geometric(space, kept, scale, sizes)
        random = draw_bytes(space, (kept + 7) // 8)
        for i in range(kept):
            size, sign = sizes[i], random[i >> 3] >> (i & 7) & 1
            out[done] = (size ^ -sign) + sign
            done += size >= sign  # minus zero is dropped, or zero would count twice


cdef inline double position(const Settings* settings, Py_ssize_t i) noexcept nogil:
    """Rounding is monotone, so the quotient is in [0, 1] and the position in [0, levels]."""
    cdef double low = settings.low, high = settings.high
    cdef double clipped = settings.rewards[i] if settings.rewards[i] > low else low
    return ((clipped if clipped < high else high) - low) / (high - low) * settings.levels


cdef void round_piece(const Settings* settings, Space* space, Py_ssize_t start, Py_ssize_t n,
                      int64_t* out) noexcept nogil:
    cdef double unit = <int64_t> 1 << FRACTION_BITS, place
    cdef uint16_t* places = space.flipping
    cdef const uint8_t* wins = space.wins
    cdef Py_ssize_t i
    for i in range(n):
        place = position(settings, start + i)
        out[i], places[i] = <int64_t> ((place - <int64_t> place) * unit), i
    toss(space, n, out, places, 1, FRACTION_BITS)
    for i in range(n):
        out[i] = <int64_t> position(settings, start + i) + wins[i]


cdef void bernoulli_piece(const Settings* settings, Space* space, Py_ssize_t start, Py_ssize_t n,
                          int64_t* out) noexcept nogil:
    cdef uint64_t threshold = settings.threshold
    cdef uint64_t* words = <uint64_t*> out
    cdef Py_ssize_t i
    draw(&space.stream, n, words)
    for i in range(n):
        out[i] = words[i] < threshold
