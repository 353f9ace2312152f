/* Per-row loops of whitened_rows.pyx; a template for multiversion.h. */
#include <math.h>
#include "base/dense_loops.h" /* for add_rows and lane_sum */

/* Add white.T @ pull to `gradient`, and copy each row times sqrt(|weight|) to `plus` or `minus`
 * by the weight's sign. counts[0] and counts[1] are how many rows those two hold.
 * Rows of `white` are `stride` apart, and `width` entries of each are read. */
RBL_KERNEL void RBL_FN(split_rows)(ptrdiff_t count, ptrdiff_t width, const double *white,
                                   ptrdiff_t stride, const double *weights, const double *pull,
                                   double *gradient, double *plus, double *minus, ptrdiff_t *counts) {
    double roots[count + 1];
    for (ptrdiff_t i = 0; i < count; i++) roots[i] = sqrt(fabs(weights[i]));
    ptrdiff_t above = 0, below = 0;
    for (ptrdiff_t i = 0; i < count; i++) {
        const VEC *row = (const VEC *)(white + i * stride);
        VEC *out = (VEC *)(weights[i] < 0 ? minus + below * width : plus + above * width);
        for (ptrdiff_t j = 0; j < width / LANES; j++) out[j] = roots[i] * row[j];
        above += weights[i] > 0;
        below += weights[i] < 0;
    }
    counts[0] = above;
    counts[1] = below;
    if (pull) RBL_FN(add_rows)(count, width, white, stride, pull, gradient);
}

/* norms = (white**2).sum(axis=1); largest = maximum(largest, abs(rows).max(axis=0)) */
RBL_KERNEL void RBL_FN(measure_rows)(ptrdiff_t count, ptrdiff_t width, const double *white,
                                     double *norms, ptrdiff_t d, const double *restrict rows,
                                     double *restrict largest) {
    for (ptrdiff_t i = 0; i < count; i++, rows += d) {
        const VEC *row = (const VEC *)(white + i * width);
        VEC squares = {0};
        for (ptrdiff_t j = 0; j < width / LANES; j++) squares += row[j] * row[j];
        norms[i] = RBL_FN(lane_sum)(squares);
        for (ptrdiff_t j = 0; j < d; j++)
            largest[j] = fabs(rows[j]) > largest[j] ? fabs(rows[j]) : largest[j];
    }
}
