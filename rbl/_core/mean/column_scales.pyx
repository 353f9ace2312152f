"""What a random sample of the rows says about each column."""

from libc.float cimport DBL_MAX
from libc.math cimport fabs, sqrt

from rbl._core.mean.inlier_moments cimport entry
from rbl._core.base.runtime cimport OK, parallel_for, scratch, stopped
from rbl._core.base.selection cimport median, select_rank


cdef Sample draw_sample(Cloud* cloud, Py_ssize_t count, bitgen_t* bitgen) noexcept nogil:
    cdef Py_ssize_t n = cloud.count, start = 0, carry = 0, length, i
    cdef Sample sample = Sample(NULL, min(count, n))
    sample.index = <Py_ssize_t*> scratch(cloud.run, sample.count, sizeof(Py_ssize_t))
    if cloud.run.status != OK:
        return sample
    for i in range(sample.count):
        if count >= n:
            sample.index[i] = cloud.index[i]
            continue
        length, carry = (carry + n) // count, (carry + n) % count
        sample.index[i] = cloud.index[
            start + <Py_ssize_t> (bitgen.next_double(bitgen.state) * length)]
        start += length
    return sample


cdef bint prune(Sample* sample, const Cloud* cloud) noexcept nogil:
    cdef Py_ssize_t before = sample.count, i
    sample.count = 0
    for i in range(before):
        sample.index[sample.count] = sample.index[i]
        sample.count += cloud.inliers[sample.index[i]]
    return sample.count < before


cdef int open_survey(Survey* survey, Cloud* cloud, Sample sample,
                     double contamination) noexcept nogil:
    cdef Py_ssize_t m = sample.count, d = cloud.d, outside, i, j
    cdef double largest
    survey.cloud, survey.sample, survey.radius = cloud, sample, DBL_MAX
    survey.medians = <double*> scratch(cloud.run, d, sizeof(double))
    survey.spreads = <double*> scratch(cloud.run, d, sizeof(double))
    survey.steps = <double*> scratch(cloud.run, d, sizeof(double))
    survey.columns = <double*> scratch(cloud.run, cloud.run.threads * m, sizeof(double))
    if survey_columns(survey) != OK:
        return cloud.run.status
    for i in range(m):
        if i % 256 == 255 and stopped(cloud.run):
            return cloud.run.status
        largest = 0
        for j in range(d):
            largest = max(largest, fabs(entry(cloud.rows, sample.index[i], j) - survey.medians[j]))
        survey.columns[i] = min(largest, DBL_MAX)
    outside = min((m - 1) // 2, <Py_ssize_t> (contamination * m + 3 * sqrt(contamination * m)))
    survey.radius = select_rank(cloud.run, survey.columns, m, m - 1 - outside, False)
    for j in range(d):
        survey.steps[j] = min(survey.steps[j], survey.radius)
    return cloud.run.status


cdef void update_survey(Survey* survey) noexcept nogil:
    if prune(&survey.sample, survey.cloud) and survey.sample.count:
        survey_columns(survey)


cdef int survey_columns(Survey* survey) noexcept nogil:
    cdef Cloud* cloud = survey.cloud
    return parallel_for(cloud.run, cloud.d, 300.0 * cloud.d * survey.sample.count, survey_column,
                        survey)


cdef void survey_column(void* context, Py_ssize_t j, int worker) noexcept nogil:
    cdef Survey* survey = <Survey*> context
    cdef Py_ssize_t m = survey.sample.count, tied = 0, i
    cdef double* column = survey.columns + worker * m
    cdef double step = survey.radius, middle
    for i in range(m):
        column[i] = entry(survey.cloud.rows, survey.sample.index[i], j)
    middle = median(NULL, column, m)
    for i in range(m):
        column[i] = min(fabs(column[i] - middle), DBL_MAX)
        if column[i] == 0:
            tied += 1
        else:
            step = min(step, column[i])
    survey.medians[j], survey.spreads[j] = middle, median(NULL, column, m)
    if survey.spreads[j] == 0 and tied < m:  # mostly one value: the step is a typical departure
        step = min(survey.radius, select_rank(NULL, column, m, tied + (m - tied - 1) // 2, False))
    survey.steps[j] = step
