/* The inner loop of a Householder reduction; a template for multiversion.h. */

/* a[:m, :n] -= outer(v, w) + outer(w, v). n is a multiple of 8. */
RBL_KERNEL void RBL_FN(reflect)(ptrdiff_t m, ptrdiff_t n, double *a, ptrdiff_t lda, const double *v,
                                const double *w) {
    for (ptrdiff_t i = 0; i < m; i++, a += lda) {
        const double vi = v[i], wi = w[i];
        for (ptrdiff_t j = 0; j < n; j += LANES)
            *(VEC *)(a + j) -= vi * *(const VEC *)(w + j) + wi * *(const VEC *)(v + j);
    }
}
