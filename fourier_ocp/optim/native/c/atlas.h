/* An atlas at some members: their branches, the family's functions there, and each one's own series in time.
 *
 * The functions are worked out with a member in each lane. The sums have a coefficient in each.
 */
#ifndef ATLAS_H
#define ATLAS_H
#include "series.h"

typedef struct {
    int branch[LANES];
    double *members; /* [LANES, columns] */
    Lanes *values;   /* [functions], and room for `degrees` more */
} Located;

static inline int status_outside(const Family *family, const double *member) {
    int status = ANSWERED;
    for (int i = 0; i < family->columns; ++i) {
        const double low = family->low[i], high = family->high[i];
        const int is_share = family->simplex && i < family->given;
        if (!isfinite(member[i]) || (is_share && member[i] < -family->slack)) return REFUSED;
        if (member[i] < low - family->margin[i] || member[i] > high + family->margin[i]) {
            if (low == high) return REFUSED;
            status = EXTRAPOLATED;
        }
    }
    return status;
}

/* Joins x0 and p, with the choices at their guesses. Without a p, the parameters are their fixed values. */
static inline int read_member(const Family *family, const double *x0, const double *p, double *member) {
    const int n = family->states;
    const double *low = family->low, *high = family->high;
    double sum = 0;
    int inside = 1;
    for (int i = 0; i < family->columns; ++i) {
        const double value = member[i] = i < family->given  ? x0[i]
                                         : p && i >= n      ? p[i - n]
                                         : low[i] < high[i] ? NAN
                                                            : low[i];
        inside &= (value >= low[i]) & (value <= high[i]);
        sum += i < family->given ? value : 0;
    }
    for (int k = 0; k < family->choices; ++k) member[family->choice_column[k]] = low[family->choice_column[k]];
    if (family->simplex && fabs(sum - 1) > family->slack) return REFUSED;
    return inside ? ANSWERED : status_outside(family, member);
}

/* An axis of the simplex, as in bases/simplex.py: r_k = (a d + b S) r_(k-1) + S^2 r_(k-2). The coefficients hold the
 * scales. */
static inline void simplex_runs(const Basis *basis, int axis, Lanes difference, Lanes total, Lanes *values) {
    const Lanes square = total * total;
    for (int run = basis->first_run[axis]; run < basis->first_run[axis + 1]; ++run) {
        const int *made = basis->made + basis->first_step[run], *end = basis->made + basis->first_step[run + 1];
        const double *line = basis->recurrence + 2 * (size_t)basis->first_step[run];
        for (Lanes previous = splat(0), current = values[basis->base[run]]; made < end; ++made, line += 2) {
            const Lanes next = madd(madd(splat(line[0]), difference, total * line[1]), current, square * previous);
            previous = current, values[*made] = current = next;
        }
    }
}

static inline void plain_runs(const Basis *basis, int axis, Lanes share, Lanes *values) {
    Lanes *factors = values + basis->functions;
    series_at(2 * share - 1, basis->degrees, basis->period, factors);
    for (int run = basis->first_run[axis]; run < basis->first_run[axis + 1]; ++run) {
        const int *made = basis->made + basis->first_step[run], *end = basis->made + basis->first_step[run + 1];
        const Lanes base = values[basis->base[run]], *factor = factors;
        while (made < end) values[*made++] = base * *++factor;
    }
}

/* From 0 to 1 across each member's patch. */
static inline Lanes share_along(const Atlas *atlas, const Located *at, int axis) {
    Lanes value = splat(0), low = value, high = value;
    for (int i = 0; i < LANES; ++i) {
        const size_t own = (size_t)at->branch[i] * atlas->axes + axis;
        set_lane(&value, i, at->members[i * atlas->columns + atlas->axis_column[own]]);
        set_lane(&low, i, atlas->axis_low[own]), set_lane(&high, i, atlas->axis_high[own]);
    }
    return (value - low) / (high - low);
}

static inline void family_functions(const Atlas *atlas, const Basis *basis, Located *at) {
    Lanes total = splat(1);
    at->values[0] = splat(1);
    for (int axis = 0; axis < basis->simplex_axes; ++axis) total = total - share_along(atlas, at, axis);
    for (int axis = 0; axis < basis->axes; ++axis) {
        const Lanes share = share_along(atlas, at, axis);
        if (axis < basis->simplex_axes) simplex_runs(basis, axis, share - total, total + share, at->values);
        else plain_runs(basis, axis, share, at->values);
        total = total + share;
    }
}

enum { SPARE = MOST_PACKS * LANES };

/* The quantity's sums for the member in lane i. Up to SPARE further numbers are read, and written. */
static inline void combine(const Quantity *quantity, int branch, const Lanes *values, int i, double *out) {
    const int width = quantity->width[branch];
    const Shared functions = {(const double *)values + i, 0, LANES};
    for (int first = 0; first < width; first += MOST_PACKS * LANES) {
        const Shared coefficients = {quantity->coefficients + quantity->start[branch] + first, (size_t)width, LANES};
        Lanes sums[MOST_PACKS];
        multiply_tile(functions, coefficients, 1, quantity->functions[branch], MOST_PACKS, sums);
        for (int j = 0; j < MOST_PACKS; ++j) store_lanes(out + first + j * LANES, sums[j]);
    }
}

static inline double one_number(const Quantity *quantity, int branch, const Lanes *values, int i) {
    double sums[SPARE] = {0};
    combine(quantity, branch, values, i, sums);
    return sums[0];
}

static inline int patch_of(const Atlas *atlas, const double *member) {
    int node = 2 * atlas->patches - 2;
    while (node >= atlas->patches)
        node = atlas->children[2 * node + (member[atlas->cut_column[node]] >= atlas->cuts[node])];
    return node;
}

/* Finds the patch of each of the `members`, and its cheapest branch there. Leaves the values of `basis`. */
static inline void locate_members(const Atlas *atlas, const Basis *basis, Located *at) {
    int counts[LANES];
    for (int i = 0; i < LANES; ++i) {
        const int patch = patch_of(atlas, at->members + i * atlas->columns);
        at->branch[i] = atlas->first_branch[patch], counts[i] = atlas->first_branch[patch + 1] - at->branch[i];
    }
    /* Where there are several branches, the cost has the same basis as all else. */
    family_functions(atlas, basis, at);
    for (int i = 0; i < LANES; ++i)
        for (int other = at->branch[i] + 1, end = at->branch[i] + counts[i]; other < end; ++other)
            if (one_number(&atlas->cost, other, at->values, i) < one_number(&atlas->cost, at->branch[i], at->values, i))
                at->branch[i] = other;
}

static inline int segments_of(const Atlas *atlas, int branch) {
    return atlas->first_knot[branch + 1] - atlas->first_knot[branch] - 1;
}

static inline int has_free_horizon(const Atlas *atlas) { return atlas->horizon.width[0] > 0; }

static inline double horizon_of(const Atlas *atlas, const Located *at, int i) {
    if (!has_free_horizon(atlas)) return atlas->longest_horizon;
    const double horizon = one_number(&atlas->horizon, at->branch[i], at->values, i);
    return limited(horizon, atlas->shortest_horizon[at->branch[i]], atlas->longest_horizon);
}

/* `knots` needs room for SPARE more. */
static inline void knots_of(const Atlas *atlas, const Located *at, int i, double horizon, double *knots) {
    const int branch = at->branch[i], first = atlas->first_knot[branch];
    combine(&atlas->shifts, branch, at->values, i, knots);
    place_knots(atlas->knot_shares + first, atlas->knot_offsets + first, segments_of(atlas, branch), horizon,
                atlas->shifts.width[branch] > 0, knots);
}

/* A time as a fraction of the horizon. Beyond a free horizon it gets the final values. */
static inline int read_time(const Family *family, double t, double horizon, int is_free, double *fraction) {
    const double share = (t - family->start_time) / horizon;
    *fraction = limited(share, 0, 1);
    if (!isfinite(share) || share < -family->slack) return REFUSED;
    return share <= 1 + family->slack ? ANSWERED : is_free ? EXTRAPOLATED : REFUSED;
}
#endif
