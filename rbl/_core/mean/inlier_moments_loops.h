/* Loops over a block of gathered rows; a template for multiversion.h. */

#include "base/dense_loops.h" /* for gram_band and add_rows */

#define ENTRY(type, i, j) (*(const type *)(data + index[i] * row_stride + (j) * stride))
#define GATHER(type)                                                                        \
    do {                                                                                    \
        if (d == 1)                                                                         \
            for (ptrdiff_t i = 0; i < count; i++) {                                         \
                if (i + 32 < count) __builtin_prefetch(&ENTRY(type, i + 32, 0));            \
                out[i * width] = (ENTRY(type, i, 0) * before - *shift) * *after;            \
            }                                                                               \
        else if (stride == sizeof(type))                                                    \
            for (ptrdiff_t i = 0; i < count; i++) {                                         \
                const type *restrict x = &ENTRY(type, i, 0);                                \
                if (i + ahead < count)                                                      \
                    for (ptrdiff_t j = 0; j < d; j += 64 / sizeof(type))                    \
                        __builtin_prefetch(&ENTRY(type, i + ahead, j));                     \
                double *restrict y = out + i * width;                                       \
                for (ptrdiff_t j = 0; j < d; j++)                                           \
                    y[j] = (x[j] * before - shift[j]) * after[j];                           \
            }                                                                               \
        else                                                                                \
            for (ptrdiff_t from = 0; from < d; from += 8)                                   \
                for (ptrdiff_t i = 0; i < count; i++)                                       \
                    for (ptrdiff_t j = from; j < d && j < from + 8; j++)                    \
                        out[i * width + j] =                                                \
                            (ENTRY(type, i, j) * before - shift[j]) * after[j];             \
    } while (0)

/* out[i, :d] = (rows[index[i]] * before - shift) * after */
RBL_KERNEL void RBL_FN(gather)(const char *data, ptrdiff_t row_stride, ptrdiff_t stride, int single,
                               ptrdiff_t d, const ptrdiff_t *index, ptrdiff_t count, double before,
                               const double *restrict shift, const double *restrict after,
                               double *restrict out, ptrdiff_t width) {
    const ptrdiff_t ahead = 1 + 256 / width;
    if (single) GATHER(float);
    else GATHER(double);
}

#undef GATHER
#undef ENTRY

/* out[i] = block[i] @ direction, or block[i] @ block[i] for NULL. */
RBL_INLINE void RBL_FN(products)(ptrdiff_t count, ptrdiff_t width, const double *restrict block,
                                 const double *restrict direction, double *restrict out) {
    for (ptrdiff_t i = 0; i < count; i++) {
        const VEC *row = (const VEC *)(block + i * width);
        const VEC *other = direction ? (const VEC *)direction : row;
        VEC sum = row[0] * other[0];
        for (ptrdiff_t j = 1; j < width / LANES; j++) sum += row[j] * other[j];
        out[i] = RBL_FN(lane_sum)(sum);
    }
}

/* The same for a width that is a multiple of 8. A short row costs less than a loop over it. */
RBL_INLINE void RBL_FN(unrolled)(ptrdiff_t count, ptrdiff_t width, const double *block,
                                 const double *direction, double *out) {
    if (width == 8) RBL_FN(products)(count, 8, block, direction, out);
    else if (width == 16) RBL_FN(products)(count, 16, block, direction, out);
    else if (width == 24) RBL_FN(products)(count, 24, block, direction, out);
    else if (width == 32) RBL_FN(products)(count, 32, block, direction, out);
    else RBL_FN(products)(count, width, block, direction, out);
}

RBL_KERNEL void RBL_FN(scores)(ptrdiff_t count, ptrdiff_t width, const double *block,
                               const double *direction, double *out) {
    if (direction) RBL_FN(unrolled)(count, width, block, direction, out);
}

/* out[i] = |block[i]| */
RBL_KERNEL void RBL_FN(lengths)(ptrdiff_t count, ptrdiff_t width, const double *block,
                                double *restrict out) {
    RBL_FN(unrolled)(count, width, block, NULL, out);
    for (ptrdiff_t i = 0; i < count; i++) out[i] = __builtin_sqrt(out[i]);
}

/* The same, but infinite for a row with a NaN or an entry beyond its column's fence. */
RBL_KERNEL void RBL_FN(fenced_lengths)(ptrdiff_t count, ptrdiff_t width, const double *block,
                                       const double *fences, double *restrict out) {
    const VEC infinite = (VEC){0} + __builtin_inf();
    for (ptrdiff_t i = 0; i < count; i++) {
        const VEC *row = (const VEC *)(block + i * width), *fence = (const VEC *)fences;
        VEC squares = {0};
        MASK inside = squares == squares;
        for (ptrdiff_t j = 0; j < width / LANES; j++) {
            VEC square = row[j] * row[j];
            squares += square;
            inside &= square <= fence[j] * fence[j];
        }
        out[i] = RBL_FN(lane_sum)((VEC)(((MASK)squares & inside) | ((MASK)infinite & ~inside)));
    }
    for (ptrdiff_t i = 0; i < count; i++) out[i] = __builtin_sqrt(out[i]);
}
