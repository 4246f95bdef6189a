/* What a member gets at its first step: the sizes of its rows, its slacks and duals, and for a warm start the
 * multipliers of its path equalities. See `calibrate` and `_balance_equalities` in optim/newton.py. */
#ifndef CALIBRATION_H
#define CALIBRATION_H
#include "lu.h"
#include "rows.h"

/* How much each row changes, where it stands, when the unknowns move by their sizes. */
static void measure_rows(Pack *pack, Mask fresh) {
    const Equations *eq = pack->eq;
    const Block slopes = by_rows(pack->scratch, eq->size);
    for (size_t r = 0; r < by_segment(pack, eq->rows); ++r)
        pack->row_sizes[r] = pick(fresh, splat(1), pack->row_sizes[r]);
    for (const Group *group = pack->groups; group < pack->groups + GROUPS; ++group)
        for (int s = group->first_segment; s < eq->segments; ++s)
            for (int o = 0; o < cost_output(group); ++o) {
                const Mixing mixing = mixing_of(pack, group, o);
                const int of_dynamics = is_dynamics(pack, group, o);
                if (must_stop(pack->watch, 4.0 * mixing.count * eq->size)) return;
                jacobian_rows(pack, group, o, s, slopes);
                for (int j = 0; j < mixing.count; ++j) {
                    const size_t r = (size_t)s * eq->rows + mixing.first + j * mixing.step;
                    /* A constraint may have no slope where it stands, and then its own value is all that there is. */
                    Lanes size = of_dynamics ? pack->sizes[o] : magnitude(pack->here.residuals[r]);
                    for (int u = 0; u < eq->size; ++u) {
                        const Lanes change = magnitude(*block_at(slopes, j, u)) * pack->sizes[u];
                        size = of_dynamics ? at_least(size, change) : size + change;
                    }
                    pack->row_sizes[r] = pick(fresh & (size > 1e-100), size, pack->row_sizes[r]);
                }
            }
}

/* After `differentiate`, and with the floors and the strength of this step. */
static void calibrate(Pack *pack, Mask fresh) {
    const Equations *eq = pack->eq;
    const Lanes push = smaller(pack->barrier, splat(eq->tuning.largest_push));
    measure_rows(pack, fresh);
    for (int s = 0; s < eq->segments; ++s)
        for (int k = 0; k < pack->inequalities; ++k) {
            const size_t r = (size_t)s * eq->rows + pack->slack_row + k;
            Lanes *slack = pack->here.slacks + (size_t)s * pack->inequalities + k;
            *slack = pick(fresh, larger(-pack->here.residuals[r], push * pack->row_sizes[r]), *slack);
        }
    measure_distances(pack, &pack->here, pack->floors);
    for (size_t k = 0; k < by_segment(pack, pack->limits); ++k)
        pack->duals[k] = pick(fresh, pack->strength / pack->here.distances[k], pack->duals[k]);
}

static Lanes dot(const Lanes *a, const Lanes *b, size_t count) {
    Lanes sum = splat(0);
    for (size_t k = 0; k < count; ++k) sum = madd(a[k], b[k], sum);
    return sum;
}

/* Least squares on one segment, for the scaled `gradient` by its own unknowns. The normals get the length 1. */
static void balance_segment(Pack *pack, Mask warm, int s, const Lanes *gradient, int own) {
    const Equations *eq = pack->eq;
    const int count = eq->terms * eq->equalities;
    Lanes *normals = pack->scratch, *matrix = normals + (size_t)count * eq->size;
    Lanes *inverses = matrix + (size_t)count * count, *shares = inverses + count;
    for (int e = 0; e < eq->equalities; ++e)
        jacobian_rows(pack, pack->groups + AT_NODES, eq->states + e, s,
                      by_rows(normals + (size_t)e * eq->size, (size_t)eq->equalities * eq->size));
    for (int r = 0; r < count; ++r) {
        Lanes *normal = normals + (size_t)r * eq->size;
        for (int u = 0; u < own; ++u) normal[u] = normal[u] * pack->sizes[u];
        const Lanes norm = root(dot(normal, normal, own));
        inverses[r] = pick(norm > 0, 1 / norm, splat(0));
        for (int u = 0; u < own; ++u) normal[u] = normal[u] * inverses[r];
        shares[r] = dot(normal, gradient, own);
        for (int k = 0; k <= r; ++k)
            matrix[r * count + k] = matrix[k * count + r] = dot(normal, normals + (size_t)k * eq->size, own);
        matrix[r * count + r] += eq->tuning.ridge;
    }
    factorise_lu(matrix, count, count, pack->watch);
    solve_lu(matrix, count, shares, 1);
    Lanes *multipliers = pack->multipliers + (size_t)s * eq->rows + eq->nodes * eq->states;
    for (int r = 0; r < count; ++r) multipliers[r] -= pick(warm, finite_or_zero(shares[r] * inverses[r]), splat(0));
}

/* Returns whether any of the `fresh` members was warm, and so has another estimate now. */
static int balance_equalities(Pack *pack, Mask fresh) {
    const Equations *eq = pack->eq;
    const int n = eq->states, own = eq->size - eq->border - n;
    Mask warm = splat(0) != 0;
    for (size_t r = 0; r < by_segment(pack, eq->rows); ++r) warm = warm | (fresh & (pack->multipliers[r] != 0));
    if (!any(warm)) return 0;
    pull_back(pack, pack->multipliers, 1, pack->step.unknowns);
    for (int s = 0; s < eq->segments; ++s) {
        Lanes *gradient = pack->step.unknowns + (size_t)s * eq->size;
        /* A segment's end is the next one's start. */
        for (int i = 0; s + 1 < eq->segments && i < n; ++i) gradient[own - n + i] += gradient[2 * eq->size - n + i];
        for (int u = 0; u < own; ++u) gradient[u] = gradient[u] * pack->sizes[u];
        balance_segment(pack, warm, s, gradient, own);
    }
    copy_where(warm, pack->estimate, pack->multipliers, by_segment(pack, eq->rows));
    return 1;
}
#endif
