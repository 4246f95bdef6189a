/* The functions of bases/series.py, their places on a mesh, and the clip of a drive.
 *
 * With a = rate * s and sigma = sin(a) / sin(rate), function k is Chebyshev's T_k(sigma), times cos(a) where k is odd.
 */
#ifndef SERIES_H
#define SERIES_H
#include "answers.h"
#include "lanes.h"

/* Up to a quarter turn, Taylor's series is exact to the last digit and needs no branch. */
static inline void sine_and_cosine(Lanes angle, Lanes *sine, Lanes *cosine) {
    static const double RATIOS[] = {
        1. / 2,   1. / 6,   1. / 12,  1. / 20,  1. / 30,  1. / 42,  1. / 56,  1. / 72,  1. / 90,  1. / 110,
        1. / 132, 1. / 156, 1. / 182, 1. / 210, 1. / 240, 1. / 272, 1. / 306, 1. / 342, 1. / 380, 1. / 420,
    };
    const Lanes square = angle * angle;
    const Mask wide = square > 2.5;
    Lanes odd = splat(1), even = splat(1);
    for (int k = 18; k >= 0; k -= 2) {
        even = msub(square * RATIOS[k], even, splat(1));
        odd = msub(square * RATIOS[k + 1], odd, splat(1));
    }
    *sine = any(wide) ? pick(wide, each_lane(sin, angle), odd * angle) : odd * angle;
    *cosine = any(wide) ? pick(wide, each_lane(cos, angle), even) : even;
}

static inline void series_at(Lanes s, int count, Period period, Lanes *out) {
    Lanes sigma = s, cosine = splat(1);
    if (period.rate > 0) {
        sine_and_cosine(s * period.rate, &sigma, &cosine);
        sigma = sigma * period.stretch;
    }
    Lanes previous = sigma, current = splat(1);
    for (int k = 0; k < count; ++k) {
        const Lanes next = madd(sigma + sigma, current, -previous);
        out[k] = k % 2 ? current * cosine : current;
        previous = current, current = next;
    }
}

/* From -1 to 1. An empty segment must not give a huge slope. */
static inline Lanes place_between(Lanes time, Lanes start, Lanes end) {
    return 2 * (time - start) / pick(end > start, end - start, splat(1)) - 1;
}

/* A knot belongs to the segment that it starts. */
static inline int segment_at(const double *knots, int segments, double time) {
    int segment = 0, next = segments;
    while (next - segment > 1) {
        const int middle = segment + (next - segment) / 2;
        if (time >= knots[middle]) segment = middle;
        else next = middle;
    }
    return segment;
}

/* As fractions of the horizon. `knots` comes with the shifts, if they are `moving`. A fitted arc may come out with a
 * negative length, and then has none. */
static inline void place_knots(const double *shares, const double *offsets, int segments, double horizon, int moving,
                               double *knots) {
    for (int i = 0; i <= segments; ++i) {
        const double knot = shares[i] + offsets[i] / horizon;
        knots[i] = moving ? limited(knots[i] + knot, i ? knots[i - 1] : 0, 1) : knot;
    }
}

/* How far a smooth max(z, 0) lies above the exact one. */
static inline Lanes rounded_corner(Lanes z, double width) {
    return finite_or_zero(2 * width * width / (magnitude(z) + root(z * z + 4 * width * width)));
}

static inline Lanes within_bounds(const Clip *clip, int control, Lanes drive) {
    return at_most(at_least(drive, splat(clip->low[control])), splat(clip->high[control]));
}

static inline Lanes clipped(const Clip *clip, int control, Lanes drive) {
    const Lanes low = splat(clip->low[control]), high = splat(clip->high[control]);
    const Lanes sharp = within_bounds(clip, control, drive);
    const double width = clip->width[control];
    if (width == 0) return sharp;
    return clamped(sharp + rounded_corner(low - drive, width) - rounded_corner(drive - high, width), low, high);
}

/* A matrix of plain numbers, whose entry (i, j) is at start[i * down + j * across]. */
typedef struct {
    const double *start;
    size_t down, across;
} Shared;

static inline double shared_at(Shared matrix, int i, int j) {
    return matrix.start[i * matrix.down + j * matrix.across];
}

/* A product is worked out in tiles, whose sums stay in registers and seldom wait for their last term. One row's tile
 * has this many packs. */
enum { MOST_PACKS = 4 };

/* sums [rows, packs] = left [rows, depth] right [depth, packs], where a pack begins at each entry of `right`. */
static ALWAYS_INLINE void multiply_tile(Shared left, Shared right, int rows, int depth, int packs, Lanes *sums) {
    fill(sums, (size_t)rows * packs, 0);
    for (int k = 0; k < depth; ++k)
        for (int r = 0; r < rows; ++r)
            for (int j = 0; j < packs; ++j) {
                const Lanes pack = load_lanes(right.start + k * right.down + j * right.across);
                sums[r * packs + j] = madd(splat(shared_at(left, r, k)), pack, sums[r * packs + j]);
            }
}
#endif
