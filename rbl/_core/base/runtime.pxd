# Threads, Ctrl-C and scratch memory for kernels that run without the GIL.

from libc.stdint cimport uint64_t

cdef enum:
    OK = 0
    INTERRUPTED = -1  # a signal handler raised; the Python exception is set
    NO_MEMORY = -2
    NOT_FINITE = -3  # the input has a NaN or an infinity
    MAX_BUFFERS = 96

cdef struct Run:
    # One kernel call. Make it with begin(), and always pass it to finish().
    int threads
    bint signals
    int status
    double next_poll
    int buffer_count
    void* buffers[MAX_BUFFERS]

# One piece of a parallel loop. `worker` indexes per-thread scratch. It is below both run.threads
# and the number of pieces.
ctypedef void (*Task)(void* context, Py_ssize_t piece, int worker) noexcept nogil

# With signals set, the caller must be a Python thread: stopped() takes the GIL now and then.
cdef Run begin(int threads, bint signals) noexcept nogil

# Free the run's scratch memory and return its status.
cdef int finish(Run* run) noexcept nogil

# Zeroed, 64-byte aligned memory that lives until finish(). On failure NULL, and the status is set,
# so several allocations can share one check of run.status.
cdef void* scratch(Run* run, Py_ssize_t count, Py_ssize_t size) noexcept nogil

# Whether to unwind now. It reads the clock (about 30 ns) and polls signals every 50 ms.
# Call it from the thread that began the run, never from a task.
cdef bint stopped(Run* run) noexcept nogil

# Run pieces 0 to count - 1, and return run.status. Threads start only if `flops`, a rough total,
# pays for them. Pieces go to workers in any order, so sum results per piece, never per worker:
# then they do not depend on the thread count. Keep a piece well under a second.
cdef int parallel_for(Run* run, Py_ssize_t count, double flops, Task task,
                      void* context) noexcept nogil

# Turn a status into the Python exception that it stands for.
cdef int check(int status) except -1

cdef inline double next_uniform(uint64_t* seed) noexcept nogil:
    # A cheap private stream on [0, 1), for choices that need only avoid a pattern.
    seed[0] = seed[0] * 6364136223846793005ULL + 1442695040888963407ULL
    return (seed[0] >> 11) * (1.0 / 9007199254740992.0)
