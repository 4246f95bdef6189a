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

/* The counts of a segment's nodes and of a control's coefficients. For the usual ones, all short loops unroll. */
typedef struct {
    int nodes, terms, unrolled;
} Shape;

/* What the pairs share of one output at the nodes. */
typedef struct {
    Block edm; /* E'DM [1 + nodes, nodes], whose rows after the first are DM */
    Block mdm; /* M'DM [nodes, nodes] */
} Penalty;

static ALWAYS_INLINE Penalty penalty_of(const Pack *pack, Shape shape, int o) {
    const size_t K = shape.nodes;
    Lanes *own = pack->penalties + o * (2 * K + 1) * K;
    return (Penalty){by_rows(own, K), by_rows(own + (K + 1) * K, K)};
}

/* D of an output's rows on segment s: [rows, 1]. */
static Block stiffness_of(const Pack *pack, Mixing mixing, int s) {
    return by_rows(pack->effective + (size_t)s * pack->eq->rows + mixing.first, mixing.step);
}

/* left [rows, depth] right [depth, columns], in `room`. */
static ALWAYS_INLINE Block product_in(Lanes *restrict room, Shape shape, Shared left, Block right, int rows, int depth,
                                      int columns) {
    if (!shape.unrolled) add_product(zeroed(room, rows, columns), left, right, rows, depth, columns);
    for (int i = 0; shape.unrolled && i < rows; ++i)
        for (int j = 0; j < columns; ++j) {
            Lanes sum = splat(0);
            for (int k = 0; k < depth; ++k) sum = madd(splat(shared_at(left, i, k)), *block_at(right, k, j), sum);
            room[i * columns + j] = sum;
        }
    return by_rows(room, columns);
}

static ALWAYS_INLINE void set_penalty(const Pack *pack, Shape shape, int o, int count, int s) {
    const int K = shape.nodes;
    const Mixing mixing = mixing_of(pack, pack->groups + AT_NODES, o);
    const Shared matrix = {mixing.matrix.start, K, 1};
    const Penalty penalty = penalty_of(pack, shape, o);
    const Block stiffness = stiffness_of(pack, mixing, s), dm = by_rows(block_at(penalty.edm, 1, 0), K);
    for (int k = 0; k < K; ++k) {
        Lanes total = splat(0);
        for (int j = 0; j < count; ++j)
            total += *block_at(dm, j, k) = *block_at(stiffness, j, 0) * shared_at(matrix, j, k);
        *block_at(penalty.edm, 0, k) = -total;
    }
    product_in(penalty.mdm.start, shape, shared_transposed(matrix), dm, K, count, K);
}

/* The variables a >= b on segment s. Most pairs of a large problem have no block. */
typedef struct {
    int a, b, s, has_block;
} Pair;

/* [points, points] */
static ALWAYS_INLINE Block block_of(const Pack *pack, Shape shape, Pair *pair) {
    const int points = shape.nodes + 1;
    if (!pair->has_block) fill(pack->pair, (size_t)points * points, 0);
    pair->has_block = 1;
    return by_rows(pack->pair, points);
}

/* Output o's slope by variable v, as `slope_at` numbers them. */
static inline int slope_by(const Group *group, int o, int v) {
    return group->terms->slope_at[(size_t)v * group->terms->outputs + o];
}

static inline Block slope_on(const Group *group, int slope, int s) {
    return on_segment(group, slope_of(group, slope), s);
}

static ALWAYS_INLINE void add_curvature(const Pack *pack, Shape shape, const Group *group, Pair *pair) {
    const Terms *terms = group->terms;
    const int c = terms->curvature_at[(size_t)pair->a * terms->variables + pair->b];
    if (c == terms->curvatures) return;
    const Block block = block_of(pack, shape, pair), curvature = slope_on(group, terms->slopes + c, pair->s);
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
static ALWAYS_INLINE void add_between_nodes(int nodes, int lower, Lanes *restrict block, Block by_a, Block mdm,
                                            Block by_b) {
    for (int l = 0; l < nodes; ++l) {
        const Lanes slope = *block_at(by_a, l, 0), *weights = block_at(mdm, l, 0);
        Lanes *row = block + (l + 1) * (nodes + 1) + 1;
        for (int k = 0, end = lower ? l + 1 : nodes; k < end; ++k)
            row[k] = madd(slope, weights[k] * *block_at(by_b, k, 0), row[k]);
    }
}

/* (E'DM) F */
static ALWAYS_INLINE void add_with_state(int nodes, Block block, Block edm, Block slope) {
    for (int k = 0; k < nodes; ++k) {
        const Lanes own = *block_at(slope, k, 0);
        for (int j = 0; j <= nodes; ++j)
            *block_at(block, j, k + 1) = madd(*block_at(edm, j, k), own, *block_at(block, j, k + 1));
    }
}

/* All that E adds. */
static ALWAYS_INLINE void add_changes(const Pack *pack, Shape shape, Pair *pair) {
    const Group *group = pack->groups + AT_NODES;
    const int n = pack->eq->states, K = shape.nodes, a = pair->a, b = pair->b, none = group->terms->slopes;
    int slope;
    if (a < n && (slope = slope_by(group, a, b)) != none)
        add_with_state(K, block_of(pack, shape, pair), penalty_of(pack, shape, a).edm, slope_on(group, slope, pair->s));
    if (b < n && (slope = slope_by(group, b, a)) != none)
        add_with_state(K, block_transposed(block_of(pack, shape, pair)), penalty_of(pack, shape, b).edm,
                       slope_on(group, slope, pair->s));
    if (a >= n || a != b) return;
    const Block block = block_of(pack, shape, pair), stiffness = stiffness_of(pack, mixing_of(pack, group, a), pair->s);
    for (int k = 0; k < K; ++k) {
        *block_at(block, k + 1, k + 1) += *block_at(stiffness, k, 0);
        *block_at(block, 0, 0) += *block_at(stiffness, k, 0);
        *block_at(block, k + 1, 0) -= *block_at(stiffness, k, 0);
    }
}

static ALWAYS_INLINE void build_block(const Pack *pack, Shape shape, Pair *pair) {
    const int lower = !shape.unrolled && pair->a == pair->b && pair->a < pack->eq->states;
    for (const Group *group = pack->groups; group < pack->groups + GROUPS; ++group) {
        if (pair->s < group->first_segment || !group->points) continue;
        if (group == pack->groups + AT_END && pack->eq->marks && !is_marked(pack->eq, MARK_LAST, shape.nodes, pair->s))
            continue;
        const int outputs = cost_output(group), none = group->terms->slopes;
        add_curvature(pack, shape, group, pair);
        for (int o = 0; o < outputs; ++o) {
            const int of_a = slope_by(group, o, pair->a), of_b = slope_by(group, o, pair->b);
            if (of_a == none || of_b == none) continue;
            const Block block = block_of(pack, shape, pair);
            const Block by_a = slope_on(group, of_a, pair->s), by_b = slope_on(group, of_b, pair->s);
            if (group == pack->groups + AT_NODES)
                add_between_nodes(shape.nodes, lower, block.start, by_a, penalty_of(pack, shape, o).mdm, by_b);
            else add_at_points(group, block, by_a, stiffness_of(pack, mixing_of(pack, group, o), pair->s), by_b);
        }
    }
    add_changes(pack, shape, pair);
}

/* Adds L_a' B L_b, and for two different variables its transpose too. They may share some unknowns. A state's
 * L only picks, and the first `picking` of b and a are states. */
static ALWAYS_INLINE void add_linked(const Pack *pack, Shape shape, const Pair *pair, int picking, int a_width,
                                     int b_width, Lanes *restrict matrix) {
    const Link a = link_of(pack->eq, pair->a, pair->s), b = link_of(pack->eq, pair->b, pair->s);
    const int same = pair->a == pair->b, points = shape.nodes + 1;
    Block part = by_rows(pack->pair, points);
    if (picking < 2)
        part = product_in(pack->linked[0], shape, shared_transposed(a.matrix), part, a_width, points, points);
    if (picking < 1)
        part = block_transposed(product_in(pack->linked[1], shape, shared_transposed(b.matrix), block_transposed(part),
                                           b_width, points, a_width));
    for (int i = 0; i < a_width; ++i)
        for (int j = 0; j < b_width && !(picking != 1 && same && j > i); ++j) {
            const Lanes own = *block_at(part, i, j);
            const int twice = picking < 2 && !same && a.unknown[i] == b.unknown[j];
            *entry_of(matrix, a.unknown[i], b.unknown[j]) += twice ? own + own : own;
        }
}

/* For a pair whose first variable follows from the border. */
static void add_bordered(const Pack *pack, Shape shape, const Pair *pair, Lanes *matrix) {
    const Equations *eq = pack->eq;
    add_linked(pack, shape, pair, pair->b < eq->states, link_of(eq, pair->a, 0).width, link_of(eq, pair->b, 0).width,
               matrix);
}

static ALWAYS_INLINE void add_block(const Pack *pack, Shape shape, const Pair *pair, Lanes *matrix) {
    const Equations *eq = pack->eq;
    const int n = eq->states, points = shape.nodes + 1, a = pair->a, b = pair->b;
    if (a < n) add_linked(pack, shape, pair, 2, points, points, matrix);
    else if (a < n + eq->controls && b < n) add_linked(pack, shape, pair, 1, shape.terms, points, matrix);
    else if (a < n + eq->controls) add_linked(pack, shape, pair, 0, shape.terms, shape.terms, matrix);
    else add_bordered(pack, shape, pair, matrix);
}

static ALWAYS_INLINE void add_pairs(const Pack *pack, Shape shape, int s, Lanes *matrix) {
    const Equations *eq = pack->eq;
    const int outputs = cost_output(pack->groups + AT_NODES);
    for (int o = 0; o < eq->states; ++o) set_penalty(pack, shape, o, shape.nodes, s);
    for (int o = eq->states; o < outputs; ++o) set_penalty(pack, shape, o, shape.terms, s);
    /* The start counts only where a phase jumps. Without a border, the time and the length are constants. */
    const int time = time_variable(eq), idle = eq->marks && is_marked(eq, MARK_FIRST, 0, s) ? time : time - eq->starts;
    for (int a = 0; a < (eq->border ? eq->variables : idle); a = a + 1 == idle ? time : a + 1) {
        for (int b = 0; b <= a; b = b + 1 == idle ? time : b + 1) {
            Pair pair = {a, b, s, 0};
            build_block(pack, shape, &pair);
            if (pair.has_block) add_block(pack, shape, &pair, matrix);
        }
        if (must_stop(pack->watch, (double)a * (outputs + eq->terms) * eq->nodes * eq->nodes)) return;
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
    fill(matrix, triangle_size(eq->size), 0);
    /* Parabolas, and the constants of a controller's plan. */
    if (eq->nodes == 5 && eq->terms == 3) add_pairs(pack, (Shape){5, 3, 1}, s, matrix);
    else if (eq->nodes == 2 && eq->terms == 1) add_pairs(pack, (Shape){2, 1, 1}, s, matrix);
    else add_pairs(pack, (Shape){eq->nodes, eq->terms, 0}, s, matrix);
    add_bounds(pack, matrix, s);
    const Lanes metric = (shift + 1e-10) * pack->cost_size * eq->point_weight;
    for (int u = 0; u < eq->size; ++u) *entry_of(matrix, u, u) += metric / (pack->sizes[u] * pack->sizes[u]);
}
#endif
