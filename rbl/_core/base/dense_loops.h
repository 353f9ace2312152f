/* Dense linear algebra loops; a template for multiversion.h. dense.pxd has the contracts. */

RBL_INLINE double RBL_FN(lane_sum)(VEC v) {
    union {
        VEC whole;
        rbl_vec2 pairs[LANES / 2];
    } parts = {v};
    for (int half = LANES / 4; half; half /= 2)
        for (int i = 0; i < half; i++) parts.pairs[i] += parts.pairs[i + half];
    return parts.pairs[0][0] + parts.pairs[0][1];
}

RBL_KERNEL double RBL_FN(dot)(ptrdiff_t n, const double *x, const double *y) {
    VEC s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0};
    const VEC *u = (const VEC *)x, *v = (const VEC *)y;
    ptrdiff_t i = 0, whole = n / LANES;
    for (; i + 4 <= whole; i += 4) {
        s0 += u[i] * v[i];
        s1 += u[i + 1] * v[i + 1];
        s2 += u[i + 2] * v[i + 2];
        s3 += u[i + 3] * v[i + 3];
    }
    for (; i < whole; i++) s0 += u[i] * v[i];
    double sum = RBL_FN(lane_sum)((s0 + s1) + (s2 + s3));
    for (i *= LANES; i < n; i++) sum += x[i] * y[i];
    return sum;
}

RBL_KERNEL void RBL_FN(axpy)(ptrdiff_t n, double a, const double *restrict x, double *restrict y) {
    for (ptrdiff_t i = 0; i < n; i++) y[i] += a * x[i];
}

RBL_KERNEL void RBL_FN(matvec)(ptrdiff_t m, ptrdiff_t n, const double *a, ptrdiff_t lda,
                               const double *x, double *out) {
    ptrdiff_t i = 0;
    for (; i + 4 <= m; i += 4) {
        VEC sums[4] = {{0}};
        /* With short rows the loop's own bookkeeping keeps the processor from reading ahead. */
        if (m >= 4096 && lda <= 64)
            for (ptrdiff_t t = 0; t < 4 * lda; t += 8) __builtin_prefetch(a + i * lda + t + 512, 0, 2);
        ptrdiff_t j = 0;
        for (; j + LANES <= n; j += LANES)
            for (int r = 0; r < 4; r++)
                sums[r] += *(const VEC *)(a + (i + r) * lda + j) * *(const VEC *)(x + j);
        for (int r = 0; r < 4; r++) {
            double sum = RBL_FN(lane_sum)(sums[r]);
            for (ptrdiff_t t = j; t < n; t++) sum += a[(i + r) * lda + t] * x[t];
            out[i + r] = sum;
        }
    }
    for (; i < m; i++) out[i] = RBL_FN(dot)(n, a + i * lda, x);
}

/* sums += weights @ block, where NULL stands for weights of 1. width is a multiple of 8. */
RBL_KERNEL void RBL_FN(add_rows)(ptrdiff_t count, ptrdiff_t width, const double *block,
                                 ptrdiff_t lda, const double *weights, double *sums) {
    for (ptrdiff_t j = 0; j < width; j += LANES) {
        VEC parts[4] = {{0}};
        ptrdiff_t i = 0;
        for (; i + 4 <= count; i += 4)
            for (int r = 0; r < 4; r++)
                parts[r] += (weights ? weights[i + r] : 1) *
                            *(const VEC *)(block + (i + r) * lda + j);
        for (; i < count; i++)
            parts[0] += (weights ? weights[i] : 1) * *(const VEC *)(block + i * lda + j);
        *(VEC *)(sums + j) += (parts[0] + parts[1]) + (parts[2] + parts[3]);
    }
}

/* c = a @ b, or c += add * a @ b. Each step also fetches one cache line from `ahead` on, so that
 * the caller's next block comes from memory while this one is multiplied. */
RBL_INLINE void RBL_FN(tile)(const int vectors, const char *ahead, int add, ptrdiff_t depth,
                             const double *a, ptrdiff_t a_row, ptrdiff_t a_step, const double *b,
                             ptrdiff_t ldb, double *c, ptrdiff_t ldc) {
    VEC sums[TILE_ROWS][3];
    for (int r = 0; r < TILE_ROWS; r++)
        for (int v = 0; v < vectors; v++) sums[r][v] = (VEC){0};
    for (ptrdiff_t k = 0; k < depth; k++, a += a_step, b += ldb) {
        if (ahead) __builtin_prefetch(ahead + 64 * k, 0, 2);
        for (int r = 0; r < TILE_ROWS; r++)
            for (int v = 0; v < vectors; v++) sums[r][v] += a[r * a_row] * ((const VEC *)b)[v];
    }
    for (int r = 0; r < TILE_ROWS; r++)
        for (int v = 0; v < vectors; v++) {
            VEC *out = (VEC *)(c + r * ldc) + v;
            if (add) *out += (double)add * sums[r][v];
            else *out = sums[r][v];
        }
}

#define TILE(vectors_left, add, depth, ...)                                             \
    do {                                                                                \
        const char *next = bytes > 0 ? ahead : NULL;                                    \
        if (next) ahead += 64 * (depth), bytes -= 64 * (depth);                         \
        if ((vectors_left) >= 3) RBL_FN(tile)(3, next, add, depth, __VA_ARGS__);        \
        else if ((vectors_left) == 2) RBL_FN(tile)(2, next, add, depth, __VA_ARGS__);   \
        else RBL_FN(tile)(1, next, add, depth, __VA_ARGS__);                            \
    } while (0)

RBL_INLINE void RBL_FN(gram_tiles)(ptrdiff_t m, ptrdiff_t d, const double *block, ptrdiff_t lda,
                                   double *gram, ptrdiff_t first, ptrdiff_t stop,
                                   const char *ahead, ptrdiff_t bytes) {
    const ptrdiff_t width = (d + 7) / 8 * 8, used = (d + LANES - 1) / LANES * LANES;
    for (ptrdiff_t j = first; j < used; j += 3 * LANES)
        for (ptrdiff_t i = first; i < stop && i < j + 3 * LANES; i += TILE_ROWS) {
            ptrdiff_t from = i > j ? i - (i - j) % LANES : j; /* skip vectors below the diagonal */
            ptrdiff_t to = j + 3 * LANES < used ? j + 3 * LANES : used;
            TILE((to - from) / LANES, 1, m, block + i, 1, lda, block + from, lda,
                 gram + i * width + from, width);
        }
}

/* gram_add for rows first to stop - 1 of gram only. Both are multiples of 8. */
RBL_KERNEL void RBL_FN(gram_band)(ptrdiff_t m, ptrdiff_t width, const double *block, double *gram,
                                  ptrdiff_t first, ptrdiff_t stop) {
    RBL_FN(gram_tiles)(m, width, block, width, gram, first, stop, NULL, 0);
}

RBL_KERNEL void RBL_FN(gram_add)(ptrdiff_t m, ptrdiff_t d, const double *block, ptrdiff_t lda,
                                 double *gram, const char *ahead, ptrdiff_t bytes) {
    RBL_FN(gram_tiles)(m, d, block, lda, gram, 0, d, ahead, bytes);
}

RBL_KERNEL void RBL_FN(matmul)(ptrdiff_t m, ptrdiff_t depth, ptrdiff_t d, const double *a,
                               ptrdiff_t lda, const double *b, double *out, const char *ahead,
                               ptrdiff_t bytes) {
    const ptrdiff_t width = (d + 7) / 8 * 8;
    for (ptrdiff_t j = 0; j < d; j += 3 * LANES)
        for (ptrdiff_t i = 0; i < m; i += TILE_ROWS)
            TILE((d - j + LANES - 1) / LANES, 0, depth, a + i * lda, lda, 1, b + j, width,
                 out + i * width + j, width);
}

#undef TILE

#define LOAD_ROW(type)                                                                         \
    do {                                                                                       \
        const type *restrict x = (const type *)row;                                            \
        if (stride != sizeof(type))                                                            \
            for (ptrdiff_t j = 0; j < d; j++)                                                  \
                out[j] = *(const type *)(row + j * stride) - (centre ? centre[j] : 0);         \
        else if (centre)                                                                       \
            for (ptrdiff_t j = 0; j < d; j++) out[j] = x[j] - centre[j];                       \
        else                                                                                   \
            for (ptrdiff_t j = 0; j < d; j++) out[j] = x[j];                                   \
    } while (0)

RBL_KERNEL void RBL_FN(load_rows)(const char *row, ptrdiff_t count, ptrdiff_t row_stride,
                                  ptrdiff_t d, ptrdiff_t stride, int single,
                                  const double *restrict centre, double *restrict out,
                                  ptrdiff_t width) {
    for (ptrdiff_t i = 0; i < count; i++, row += row_stride, out += width) {
        if (single) LOAD_ROW(float);
        else LOAD_ROW(double);
    }
}

#undef LOAD_ROW
