/* The loop of draws.pyx. Four vectors of deviations stay in registers while an arm's loadings
 * pass by. It reads whole vectors, and counts `ups` draws above the means and `downs` below. */
#include <stdint.h>

RBL_KERNEL void RBL_FN(count_wins)(const double *means, const double *loadings, const double *own,
                                   const int64_t *places, ptrdiff_t n, ptrdiff_t p,
                                   const double *normals, ptrdiff_t stride, ptrdiff_t ups,
                                   ptrdiff_t downs, int64_t *wins) {
    const VEC zero = {0};
    const double *pool = normals + p * stride;
    for (ptrdiff_t i = 0; i < ups; i += 4 * LANES) {
        VEC best[8];
        MASK winner[8];
        for (int k = 0; k < 8; k++) best[k] = zero - __builtin_inf(), winner[k] = (MASK)zero;
        for (ptrdiff_t a = 0; a < n; a++) {
            VEC apart[4];
            for (int k = 0; k < 4; k++) apart[k] = own[a] * AT(pool + places[a] + i + k * LANES);
            for (ptrdiff_t j = 0; j < p; j++)
                for (int k = 0; k < 4; k++)
                    apart[k] += loadings[a * p + j] * AT(normals + j * stride + i + k * LANES);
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
