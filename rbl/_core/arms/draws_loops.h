/* The loops of draws.pyx. */
#include <stdint.h>

/* Let n arms contest `pairs` pairs of draws. A draw's `top` value and its `winner` are updated: the
 * first `pairs` of each are above the means, the rest below. `pairs` is a multiple of 32, of which
 * `used` are wanted.
 * Four vectors of deviations stay in registers while an arm's loadings pass by. */
RBL_KERNEL void RBL_FN(contest)(const double *means, const double *loadings, const double *own,
                                const int64_t *places, ptrdiff_t n, ptrdiff_t p,
                                const double *normals, ptrdiff_t pairs, ptrdiff_t used,
                                double *top, int64_t *winners) {
    const double *pool = normals + p;
    for (ptrdiff_t i = 0; i < used; i += 4 * LANES) {
        VEC best[8];
        MASK winner[8];
        for (int k = 0; k < 8; k++) {
            ptrdiff_t at = k / 4 * pairs + i + k % 4 * LANES;
            best[k] = AT(top + at), winner[k] = (MASK)AT(winners + at);
        }
        for (ptrdiff_t a = 0; a < n; a++) {
            VEC apart[4];
            for (int k = 0; k < 4; k++) apart[k] = own[a] * AT(pool + places[a] + i + k * LANES);
            for (ptrdiff_t j = 0; j < p; j++)
                for (int k = 0; k < 4; k++)
                    apart[k] += loadings[a * p + j] * AT(normals + j + i + k * LANES);
            for (int k = 0; k < 8; k++) {
                VEC value = k < 4 ? means[a] + apart[k % 4] : means[a] - apart[k % 4];
                MASK ahead = value > best[k];
                best[k] = (VEC)((ahead & (MASK)value) | (~ahead & (MASK)best[k]));
                winner[k] = (ahead & places[a]) | (~ahead & winner[k]);
            }
        }
        for (int k = 0; k < 8; k++) {
            ptrdiff_t at = k / 4 * pairs + i + k % 4 * LANES;
            AT(top + at) = best[k], AT(winners + at) = (VEC)winner[k];
        }
    }
}

/* Scale each of n rows by its factor, and write its squared distance from `ahead`. */
RBL_KERNEL void RBL_FN(scale_rows)(double *rows, ptrdiff_t n, ptrdiff_t width,
                                   const double *factors, const double *ahead, double *out) {
    for (ptrdiff_t a = 0; a < n; a++) {
        VEC squares = {0};
        for (ptrdiff_t j = 0; j < width; j += LANES) {
            VEC apart = (AT(rows + a * width + j) *= factors[a]) - AT(ahead + j);
            squares += apart * apart;
        }
        double total = 0;
        for (int lane = 0; lane < LANES; lane++) total += squares[lane];
        out[a] = total;
    }
}
