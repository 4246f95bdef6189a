/* The part of lanes.h for more than one lane, in the vector types of GCC and Clang. */
#include <string.h>
#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

typedef double Lanes __attribute__((vector_size(8 * LANES)));
typedef __typeof__((Lanes){0} < (Lanes){0}) Mask; /* all bits set, or none */

static inline Lanes splat(double value) { return value - (Lanes){0}; }
static inline double lane(Lanes values, int i) { return values[i]; }
static inline void set_lane(Lanes *values, int i, double value) { (*values)[i] = value; }
static inline int holds(Mask mask, int i) { return mask[i] != 0; }
static inline Lanes pick(Mask mask, Lanes yes, Lanes no) { return (Lanes)((mask & (Mask)yes) | (~mask & (Mask)no)); }
static inline Lanes magnitude(Lanes a) { return (Lanes)((Mask)a & ~(Mask)splat(-0.0)); }
/* The nearest whole number, for one below 2^51: the sum has no digits after the point. */
static inline Lanes nearest(Lanes a) { return (a + 0x1.8p52) - 0x1.8p52; }
static inline void store_lanes(double *to, Lanes values) { memcpy(to, &values, sizeof values); }
static inline void prepare_to_write(double *to) { __builtin_prefetch(to, 1); }

static inline Lanes load_lanes(const double *from) {
    Lanes values;
    memcpy(&values, from, sizeof values);
    return values;
}

#if LANES == 8 && defined(__AVX512F__)
static inline int any(Mask mask) { return _mm512_test_epi64_mask((__m512i)mask, (__m512i)mask) != 0; }
static inline Lanes madd(Lanes a, Lanes b, Lanes c) { return _mm512_fmadd_pd(a, b, c); }
static inline Lanes root(Lanes a) { return _mm512_sqrt_pd(a); }
static inline Lanes at_least(Lanes a, Lanes low) { return _mm512_max_pd(low, a); }
static inline Lanes at_most(Lanes a, Lanes high) { return _mm512_min_pd(high, a); }
#elif LANES == 4 && defined(__FMA__)
static inline int any(Mask mask) { return _mm256_movemask_pd((__m256d)mask) != 0; }
static inline Lanes madd(Lanes a, Lanes b, Lanes c) { return _mm256_fmadd_pd(a, b, c); }
static inline Lanes root(Lanes a) { return _mm256_sqrt_pd(a); }
static inline Lanes at_least(Lanes a, Lanes low) { return _mm256_max_pd(low, a); }
static inline Lanes at_most(Lanes a, Lanes high) { return _mm256_min_pd(high, a); }
#else
static inline Lanes at_least(Lanes a, Lanes low) { return pick(a < low, low, a); }
static inline Lanes at_most(Lanes a, Lanes high) { return pick(a > high, high, a); }

#if LANES == 2 && defined(__aarch64__)
static inline int any(Mask mask) { return (mask[0] | mask[1]) != 0; }
static inline Lanes madd(Lanes a, Lanes b, Lanes c) { return vfmaq_f64(c, a, b); }
static inline Lanes root(Lanes a) { return vsqrtq_f64(a); }
#else
static inline int any(Mask mask) {
    int found = 0;
    for (int i = 0; i < LANES; ++i) found |= holds(mask, i);
    return found;
}

static inline Lanes madd(Lanes a, Lanes b, Lanes c) {
    for (int i = 0; i < LANES; ++i) c[i] = fused(a[i], b[i], c[i]);
    return c;
}

static inline Lanes root(Lanes a) {
    for (int i = 0; i < LANES; ++i) a[i] = sqrt(a[i]);
    return a;
}
#endif
#endif
