/* A member's cost and rows, and their derivatives, as in lagrangian/transcription.py.
 *
 * A tape gives some outputs at each point, from the variables there. Each output is mixed over a segment's points into
 * some rows, to which the dynamics add X - a:
 *
 *     z  ->  variables  ->  outputs  ->  rows
 *
 * Only the tape is not linear. So J dz takes the same way with the outputs' slopes, and J'e goes back along it.
 */
#ifndef ROWS_H
#define ROWS_H
#include "variables.h"

/* Output o adds matrix[j][point] times itself to row first + j step. Without a matrix, point j has row j to itself. */
typedef struct {
    int first, step, count;
    Shared matrix;
} Mixing;

static int cost_output(const Group *group) { return group->terms->outputs - 1; }

static Mixing mixing_of(const Pack *pack, const Group *group, int o) {
    const Equations *eq = pack->eq;
    const int n = eq->states, K = eq->nodes;
    const Shared none = {NULL, 0, 0};
    if (group == pack->groups + ON_PATH) return (Mixing){pack->slack_row + o, eq->paths, K + 1, none};
    if (group == pack->groups + AT_END) return (Mixing){eq->rows - eq->ends + o, 1, 1, none};
    if (o < n) return (Mixing){o, n, K, {eq->integrals, K, 1}};
    return (Mixing){
        K * n + o - n, eq->equalities, eq->terms, {eq->collocation + (size_t)(o - n) * eq->terms * K, K, 1}};
}

static double cost_weight(const Pack *pack, const Group *group, int point) {
    return group == pack->groups + AT_NODES ? pack->eq->weights[point] : 1;
}

static int is_dynamics(const Pack *pack, const Group *group, int o) {
    return group == pack->groups + AT_NODES && o < pack->eq->states;
}

/* An output's part of some numbers by row: [its rows, the group's segments]. */
static Block rows_of(const Pack *pack, const Group *group, Mixing mixing, const Lanes *rows) {
    const size_t each = pack->eq->rows;
    return (Block){(Lanes *)rows + group->first_segment * each + mixing.first, mixing.step, each};
}

static Rows arguments_of(const Pack *pack, const Group *group) {
    return from_point(pack->arguments, by_segment(pack, group->first_point) + group->first_segment);
}

static Lanes *weights_of(const Pack *pack, const Group *group, int o) {
    return row_of(arguments_of(pack, group), pack->eq->variables + pack->eq->columns + pack->eq->marks + o);
}

static const Lanes *slope_of(const Group *group, int slope) {
    return row_of(group->found, group->terms->outputs + slope);
}

/* A row of the tape's derivatives, at the points of segment s: [points, 1]. */
static Block on_segment(const Group *group, const Lanes *row, int s) {
    return by_rows(row + s - group->first_segment, group->segments);
}

static void mix_output(const Pack *pack, const Group *group, int o, Lanes *rows) {
    const Mixing mixing = mixing_of(pack, group, o);
    const Block to = rows_of(pack, group, mixing, rows), values = by_rows(row_of(group->values, o), group->segments);
    if (mixing.matrix.start) add_product(to, mixing.matrix, values, mixing.count, group->points, group->segments);
    else
        for (int l = 0; l < group->points; ++l)
            for (int s = 0; s < group->segments; ++s) *block_at(to, l, s) = *block_at(values, l, s);
}

/* The cost and the rows without their slacks, from the groups' values. `constant` is as for `set_variables`. */
static void mix_rows(const Pack *pack, Point *point, double constant) {
    const Equations *eq = pack->eq;
    const int n = eq->states;
    for (int s = 0; s < eq->segments; ++s) {
        const Lanes *z = point->unknowns + (size_t)s * eq->size;
        Lanes *rows = point->residuals + (size_t)s * eq->rows;
        for (int k = 0; k < eq->nodes; ++k)
            for (int i = 0; i < n; ++i) rows[k * n + i] = z[state_unknown(eq, k + 1, i)] - z[state_unknown(eq, 0, i)];
        fill(rows + eq->nodes * n, eq->rows - eq->nodes * n, 0);
        /* Before the first phase ends, an inequality at the end is idle. */
        fill(rows + eq->rows - eq->ends, eq->end_inequalities, -constant);
    }
    point->cost = splat(0);
    for (const Group *group = pack->groups; group < pack->groups + GROUPS; ++group) {
        for (int o = 0; o < cost_output(group); ++o) mix_output(pack, group, o, point->residuals);
        const Lanes *costs = row_of(group->values, cost_output(group));
        for (int l = 0; l < group->points; ++l)
            for (int s = 0; s < group->segments; ++s)
                point->cost = madd(splat(cost_weight(pack, group, l)), *costs++, point->cost);
    }
}

static void evaluate_rows(Pack *pack, Point *point) {
    set_variables(pack, point->unknowns, 1);
    for (Group *group = pack->groups; group < pack->groups + GROUPS; ++group)
        run_tape(&group->terms->values, pack->registers, arguments_of(pack, group), group->values, places_of(group),
                 pack->watch);
    mix_rows(pack, point, 1);
}

/* Each output's weight in cost_share * cost + on_rows . rows. */
static void weigh_outputs(Pack *pack, const Group *group, const Lanes *on_rows, double cost_share) {
    for (int o = 0; o < cost_output(group); ++o) {
        const Mixing mixing = mixing_of(pack, group, o);
        const Block from = rows_of(pack, group, mixing, on_rows);
        const Block weights = zeroed(weights_of(pack, group, o), group->points, group->segments);
        if (mixing.matrix.start)
            add_product(weights, shared_transposed(mixing.matrix), from, group->points, mixing.count, group->segments);
        else
            for (int l = 0; l < group->points; ++l)
                for (int s = 0; s < group->segments; ++s) *block_at(weights, l, s) = *block_at(from, l, s);
    }
    for (int l = 0; l < group->points; ++l)
        fill(weights_of(pack, group, cost_output(group)) + (size_t)l * group->segments, group->segments,
             cost_share * cost_weight(pack, group, l));
}

/* The cost and the rows here, each output's slopes, and the curvature of cost + estimate . rows. */
static void differentiate(Pack *pack) {
    set_variables(pack, pack->here.unknowns, 1);
    for (Group *group = pack->groups; group < pack->groups + GROUPS; ++group) {
        weigh_outputs(pack, group, pack->estimate, 1);
        run_tape(&group->terms->derivatives, pack->registers, arguments_of(pack, group), group->found, places_of(group),
                 pack->watch);
        for (size_t k = 0; k < (size_t)group->terms->outputs * places_of(group); ++k)
            group->values.start[k] = group->found.start[k];
    }
    mix_rows(pack, &pack->here, 1);
}

/* What the change of the unknowns does to the cost and the rows, to first order. */
static void push_forward(Pack *pack, Point *change) {
    set_variables(pack, change->unknowns, 0);
    for (Group *group = pack->groups; group < pack->groups + GROUPS; ++group) {
        const Terms *terms = group->terms;
        const int places = places_of(group);
        for (int o = 0; o < terms->outputs; ++o) {
            Lanes *sum = row_of(group->values, o);
            fill(sum, places, 0);
            for (int a = terms->first_slope[o]; a < terms->first_slope[o + 1]; ++a) {
                const Lanes *slope = slope_of(group, a),
                            *moved = row_of(arguments_of(pack, group), terms->slope_variable[a]);
                for (int place = 0; place < places; ++place) sum[place] = madd(slope[place], moved[place], sum[place]);
            }
        }
    }
    mix_rows(pack, change, 0);
}

/* The gradient of cost_share * cost + on_rows . rows: [segments, size]. */
static void pull_back(Pack *pack, const Lanes *on_rows, double cost_share, Lanes *gradient) {
    const Equations *eq = pack->eq;
    const int n = eq->states;
    fill(pack->arguments.start, eq->variables * pack->arguments.stride, 0);
    for (const Group *group = pack->groups; group < pack->groups + GROUPS; ++group) {
        const Terms *terms = group->terms;
        const int places = places_of(group);
        weigh_outputs(pack, group, on_rows, cost_share);
        for (int o = 0; o < terms->outputs; ++o)
            for (int a = terms->first_slope[o]; a < terms->first_slope[o + 1]; ++a) {
                const Lanes *slope = slope_of(group, a), *weight = weights_of(pack, group, o);
                Lanes *sum = row_of(arguments_of(pack, group), terms->slope_variable[a]);
                for (int place = 0; place < places; ++place) sum[place] = madd(slope[place], weight[place], sum[place]);
            }
    }
    gather_gradient(pack, gradient);
    for (int s = 0; s < eq->segments; ++s, on_rows += eq->rows, gradient += eq->size)
        for (int k = 0; k < eq->nodes; ++k)
            for (int i = 0; i < n; ++i) {
                gradient[state_unknown(eq, k + 1, i)] += on_rows[k * n + i];
                gradient[state_unknown(eq, 0, i)] -= on_rows[k * n + i];
            }
}

/* Adds to `rows` [count, size] what an output's `slope` by one variable gives them. */
static void add_slope(const Pack *pack, const Group *group, Mixing mixing, Block slope, Link link, Block rows) {
    const int first = group->first_point, points = group->points;
    if (!mixing.matrix.start) {
        for (int l = 0; l < points; ++l) {
            if (!link.matrix.start) *block_at(rows, l, link.unknown[first + l]) += *block_at(slope, l, 0);
            for (int k = 0; link.matrix.start && k < link.width; ++k)
                *block_at(rows, l, link.unknown[k]) += shared_at(link.matrix, first + l, k) * *block_at(slope, l, 0);
        }
    } else if (!link.matrix.start) {
        for (int j = 0; j < mixing.count; ++j)
            for (int l = 0; l < points; ++l)
                *block_at(rows, j, link.unknown[first + l]) += shared_at(mixing.matrix, j, l) * *block_at(slope, l, 0);
    } else {
        const Block linked = by_rows(pack->pair, link.width), to = {rows.start + link.unknown[0], rows.down, link.step};
        for (int l = 0; l < points; ++l)
            for (int k = 0; k < link.width; ++k)
                *block_at(linked, l, k) = shared_at(link.matrix, first + l, k) * *block_at(slope, l, 0);
        add_product(to, mixing.matrix, linked, mixing.count, points, link.width);
    }
}

/* The rows of J that output o makes on segment s: [count, size]. */
static void jacobian_rows(const Pack *pack, const Group *group, int o, int s, Block rows) {
    const Equations *eq = pack->eq;
    const Terms *terms = group->terms;
    const Mixing mixing = mixing_of(pack, group, o);
    for (int j = 0; j < mixing.count; ++j) fill(block_at(rows, j, 0), eq->size, 0);
    for (int a = terms->first_slope[o]; a < terms->first_slope[o + 1]; ++a)
        add_slope(pack, group, mixing, on_segment(group, slope_of(group, a), s),
                  link_of(eq, terms->slope_variable[a], s), rows);
    for (int j = 0; is_dynamics(pack, group, o) && j < mixing.count; ++j) {
        *block_at(rows, j, state_unknown(eq, j + 1, o)) += 1;
        *block_at(rows, j, state_unknown(eq, 0, o)) -= 1;
    }
}

/* G z - floors, and then the slacks. Without `floors`, the point is a change. */
static void measure_distances(const Pack *pack, Point *point, const Lanes *floors) {
    const Bounds *bounds = &pack->eq->bounds;
    for (int s = 0; s < pack->eq->segments; ++s) {
        const Lanes *z = point->unknowns + (size_t)s * pack->eq->size;
        Lanes *distance = point->distances + (size_t)s * pack->limits;
        for (int r = 0; r < bounds->count; ++r) {
            Lanes sum = splat(0);
            for (int k = bounds->first_entry[r]; k < bounds->first_entry[r + 1]; ++k)
                sum = madd(splat(bounds->entry[k]), z[bounds->entry_unknown[k]], sum);
            *distance++ = floors ? sum - floors[r] : sum;
        }
        for (int r = 0; r < pack->inequalities; ++r) distance[r] = point->slacks[(size_t)s * pack->inequalities + r];
    }
}
#endif
