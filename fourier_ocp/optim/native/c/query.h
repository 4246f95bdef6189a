/* Answers queries for many members. The exported C does the same for one, with the same atlas.h and law.h. */
#ifndef QUERY_H
#define QUERY_H
#include "atlas.h"
#include "law.h"
#include "timeline.h"

/* More times, and more members, are worked through in pieces. */
enum { MOST_TIMES = 2048, MOST_SORTED = 16384 };

typedef struct {
    const double *t, *x0, *p;
    double *out;
} Arrays;

static Located take_located(Arena *arena, const Atlas *atlas) {
    Located at = {.members = take_doubles(arena, (size_t)LANES * atlas->columns)};
    const Basis *basis = &atlas->basis, *cost = &atlas->cost_basis;
    at.values = take_lanes(arena, larger_int(basis->functions + basis->degrees, cost->functions + cost->degrees));
    return at;
}

static int terms_of(const Query *query, int branch) {
    const int series = query->components * segments_of(query->atlas, branch);
    return series ? query->quantity->width[branch] / series : 0;
}

typedef struct {
    Timeline line;
    Lanes *sums; /* [width], and SPARE more: with a member in each lane, or one member's side by side */
    double *knots, *fractions;
    int branch; /* whose knots the line is for, if the next member may use it too */
} Along;

static Along take_along(Arena *arena, const Query *query) {
    const int times = query->times < MOST_TIMES ? (int)query->times : MOST_TIMES;
    int width = 0, terms = 0;
    for (int branch = 0; branch < query->atlas->branches; ++branch)
        width = larger_int(width, query->quantity->width[branch]), terms = larger_int(terms, terms_of(query, branch));
    Along along = {.line = take_timeline(arena, times, terms), .branch = -1};
    along.sums = take_lanes(arena, (size_t)width + SPARE);
    along.knots = take_doubles(arena, (size_t)query->atlas->most_segments + 1 + SPARE);
    along.fractions = take_doubles(arena, times);
    return along;
}

/* One member's series at its times. Returns whether any time needs a warning or an error. */
static int answer_along(const Query *query, const Located *at, int i, const double *t, Along *along, double *out,
                        Watch *watch) {
    const Atlas *atlas = query->atlas;
    const int branch = at->branch[i], segments = segments_of(atlas, branch), terms = terms_of(query, branch);
    const double horizon = horizon_of(atlas, at, i);
    double *sums = (double *)along->sums;
    int unusual = 0;
    combine(query->quantity, branch, at->values, i, sums);
    if (along->branch != branch) knots_of(atlas, at, i, horizon, along->knots);
    for (long first = 0; first < query->times && !must_stop(watch, 20.0 * along->line.count); first += MOST_TIMES) {
        if (along->branch != branch) {
            along->line.count = query->times - first < MOST_TIMES ? (int)(query->times - first) : MOST_TIMES;
            for (int k = 0; k < along->line.count; ++k)
                unusual |=
                    read_time(&atlas->family, t[first + k], horizon, has_free_horizon(atlas), along->fractions + k);
            locate_times(&along->line, along->fractions, along->knots, segments, atlas->period);
        }
        sum_along(&along->line, sums, query->components, segments, terms, query->clipped ? &atlas->clip : NULL,
                  out + first * query->components);
    }
    const int lasts = !query->t_step && query->times <= MOST_TIMES && !has_free_horizon(atlas);
    along->branch = lasts && !atlas->shifts.width[branch] ? branch : -1;
    return unusual;
}

/* How many of the `count` members, from lane i on, the timeline serves as it stands, in whole groups of MOST_ROWS. */
static int served(const Along *along, const Located *at, int i, int count) {
    int end = i;
    while (MOST_ROWS > 1 && end < count && at->branch[end] == along->branch) ++end;
    return (end - i) / MOST_ROWS * MOST_ROWS;
}

/* As `combine`, for the members in all lanes, so that no lane is idle whatever the width. */
static void combine_lanes(const Quantity *quantity, int branch, const Lanes *values, Lanes *out) {
    enum { ROWS = 7 }; /* enough to hide the wait for each sum, and at most SPARE */
    const int width = quantity->width[branch];
    const Shared functions = {(const double *)values, LANES, 0};
    for (int first = 0; first < width; first += ROWS) {
        const Shared coefficients = {quantity->coefficients + quantity->start[branch] + first, 1, (size_t)width};
        Lanes sums[ROWS];
        multiply_tile(coefficients, functions, ROWS, quantity->functions[branch], 1, sums);
        for (int r = 0; r < ROWS; ++r) out[first + r] = sums[r];
    }
}

/* For the `count` members from lane i on. */
static void answer_several(const Query *query, const Located *at, int i, int count, const Along *along,
                           double *const *out, Watch *watch) {
    const Atlas *atlas = query->atlas;
    const int branch = along->branch, segments = segments_of(atlas, branch), terms = terms_of(query, branch);
    const Clip *clip = query->clipped ? &atlas->clip : NULL;
    combine_lanes(query->quantity, branch, at->values, along->sums);
    for (int first = i; first < i + count; first += MOST_ROWS) {
        const Shared coefficients = {(const double *)along->sums + first, 1, LANES};
        sum_members(&along->line, &(Series){coefficients, out + first, query->components, segments, terms, clip},
                    MOST_ROWS);
    }
    must_stop(watch, 20.0 * count * query->times * query->components);
}

static inline int read_row(const Query *query, Arrays given, size_t row, double *member) {
    const double *p = given.p ? given.p + row * query->p_step : NULL;
    return read_member(&query->atlas->family, given.x0 + row * query->x0_step, p, member);
}

/* Some of the members in the order of their patches, whose coefficients then stay in the cache. */
typedef struct {
    int count;
    size_t *rows;      /* [count] */
    int *patch, *next; /* [count] and [patches + 1] of room */
} Order;

static Order take_order(Arena *arena, const Query *query) {
    const size_t count = query->count < MOST_SORTED ? query->count : MOST_SORTED;
    Order order = {.rows = take(arena, count, sizeof(size_t))};
    order.patch = take(arena, count, sizeof(int));
    order.next = take(arena, (size_t)query->atlas->patches + 1, sizeof(int));
    return order;
}

/* A counting sort of the members from `first` on. `member` is room for one. */
static void sort_members(const Query *query, Arrays given, size_t first, double *member, Order *order) {
    const int patches = query->atlas->patches;
    order->count = query->count - first < MOST_SORTED ? (int)(query->count - first) : MOST_SORTED;
    for (int k = 0; k < order->count; ++k) order->rows[k] = first + k;
    if (patches == 1 || order->count <= patches) return;
    for (int patch = 0; patch <= patches; ++patch) order->next[patch] = 0;
    for (int k = 0; k < order->count; ++k) {
        read_row(query, given, first + k, member);
        order->patch[k] = patch_of(query->atlas, member);
        ++order->next[order->patch[k] + 1];
    }
    for (int patch = 0; patch < patches; ++patch) order->next[patch + 1] += order->next[patch];
    for (int k = 0; k < order->count; ++k) order->rows[order->next[order->patch[k]]++] = first + k;
}

/* The first LANES of the `left` members `rows`. Returns which of ODD_MEMBERS and ODD_TIMES it met. */
static int answer_pack(const Query *query, Arrays given, const size_t *rows, int left, Located *at, Along *along,
                       Watch *watch) {
    const Atlas *atlas = query->atlas;
    const int is_cost = query->quantity == &atlas->cost, is_horizon = query->quantity == &atlas->horizon;
    const int count = smaller_int(left, LANES);
    const size_t each = is_cost || is_horizon ? 1 : (size_t)query->times * query->components;
    double *out[LANES + MOST_ROWS];
    int odd_members = 0, odd_times = 0;
    for (int i = 0; i < LANES + MOST_ROWS; ++i) out[i] = given.out + rows[member_in(i, 0, left)] * each;
    for (int i = 0; i < LANES; ++i)
        odd_members |= read_row(query, given, rows[member_in(i, 0, left)], at->members + i * atlas->columns);
    locate_members(atlas, is_cost ? &atlas->cost_basis : &atlas->basis, at);
    for (int i = 0, several; i < count; i += larger_int(several, 1)) {
        several = served(along, at, i, count);
        if (is_cost) *out[i] = one_number(&atlas->cost, at->branch[i], at->values, i);
        else if (is_horizon) *out[i] = horizon_of(atlas, at, i);
        else if (several) answer_several(query, at, i, several, along, out, watch);
        else odd_times |= answer_along(query, at, i, given.t + rows[i] * query->t_step, along, out[i], watch);
    }
    return (odd_members ? ODD_MEMBERS : 0) | (odd_times ? ODD_TIMES : 0);
}

static size_t query_atlas(const Query *query, Arrays given, Arena arena, Watch *watch) {
    Located at = take_located(&arena, query->atlas);
    Along along = take_along(&arena, query);
    Order order = take_order(&arena, query);
    if (!arena.start) return arena.used;

    int odd = 0;
    for (long first = 0; first < query->count && !watch->stopped; first += MOST_SORTED) {
        sort_members(query, given, first, at.members, &order);
        for (int k = 0; k < order.count && !must_stop(watch, 200.0 * query->atlas->basis.functions); k += LANES)
            odd |= answer_pack(query, given, order.rows + k, order.count - k, &at, &along, watch);
    }
    return odd;
}

static LawPoint take_law_point(Arena *arena, const Law *law) {
    Lanes *inside = take_lanes(arena, law->inputs);
    return (LawPoint){.inside = inside, .values = take_lanes(arena, law->functions)};
}

static size_t query_law(const Query *query, Arrays given, Arena arena, Watch *watch) {
    const Law *law = query->law;
    LawPoint at = take_law_point(&arena, law);
    Lanes *points = take_lanes(&arena, law->columns);
    double *point = take_doubles(&arena, law->columns);
    if (!arena.start) return arena.used;

    int unusual = 0;
    for (long first = 0; first < query->count && !must_stop(watch, 20.0 * law->functions * law->controls);
         first += LANES) {
        Lanes t = splat(0), segments = t;
        for (int i = 0; i < LANES; ++i) {
            const size_t row = member_in(i, first, query->count);
            double elapsed;
            unusual |= read_state(law, given.t[row * query->t_step], given.x0 + row * query->x0_step,
                                  given.p ? given.p + row * query->p_step : NULL, &elapsed, point);
            into_lane(points, i, point, law->columns);
            set_lane(&t, i, elapsed), set_lane(&segments, i, segment_at(law->knots, law->segments, elapsed));
        }
        /* One pass serves all lanes whose times lie in the same segment. */
        for (int leader = 0; leader < LANES; ++leader) {
            const int segment = (int)lane(segments, leader);
            if (segment < 0) continue;
            const Mask alike = segments == (double)segment;
            unusual |= any(locate_in_law(law, segment, t, points, &at) & alike);
            for (int c = 0; c < law->controls; ++c) {
                const Lanes u = clipped(&law->clip, c, law_drive(law, segment, c, &at));
                for (int i = leader; i < LANES && first + i < query->count; ++i)
                    if (holds(alike, i)) given.out[(first + i) * law->controls + c] = lane(u, i);
            }
            segments = pick(alike, splat(-1), segments);
        }
    }
    return unusual ? ODD_MEMBERS : 0;
}
#endif
