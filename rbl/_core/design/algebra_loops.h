/* The design's vector loops; a template for multiversion.h. algebra.pxd has the contracts. */

RBL_INLINE VEC RBL_FN(blend)(MASK mask, VEC yes, VEC no) {
    return (VEC)((mask & (MASK)yes) | (~mask & (MASK)no));
}

RBL_INLINE void RBL_FN(add_squares)(const int vectors, ptrdiff_t depth, const double *a,
                                    ptrdiff_t lda, const double *b, ptrdiff_t ldb, VEC *squares) {
    VEC sums[TILE_ROWS][2];
    for (int r = 0; r < TILE_ROWS; r++)
        for (int v = 0; v < vectors; v++) sums[r][v] = (VEC){0};
    for (ptrdiff_t k = 0; k < depth; k++, a++, b += ldb)
        for (int r = 0; r < TILE_ROWS; r++)
            for (int v = 0; v < vectors; v++) sums[r][v] += a[r * lda] * AT(b + v * LANES);
    for (int r = 0; r < TILE_ROWS; r++)
        for (int v = 0; v < vectors; v++) squares[r] += sums[r][v] * sums[r][v];
}

RBL_KERNEL void RBL_FN(mapped_squares)(ptrdiff_t m, const double *a, ptrdiff_t lda, ptrdiff_t depth,
                                       ptrdiff_t below, const double *b, ptrdiff_t width,
                                       double *out) {
    for (ptrdiff_t i = 0; i < m; i += TILE_ROWS, a += TILE_ROWS * lda) {
        VEC squares[TILE_ROWS] = {{0}};
        for (int r = 2 * TILE_ROWS; r < 3 * TILE_ROWS; r++)
            for (ptrdiff_t k = 0; k < depth; k += 8) __builtin_prefetch(a + r * lda + k, 0, 2);
        for (ptrdiff_t end = width; end > 0; end -= 2 * LANES) {
            ptrdiff_t used = end + below < depth ? end + below : depth;
            if (end == LANES) RBL_FN(add_squares)(1, used, a, lda, b, width, squares);
            else RBL_FN(add_squares)(2, used, a, lda, b + end - 2 * LANES, width, squares);
        }
        for (int r = 0; r < TILE_ROWS; r++) {
            rbl_vec2 pair = {0};
            for (int lane = 0; lane < LANES; lane += 2)
                pair += (rbl_vec2){squares[r][lane], squares[r][lane + 1]};
            out[i + r] = pair[0] + pair[1];
        }
    }
}

RBL_KERNEL void RBL_FN(lower_by_squares)(ptrdiff_t m, ptrdiff_t depth, const double *tiles,
                                         const double *z, double factor, double *values) {
    for (ptrdiff_t i = 0; i < m; i += 32, tiles += 32 * depth)
        for (int part = 0; part < 32; part += 4 * LANES) {
            VEC sums[4] = {{0}};
            for (ptrdiff_t k = 0; k < depth; k++)
                for (int v = 0; v < 4; v++) sums[v] += z[k] * AT(tiles + 32 * k + part + v * LANES);
            for (int v = 0; v < 4; v++)
                AT(values + i + part + v * LANES) -= factor * sums[v] * sums[v];
        }
}

RBL_KERNEL void RBL_FN(extremes)(ptrdiff_t m, const double *values, const double *weights,
                                 double *largest, double *least) {
    const VEC zero = {0}, infinite = zero + __builtin_inf();
    VEC high = zero, low = infinite;
    for (ptrdiff_t i = 0; i < m; i += LANES) {
        VEC value = AT(values + i), held = RBL_FN(blend)(AT(weights + i) > zero, value, infinite);
        high = RBL_FN(blend)(value > high, value, high);
        low = RBL_FN(blend)(held < low, held, low);
    }
    *largest = high[0], *least = low[0];
    for (int lane = 1; lane < LANES; lane++) {
        if (high[lane] > *largest) *largest = high[lane];
        if (low[lane] < *least) *least = low[lane];
    }
}

RBL_KERNEL void RBL_FN(add_outer)(ptrdiff_t m, ptrdiff_t width, double factor,
                                  const double *restrict z, double *restrict a) {
    for (ptrdiff_t i = 0; i < m; i++, a += width)
        for (ptrdiff_t j = 0; j < width; j += LANES) AT(a + j) += factor * z[i] * AT(z + j);
}
