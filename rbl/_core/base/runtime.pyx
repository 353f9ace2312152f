"""Threads, Ctrl-C and scratch memory for kernels that run without the GIL.

Threads are started and joined inside each parallel loop. With no pool, a forked child has no
dead threads to wait for, and calls from several Python threads share nothing.
"""

from libc.stdint cimport uintptr_t
from libc.stdlib cimport calloc, free
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

cdef extern from "Python.h":
    # Declared without an error value: the exception stays set while the kernel unwinds.
    int PyErr_CheckSignals() noexcept
    void* PyErr_Occurred() noexcept

cdef extern from "<pthread.h>" nogil:
    ctypedef struct pthread_t:
        pass
    int pthread_create(pthread_t*, void*, void* (*)(void*) noexcept nogil, void*)
    int pthread_join(pthread_t, void**)

cdef extern from * nogil:
    """
    #define take_next(counter) __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED)
    #define skip_to(counter, value) __atomic_store_n(counter, value, __ATOMIC_RELAXED)
    """
    Py_ssize_t take_next(Py_ssize_t* counter)
    void skip_to(Py_ssize_t* counter, Py_ssize_t value)

cdef enum:
    MAX_THREADS = 64

cdef double POLL_SECONDS = 0.05
cdef double FLOPS_PER_THREAD = 4e6  # several times the cost of starting and joining one

cdef struct Loop:
    Task task
    void* context
    Py_ssize_t count, next_piece

cdef struct Worker:
    Loop* loop
    int index
    pthread_t thread


cdef inline double now() noexcept nogil:
    cdef timespec time
    clock_gettime(CLOCK_MONOTONIC, &time)
    return time.tv_sec + 1e-9 * time.tv_nsec


cdef Run begin(int threads, bint signals) noexcept nogil:
    cdef Run run
    run.threads = max(1, min(threads, <int> MAX_THREADS))
    run.signals = signals
    run.status = OK
    run.next_poll = now() + POLL_SECONDS
    run.buffer_count = 0
    return run


cdef int finish(Run* run) noexcept nogil:
    while run.buffer_count:
        run.buffer_count -= 1
        free(run.buffers[run.buffer_count])
    return run.status


cdef void* scratch(Run* run, Py_ssize_t count, Py_ssize_t size) noexcept nogil:
    cdef void* memory = NULL
    if run.status == OK and run.buffer_count < MAX_BUFFERS and 0 <= <double> count * size < 2e18:
        memory = calloc(count * size + 64, 1)
    if memory == NULL:
        if run.status == OK:
            run.status = NO_MEMORY
        return NULL
    run.buffers[run.buffer_count] = memory
    run.buffer_count += 1
    return <void*> ((<uintptr_t> memory + 64) & ~(<uintptr_t> 63))


cdef bint stopped(Run* run) noexcept nogil:
    if run.status == OK and run.signals and now() >= run.next_poll:
        with gil:
            if PyErr_CheckSignals() != 0:
                run.status = INTERRUPTED
        run.next_poll = now() + POLL_SECONDS
    return run.status != OK


cdef void* work(void* argument) noexcept nogil:
    cdef Worker* worker = <Worker*> argument
    cdef Py_ssize_t piece = take_next(&worker.loop.next_piece)
    while piece < worker.loop.count:
        worker.loop.task(worker.loop.context, piece, worker.index)
        piece = take_next(&worker.loop.next_piece)
    return NULL


cdef int parallel_for(Run* run, Py_ssize_t count, double flops, Task task,
                      void* context) noexcept nogil:
    cdef Loop loop = Loop(task, context, count, 0)
    cdef Worker workers[MAX_THREADS]
    cdef int wanted = <int> min(<double> run.threads, <double> count, flops / FLOPS_PER_THREAD)
    cdef int started = 1, index
    cdef Py_ssize_t piece
    if run.status != OK:
        return run.status
    while started < wanted:
        workers[started].loop = &loop
        workers[started].index = started
        if pthread_create(&workers[started].thread, NULL, work, &workers[started]) != 0:
            break  # the threads that did start take its share
        started += 1
    while not stopped(run):
        piece = take_next(&loop.next_piece)
        if piece >= count:
            break
        task(context, piece, 0)
    skip_to(&loop.next_piece, count)
    for index in range(1, started):
        pthread_join(workers[index].thread, NULL)
    return run.status


cdef int check(int status) except -1:
    if status == INTERRUPTED:
        if PyErr_Occurred() == NULL:
            raise KeyboardInterrupt
        return -1
    if status == NO_MEMORY:
        raise MemoryError("a kernel could not allocate its working memory")
    if status == NOT_FINITE:
        raise FloatingPointError("the matrix has an entry that is not finite")
    return 0
