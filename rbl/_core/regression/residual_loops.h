/* The residuals of a block; a template for multiversion.h. */
#include "base/dense_loops.h" /* for lane_sum */

/* out = (values - rows @ coef) * per_unit, while `ahead` is fetched into the cache.
 * coef is padded with zeros, and whole vectors are read: into the next row, which is finite. */
RBL_KERNEL void RBL_FN(residuals)(ptrdiff_t count, ptrdiff_t d, const double *rows,
                                  const double *coef, const double *values, double per_unit,
                                  double *restrict out, const char *ahead, ptrdiff_t bytes) {
    for (ptrdiff_t i = 0; i < count; i += 4, rows += 4 * d) {
        VEC sums[4] = {{0}};
        for (ptrdiff_t at = 8 * i * d; at < 8 * (i + 4) * d && at < bytes; at += 64)
            __builtin_prefetch(ahead + at, 0, 2);
        for (ptrdiff_t j = 0; j < d; j += LANES)
            for (int r = 0; r < 4; r++) sums[r] += AT(rows + r * d + j) * AT(coef + j);
        for (int r = 0; r < 4; r++) out[i + r] = RBL_FN(lane_sum)(sums[r]);
    }
    for (ptrdiff_t i = 0; i < count; i++) out[i] = (values[i] - out[i]) * per_unit;
}
