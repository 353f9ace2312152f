/* Per-report loops of regression.pyx; a template for multiversion.h. */
#include <math.h>
#include <stdint.h>

/* Return how many sizes are at most `edge`, and put the sum of their (size * unit)**2 in `total`. */
RBL_KERNEL ptrdiff_t RBL_FN(within)(ptrdiff_t n, const double *size, double edge, double unit,
                                    double *total) {
    typedef int64_t Mask __attribute__((vector_size(sizeof(VEC))));
    VEC sums = {0};
    Mask tally = {0};
    ptrdiff_t i = 0, count = 0;
    for (; i + LANES <= n; i += LANES) {
        VEC x = *(const VEC *)(size + i);
        Mask inside = (Mask)(x <= edge); /* -1 where true */
        x = (VEC)((Mask)x & inside) * unit;
        sums += x * x;
        tally -= inside;
    }
    *total = 0;
    for (int lane = 0; lane < LANES; lane++) *total += sums[lane], count += tally[lane];
    for (; i < n; i++)
        if (size[i] <= edge) *total += (size[i] * unit) * (size[i] * unit), count++;
    return count;
}

/* For rows with one report each: keep those with size <= edge and (size * inverse)**2 < cut.
 * Fill their windows and squares, and sums = (count, sum of squares, sum of fourth powers). */
RBL_KERNEL void RBL_FN(keep_singles)(ptrdiff_t n, const double *restrict size, double edge,
                                     double inverse, double cut, int64_t *restrict windows,
                                     double *restrict squares, double *sums) {
    double partial[3][8] = {{0}};
    for (ptrdiff_t at = 0; at < n; at += 8)
        for (ptrdiff_t lane = 0, i = at; lane < (n - at < 8 ? n - at : 8); lane++, i++) {
            double square = (size[i] * inverse) * (size[i] * inverse);
            int64_t kept = (size[i] <= edge) & (square < cut);
            union { double value; int64_t bits; } masked = {square};
            masked.bits &= -kept;
            windows[2 * i] = i + 1 - kept;
            windows[2 * i + 1] = i + 1;
            squares[i] = masked.value;
            partial[0][lane] += kept;
            partial[1][lane] += masked.value;
            partial[2][lane] += masked.value * masked.value;
        }
    for (int which = 0; which < 3; which++) {
        sums[which] = 0;
        for (int lane = 0; lane < 8; lane++) sums[which] += partial[which][lane];
    }
}
