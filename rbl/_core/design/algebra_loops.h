/* The design's vector loops; a template for multiversion.h. design_algebra.pxd has the contracts. */

#define TILE_ROWS (LANES == 8 ? 8 : 4)
#define AT(pointer) (*(VEC *)(pointer))
#define MASK __typeof__((VEC){0} < (VEC){0})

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

RBL_INLINE void RBL_FN(subtract_tile)(const int vectors, ptrdiff_t depth, const double *left,
                                      const double *right, ptrdiff_t width, double *out) {
    VEC sums[TILE_ROWS][3];
    for (int r = 0; r < TILE_ROWS; r++)
        for (int v = 0; v < vectors; v++) sums[r][v] = (VEC){0};
    for (ptrdiff_t k = 0; k < depth; k++, left += width, right += width)
        for (int r = 0; r < TILE_ROWS; r++)
            for (int v = 0; v < vectors; v++) sums[r][v] += left[r] * AT(right + v * LANES);
    for (int r = 0; r < TILE_ROWS; r++)
        for (int v = 0; v < vectors; v++) AT(out + r * width + v * LANES) -= sums[r][v];
}

/* Turn rows top to top + 7 of a into those of its Cholesky factor, given the rows above. */
RBL_KERNEL int RBL_FN(factor_strip)(ptrdiff_t n, ptrdiff_t width, ptrdiff_t top, double *a) {
    for (ptrdiff_t from = 0; from < top; from += 32) {
        const double *above = a + from * width;
        ptrdiff_t depth = top - from < 32 ? top - from : 32;
        for (ptrdiff_t i = top; i < top + 8; i += TILE_ROWS) {
            ptrdiff_t j = top;
            for (; j + 3 * LANES <= width; j += 3 * LANES)
                RBL_FN(subtract_tile)(3, depth, above + i, above + j, width, a + i * width + j);
            for (; j < width; j += LANES)
                RBL_FN(subtract_tile)(1, depth, above + i, above + j, width, a + i * width + j);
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

#undef MASK
#undef AT
#undef TILE_ROWS
