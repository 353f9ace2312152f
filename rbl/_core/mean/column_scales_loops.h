/* Sort four columns at once with a bitonic network, which has no branches; a template for
 * multiversion.h. A tile has m rows of four values, and room for `whole` rows: a power of two, and
 * at least 8. Eight rows at a time stay in registers for three levels of the network. */

#define ORDER(a, b)                          \
    do {                                     \
        double x = v[a], y = v[b];           \
        v[a] = x < y ? x : y;                \
        v[b] = x > y ? x : y;                \
    } while (0)

/* Order 2, 4 or 8 rows that are `gap` values apart, of which the first half starts at `low` and
 * the second at `high`. With `mirror`, the first level pairs them from the outside in. */
RBL_INLINE void RBL_FN(order_rows)(const int rows, const int mirror, double *low, double *high,
                                   ptrdiff_t gap) {
#pragma GCC ivdep
#pragma GCC unroll 1
    for (int k = 0; k < 4; k++) {
        const int half = rows / 2;
        double v[8];
        for (int r = 0; r < half; r++) v[r] = low[r * gap + k], v[half + r] = high[r * gap + k];
        for (int r = 0; r < half; r++) ORDER(r, mirror ? rows - 1 - r : half + r);
        for (int r = 0; r < 4 && rows == 8; r++) ORDER(r + (r & 2), r + (r & 2) + 2);
        for (int r = 0; r < rows && rows >= 4; r += 2) ORDER(r, r + 1);
        for (int r = 0; r < half; r++) low[r * gap + k] = v[r], high[r * gap + k] = v[half + r];
    }
}

/* Take every stretch of `size` rows through as many levels as `rows` rows allow. */
RBL_INLINE void RBL_FN(order_stretches)(const int rows, const int mirror, ptrdiff_t m, double *tile,
                                        ptrdiff_t size) {
    const ptrdiff_t gap = size / rows;
    for (ptrdiff_t first = 0; first < m; first += size)
        for (ptrdiff_t i = 0; i < gap; i++)
            RBL_FN(order_rows)(rows, mirror, tile + 4 * (first + i),
                               tile + 4 * (first + size / 2 + (mirror ? gap - 1 - i : i)), 4 * gap);
}

/* Sort each stretch of `size` rows: one of two sorted halves with `mirror`, or else a bitonic one. */
RBL_INLINE void RBL_FN(merge)(const int mirror, ptrdiff_t m, double *tile, ptrdiff_t size) {
    const int levels = (__builtin_ctzll(size) + 2) % 3 + 1; /* which leaves a multiple of three */
    if (levels == 1) RBL_FN(order_stretches)(2, mirror, m, tile, size);
    else if (levels == 2) RBL_FN(order_stretches)(4, mirror, m, tile, size);
    else RBL_FN(order_stretches)(8, mirror, m, tile, size);
    for (size >>= levels; size > 8; size /= 8) RBL_FN(order_stretches)(8, 0, m, tile, size);
    if (size == 8) RBL_FN(order_stretches)(8, 0, m, tile, 8);
}

/* Returns whether all values were finite. */
RBL_KERNEL int RBL_FN(sort_tile)(ptrdiff_t m, ptrdiff_t whole, double *tile) {
    long long finite = 1;
    for (ptrdiff_t i = 0; i < 4 * m; i++) finite &= __builtin_fabs(tile[i]) < __builtin_inf();
    for (ptrdiff_t i = 4 * m; i < 4 * whole; i++) tile[i] = __builtin_inf();
    for (double *rows = tile; rows < tile + 4 * m; rows += 32)
#pragma GCC unroll 1
        for (int k = 0; k < 4; k++) { /* the least network for eight */
            double v[8];
            for (int r = 0; r < 8; r++) v[r] = rows[4 * r + k];
            ORDER(0, 1); ORDER(2, 3); ORDER(4, 5); ORDER(6, 7); ORDER(0, 2); ORDER(1, 3);
            ORDER(4, 6); ORDER(5, 7); ORDER(1, 2); ORDER(5, 6); ORDER(0, 4); ORDER(1, 5);
            ORDER(2, 6); ORDER(3, 7); ORDER(2, 4); ORDER(3, 5); ORDER(1, 2); ORDER(3, 4);
            ORDER(5, 6);
            for (int r = 0; r < 8; r++) rows[4 * r + k] = v[r];
        }
    for (ptrdiff_t size = 16; size <= whole; size *= 2) RBL_FN(merge)(1, m, tile, size);
    return (int)finite;
}

#undef ORDER

/* Turn a sorted tile into its sorted distances from `centres`. Those within `rounding` times the
 * centre become 0. The distances fall and then rise, so one merge sorts them. */
RBL_KERNEL void RBL_FN(sort_departures)(ptrdiff_t m, ptrdiff_t whole, double *restrict tile,
                                        const double *restrict centres, double rounding) {
    for (ptrdiff_t i = 0; i < m; i++)
#pragma GCC unroll 1
        for (int k = 0; k < 4; k++) {
            double size = __builtin_fabs(tile[4 * i + k] - centres[k]);
            tile[4 * i + k] = size > rounding * __builtin_fabs(centres[k]) ? size : 0;
        }
    RBL_FN(merge)(0, m, tile, whole);
}
