/* A template for multiversion.h. */

/* sums[p] += (block ** (p + 1)).sum(axis=0) for p below 4. width is a multiple of 8. */
RBL_KERNEL void RBL_FN(add_powers)(ptrdiff_t count, ptrdiff_t width, const double *block,
                                   double *sums) {
    for (ptrdiff_t j = 0; j < width; j += LANES) {
        VEC parts[4] = {{0}};
        for (ptrdiff_t i = 0; i < count; i++) {
            VEC value = AT(block + i * width + j), square = value * value;
            parts[0] += value;
            parts[1] += square;
            parts[2] += square * value;
            parts[3] += square * square;
        }
        for (int p = 0; p < 4; p++) AT(sums + p * width + j) += parts[p];
    }
}
