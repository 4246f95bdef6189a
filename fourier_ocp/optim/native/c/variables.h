/* How the variables at a segment's points follow from its unknowns z. The points are its start and its nodes.
 *
 * A state has an unknown of its own at each point. Any other variable is a matrix times some of the unknowns: a
 * control's coefficients, one entry of the border or the start, or for
 * the time and the segment's length the whole border.
 */
#ifndef VARIABLES_H
#define VARIABLES_H
#include "pack.h"

typedef struct {
    int width;
    const int *unknown; /* [width]; `step` apart, but for a state's */
    size_t step;
    Shared matrix; /* [points, width]; a state has none */
} Link;

static int time_variable(const Equations *eq) { return eq->variables - 2; }
static int first_coefficient(const Equations *eq) { return (eq->nodes - 1) * eq->states; }
static int first_of_border(const Equations *eq) { return eq->size - eq->states - eq->border; }
static int state_unknown(const Equations *eq, int point, int i) { return eq->unknown[(size_t)i * eq->widest + point]; }

static int is_marked(const Equations *eq, int mark, int point, int s) {
    return eq->mark[((size_t)mark * (eq->nodes + 1) + point) * eq->segments + s] != 0;
}

static inline Link link_of(const Equations *eq, int v, int s) {
    static const double ONE = 1;
    const int *unknown = eq->unknown + (size_t)v * eq->widest, points = eq->nodes + 1;
    const size_t row = (size_t)eq->border + 1;
    const double *times = eq->times + (size_t)s * (points + 1) * row;
    if (v < eq->states) return (Link){points, unknown, 0, {NULL, 0, 0}};
    if (v < eq->states + eq->controls)
        return (Link){eq->terms, unknown, eq->controls, {eq->control_values, eq->terms, 1}};
    if (v < time_variable(eq)) return (Link){1, unknown, 1, {&ONE, 0, 0}};
    if (v == time_variable(eq)) return (Link){eq->border, unknown, 1, {times, row, 1}};
    return (Link){eq->border, unknown, 1, {times + points * row, 0, 1}};
}

/* Variable v's row of the tapes' arguments: [points, segments]. */
static Block values_of(const Pack *pack, int v) { return by_rows(row_of(pack->arguments, v), pack->eq->segments); }

/* A link's unknowns on each segment: [width, segments]. */
static Block unknowns_of(const Equations *eq, Link link, const Lanes *z) {
    return block_transposed((Block){(Lanes *)z + link.unknown[0], eq->size, link.step});
}

static void set_members(Pack *pack) {
    for (int c = 0; c < pack->eq->columns; ++c) {
        Lanes *row = row_of(pack->arguments, pack->eq->variables + c);
        for (size_t place = 0; place < pack->arguments.stride; ++place) row[place] = pack->members[c];
    }
    Lanes *marks = row_of(pack->arguments, pack->eq->variables + pack->eq->columns);
    for (size_t k = 0; k < pack->eq->marks * pack->arguments.stride; ++k) marks[k] = splat(pack->eq->mark[k]);
}

/* The variables at z. With `constant` 0 in place of 1, z is a change and so are they. */
static void set_variables(Pack *pack, const Lanes *z, double constant) {
    const Equations *eq = pack->eq;
    const int S = eq->segments, points = eq->nodes + 1;
    for (int i = 0; i < eq->states; ++i)
        for (int l = 0; l < points; ++l)
            for (int s = 0; s < S; ++s)
                *block_at(values_of(pack, i), l, s) = z[(size_t)s * eq->size + state_unknown(eq, l, i)];
    for (int v = eq->states; v < time_variable(eq); ++v) {
        const Link link = link_of(eq, v, 0);
        add_product(zeroed(values_of(pack, v).start, points, S), link.matrix, unknowns_of(eq, link, z), points,
                    link.width, S);
    }
    for (int v = time_variable(eq); v < eq->variables; ++v)
        for (int s = 0; s < S; ++s) {
            const Link link = link_of(eq, v, s);
            const Lanes *border = z + (size_t)s * eq->size + first_of_border(eq);
            for (int l = 0; l < points; ++l) {
                Lanes sum = splat(constant * shared_at(link.matrix, l, eq->border));
                for (int k = 0; k < eq->border; ++k) sum = madd(splat(shared_at(link.matrix, l, k)), border[k], sum);
                *block_at(values_of(pack, v), l, s) = sum;
            }
        }
}

/* The other way: from a gradient by the variables, which stands in their place, to that by z. */
static void gather_gradient(const Pack *pack, Lanes *gradient) {
    const Equations *eq = pack->eq;
    const int S = eq->segments, points = eq->nodes + 1;
    fill(gradient, by_segment(pack, eq->size), 0);
    for (int i = 0; i < eq->states; ++i)
        for (int l = 0; l < points; ++l)
            for (int s = 0; s < S; ++s)
                gradient[(size_t)s * eq->size + state_unknown(eq, l, i)] = *block_at(values_of(pack, i), l, s);
    for (int v = eq->states; v < time_variable(eq); ++v) {
        const Link link = link_of(eq, v, 0);
        add_product(unknowns_of(eq, link, gradient), shared_transposed(link.matrix), values_of(pack, v), link.width,
                    points, S);
    }
    for (int v = time_variable(eq); v < eq->variables; ++v)
        for (int s = 0; s < S; ++s) {
            const Link link = link_of(eq, v, s);
            Lanes *border = gradient + (size_t)s * eq->size + first_of_border(eq);
            for (int l = 0; l < points; ++l)
                for (int k = 0; k < eq->border; ++k)
                    border[k] =
                        madd(splat(shared_at(link.matrix, l, k)), *block_at(values_of(pack, v), l, s), border[k]);
        }
}
#endif
