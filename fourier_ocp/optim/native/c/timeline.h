/* One member's series at many times, with a time in each lane. */
#ifndef TIMELINE_H
#define TIMELINE_H
#include "arena.h"
#include "series.h"

/* The last time is repeated until it fills its pack. */
typedef struct {
    int count, terms;
    int *segment;  /* [packs, LANES] */
    int *alike;    /* [packs]: how many whole packs from this one on lie in one segment */
    Lanes *values; /* [packs, terms]: the functions there */
} Timeline;

static int packs_of(int count) { return (count + LANES - 1) / LANES; }

static Timeline take_timeline(Arena *arena, int times, int terms) {
    const size_t packs = packs_of(times);
    Timeline line = {.count = times, .terms = terms, .segment = take(arena, packs * LANES, sizeof(int))};
    line.alike = take(arena, packs, sizeof(int));
    line.values = take_lanes(arena, packs * terms);
    return line;
}

static void locate_times(Timeline *line, const double *fractions, const double *knots, int segments, Period period) {
    const int packs = packs_of(line->count);
    for (int pack = packs - 1; pack >= 0; --pack) {
        int *segment = line->segment + (size_t)pack * LANES, differ = 0;
        Lanes time = splat(0), start = time, end = time;
        for (int i = 0; i < LANES; ++i) {
            const double fraction = fractions[member_in(i, (size_t)pack * LANES, line->count)];
            const int own = segment[i] = segment_at(knots, segments, fraction);
            set_lane(&time, i, fraction), set_lane(&start, i, knots[own]), set_lane(&end, i, knots[own + 1]);
            differ |= own != segment[0];
        }
        const int goes_on = pack + 1 < packs && segment[LANES] == segment[0];
        line->alike[pack] = differ ? 0 : 1 + (goes_on ? line->alike[pack + 1] : 0);
        series_at(place_between(time, start, end), line->terms, period, line->values + (size_t)pack * line->terms);
    }
}

/* The members of one tile, and its packs. */
enum { MOST_ROWS = LANES < 4 ? LANES : 4 };

static inline int packs_beside(int members) { return members > 2 ? 2 : MOST_PACKS; }

/* The series of some members that share a timeline, and where their values go. */
typedef struct {
    Shared coefficients; /* [members, components * segments * terms] */
    double *const *out;  /* [members][times, components]. Several members are followed by the next as many. */
    int components, segments, terms;
    const Clip *clip; /* with which the series are drives, and give the controls */
} Series;

/* Component c at some `times`, into [times, components]. */
static void put_packs(const Clip *clip, int components, int c, Lanes *sums, int times, double *to) {
    if (clip && clip->width[c] == 0)
        for (int j = 0; j < packs_of(times); ++j) sums[j] = within_bounds(clip, c, sums[j]);
    else if (clip)
        for (int j = 0; j < packs_of(times); ++j) sums[j] = clipped(clip, c, sums[j]);
    for (int k = 0; k < times; ++k) to[(size_t)k * components] = ((const double *)sums)[k];
}

static inline Shared coefficients_at(const Timeline *line, const Series *series, int c, int pack) {
    const size_t place = (size_t)c * series->segments + line->segment[(size_t)pack * LANES];
    Shared own = series->coefficients;
    own.start += place * series->terms * own.across;
    return own;
}

static inline Shared functions_at(const Timeline *line, int pack) {
    return (Shared){(const double *)(line->values + (size_t)pack * line->terms), LANES, (size_t)line->terms * LANES};
}

/* Component c at the `packs` from `pack` on, which lie in one segment. */
static ALWAYS_INLINE void sum_tile(const Timeline *line, const Series *series, int members, int c, int pack,
                                   int packs) {
    const int times = smaller_int(line->count - pack * LANES, packs * LANES);
    const size_t first = (size_t)pack * LANES * series->components + c;
    Lanes sums[MOST_ROWS * MOST_PACKS];
    multiply_tile(coefficients_at(line, series, c, pack), functions_at(line, pack), members, series->terms, packs,
                  sums);
    for (int r = 0; r < members; ++r)
        put_packs(series->clip, series->components, c, sums + r * packs, times, series->out[r] + first);
}

/* A lone component with a sharp clip goes from the registers straight to its place, in whole tiles up to the pack
 * `end`. Returns the first pack that is left. */
static ALWAYS_INLINE int sum_directly(const Timeline *line, const Series *series, int members, int pack, int end) {
    const Clip *clip = series->clip;
    if (series->components != 1 || (clip && clip->width[0])) return pack;
    const int packs = packs_beside(members), terms = series->terms;
    const Lanes low = splat(clip ? clip->low[0] : -INFINITY), high = splat(clip ? clip->high[0] : INFINITY);
    const Shared coefficients = coefficients_at(line, series, 0, pack);
    Shared functions = functions_at(line, pack);
    for (end = smaller_int(end, line->count / LANES); pack + packs <= end; pack += packs) {
        Lanes sums[MOST_ROWS * MOST_PACKS];
        multiply_tile(coefficients, functions, members, terms, packs, sums);
        for (int k = 0; k < members * packs; ++k) {
            const size_t time = (size_t)(pack + k % packs) * LANES;
            store_lanes(series->out[k / packs] + time, at_most(at_least(sums[k], low), high));
            /* Asked for one at a time, the next members' cache lines arrive with no wait. */
            if (members > 1) prepare_to_write(series->out[members + k / packs] + time);
        }
        functions.start += packs * functions.across;
    }
    return pack;
}

/* Component c at a pack whose times lie in several segments. */
static ALWAYS_INLINE void sum_mixed(const Timeline *line, const Series *series, int member, int c, int pack) {
    const int terms = series->terms, before = c * series->segments;
    const size_t first = (size_t)pack * LANES;
    const Lanes *values = line->values + (size_t)pack * line->terms;
    Lanes sum = splat(0);
    for (int k = 0; k < terms; ++k) {
        double coefficients[LANES];
        for (int i = 0; i < LANES; ++i)
            coefficients[i] = shared_at(series->coefficients, member, (before + line->segment[first + i]) * terms + k);
        sum = madd(load_lanes(coefficients), values[k], sum);
    }
    double *out = series->out[member] + first * series->components + c;
    put_packs(series->clip, series->components, c, &sum, smaller_int(line->count - (int)first, LANES), out);
}

static ALWAYS_INLINE void sum_members(const Timeline *line, const Series *series, int members) {
    const int packs = packs_beside(members);
    for (int pack = 0; pack < packs_of(line->count);) {
        const int end = pack + line->alike[pack];
        if (end == pack) {
            for (int r = 0; r < members; ++r)
                for (int c = 0; c < series->components; ++c) sum_mixed(line, series, r, c, pack);
            ++pack;
            continue;
        }
        for (pack = sum_directly(line, series, members, pack, end); pack + packs <= end; pack += packs)
            for (int c = 0; c < series->components; ++c) sum_tile(line, series, members, c, pack, packs);
        for (; pack < end; ++pack)
            for (int c = 0; c < series->components; ++c) sum_tile(line, series, members, c, pack, 1);
    }
}

/* For one member. */
static void sum_along(const Timeline *line, const double *coefficients, int components, int segments, int terms,
                      const Clip *clip, double *out) {
    sum_members(line, &(Series){{coefficients, 0, 1}, &out, components, segments, terms, clip}, 1);
}
#endif
