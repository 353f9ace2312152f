/* Loops over a tile of columns of wide rows; a template for multiversion.h. */

#include "base/dense_loops.h" /* for lane_sum */

/* gram[i, j] += tile[i] @ tile[j] for first <= i < stop, valid where j >= i. depth is a multiple
 * of 8, and first of 3. Both matrices have room for n rounded up to a multiple of 12. */
RBL_KERNEL void RBL_FN(cross)(ptrdiff_t first, ptrdiff_t stop, ptrdiff_t n, ptrdiff_t depth,
                              const double *tile, ptrdiff_t ld, double *gram, ptrdiff_t width) {
    for (ptrdiff_t i = first; i < stop; i += 3)
        for (ptrdiff_t j = i - i % 4; j < n; j += 4) {
            VEC sums[3][4] = {{{0}}};
            for (ptrdiff_t k = 0; k < depth; k += LANES) {
                VEC left[3];
                for (int r = 0; r < 3; r++) left[r] = AT(tile + (i + r) * ld + k);
                for (int c = 0; c < 4; c++) {
                    VEC right = AT(tile + (j + c) * ld + k);
#if LANES == 4
                    __asm__("" : "+x"(right)); /* load it once, not once a product */
#endif
                    for (int r = 0; r < 3; r++) sums[r][c] += left[r] * right;
                }
            }
            for (int r = 0; r < 3; r++)
                for (int c = 0; c < 4; c++)
                    gram[(i + r) * width + j + c] += RBL_FN(lane_sum)(sums[r][c]);
        }
}

/* Each column's mean and standard deviation, whatever its magnitude. `work` is `columns` long. */
RBL_KERNEL void RBL_FN(describe)(ptrdiff_t n, ptrdiff_t columns, const double *restrict tile,
                                 ptrdiff_t ld, double *restrict means, double *restrict deviations,
                                 double *restrict work) {
    for (ptrdiff_t j = 0; j < columns; j++) work[j] = 1e-300, means[j] = deviations[j] = 0;
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t j = 0; j < columns; j++) {
            double size = __builtin_fabs(tile[i * ld + j]);
            work[j] = size > work[j] ? size : work[j];
        }
    for (ptrdiff_t j = 0; j < columns; j++) work[j] = 1 / (work[j] < 1e300 ? work[j] : 1e300);
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t j = 0; j < columns; j++) {
            double value = tile[i * ld + j] * work[j];
            means[j] += value;
            deviations[j] += value * value;
        }
    for (ptrdiff_t j = 0; j < columns; j++) {
        double mean = means[j] / n, variance = deviations[j] / n - mean * mean;
        means[j] = mean / work[j];
        deviations[j] = __builtin_sqrt(variance > 0 ? variance : 0) / work[j];
    }
}
