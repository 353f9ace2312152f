/* The loop of draws.pyx. Four vectors of draws stay in registers while the arms pass by. */
#include <stdint.h>

RBL_KERNEL void RBL_FN(count_wins)(const double *means, const double *loadings, const double *own,
                                   ptrdiff_t n, ptrdiff_t p, const double *normals,
                                   const double *pool, ptrdiff_t draws, int64_t *wins) {
    typedef __typeof__((VEC){0} > (VEC){0}) Mask;
    const VEC zero = {0};
    ptrdiff_t i = 0;
    for (; i + 4 * LANES <= draws; i += 4 * LANES) {
        VEC best[4];
        Mask winner[4];
        for (int k = 0; k < 4; k++) best[k] = zero - __builtin_inf(), winner[k] = (Mask)zero;
        for (ptrdiff_t a = 0; a < n; a++) {
            VEC value[4];
            for (int k = 0; k < 4; k++)
                value[k] = means[a] + own[a] * *(const VEC *)(pool + a + i + k * LANES);
            for (ptrdiff_t j = 0; j < p; j++)
                for (int k = 0; k < 4; k++)
                    value[k] +=
                        loadings[a * p + j] * *(const VEC *)(normals + j * draws + i + k * LANES);
            for (int k = 0; k < 4; k++) {
                Mask ahead = value[k] > best[k];
                best[k] = (VEC)((ahead & (Mask)value[k]) | (~ahead & (Mask)best[k]));
                winner[k] = (ahead & a) | (~ahead & winner[k]);
            }
        }
        for (int k = 0; k < 4; k++)
            for (int lane = 0; lane < LANES; lane++) wins[winner[k][lane]]++;
    }
    for (; i < draws; i++) {
        double best = -__builtin_inf();
        ptrdiff_t winner = 0;
        for (ptrdiff_t a = 0; a < n; a++) {
            double value = means[a] + own[a] * pool[a + i];
            for (ptrdiff_t j = 0; j < p; j++) value += loadings[a * p + j] * normals[j * draws + i];
            if (value > best) best = value, winner = a;
        }
        wins[winner]++;
    }
}
