/* LANES doubles side by side, one to a member or a time. With one lane this is plain C99.
 *
 * No lane ever reads another, and a product is fused with a sum only in `madd` and its like. So a result has the same
 * bits whatever its neighbours are, and at every width that one processor can run.
 */
#ifndef LANES_H
#define LANES_H
#include <math.h>
#include <stddef.h>

#ifndef LANES
#define LANES 1
#endif

/* For a function whose loops unroll only once the caller's constants are known. */
#ifdef __GNUC__
#define ALWAYS_INLINE inline __attribute__((always_inline))
#else
#define ALWAYS_INLINE inline
#endif

static inline double fused(double a, double b, double c) {
#if defined(FP_FAST_FMA) || defined(__FMA__) || defined(__aarch64__)
    return fma(a, b, c);
#else
    return a * b + c;
#endif
}

#if LANES == 1
typedef double Lanes;
typedef int Mask; /* what a comparison gives */

static inline Lanes splat(double value) { return value; }
static inline double lane(Lanes values, int i) { return (void)i, values; }
static inline void set_lane(Lanes *values, int i, double value) { (void)i, *values = value; }
static inline int holds(Mask mask, int i) { return (void)i, mask; }
static inline int any(Mask mask) { return mask; }
static inline Lanes pick(Mask mask, Lanes yes, Lanes no) { return mask ? yes : no; }
static inline Lanes load_lanes(const double *from) { return *from; }
static inline void store_lanes(double *to, Lanes values) { *to = values; }
static inline Lanes madd(Lanes a, Lanes b, Lanes c) { return fused(a, b, c); }
static inline Lanes root(Lanes a) { return sqrt(a); }
static inline Lanes magnitude(Lanes a) { return fabs(a); }
static inline Lanes nearest(Lanes a) { return rint(a); }
static inline void prepare_to_write(double *to) { (void)to; }
/* A NaN stays, and a limit that is NaN is none. */
static inline Lanes at_least(Lanes a, Lanes low) { return a < low ? low : a; }
static inline Lanes at_most(Lanes a, Lanes high) { return a > high ? high : a; }
#else
#include "vectors.h"
#endif

/* c - a b */
static inline Lanes msub(Lanes a, Lanes b, Lanes c) { return madd(-a, b, c); }
static inline Mask unless(Mask mask) { return mask == 0; }
static inline Mask is_nan(Lanes a) { return a != a; }
static inline Mask is_finite(Lanes a) { return magnitude(a) < (double)INFINITY; }
static inline Lanes finite_or_zero(Lanes a) { return pick(is_finite(a), a, splat(0)); }
static inline Lanes ones_where(Mask mask) { return pick(mask, splat(1), splat(0)); }

/* Unlike fmax and fmin, these pass a NaN on. */
static inline Lanes larger(Lanes a, Lanes b) { return pick((a > b) | is_nan(a), a, b); }
static inline Lanes smaller(Lanes a, Lanes b) { return pick((a < b) | is_nan(a), a, b); }
static inline Lanes clamped(Lanes a, Lanes low, Lanes high) { return smaller(larger(a, low), high); }
static inline double limited(double a, double low, double high) { return (a = a < low ? low : a) > high ? high : a; }

static inline Lanes each_lane(double (*function)(double), Lanes a) {
    for (int i = 0; i < LANES; ++i) set_lane(&a, i, function(lane(a, i)));
    return a;
}

static inline void fill(Lanes *to, size_t count, double value) {
    for (size_t i = 0; i < count; ++i) to[i] = splat(value);
}

static inline void copy_where(Mask mask, Lanes *to, const Lanes *from, size_t count) {
    for (size_t i = 0; i < count; ++i) to[i] = pick(mask, from[i], to[i]);
}

/* Between one member's row and its lane. */
static inline void into_lane(Lanes *to, int i, const double *row, size_t count) {
    for (size_t k = 0; k < count; ++k) set_lane(to + k, i, row[k]);
}

static inline void out_of_lane(double *row, const Lanes *from, int i, size_t count) {
    for (size_t k = 0; k < count; ++k) row[k] = lane(from[k], i);
}

/* The members from `first` on fill the lanes. Past the last of `count`, that one is repeated. */
static inline size_t member_in(int i, size_t first, size_t count) { return first + i < count ? first + i : count - 1; }
#endif
