/* Per-row loops of influence.pyx; a template for multiversion.h. */
#include "regression/residual_loops.h"

/* Pack each chosen row, times its factor and the columns' `sizes`, into rows of `width`. Returns
 * their number. `sizes` is padded with zeros, and `out` has room for all the rows. */
RBL_KERNEL ptrdiff_t RBL_FN(pack_scaled)(ptrdiff_t count, ptrdiff_t d, const double *rows,
                                         ptrdiff_t stride, const unsigned char *chosen,
                                         const double *factors, const double *sizes,
                                         ptrdiff_t width, double *restrict out) {
    ptrdiff_t used = 0;
    for (ptrdiff_t i = 0; i < count; i++, rows += stride) {
        for (ptrdiff_t j = 0; j < d; j += LANES)
            AT(out + used * width + j) = AT(rows + j) * AT(sizes + j) * factors[i];
        used += chosen[i];
    }
    return used;
}
