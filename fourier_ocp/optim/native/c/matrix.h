/* Newton's matrix, W + J'DJ + G' Sigma G + shift, and its elimination along the chain of segments.
 *
 * A segment's matrix is first built over all its slots, where each point's slopes are sparse. An output with the slopes
 * F_l at point l and the mixing matrix M adds (M'DM)_lk F_l' F_k for each pair of points. Then the extra slots are folded
 * into the unknowns.
 *
 * The unknowns are [own, border, start], and the own ones end with the segment's end. From the last segment to the
 * first, the own ones are eliminated. What is left goes to the border and the end of the segment before. The first
 * segment's start is fixed, and its border is eliminated too.
 */
#ifndef MATRIX_H
#define MATRIX_H
#include "cholesky.h"
#include "rows.h"

static int own_unknowns(const Equations *eq) { return eq->size - eq->border - eq->states; }
static int eliminated_in(const Equations *eq, int s) { return own_unknowns(eq) + (s ? 0 : eq->border); }

/* Where the k-th of a segment's border and start lies in the segment before. */
static int place_before(const Equations *eq, int k) {
    return own_unknowns(eq) + (k < eq->border ? k : k - eq->border - eq->states);
}

/* The last segment's comes first, so that the rows of the extra slots spill into room that is not yet in use. */
static Lanes *matrix_of(const Pack *pack, int s) {
    return pack->factors + (size_t)(pack->eq->segments - 1 - s) * triangle_size(pack->eq->size);
}

static Lanes *take_factors(Arena *arena, const Equations *eq) {
    return take_lanes(arena, (size_t)(eq->segments - 1) * triangle_size(eq->size) + triangle_size(eq->size + eq->extras));
}

/* One of a group's points on one segment. */
typedef struct {
    const int *slot;
    const Lanes *found;
} Site;

static Site site_of(const Pack *pack, const Group *group, int point, int s) {
    const size_t place = (size_t)point * group->segments + s - group->first_segment;
    return (Site){slots_at(pack, group, point), row_of(group->found, group->terms->outputs) + place};
}

static void add_curvature(Lanes *matrix, const Group *group, Site site) {
    const Terms *terms = group->terms;
    for (int c = 0; c < terms->curvatures; ++c) {
        const int a = terms->curvature_row[c], b = terms->curvature_column[c];
        const Lanes curvature = site.found[(size_t)(terms->slopes + c) * group->found.stride];
        add_both_ways(matrix, site.slot[a], site.slot[b], curvature, splat(a == b ? 0.5 : 1));
    }
}

/* weight * F' F at one site, or weight * (F1' F2 + F2' F1) at two. */
static inline void add_slope_products(Lanes *matrix, const Group *group, int o, Site one, Site other, Lanes weight) {
    const int first = group->terms->first_slope[o], end = group->terms->first_slope[o + 1];
    const int *variable = group->terms->slope_variable, same = one.found == other.found;
    const size_t stride = group->found.stride;
    for (int a = first; a < end; ++a) {
        const Lanes slope = one.found[a * stride], weighted = weight * slope;
        const int row = one.slot[variable[a]];
        for (int b = first; b < (same ? a : end); ++b)
            add_both_ways(matrix, row, other.slot[variable[b]], weighted, other.found[b * stride]);
        if (same) add_both_ways(matrix, row, row, weighted, 0.5 * slope);
    }
}

/* What X - a adds for state i: with itself, and with the integrals, whose matrix times D is `weighted`. */
static void add_state_terms(const Pack *pack, Lanes *matrix, int s, int i, const Lanes *stiffness, const Lanes *weighted) {
    const Equations *eq = pack->eq;
    const Group *group = pack->groups + AT_NODES;
    const int K = eq->nodes, start = state_slot(eq, 0, i);
    for (int k = 0; k < K; ++k) {
        const int node = state_slot(eq, k + 1, i);
        *entry_of(matrix, node, node) += stiffness[k * eq->states];
        *entry_of(matrix, start, start) += stiffness[k * eq->states];
        *entry_of(matrix, start, node) -= stiffness[k * eq->states];
    }
    for (int l = 0; l < K; ++l) {
        const Site site = site_of(pack, group, l, s);
        Lanes total = splat(0);
        for (int k = 0; k < K; ++k) total += weighted[(size_t)l * K + k];
        for (int a = group->terms->first_slope[i]; a < group->terms->first_slope[i + 1]; ++a) {
            const Lanes slope = site.found[a * group->found.stride];
            const int slot = site.slot[group->terms->slope_variable[a]];
            for (int k = 0; k < K; ++k) add_both_ways(matrix, state_slot(eq, k + 1, i), slot, weighted[(size_t)l * K + k], slope);
            add_both_ways(matrix, start, slot, -total, slope);
        }
    }
}

/* J'DJ for the rows of one output. */
static void add_penalty(const Pack *pack, Lanes *matrix, const Group *group, int o, int s) {
    const Mixing mixing = mixing_of(pack, group, o);
    const Lanes *stiffness = pack->effective + (size_t)s * pack->eq->rows + mixing.first;
    const int points = group->points, count = mixing.count;
    for (int l = 0; l < points; ++l) {
        const Site site = site_of(pack, group, l, s);
        if (!mixing.matrix) {
            add_slope_products(matrix, group, o, site, site, stiffness[l * mixing.step]);
            continue;
        }
        Lanes *weighted = pack->scratch + (size_t)l * count;
        for (int j = 0; j < count; ++j) weighted[j] = stiffness[j * mixing.step] * mixing.matrix[(size_t)j * points + l];
        for (int k = 0; k <= l; ++k) {
            Lanes weight = splat(0);
            for (int j = 0; j < count; ++j) weight = madd(weighted[j], splat(mixing.matrix[(size_t)j * points + k]), weight);
            add_slope_products(matrix, group, o, site, site_of(pack, group, k, s), weight);
        }
    }
    if (group == pack->groups + AT_NODES && o < pack->eq->states) add_state_terms(pack, matrix, s, o, stiffness, pack->scratch);
}

/* Puts w . z in place of the last slot e. With r as its row, plus half of its diagonal times w, that adds w r' + r w'. */
static void fold_slot(const Equations *eq, Lanes *matrix, int s, int e) {
    const int slot = eq->size + e, first = eq->first_link[e], end = eq->first_link[e + 1];
    const double *link = eq->link + (size_t)s * eq->links;
    Lanes *row = matrix + row_start(slot);
    for (int k = first; k < end; ++k) {
        Lanes *entry = row + (size_t)eq->link_unknown[k] * PANEL;
        *entry = madd(splat(link[k] / 2), row[(size_t)slot * PANEL], *entry);
    }
    for (int k = first; k < end; ++k) {
        if (link[k] == 0) continue;
        const size_t unknown = eq->link_unknown[k];
        const Lanes weight = splat(link[k]);
        Lanes *across = matrix + row_start(unknown), *down = matrix + unknown * PANEL;
        for (size_t j = 0; j <= unknown; ++j) across[j * PANEL] = madd(weight, row[j * PANEL], across[j * PANEL]);
        for (size_t j = unknown; j < (size_t)slot; ++j) down[row_start(j)] = madd(weight, row[j * PANEL], down[row_start(j)]);
    }
}

static void add_bounds(const Pack *pack, Lanes *matrix, int s) {
    const Bounds *bounds = &pack->eq->bounds;
    for (int r = 0; r < bounds->count; ++r) {
        const size_t own = (size_t)s * pack->limits + r;
        const Lanes sigma = pack->duals[own] / pack->here.distances[own];
        for (int a = bounds->first_entry[r]; a < bounds->first_entry[r + 1]; ++a) {
            const Lanes weighted = sigma * bounds->entry[a];
            Lanes *row = matrix + row_start(bounds->entry_unknown[a]);
            /* A row's entries are in the order of their unknowns. */
            for (int b = bounds->first_entry[r]; b <= a; ++b) {
                Lanes *entry = row + (size_t)bounds->entry_unknown[b] * PANEL;
                *entry = madd(weighted, splat(bounds->entry[b]), *entry);
            }
        }
    }
}

static void assemble(const Pack *pack, int s, Lanes shift) {
    const Equations *eq = pack->eq;
    Lanes *matrix = matrix_of(pack, s);
    fill(matrix, triangle_size(eq->size + eq->moving_extras), 0);
    for (const Group *group = pack->groups; group < pack->groups + GROUPS; ++group) {
        if (s < group->first_segment) continue;
        for (int l = 0; l < group->points; ++l) add_curvature(matrix, group, site_of(pack, group, l, s));
        for (int o = 0; o < cost_output(group); ++o) {
            const double slopes = group->points * (1.0 + group->terms->first_slope[o + 1] - group->terms->first_slope[o]);
            add_penalty(pack, matrix, group, o, s);
            if (must_stop(pack->watch, slopes * slopes)) return;
        }
    }
    for (int e = eq->moving_extras - 1; e >= 0; --e) fold_slot(eq, matrix, s, e);
    add_bounds(pack, matrix, s);
    const Lanes metric = (shift + 1e-10) * pack->cost_size * eq->point_weight;
    for (int u = 0; u < eq->size; ++u) *entry_of(matrix, u, u) += metric / (pack->sizes[u] * pack->sizes[u]);
}

/* Returns where the matrix is not positive definite. It gives up once that is so for all lanes that are `unproven`. */
static Mask factorise(const Pack *pack, Lanes shift, Mask unproven) {
    const Equations *eq = pack->eq;
    const int own = own_unknowns(eq);
    Mask failed = splat(0) != 0;
    for (int s = eq->segments - 1; s >= 0 && !pack->watch->stopped; --s) {
        Lanes *matrix = matrix_of(pack, s);
        assemble(pack, s, shift);
        for (int i = 0; s + 1 < eq->segments && own + i < eq->size; ++i)
            for (int j = 0; j <= i; ++j)
                *entry_of(matrix, place_before(eq, i), place_before(eq, j)) += *entry_of(matrix_of(pack, s + 1), own + i, own + j);
        failed = failed | eliminate(matrix, eq->size, eliminated_in(eq, s), pack->watch);
        if (any(unproven) && !any(unproven & unless(failed))) break;
    }
    return failed;
}

/* In place, for [segments, size]. Shared unknowns add up their parts of `right`, and get equal copies back. */
static void solve_chain(const Pack *pack, Lanes *right) {
    const Equations *eq = pack->eq;
    const int size = eq->size, own = own_unknowns(eq);
    for (int s = eq->segments - 1; s >= 0; --s) {
        Lanes *part = right + (size_t)s * size;
        for (int k = 0; s + 1 < eq->segments && own + k < size; ++k) part[place_before(eq, k)] += part[size + own + k];
        substitute_forward(matrix_of(pack, s), size, eliminated_in(eq, s), part);
    }
    fill(right + size - eq->states, eq->states, 0);
    for (int s = 0; s < eq->segments; ++s) {
        Lanes *part = right + (size_t)s * size;
        for (int k = 0; s && own + k < size; ++k) part[own + k] = part[place_before(eq, k) - size];
        substitute_back(matrix_of(pack, s), size, eliminated_in(eq, s), part);
    }
    must_stop(pack->watch, (double)eq->segments * size * size);
}
#endif
