/* A member's cost and rows, and their derivatives, as in lagrangian/transcription.py.
 *
 * The unknowns z fill the slots, from which each point takes its variables. A tape gives the terms at each point. Each
 * output of it is mixed over a segment's points into some rows, to which the dynamics add X - a:
 *
 *     z  ->  slots  ->  variables  ->  outputs  ->  rows
 *
 * Only the tape is not linear. So J dz takes the same way with the outputs' slopes, and J'e goes back along it.
 */
#ifndef ROWS_H
#define ROWS_H
#include "pack.h"

/* Output o adds matrix[j][point] times itself to row first + j step. Without a matrix, point j has row j to itself. */
typedef struct {
    int first, step, count;
    const double *matrix;
} Mixing;

static int cost_output(const Group *group) { return group->terms->outputs - 1; }

static Mixing mixing_of(const Pack *pack, const Group *group, int o) {
    const Equations *eq = pack->eq;
    const int n = eq->states, K = eq->nodes;
    if (group == pack->groups + ON_PATH) return (Mixing){pack->slack_row + o, eq->paths, K + 1, NULL};
    if (group == pack->groups + AT_END) return (Mixing){eq->rows - eq->ends + o, 1, 1, NULL};
    if (o < n) return (Mixing){o, n, K, eq->integrals};
    return (Mixing){K * n + o - n, eq->equalities, eq->terms, eq->collocation + (size_t)(o - n) * eq->terms * K};
}

static double cost_weight(const Pack *pack, const Group *group, int point) {
    return group == pack->groups + AT_NODES ? pack->eq->weights[point] : 1;
}

/* The slots of the variables at one of the group's points. */
static const int *slots_at(const Pack *pack, const Group *group, int point) {
    return pack->eq->slot + (size_t)(group->first_point + point) * pack->eq->variables;
}

/* Where state i is among the unknowns, at the segment's start (0) or at a node. */
static int state_slot(const Equations *eq, int point, int i) { return eq->slot[(size_t)point * eq->variables + i]; }

static Rows arguments_of(const Pack *pack, const Group *group) {
    return from_point(pack->arguments, by_segment(pack, group->first_point));
}

static Lanes *weights_of(const Pack *pack, const Group *group, int o) {
    return row_of(arguments_of(pack, group), pack->eq->variables + pack->eq->columns + o);
}

static const Lanes *slope_of(const Group *group, int slope) {
    return row_of(group->found, group->terms->outputs + slope);
}

static void set_members(Pack *pack) {
    for (int c = 0; c < pack->eq->columns; ++c) {
        Lanes *row = row_of(pack->arguments, pack->eq->variables + c);
        for (size_t place = 0; place < pack->arguments.stride; ++place) row[place] = pack->members[c];
    }
}

/* Each point's variables at z. With `constant` 0 in place of 1, z is a change and so are they. */
static void set_variables(Pack *pack, const Lanes *z, double constant) {
    const Equations *eq = pack->eq;
    const int S = eq->segments, K = eq->nodes;
    Lanes *slots = pack->in_slots;
    for (int s = 0; s < S; ++s, z += eq->size) {
        const double *link = eq->link + (size_t)s * eq->links;
        for (int u = 0; u < eq->size; ++u) slots[u] = z[u];
        for (int e = 0; e < eq->extras; ++e) {
            Lanes sum = splat(constant * eq->extra_offset[(size_t)s * eq->extras + e]);
            for (int k = eq->first_link[e]; k < eq->first_link[e + 1]; ++k)
                sum = madd(splat(link[k]), z[eq->link_unknown[k]], sum);
            slots[eq->size + e] = sum;
        }
        for (int point = eq->paths ? 0 : 1; point <= K + (s == S - 1); ++point) {
            const int *slot = eq->slot + (size_t)point * eq->variables;
            const size_t place = (size_t)point * S + (point <= K ? s : 0);
            for (int v = 0; v < eq->variables; ++v) row_of(pack->arguments, v)[place] = slots[slot[v]];
        }
    }
}

/* The other way, for a gradient: adds what lies on the extra slots of segment s to its unknowns. */
static void fold_extras(const Equations *eq, int s, Lanes *slots) {
    const double *link = eq->link + (size_t)s * eq->links;
    for (int e = 0; e < eq->moving_extras; ++e)
        for (int k = eq->first_link[e]; k < eq->first_link[e + 1]; ++k)
            slots[eq->link_unknown[k]] = madd(splat(link[k]), slots[eq->size + e], slots[eq->link_unknown[k]]);
}

static void mix_output(const Pack *pack, const Group *group, int o, const Lanes *values, Lanes *rows) {
    const Mixing mixing = mixing_of(pack, group, o);
    for (int s = 0; s < group->segments; ++s) {
        Lanes *row = rows + (size_t)(group->first_segment + s) * pack->eq->rows + mixing.first;
        for (int j = 0; j < mixing.count; ++j, row += mixing.step) {
            Lanes sum = mixing.matrix ? *row : values[(size_t)j * group->segments + s];
            for (int l = 0; mixing.matrix && l < group->points; ++l)
                sum = madd(splat(mixing.matrix[(size_t)j * group->points + l]), values[(size_t)l * group->segments + s], sum);
            *row = sum;
        }
    }
}

/* The cost and the rows without their slacks, from the groups' values. `constant` is as for `set_variables`. */
static void mix_rows(const Pack *pack, Point *point, double constant) {
    const Equations *eq = pack->eq;
    const int n = eq->states;
    for (int s = 0; s < eq->segments; ++s) {
        const Lanes *z = point->unknowns + (size_t)s * eq->size;
        Lanes *rows = point->residuals + (size_t)s * eq->rows;
        for (int k = 0; k < eq->nodes; ++k)
            for (int i = 0; i < n; ++i) rows[k * n + i] = z[state_slot(eq, k + 1, i)] - z[state_slot(eq, 0, i)];
        fill(rows + eq->nodes * n, eq->rows - eq->nodes * n, 0);
        /* Before the last segment, an inequality at the end is idle. */
        fill(rows + eq->rows - eq->ends, eq->end_inequalities, -constant);
    }
    point->cost = splat(0);
    for (const Group *group = pack->groups; group < pack->groups + GROUPS; ++group) {
        for (int o = 0; o < cost_output(group); ++o) mix_output(pack, group, o, row_of(group->values, o), point->residuals);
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
        Lanes *weight = weights_of(pack, group, o);
        for (int l = 0; l < group->points; ++l)
            for (int s = 0; s < group->segments; ++s) {
                const Lanes *e = on_rows + (size_t)(group->first_segment + s) * pack->eq->rows + mixing.first;
                Lanes sum = mixing.matrix ? splat(0) : e[l * mixing.step];
                for (int j = 0; mixing.matrix && j < mixing.count; ++j)
                    sum = madd(splat(mixing.matrix[(size_t)j * group->points + l]), e[j * mixing.step], sum);
                *weight++ = sum;
            }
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
                const Lanes *slope = slope_of(group, a), *moved = row_of(arguments_of(pack, group), terms->slope_variable[a]);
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
    fill(pack->in_slots, by_segment(pack, pack->slots), 0);
    for (const Group *group = pack->groups; group < pack->groups + GROUPS; ++group) {
        const Terms *terms = group->terms;
        weigh_outputs(pack, group, on_rows, cost_share);
        for (int o = 0; o < terms->outputs; ++o)
            for (int a = terms->first_slope[o]; a < terms->first_slope[o + 1]; ++a) {
                const Lanes *slope = slope_of(group, a), *weight = weights_of(pack, group, o);
                for (int l = 0; l < group->points; ++l) {
                    Lanes *to = pack->in_slots + (size_t)group->first_segment * pack->slots;
                    to += slots_at(pack, group, l)[terms->slope_variable[a]];
                    for (int s = 0; s < group->segments; ++s)
                        to[(size_t)s * pack->slots] = madd(*slope++, *weight++, to[(size_t)s * pack->slots]);
                }
            }
    }
    for (int s = 0; s < eq->segments; ++s, on_rows += eq->rows, gradient += eq->size) {
        Lanes *slots = pack->in_slots + (size_t)s * pack->slots;
        fold_extras(eq, s, slots);
        for (int k = 0; k < eq->nodes; ++k)
            for (int i = 0; i < n; ++i) {
                slots[state_slot(eq, k + 1, i)] += on_rows[k * n + i];
                slots[state_slot(eq, 0, i)] -= on_rows[k * n + i];
            }
        for (int u = 0; u < eq->size; ++u) gradient[u] = slots[u];
    }
}

/* One row of J: the j-th of output o, on segment s. `row` has room for all slots. */
static void jacobian_row(const Pack *pack, const Group *group, int o, int j, int s, Lanes *row) {
    const Terms *terms = group->terms;
    const Mixing mixing = mixing_of(pack, group, o);
    fill(row, pack->eq->size + pack->eq->moving_extras, 0);
    for (int l = mixing.matrix ? 0 : j; l < (mixing.matrix ? group->points : j + 1); ++l) {
        const Lanes share = splat(mixing.matrix ? mixing.matrix[(size_t)j * group->points + l] : 1);
        const size_t place = (size_t)l * group->segments + s - group->first_segment;
        for (int a = terms->first_slope[o]; a < terms->first_slope[o + 1]; ++a) {
            Lanes *to = row + slots_at(pack, group, l)[terms->slope_variable[a]];
            *to = madd(share, slope_of(group, a)[place], *to);
        }
    }
    fold_extras(pack->eq, s, row);
    if (group == pack->groups + AT_NODES && o < pack->eq->states)
        row[state_slot(pack->eq, j + 1, o)] += 1, row[state_slot(pack->eq, 0, o)] -= 1;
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
