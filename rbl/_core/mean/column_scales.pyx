"""What a random sample of the rows says about each column."""

from libc.float cimport DBL_MAX
from libc.math cimport fabs, sqrt

from rbl._core.base.runtime cimport OK, parallel_for, scratch, stopped
from rbl._core.base.selection cimport median, select_rank
from rbl._core.mean.inlier_moments cimport entry


cdef Sample draw_sample(Inliers* held, Py_ssize_t count, bitgen_t* bitgen) noexcept nogil:
    cdef Py_ssize_t n = held.count, start = 0, carry = 0, length, i
    cdef Sample sample = Sample(NULL, min(count, n))
    sample.index = <Py_ssize_t*> scratch(held.run, sample.count, sizeof(Py_ssize_t))
    if held.run.status != OK:
        return sample
    for i in range(sample.count):
        if count >= n:
            sample.index[i] = held.index[i]
            continue
        length, carry = (carry + n) // count, (carry + n) % count
        sample.index[i] = held.index[
            start + <Py_ssize_t> (bitgen.next_double(bitgen.state) * length)]
        start += length
    return sample


cdef bint prune(Sample* sample, const Inliers* held) noexcept nogil:
    cdef Py_ssize_t before = sample.count, i
    sample.count = 0
    for i in range(before):
        sample.index[sample.count] = sample.index[i]
        sample.count += held.inliers[sample.index[i]]
    return sample.count < before


cdef int open_scales(Scales* scales, Inliers* held, Sample sample,
                     double contamination) noexcept nogil:
    cdef Py_ssize_t m = sample.count, d = held.d, outside, i, j
    cdef double largest
    scales.held, scales.sample, scales.radius = held, sample, DBL_MAX
    scales.medians = <double*> scratch(held.run, d, sizeof(double))
    scales.spreads = <double*> scratch(held.run, d, sizeof(double))
    scales.steps = <double*> scratch(held.run, d, sizeof(double))
    scales.columns = <double*> scratch(held.run, held.run.threads * m, sizeof(double))
    if measure_columns(scales) != OK:
        return held.run.status
    for i in range(m):
        if i % 256 == 255 and stopped(held.run):
            return held.run.status
        largest = 0
        for j in range(d):
            largest = max(largest, fabs(entry(held.rows, sample.index[i], j) - scales.medians[j]))
        scales.columns[i] = min(largest, DBL_MAX)
    # The corrupt rows of a sample are binomial: allow three standard deviations.
    outside = min((m - 1) // 2, <Py_ssize_t> (contamination * m + 3 * sqrt(contamination * m)))
    scales.radius = select_rank(held.run, scales.columns, m, m - 1 - outside, False)
    for j in range(d):
        scales.steps[j] = min(scales.steps[j], scales.radius)
    return held.run.status


cdef void update_scales(Scales* scales) noexcept nogil:
    if prune(&scales.sample, scales.held) and scales.sample.count:
        measure_columns(scales)


cdef int measure_columns(Scales* scales) noexcept nogil:
    cdef Inliers* held = scales.held
    return parallel_for(held.run, held.d, 300.0 * held.d * scales.sample.count, measure_column,
                        scales)


cdef void measure_column(void* context, Py_ssize_t j, int worker) noexcept nogil:
    cdef Scales* scales = <Scales*> context
    cdef Py_ssize_t m = scales.sample.count, tied = 0, i
    cdef double* column = scales.columns + worker * m
    cdef double step = scales.radius, middle
    for i in range(m):
        column[i] = entry(scales.held.rows, scales.sample.index[i], j)
    middle = median(NULL, column, m)
    for i in range(m):
        column[i] = min(fabs(column[i] - middle), DBL_MAX)
        if column[i] == 0:
            tied += 1
        else:
            step = min(step, column[i])
    scales.medians[j], scales.spreads[j] = middle, median(NULL, column, m)
    if scales.spreads[j] == 0 and tied < m:  # mostly one value: the step is a typical departure
        step = min(scales.radius, select_rank(NULL, column, m, tied + (m - tied - 1) // 2, False))
    scales.steps[j] = step
