/* Sort four columns at once with a network, which has no branches; a template for multiversion.h.
 * A tile has m rows of four values. */

RBL_INLINE void RBL_FN(order)(double *restrict a, double *restrict b) {
#pragma GCC unroll 1
    for (int k = 0; k < 4; k++) {
        double x = a[k], y = b[k];
        a[k] = x < y ? x : y;
        b[k] = x > y ? x : y;
    }
}

/* Order rows i and i + gap, for i in runs of `run` that begin at `first` and are 2 run apart. */
RBL_INLINE void RBL_FN(order_runs)(ptrdiff_t m, double *tile, ptrdiff_t first, ptrdiff_t run,
                                   ptrdiff_t gap) {
    for (ptrdiff_t k = 0, i = first; i < m - gap; k++, i = first + k + (k & -run))
        RBL_FN(order)(tile + 4 * i, tile + 4 * (i + gap));
}

/* Batcher's merge exchange. Returns whether all values were finite. */
RBL_KERNEL int RBL_FN(sort_tile)(ptrdiff_t m, double *tile) {
    long long finite = 1;
    ptrdiff_t top = 1;
    for (ptrdiff_t i = 0; i < 4 * m; i++) finite &= __builtin_fabs(tile[i]) < __builtin_inf();
    while (2 * top < m) top *= 2;
    for (ptrdiff_t run = top; run; run /= 2) {
        RBL_FN(order_runs)(m, tile, 0, run, run);
        for (ptrdiff_t far = top; far > run; far /= 2)
            RBL_FN(order_runs)(m, tile, run, run, far - run);
    }
    return (int)finite;
}

/* Turn a sorted tile into its sorted distances from `centres`. Those within `rounding` times the
 * centre become 0. The distances fall and then rise, so one bitonic merge sorts them. */
RBL_KERNEL void RBL_FN(sort_departures)(ptrdiff_t m, double *restrict tile,
                                        const double *restrict centres, double rounding) {
    ptrdiff_t top = 1;
    for (ptrdiff_t i = 0; i < m; i++)
#pragma GCC unroll 1
        for (int k = 0; k < 4; k++) {
            double size = __builtin_fabs(tile[4 * i + k] - centres[k]);
            tile[4 * i + k] = size > rounding * __builtin_fabs(centres[k]) ? size : 0;
        }
    while (2 * top < m) top *= 2;
    for (ptrdiff_t run = top; run; run /= 2) RBL_FN(order_runs)(m, tile, 0, run, run);
}
