/* The inner loops of cholesky.pyx; a template for multiversion.h. */
#include "base/dense_loops.h" /* for tile */

/* Turn rows top to top + 7 of a into those of its Cholesky factor, given the rows above. */
RBL_KERNEL int RBL_FN(factor_strip)(ptrdiff_t n, ptrdiff_t width, ptrdiff_t top, double *a) {
    for (ptrdiff_t from = 0; from < top; from += 32) {
        const double *above = a + from * width;
        ptrdiff_t depth = top - from < 32 ? top - from : 32;
        for (ptrdiff_t i = top; i < top + 8; i += TILE_ROWS) {
            ptrdiff_t j = top;
            double *row = a + i * width;
            for (; j + 3 * LANES <= width; j += 3 * LANES)
                RBL_FN(tile)(3, NULL, -1, depth, above + i, 1, width, above + j, width, row + j, width);
            for (; j < width; j += LANES)
                RBL_FN(tile)(1, NULL, -1, depth, above + i, 1, width, above + j, width, row + j, width);
        }
    }
    for (ptrdiff_t i = top; i < top + 8 && i < n; i++) {
        double *row = a + i * width;
        if (!(row[i] > 0)) return 0;
        double scale = 1 / __builtin_sqrt(row[i]);
        for (ptrdiff_t j = top; j < i; j++) row[j] = 0;
        for (ptrdiff_t j = top; j < width; j += LANES) AT(row + j) *= scale;
        for (ptrdiff_t k = i + 1; k < top + 8; k++) {
            double entry = row[k];
            for (ptrdiff_t j = top; j < width; j += LANES)
                AT(a + k * width + j) -= entry * AT(row + j);
        }
    }
    return 1;
}

RBL_KERNEL void RBL_FN(rotate)(ptrdiff_t n, double cosine, double sine, double *restrict x,
                               double *restrict y) {
    for (ptrdiff_t i = 0; i < n; i++) {
        double first = x[i], second = y[i];
        x[i] = cosine * first + sine * second;
        y[i] = cosine * second - sine * first;
    }
}
