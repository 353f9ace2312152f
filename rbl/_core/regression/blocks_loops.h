/* Per-row loops that several passes share; a template for multiversion.h. See blocks.pxd. */
#include "base/dense_loops.h" /* for lane_sum */

RBL_KERNEL void RBL_FN(scale_rows)(ptrdiff_t count, ptrdiff_t width, const double *rows,
                                   ptrdiff_t stride, const double *scales, double *out) {
    for (ptrdiff_t i = 0; i < count; i++, rows += stride, out += width) {
        double scale = scales[i];
        for (ptrdiff_t j = 0; j < width; j += LANES) AT(out + j) = scale * AT(rows + j);
    }
}

RBL_KERNEL void RBL_FN(squared_norms)(ptrdiff_t count, ptrdiff_t width, const double *rows,
                                      double *out) {
    for (ptrdiff_t i = 0; i < count; i++, rows += width) {
        VEC squares = {0};
        for (ptrdiff_t j = 0; j < width; j += LANES) squares += AT(rows + j) * AT(rows + j);
        out[i] = RBL_FN(lane_sum)(squares);
    }
}
