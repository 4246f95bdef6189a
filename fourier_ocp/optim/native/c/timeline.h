/* One member's series at many times, with a time in each lane. */
#ifndef TIMELINE_H
#define TIMELINE_H
#include "arena.h"
#include "series.h"

/* This many packs of times share each coefficient that is read. */
enum { PACKS_AT_ONCE = 4 };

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

/* For `packs` that lie in one segment. */
static inline void sum_alike(const Timeline *line, int pack, int packs, const double *series, int terms, Lanes *sums) {
    const Lanes *values = line->values + (size_t)pack * line->terms;
    const double *own = series + (size_t)line->segment[(size_t)pack * LANES] * terms;
    fill(sums, packs, 0);
    for (int k = 0; k < terms; ++k)
        for (int j = 0; j < packs; ++j) sums[j] = madd(splat(own[k]), values[(size_t)j * line->terms + k], sums[j]);
}

static Lanes sum_mixed(const Timeline *line, int pack, const double *series, int terms) {
    const Lanes *values = line->values + (size_t)pack * line->terms;
    const int *segment = line->segment + (size_t)pack * LANES;
    Lanes sum = splat(0);
    for (int k = 0; k < terms; ++k) {
        double coefficients[LANES];
        for (int i = 0; i < LANES; ++i) coefficients[i] = series[(size_t)segment[i] * terms + k];
        sum = madd(load_lanes(coefficients), values[k], sum);
    }
    return sum;
}

/* One component at a pack's times, into [times, components]. */
static inline void put_sum(Lanes sum, int times_left, int components, double *to) {
    if (components == 1 && times_left >= LANES) store_lanes(to, sum);
    else
        for (int i = 0; i < LANES && i < times_left; ++i) to[(size_t)i * components] = lane(sum, i);
}

/* From [components, segments, terms] to [times, components]. With a `clip` they are drives, and give the controls. */
static void sum_along(const Timeline *line, const double *coefficients, int components, int segments, int terms,
                      const Clip *clip, double *out) {
    for (int pack = 0, packs; pack < packs_of(line->count); pack += packs) {
        packs = line->alike[pack] >= PACKS_AT_ONCE ? PACKS_AT_ONCE : 1;
        for (int c = 0; c < components; ++c) {
            const double *series = coefficients + (size_t)c * segments * terms;
            Lanes sums[PACKS_AT_ONCE];
            if (packs == PACKS_AT_ONCE) sum_alike(line, pack, PACKS_AT_ONCE, series, terms, sums);
            else if (line->alike[pack]) sum_alike(line, pack, 1, series, terms, sums);
            else sums[0] = sum_mixed(line, pack, series, terms);
            for (int j = 0, first = pack * LANES; j < packs; ++j, first += LANES)
                put_sum(clip ? clipped(clip, c, sums[j]) : sums[j], line->count - first, components,
                        out + (size_t)first * components + c);
        }
    }
}
#endif
