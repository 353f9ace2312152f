/* The loops of draws.pyx. */
#include <stdint.h>

/* Four vectors of deviations stay in registers while an arm's loadings pass by. It reads whole
 * vectors, and counts `ups` draws above the means and `downs` below. */
RBL_KERNEL void RBL_FN(count_wins)(const double *means, const double *loadings, const double *own,
                                   const int64_t *places, ptrdiff_t n, ptrdiff_t p,
                                   const double *normals, ptrdiff_t ups, ptrdiff_t downs,
                                   int64_t *wins) {
    const VEC zero = {0};
    const double *pool = normals + p;
    for (ptrdiff_t i = 0; i < ups; i += 4 * LANES) {
        VEC best[8];
        MASK winner[8];
        for (int k = 0; k < 8; k++) best[k] = zero - __builtin_inf(), winner[k] = (MASK)zero;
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
        for (int k = 0; k < 8; k++)
            for (int lane = 0; lane < LANES; lane++)
                wins[winner[k][lane]] += i + k % 4 * LANES + lane < (k < 4 ? ups : downs);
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
