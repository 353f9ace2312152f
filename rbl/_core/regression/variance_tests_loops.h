/* Per-report loops of variance_tests.pyx; a template for multiversion.h. */
#include <stdint.h>

/* sums += (count, sum of squares, sum of fourth powers) of min(size * inverse, 2**31). */
RBL_KERNEL void RBL_FN(add_powers)(ptrdiff_t n, const double *size, double inverse, double *sums) {
    VEC squares = {0}, fourths = {0}, cap = squares + 0x1p31;
    ptrdiff_t i = 0;
    for (; i + LANES <= n; i += LANES) {
        VEC x = *(const VEC *)(size + i) * inverse;
        MASK over = (MASK)(x > cap);
        x = (VEC)(((MASK)x & ~over) | ((MASK)cap & over));
        squares += x * x;
        fourths += (x * x) * (x * x);
    }
    double second = 0, fourth = 0;
    for (int lane = 0; lane < LANES; lane++) second += squares[lane], fourth += fourths[lane];
    for (; i < n; i++) {
        double x = size[i] * inverse > 0x1p31 ? 0x1p31 : size[i] * inverse;
        second += x * x;
        fourth += (x * x) * (x * x);
    }
    sums[0] += n, sums[1] += second, sums[2] += fourth;
}

/* Of rows first to n - 1, with one report each, keep those with size <= edge and
 * (size * inverse)**2 < cut. Fill their windows and squares, and
 * sums = (count, sum of squares, sum of fourth powers). */
RBL_KERNEL void RBL_FN(keep_singles)(ptrdiff_t first, ptrdiff_t n, const double *restrict size,
                                     double edge, double inverse, double cut,
                                     int64_t *restrict windows, double *restrict squares,
                                     double *sums) {
    double partial[3][8] = {{0}};
    for (ptrdiff_t at = first; at < n; at += 8)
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
