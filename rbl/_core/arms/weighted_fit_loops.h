/* The loop of weighted_fit.pyx; a template for multiversion.h. */
#include "base/dense_loops.h" /* for lane_sum */

RBL_INLINE void RBL_FN(reflect_some)(const int count, ptrdiff_t n, double *columns,
                                     ptrdiff_t height, const double *now, const double *next,
                                     double *factors) {
    VEC sums[4] = {{0}};
    double by[4];
    for (int k = 0; k < count; k++) by[k] = factors[k];
    for (ptrdiff_t i = 0; i < n; i += LANES) {
        const VEC v = AT(now + i), w = AT(next + i);
        for (int k = 0; k < count; k++) sums[k] += w * (AT(columns + k * height + i) -= by[k] * v);
    }
    for (int k = 0; k < count; k++) factors[k] = RBL_FN(lane_sum)(sums[k]);
}

/* Take its factor times `now` from each column, and replace that factor by the column's product
 * with `next`. So a reflection costs one pass over the n rows, a multiple of 8. */
RBL_KERNEL void RBL_FN(reflect)(ptrdiff_t count, ptrdiff_t n, double *columns, ptrdiff_t height,
                                const double *now, const double *next, double *factors) {
    ptrdiff_t k = 0;
    for (; k + 4 <= count; k += 4)
        RBL_FN(reflect_some)(4, n, columns + k * height, height, now, next, factors + k);
    for (; k < count; k++)
        RBL_FN(reflect_some)(1, n, columns + k * height, height, now, next, factors + k);
}
