# Optimize the weights of a design's support all at once, where single steps would crawl.

from rbl._core.base.runtime cimport Run
from rbl._core.design.frank_wolfe cimport WorkingSet

cdef struct Polisher:
    # Memory that is kept between calls. It starts as all zeros.
    Py_ssize_t capacity, newton_capacity
    double* memory
    double* newton_memory
    bint ill_conditioned

# Move the weights of the set toward an excess of `tol` on its support, which may shrink but
# never grows. The set needs a refresh afterwards.
cdef void polish(Run* run, WorkingSet* work, Polisher* polisher, double tol) noexcept nogil
