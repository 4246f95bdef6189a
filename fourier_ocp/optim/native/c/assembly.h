/* One segment's part of Newton's matrix, W + J'DJ + G' Sigma G + shift.
 *
 * It is built pair by pair of variables. First comes the block B_ab of their values at the points. An output at the
 * nodes has the slopes F_a and F_b, which are diagonal, and the mixing matrix M. A state's rows also hold X - a = E X:
 *
 *     B_ab = curvature + sum over outputs of F_a (M'DM) F_b  +  (E'DM) F_b of state a  +  its like for b  +  E'DE
 *
 * The other outputs add only to the diagonal. With the variables' links L, the matrix then gets L_a' B_ab L_b.
 */
#ifndef ASSEMBLY_H
#define ASSEMBLY_H
#include "cholesky.h"
#include "rows.h"

/* What the pairs share of one output at the nodes. */
typedef struct {
    Block edm; /* E'DM [1 + nodes, nodes], whose rows after the first are DM */
    Block mdm; /* M'DM [nodes, nodes] */
} Penalty;

static Penalty penalty_of(const Pack *pack, int o) {
    const size_t K = pack->eq->nodes;
    Lanes *own = pack->penalties + o * (2 * K + 1) * K;
    return (Penalty){by_rows(own, K), by_rows(own + (K + 1) * K, K)};
}

/* D of an output's rows on segment s: [rows, 1]. */
static Block stiffness_of(const Pack *pack, Mixing mixing, int s) {
    return by_rows(pack->effective + (size_t)s * pack->eq->rows + mixing.first, mixing.step);
}

static void set_penalty(const Pack *pack, int o, int s) {
    const int K = pack->eq->nodes;
    const Mixing mixing = mixing_of(pack, pack->groups + AT_NODES, o);
    const Penalty penalty = penalty_of(pack, o);
    const Block stiffness = stiffness_of(pack, mixing, s), dm = by_rows(block_at(penalty.edm, 1, 0), K);
    for (int k = 0; k < K; ++k) {
        Lanes total = splat(0);
        for (int j = 0; j < mixing.count; ++j)
            total += *block_at(dm, j, k) = *block_at(stiffness, j, 0) * shared_at(mixing.matrix, j, k);
        *block_at(penalty.edm, 0, k) = -total;
    }
    add_product(zeroed(penalty.mdm.start, K, K), shared_transposed(mixing.matrix), dm, K, mixing.count, K);
}

/* The variables a >= b on segment s. Most pairs of a large problem have no block. */
typedef struct {
    int a, b, s;
    Block block; /* [points, points], or without a start */
} Pair;

static Block block_of(const Pack *pack, Pair *pair) {
    if (!pair->block.start) pair->block = zeroed(pack->pair, pack->eq->nodes + 1, pack->eq->nodes + 1);
    return pair->block;
}

/* Output o's slope by variable v at the points of segment s. It has no start where it is zero. */
static inline Block slope_by(const Group *group, int o, int v, int s) {
    const int slope = group->terms->slope_at[(size_t)v * group->terms->outputs + o];
    return slope < group->terms->slopes ? on_segment(group, slope_of(group, slope), s) : by_rows(NULL, 0);
}

static void add_curvature(const Pack *pack, const Group *group, Pair *pair) {
    const Terms *terms = group->terms;
    const int c = terms->curvature_at[(size_t)pair->a * terms->variables + pair->b];
    if (c == terms->curvatures) return;
    const Block block = block_of(pack, pair),
                curvature = on_segment(group, slope_of(group, terms->slopes + c), pair->s);
    for (int l = 0, point = group->first_point; l < group->points; ++l, ++point)
        *block_at(block, point, point) += *block_at(curvature, l, 0);
}

/* F_a D F_b, for an output that has a row at each point. */
static void add_at_points(const Group *group, Block block, Block by_a, Block stiffness, Block by_b) {
    for (int l = 0, point = group->first_point; l < group->points; ++l, ++point) {
        Lanes *entry = block_at(block, point, point);
        *entry = madd(*block_at(by_a, l, 0) * *block_at(stiffness, l, 0), *block_at(by_b, l, 0), *entry);
    }
}

/* F_a (M'DM) F_b. With `lower`, only the lower triangle is needed. */
static void add_between_nodes(int nodes, int lower, Block block, Block by_a, Block mdm, Block by_b) {
    for (int l = 0; l < nodes; ++l) {
        const Lanes slope = *block_at(by_a, l, 0), *weights = block_at(mdm, l, 0);
        Lanes *row = block_at(block, l + 1, 1);
        for (int k = 0, end = lower ? l + 1 : nodes; k < end; ++k)
            row[k] = madd(slope, weights[k] * *block_at(by_b, k, 0), row[k]);
    }
}

/* (E'DM) F */
static void add_with_state(int nodes, Block block, Block edm, Block slope) {
    for (int k = 0; k < nodes; ++k) {
        const Lanes own = *block_at(slope, k, 0);
        for (int j = 0; j <= nodes; ++j)
            *block_at(block, j, k + 1) = madd(*block_at(edm, j, k), own, *block_at(block, j, k + 1));
    }
}

/* All that E adds. */
static void add_changes(const Pack *pack, Pair *pair) {
    const Group *group = pack->groups + AT_NODES;
    const int n = pack->eq->states, K = pack->eq->nodes, a = pair->a, b = pair->b;
    Block slope;
    if (a < n && (slope = slope_by(group, a, b, pair->s)).start)
        add_with_state(K, block_of(pack, pair), penalty_of(pack, a).edm, slope);
    if (b < n && (slope = slope_by(group, b, a, pair->s)).start)
        add_with_state(K, block_transposed(block_of(pack, pair)), penalty_of(pack, b).edm, slope);
    if (a >= n || a != b) return;
    const Block block = block_of(pack, pair), stiffness = stiffness_of(pack, mixing_of(pack, group, a), pair->s);
    for (int k = 0; k < K; ++k) {
        *block_at(block, k + 1, k + 1) += *block_at(stiffness, k, 0);
        *block_at(block, 0, 0) += *block_at(stiffness, k, 0);
        *block_at(block, k + 1, 0) -= *block_at(stiffness, k, 0);
    }
}

static void build_block(const Pack *pack, Pair *pair) {
    const int lower = pair->a == pair->b && pair->a < pack->eq->states;
    for (const Group *group = pack->groups; group < pack->groups + GROUPS; ++group) {
        if (pair->s < group->first_segment) continue;
        add_curvature(pack, group, pair);
        for (int o = 0; o < cost_output(group); ++o) {
            const Block by_a = slope_by(group, o, pair->a, pair->s), by_b = slope_by(group, o, pair->b, pair->s);
            if (!by_a.start || !by_b.start) continue;
            const Block block = block_of(pack, pair);
            if (group == pack->groups + AT_NODES)
                add_between_nodes(group->points, lower, block, by_a, penalty_of(pack, o).mdm, by_b);
            else add_at_points(group, block, by_a, stiffness_of(pack, mixing_of(pack, group, o), pair->s), by_b);
        }
    }
    add_changes(pack, pair);
}

/* L' block, for a block [points, columns]. A state's L only picks. */
static Block through_link(const Equations *eq, Link link, Block block, int columns, Lanes *room) {
    if (!link.matrix.start) return block;
    const Block linked = zeroed(room, link.width, columns);
    add_product(linked, shared_transposed(link.matrix), block, link.width, eq->nodes + 1, columns);
    return linked;
}

/* Adds L_a' B L_b, and for two different variables its transpose too. They may share the border's unknowns. */
static void add_block(const Pack *pack, const Pair *pair, Lanes *matrix) {
    const Equations *eq = pack->eq;
    const Link a = link_of(eq, pair->a, pair->s), b = link_of(eq, pair->b, pair->s);
    const int same = pair->a == pair->b;
    const Block half = through_link(eq, a, pair->block, eq->nodes + 1, pack->linked[0]);
    const Block whole = block_transposed(through_link(eq, b, block_transposed(half), a.width, pack->linked[1]));
    for (int i = 0; i < a.width; ++i)
        for (int j = 0, end = same ? i + 1 : b.width; j < end; ++j) {
            const Lanes part = *block_at(whole, i, j);
            *entry_of(matrix, a.unknown[i], b.unknown[j]) += !same && a.unknown[i] == b.unknown[j] ? part + part : part;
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

static void assemble(const Pack *pack, int s, Lanes shift, Lanes *matrix) {
    const Equations *eq = pack->eq;
    const int outputs = cost_output(pack->groups + AT_NODES);
    fill(matrix, triangle_size(eq->size), 0);
    for (int o = 0; o < outputs; ++o) set_penalty(pack, o, s);
    for (int a = 0; a < eq->variables; ++a) {
        for (int b = 0; b <= a; ++b) {
            Pair pair = {a, b, s, {NULL, 0, 0}};
            build_block(pack, &pair);
            if (pair.block.start) add_block(pack, &pair, matrix);
        }
        if (must_stop(pack->watch, (double)a * (outputs + eq->terms) * eq->nodes * eq->nodes)) return;
    }
    add_bounds(pack, matrix, s);
    const Lanes metric = (shift + 1e-10) * pack->cost_size * eq->point_weight;
    for (int u = 0; u < eq->size; ++u) *entry_of(matrix, u, u) += metric / (pack->sizes[u] * pack->sizes[u]);
}
#endif
