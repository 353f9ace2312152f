/* The residuals of a block; a template for multiversion.h. */
#include "base/dense_loops.h" /* for lane_sum */
#if LANES > 2
#include <immintrin.h>
#endif

/* out[r] is the sum of the lanes of sums[r], for four vectors at once. */
RBL_INLINE void RBL_FN(four_sums)(const VEC *sums, double *out) {
#if LANES == 4
    VEC low = _mm256_hadd_pd(sums[0], sums[1]), high = _mm256_hadd_pd(sums[2], sums[3]);
    AT(out) = _mm256_permute2f128_pd(low, high, 0x21) + _mm256_blend_pd(low, high, 0xc);
#else
    for (int r = 0; r < 4; r++) out[r] = RBL_FN(lane_sum)(sums[r]);
#endif
}

/* The larger of each pair of lanes, neither of which is NaN. */
RBL_INLINE VEC RBL_FN(larger)(VEC a, VEC b) {
#if LANES == 8
    return _mm512_max_pd(a, b);
#elif LANES == 4
    return _mm256_max_pd(a, b);
#else
    MASK more = a > b;
    return (VEC)(((MASK)a & more) | ((MASK)b & ~more));
#endif
}

/* out = (values - rows @ coef) * per_unit, while `ahead` is fetched into the cache.
 * coef is padded with zeros, and whole vectors are read: into the next row, which is finite. */
RBL_KERNEL void RBL_FN(residuals)(ptrdiff_t count, ptrdiff_t d, const double *rows,
                                  const double *coef, const double *values, double per_unit,
                                  double *restrict out, const char *ahead, ptrdiff_t bytes) {
    for (ptrdiff_t i = 0; i < count; i += 4, rows += 4 * d) {
        VEC sums[4] = {{0}};
        for (ptrdiff_t at = 8 * i * d; at < 8 * (i + 4) * d && at < bytes; at += 64)
            __builtin_prefetch(ahead + at, 0, 2);
        for (ptrdiff_t j = 0; j < d; j += LANES)
            for (int r = 0; r < 4; r++) sums[r] += AT(rows + r * d + j) * AT(coef + j);
        RBL_FN(four_sums)(sums, out + i);
    }
    for (ptrdiff_t i = 0; i < count; i++) out[i] = (values[i] - out[i]) * per_unit;
}
