/* Per-row loops of influence.pyx; a template for multiversion.h. */
#include "regression/residual_loops.h"

/* out = (effects * rows) @ sizes. effects has `width` columns, and sizes is padded with zeros. */
RBL_KERNEL void RBL_FN(hats)(ptrdiff_t count, ptrdiff_t d, const double *rows, ptrdiff_t width,
                             const double *effects, const double *sizes, double *out) {
    for (ptrdiff_t i = 0; i < count; i += 4, rows += 4 * d, effects += 4 * width) {
        VEC sums[4] = {{0}};
        for (ptrdiff_t j = 0; j < d; j += LANES)
            for (int r = 0; r < 4; r++)
                sums[r] += AT(effects + r * width + j) * (AT(rows + r * d + j) * AT(sizes + j));
        RBL_FN(four_sums)(sums, out + i);
    }
}

/* Over the kept rows, add to `sums` the squares of their effects times their deleted residuals; to
 * the next `width`, those of the rows that have none; and to the last, the squared residuals. */
RBL_KERNEL void RBL_FN(add_squares)(ptrdiff_t count, ptrdiff_t width, const double *effects,
                                    const unsigned char *kept, const double *residuals,
                                    const double *hats, double alone, double *sums) {
    double ratios[64], squares[64], deleted[68]; /* a block has 64 rows at most */
    const double *chosen[68];
    ptrdiff_t used = 0, lonely = 0;
    for (ptrdiff_t i = 0; i < count; i += LANES)
        AT(ratios + i) = AT(residuals + i) / (1 - AT(hats + i));
    for (ptrdiff_t i = 0; i < count; i++) { /* the other rows may hold infinities */
        deleted[used] = ratios[i];
        chosen[used] = effects + i * width;
        squares[lonely] = residuals[i];
        used += kept[i] & (1 - hats[i] > alone);
        lonely += kept[i];
    }
    sums[2 * width] += RBL_FN(dot)(lonely, squares, squares);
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
