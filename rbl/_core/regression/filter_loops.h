/* Per-report loops of filter.pyx; a template for multiversion.h. */

/* Return how many sizes are at most `edge`, and put the sum of their (size * unit)**2 in `total`. */
RBL_KERNEL ptrdiff_t RBL_FN(within)(ptrdiff_t n, const double *size, double edge, double unit,
                                    double *total) {
    VEC sums = {0};
    MASK tally = sums < sums;
    ptrdiff_t i = 0, count = 0;
    for (; i + LANES <= n; i += LANES) {
        VEC x = *(const VEC *)(size + i);
        MASK inside = (MASK)(x <= edge);
        x = (VEC)((MASK)x & inside) * unit;
        sums += x * x;
        tally -= inside;
    }
    *total = 0;
    for (int lane = 0; lane < LANES; lane++) *total += sums[lane], count += tally[lane];
    for (; i < n; i++)
        if (size[i] <= edge) *total += (size[i] * unit) * (size[i] * unit), count++;
    return count;
}

/* (values - centre).sum() */
RBL_KERNEL double RBL_FN(sum_from)(ptrdiff_t n, const double *values, double centre) {
    VEC sums = {0};
    double total = 0;
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES) sums += *(const VEC *)(values + i) - centre;
    for (int lane = 0; lane < LANES; lane++) total += sums[lane];
    for (; i < n; i++) total += values[i] - centre;
    return total;
}
