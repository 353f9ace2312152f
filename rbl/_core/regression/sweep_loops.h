/* Per-row loops of sweep.pyx; a template for multiversion.h. */
#include <float.h>
#include <math.h>
#include <stdint.h>
#include <string.h>
#include "regression/residual_loops.h"

/* Tally the judged residuals, and keep those from `low` to `high`: set `keep` and `kept`, zero the
 * other residuals, and list the rows that `come` and that are `gone`, with their two `counts`.
 * `nearness` is the largest inverse of a residual that was not kept. */
RBL_KERNEL void RBL_FN(judge)(ptrdiff_t count, const double *restrict values,
                              double *restrict judged, double low, double high,
                              double *restrict residuals, double *restrict keep,
                              unsigned char *restrict kept, int *restrict come, int *restrict gone,
                              int *restrict counts, double *restrict tally, double *total,
                              double *nearness) {
    const double first = 0x1p-8, last = 0x1.ep23; /* where those bins start */
    double squares[64], bins[64]; /* a block has no more rows, and its arrays have that many */
    VEC inside = {0}, nearest = (VEC){0} - INFINITY, zero = {0};
    int64_t came = 0, went = 0;
    low = low > -DBL_MAX ? low : -DBL_MAX, high = high < DBL_MAX ? high : DBL_MAX;
    for (ptrdiff_t i = count; i % LANES; i++) judged[i] = residuals[i] = INFINITY;
    for (ptrdiff_t i = 0; i < count; i += LANES) {
        VEC value = AT(judged + i), size = (VEC)((MASK)value & INT64_MAX);
        MASK in = (low <= value) & (value <= high), small = size < last;
        size = (VEC)(((MASK)size & small) | ((MASK)(zero + last) & ~small));
        AT(squares + i) = size * size;
        /* The exponent and the first three bits of a float are its bin. Its sign is the side. */
        AT(bins + i) = (VEC)((MASK)RBL_FN(larger)(size, zero + first) | ((value < 0) & INT64_MIN));
        inside += AT(keep + i) = (VEC)((MASK)(zero + 1) & in);
        VEC apart = (VEC)((MASK)AT(residuals + i) | INT64_MIN);
        MASK nearer = (apart > nearest) & ~in;
        nearest = (VEC)(((MASK)apart & nearer) | ((MASK)nearest & ~nearer));
        AT(residuals + i) = (VEC)((MASK)AT(residuals + i) & in);
    }
    for (ptrdiff_t i = 0; i < count; i++) {
        uint64_t bits;
        memcpy(&bits, bins + i, 8);
        ptrdiff_t cell = ((bits << 1 >> 50) - ((1023 - 8) << 3)) + 256 * (~bits >> 63);
        if (values[i] == values[i]) *(rbl_vec2 *)(tally + 2 * cell) += (rbl_vec2){1, squares[i]};
    }
    *total += RBL_FN(lane_sum)(inside);
    double least = -INFINITY;
    for (int lane = 0; lane < LANES; lane++) least = nearest[lane] > least ? nearest[lane] : least;
    if (-1 / least > *nearness) *nearness = -1 / least;
    unsigned char now[64] = {0};
    for (ptrdiff_t i = 0; i < count; i++) now[i] = (unsigned char)(int32_t)keep[i];
    if (memcmp(now, kept, count)) {
        for (int i = 0; i < count; i++) {
            come[came] = gone[went] = i;
            came += now[i] > kept[i];
            went += now[i] < kept[i];
        }
        memcpy(kept, now, count);
    }
    counts[0] = came, counts[1] = went;
}

/* gradient += residuals @ rows; largest = maximum(largest, abs(keep[:, None] * rows).max(axis=0)).
 * Both have room for whole vectors. */
RBL_KERNEL void RBL_FN(add_kept)(ptrdiff_t count, ptrdiff_t d, const double *rows,
                                 double *residuals, double *keep, double *gradient,
                                 double *largest) {
    for (ptrdiff_t i = count; i % 4; i++) residuals[i] = keep[i] = 0;
    for (ptrdiff_t j = 0; j < d; j += LANES) {
        VEC sums[4] = {{0}};
        VEC most[4] = {{0}};
        for (ptrdiff_t i = 0; i < count; i += 4)
            for (int r = 0; r < 4; r++) {
                VEC x = AT(rows + (i + r) * d + j);
                sums[r] += residuals[i + r] * x;
                most[r] = RBL_FN(larger)(most[r], (VEC)((MASK)(keep[i + r] * x) & INT64_MAX));
            }
        AT(gradient + j) += (sums[0] + sums[1]) + (sums[2] + sums[3]);
        for (int r = 0; r < 4; r++) AT(largest + j) = RBL_FN(larger)(AT(largest + j), most[r]);
    }
}

/* largest = maximum(largest, abs(rows).max(axis=0)), with room for whole vectors in both. */
RBL_KERNEL void RBL_FN(widen)(ptrdiff_t count, ptrdiff_t d, const double *rows, double *largest) {
    for (ptrdiff_t j = 0; j < d; j += LANES) {
        VEC most = AT(largest + j);
        for (ptrdiff_t i = 0; i < count; i++)
            most = RBL_FN(larger)(most, (VEC)((MASK)AT(rows + i * d + j) & INT64_MAX));
        AT(largest + j) = most;
    }
}
