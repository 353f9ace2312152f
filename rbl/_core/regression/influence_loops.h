/* Per-row loops of influence.pyx; a template for multiversion.h. */
#include "regression/residual_loops.h"

/* out = (effects * rows) @ sizes. effects has `width` columns, and sizes is padded with zeros. */
RBL_KERNEL void RBL_FN(hats)(ptrdiff_t count, ptrdiff_t d, const double *rows, ptrdiff_t width,
                             const double *effects, const double *sizes, double *out) {
    for (ptrdiff_t i = 0; i < count; i++, rows += d, effects += width) {
        VEC sums = {0};
        for (ptrdiff_t j = 0; j < d; j += LANES)
            sums += AT(effects + j) * (AT(rows + j) * AT(sizes + j));
        out[i] = RBL_FN(lane_sum)(sums);
    }
}

/* Over the kept rows, add to `sums` the squares of their effects times their deleted residuals; to
 * the next `width`, those of the rows that have none; and to the last, the squared residuals. */
RBL_KERNEL void RBL_FN(add_squares)(ptrdiff_t count, ptrdiff_t width, const double *effects,
                                    const unsigned char *kept, const double *residuals,
                                    const double *hats, double alone, double *sums) {
    double deleted[count + 4], total = 0;
    const double *chosen[count + 4];
    ptrdiff_t used = 0, lonely = 0;
    for (ptrdiff_t i = 0; i < count; i++) { /* the other rows may hold infinities */
        deleted[used] = residuals[i] / (1 - hats[i]);
        chosen[used] = effects + i * width;
        used += kept[i] & (1 - hats[i] > alone);
        lonely += kept[i];
        total += kept[i] ? residuals[i] * residuals[i] : 0;
    }
    sums[2 * width] += total;
    for (ptrdiff_t i = 0; i < count && lonely > used; i++)
        if (kept[i] && !(1 - hats[i] > alone))
            for (ptrdiff_t j = 0; j < width; j++)
                sums[width + j] += effects[i * width + j] * effects[i * width + j];
    for (; used % 4; used++) deleted[used] = 0, chosen[used] = chosen[0];
    for (ptrdiff_t j = 0; j < width; j += LANES) {
        VEC parts[4] = {{0}};
        for (ptrdiff_t i = 0; i < used; i += 4)
            for (int r = 0; r < 4; r++) {
                VEC x = deleted[i + r] * AT(chosen[i + r] + j);
                parts[r] += x * x;
            }
        AT(sums + j) += (parts[0] + parts[1]) + (parts[2] + parts[3]);
    }
}
