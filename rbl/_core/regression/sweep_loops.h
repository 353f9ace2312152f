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
                              const double *restrict judged, double low, double high,
                              double *restrict residuals, double *restrict keep,
                              unsigned char *restrict kept, int *restrict come, int *restrict gone,
                              int *restrict counts, double *restrict tally, double *total,
                              double *nearness) {
    const double first = 0x1p-8, last = 0x1.ep23; /* where those bins start */
    double sizes[count], squares[count], apart[count];
    int64_t cells[count], inside = 0, came = 0, went = 0;
    low = low > -DBL_MAX ? low : -DBL_MAX, high = high < DBL_MAX ? high : DBL_MAX;
    for (ptrdiff_t i = 0; i < count; i++) {
        double size = fabs(judged[i]) < last ? fabs(judged[i]) : last;
        int64_t in = (low <= judged[i]) & (judged[i] <= high);
        squares[i] = size * size;
        sizes[i] = size > first ? size : first;
        keep[i] = in ? 1.0 : 0.0;
        apart[i] = fabs(residuals[i]);
        residuals[i] = in ? residuals[i] : 0;
        inside += in;
    }
    /* The exponent and the first three bits of a float are its bin. */
    memcpy(cells, sizes, count * 8);
    for (ptrdiff_t i = 0; i < count; i++)
        cells[i] = 2 * ((cells[i] >> 49) - ((1023 - 8) << 3)) + (judged[i] < 0 ? 0 : 512);
    for (ptrdiff_t i = 0; i < count; i++)
        if (values[i] == values[i]) *(rbl_vec2 *)(tally + cells[i]) += (rbl_vec2){1, squares[i]};
    *total += inside;
    if (inside < count) {
        double nearest = INFINITY;
        for (ptrdiff_t i = 0; i < count; i++) apart[i] = keep[i] != 0 ? INFINITY : apart[i];
        for (ptrdiff_t i = 0; i < count; i++) nearest = apart[i] < nearest ? apart[i] : nearest;
        *nearness = 1 / nearest > *nearness ? 1 / nearest : *nearness;
    }
    unsigned char now[64] = {0}; /* a block has no more rows */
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
        MASK most[4] = {{0}}; /* floats of one sign are ordered as their bits are */
        for (ptrdiff_t i = 0; i < count; i += 4)
            for (int r = 0; r < 4; r++) {
                VEC x = AT(rows + (i + r) * d + j);
                MASK size = (MASK)(keep[i + r] * x) & INT64_MAX, more = size > most[r];
                sums[r] += residuals[i + r] * x;
                most[r] = (size & more) | (most[r] & ~more);
            }
        AT(gradient + j) += (sums[0] + sums[1]) + (sums[2] + sums[3]);
        for (int r = 0; r < 4; r++) {
            MASK before = (MASK)AT(largest + j), more = most[r] > before;
            AT(largest + j) = (VEC)((most[r] & more) | (before & ~more));
        }
    }
}
