/* Compile the file named by RBL_TEMPLATE once per instruction set.
 *
 * A template sees:
 *   RBL_FN(name)   this version's name for a function      VEC, LANES  the vector type, its width
 *   RBL_KERNEL     attributes for an entry point           RBL_INLINE  attributes for a helper
 * VEC needs no alignment: AT(p) loads, and scalars broadcast in arithmetic.
 * RBL_PICK(level, name) is the version for a level from dense.simd_level().
 */
#ifndef RBL_MULTIVERSION_H
#define RBL_MULTIVERSION_H
#include <stddef.h>

typedef double rbl_vec2 __attribute__((vector_size(16), aligned(8), may_alias));
#define RBL_KERNEL static __attribute__((unused)) RBL_TARGET
#define RBL_INLINE static inline __attribute__((always_inline, unused)) RBL_TARGET
#define AT(pointer) (*(VEC *)(pointer))
#define MASK __typeof__((VEC){0} < (VEC){0}) /* -1 where a comparison holds */
#define TILE_ROWS (LANES == 8 ? 8 : 4) /* by three vectors, fills 24 of 32 registers, or 12 of 16 */

#if defined(__x86_64__)
typedef double rbl_vec4 __attribute__((vector_size(32), aligned(8), may_alias));
typedef double rbl_vec8 __attribute__((vector_size(64), aligned(8), may_alias));
#define RBL_PICK(level, name) \
    ((level) == 2 ? name##_avx512 : (level) == 1 ? name##_avx2 : name##_baseline)
static inline int rbl_best_level(void) {
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 2 : 1;
}
#else
#define RBL_PICK(level, name) ((void)(level), name##_baseline)
static inline int rbl_best_level(void) { return 0; }
#endif
#endif

#define RBL_FN(name) name##_baseline
#define RBL_TARGET
#define VEC rbl_vec2
#define LANES 2
#include RBL_TEMPLATE
#undef RBL_FN
#undef RBL_TARGET
#undef VEC
#undef LANES

#if defined(__x86_64__)
#define RBL_FN(name) name##_avx2
#define RBL_TARGET __attribute__((target("avx2,fma")))
#define VEC rbl_vec4
#define LANES 4
#include RBL_TEMPLATE
#undef RBL_FN
#undef RBL_TARGET
#undef VEC
#undef LANES

#define RBL_FN(name) name##_avx512
#define RBL_TARGET __attribute__((target("avx512f,avx512dq,avx2,fma")))
#define VEC rbl_vec8
#define LANES 8
#include RBL_TEMPLATE
#undef RBL_FN
#undef RBL_TARGET
#undef VEC
#undef LANES
#endif

#undef RBL_TEMPLATE
