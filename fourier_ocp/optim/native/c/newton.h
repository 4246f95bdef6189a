/* One primal-dual Newton step for each member of a pack. optim/newton.py writes out the system that it solves.
 *
 * With the rows c = rows(z) + s and the distances d = [G z - floor, s], the step lowers the merit
 *
 *     cost + lambda . c + D c^2 / 2 + beta sum(d / far - log d) + tilt . z
 */
#ifndef NEWTON_H
#define NEWTON_H
#include "calibration.h"
#include "chain.h"

/* One logarithm serves the product of this many distances. */
enum { DISTANCES_AT_ONCE = 6 };

static void set_floors(Pack *pack) {
    const Bounds *bounds = &pack->eq->bounds;
    pack->strength = pack->barrier * pack->cost_size * pack->eq->point_weight;
    for (int r = 0; r < bounds->count; ++r)
        pack->floors[r] = bounds->limit[r] - bounds->origin[r] * pack->members[bounds->origin_column[r]] -
                          bounds->relaxation[r] * pack->sizes[bounds->size_at[r]];
}

/* D, far and the tilt, which need the sizes of the rows. */
static void set_merit(Pack *pack) {
    const Equations *eq = pack->eq;
    const Bounds *bounds = &eq->bounds;
    const Lanes penalty = pack->penalty * pack->cost_size, held = pack->barrier / eq->tuning.pull;
    for (size_t r = 0; r < by_segment(pack, eq->rows); ++r)
        pack->stiffness[r] = penalty * eq->row_weights[r] / (pack->row_sizes[r] * pack->row_sizes[r]);
    for (int u = 0; u < eq->size; ++u) pack->tilt[u] = pack->cost_size * bounds->tilt[u] / pack->sizes[u];
    for (int s = 0; s < eq->segments; ++s) {
        const Lanes *slack_sizes = pack->row_sizes + (size_t)s * eq->rows + pack->slack_row;
        for (int r = 0; r < pack->limits; ++r) {
            const size_t own = (size_t)s * pack->limits + r;
            const Lanes size = r < bounds->count ? pack->sizes[bounds->size_at[r]] : slack_sizes[r - bounds->count];
            pack->nearness[own] = 1 / (size * (bounds->pulled[own] != 0 ? held : splat(eq->tuning.farthest)));
        }
    }
}

static Lanes tilt_along(const Pack *pack, const Lanes *z) {
    Lanes sum = splat(0);
    for (int s = 0; s < pack->eq->segments; ++s) sum += dot(pack->tilt, z + (size_t)s * pack->eq->size, pack->eq->size);
    return sum;
}

static void add_slacks(const Pack *pack, Point *point) {
    for (int s = 0; s < pack->eq->segments; ++s)
        for (int k = 0; k < pack->inequalities; ++k)
            point->residuals[(size_t)s * pack->eq->rows + pack->slack_row + k] +=
                point->slacks[(size_t)s * pack->inequalities + k];
}

/* For a point that has its cost, and its rows without the slacks. */
static void measure_merit(const Pack *pack, Point *point) {
    const size_t limits = by_segment(pack, pack->limits);
    Lanes penalties = splat(0), barrier = splat(0);
    Mask outside = splat(0) != 0;
    add_slacks(pack, point);
    measure_distances(pack, point, pack->floors);
    for (size_t r = 0; r < by_segment(pack, pack->eq->rows); ++r)
        penalties = madd(madd(0.5 * pack->stiffness[r], point->residuals[r], pack->multipliers[r]), point->residuals[r],
                         penalties);
    for (size_t k = 0; k < limits;) {
        Lanes product = splat(1);
        for (int count = 0; count < DISTANCES_AT_ONCE && k < limits; ++count, ++k) {
            const Lanes ratio = point->distances[k] * pack->nearness[k];
            barrier += ratio, product = product * ratio, outside = outside | (ratio < 0);
        }
        barrier -= each_lane(log, product);
    }
    point->merit = pick(outside, splat(NAN),
                        point->cost + penalties + pack->strength * barrier + tilt_along(pack, point->unknowns));
}

/* Factorises with the least shift that makes the matrix positive definite. Returns where none did. */
static Mask factorise_shifted(Pack *pack, Mask active, Lanes *shift) {
    const Equations *eq = pack->eq;
    const Tuning *tuning = &eq->tuning;
    for (size_t r = 0; r < by_segment(pack, eq->rows); ++r) pack->effective[r] = pack->stiffness[r];
    for (int s = 0; s < eq->segments; ++s)
        for (int k = 0; k < pack->inequalities; ++k) {
            const size_t limit = (size_t)s * pack->limits + eq->bounds.count + k;
            Lanes *stiffness = pack->effective + (size_t)s * eq->rows + pack->slack_row + k;
            const Lanes sigma = pack->duals[limit] / pack->here.distances[limit], pivot = *stiffness + sigma;
            pack->slack_pivots[(size_t)s * pack->inequalities + k] = pivot;
            *stiffness = *stiffness * (sigma / pivot);
        }

    Mask unproven = active & is_finite(pack->here.merit);
    *shift = pack->damping;
    for (int trial = 0;; ++trial) {
        const int last = trial == tuning->shift_trials;
        const Mask failed = factorise(pack, *shift, last ? splat(0) != 0 : unproven);
        unproven = unproven & failed;
        if (last || !any(unproven) || pack->watch->stopped) return failed;
        const Lanes first = larger(pack->shift / 3, splat(tuning->first_shift));
        *shift = pick(unproven, pick(*shift > 0, *shift * tuning->shift_growth, first), *shift);
    }
}

/* Solves for the gradient J' on_rows, plus any `on_unknowns`. With `on_distances` the rest of the merit's gradient is
 * added: the cost's, the tilt, and these by the distances. The step's cost is the cost's change to first order. */
static void solve_step(Pack *pack, const Lanes *on_rows, const Lanes *on_unknowns, const Lanes *on_distances,
                       Point *step) {
    const Equations *eq = pack->eq;
    const Bounds *bounds = &eq->bounds;
    for (size_t r = 0; r < by_segment(pack, eq->rows); ++r) pack->pulled[r] = on_rows[r];
    for (int s = 0; s < eq->segments; ++s)
        for (int k = 0; k < pack->inequalities; ++k) {
            const size_t r = (size_t)s * eq->rows + pack->slack_row + k, own = (size_t)s * pack->inequalities + k;
            const Lanes on_slack = on_distances ? on_distances[(size_t)s * pack->limits + bounds->count + k] : splat(0);
            step->slacks[own] = -(on_rows[r] + on_slack) / pack->slack_pivots[own];
            pack->pulled[r] = madd(pack->stiffness[r], step->slacks[own], on_rows[r]);
        }
    pull_back(pack, pack->pulled, on_distances ? 1 : 0, step->unknowns);
    for (int s = 0; on_distances && s < eq->segments; ++s) {
        Lanes *gradient = step->unknowns + (size_t)s * eq->size;
        for (int u = 0; u < eq->size; ++u) gradient[u] += pack->tilt[u];
        for (int r = 0; r < bounds->count; ++r)
            for (int k = bounds->first_entry[r]; k < bounds->first_entry[r + 1]; ++k) {
                Lanes *entry = gradient + bounds->entry_unknown[k];
                *entry = madd(splat(bounds->entry[k]), on_distances[(size_t)s * pack->limits + r], *entry);
            }
    }
    for (size_t u = 0; on_unknowns && u < by_segment(pack, eq->size); ++u) step->unknowns[u] += on_unknowns[u];
    for (size_t u = 0; u < by_segment(pack, eq->size); ++u) step->unknowns[u] = -step->unknowns[u];
    solve_chain(pack, step->unknowns);
    push_forward(pack, step);
    for (int s = 0; s < eq->segments; ++s)
        for (int k = 0; k < pack->inequalities; ++k) {
            const size_t r = (size_t)s * eq->rows + pack->slack_row + k, own = (size_t)s * pack->inequalities + k;
            step->slacks[own] -= pack->stiffness[r] * step->residuals[r] / pack->slack_pivots[own];
        }
    add_slacks(pack, step);
    measure_distances(pack, step, NULL);
}

/* The share of `changes`, at most 1, that keeps `values` positive. */
static Lanes share_to_boundary(const Pack *pack, const Lanes *values, const Lanes *changes) {
    Lanes steepest = splat(0);
    for (size_t k = 0; k < by_segment(pack, pack->limits); ++k) steepest = larger(steepest, -changes[k] / values[k]);
    return 1 / larger(steepest / pack->eq->tuning.to_boundary, splat(1));
}

/* Moves the trial to `length` along `step` from `start`. Lanes that are `searching` and get below `bar` stay there.
 * Returns those. */
static Mask try_length(Pack *pack, const Point *start, const Point *step, Lanes length, Lanes bar, Mask searching) {
    const Equations *eq = pack->eq;
    Point *trial = &pack->trial, *here = &pack->here;
    for (size_t u = 0; u < by_segment(pack, eq->size); ++u)
        trial->unknowns[u] = madd(length, step->unknowns[u], start->unknowns[u]);
    for (size_t k = 0; k < by_segment(pack, pack->inequalities); ++k)
        trial->slacks[k] = madd(length, step->slacks[k], start->slacks[k]);
    evaluate_rows(pack, trial);
    measure_merit(pack, trial);
    const Mask good = searching & (trial->merit <= bar) & is_finite(trial->merit);
    if (any(good)) {
        copy_where(good, here->unknowns, trial->unknowns, by_segment(pack, eq->size));
        copy_where(good, here->slacks, trial->slacks, by_segment(pack, pack->inequalities));
        copy_where(good, here->distances, trial->distances, by_segment(pack, pack->limits));
        copy_where(good, here->residuals, trial->residuals, by_segment(pack, eq->rows));
        here->cost = pick(good, trial->cost, here->cost);
    }
    return good;
}

/* The rows bend away from their tangent, and the penalty would reject the trial for that alone. */
static Mask try_correction(Pack *pack, Lanes length, Lanes bar, Mask searching) {
    Mask sound = searching;
    for (size_t r = 0; r < by_segment(pack, pack->eq->rows); ++r) {
        const Lanes tangent = madd(length, pack->step.residuals[r], pack->here.residuals[r]);
        pack->bend[r] = pack->stiffness[r] * (pack->trial.residuals[r] - tangent);
        sound = sound & is_finite(pack->bend[r]);
    }
    if (!any(sound)) return sound;
    solve_step(pack, pack->bend, NULL, NULL, &pack->fix);
    const Lanes share = share_to_boundary(pack, pack->trial.distances, pack->fix.distances);
    return try_length(pack, &pack->trial, &pack->fix, share, bar, sound);
}

/* Returns the share of the step that each member took, or 0. */
static Lanes search_line(Pack *pack, Mask searching, Lanes length, Lanes gain) {
    const Tuning *tuning = &pack->eq->tuning;
    const Lanes merit = pack->here.merit,
                ceiling = merit + (1e-13 * magnitude(merit) + pack->rounding * pack->cost_size);
    Lanes taken = splat(0);
    for (int halving = 0; halving < tuning->backtracks && any(searching) && !pack->watch->stopped; ++halving) {
        const Lanes bar = ceiling - tuning->sufficient_decrease * length * gain;
        Mask good = try_length(pack, &pack->here, &pack->step, length, bar, searching);
        searching = searching & is_finite(gain);
        for (int k = 0; k < tuning->corrections && any(searching & unless(good)); ++k)
            good = good | try_correction(pack, length, bar, searching & unless(good));
        taken = pick(good, length, taken), searching = searching & unless(good);
        length = length / 2;
    }
    return taken;
}

/* After a step from `old_distances`. Returns the gain that is hidden by limits which should be left. */
static Lanes update_duals(Pack *pack, Mask moved) {
    const size_t limits = by_segment(pack, pack->limits);
    const double range = pack->eq->tuning.dual_range;
    Lanes *changes = pack->on_distances;
    Lanes hidden = splat(0);
    for (size_t k = 0; k < limits; ++k) {
        changes[k] = (pack->strength - pack->duals[k] * (pack->old_distances[k] + pack->step.distances[k])) /
                     pack->old_distances[k];
        const Lanes pull = pack->duals[k] + changes[k];
        if (any(pull < 0)) hidden += pick(pull < 0, pull * pull / (pack->nearness[k] * pack->nearness[k]), splat(0));
    }
    const Lanes share = share_to_boundary(pack, pack->duals, changes);
    for (size_t k = 0; k < limits; ++k) {
        const Lanes centred = pack->strength / pack->here.distances[k], dual = madd(share, changes[k], pack->duals[k]);
        pack->duals[k] = pick(moved, clamped(dual, centred * (1 / range), centred * range), pack->duals[k]);
    }
    const Lanes unit = pack->eq->tuning.farthest * pack->cost_size;
    return at_most(hidden / (unit * unit * pack->eq->point_weight), splat(1));
}

/* After a step that expected `gain`. A `plain` one, whole and unshifted, leaves much less than that. */
static Lanes gain_left(const Pack *pack, Lanes gain, Mask plain) {
    const Equations *eq = pack->eq;
    Lanes relative = splat(0);
    for (int u = 0; u < eq->size; ++u) {
        Lanes largest = splat(0);
        for (int s = 0; s < eq->segments; ++s)
            largest = larger(largest, magnitude(pack->step.unknowns[(size_t)s * eq->size + u]));
        relative = larger(relative, largest / pack->sizes[u]);
    }
    for (size_t k = 0; k < by_segment(pack, pack->limits); ++k)
        relative = larger(relative, magnitude(pack->step.distances[k] / pack->old_distances[k]));
    const Lanes rate = gain / pack->gain;
    const Mask quick = (pack->inner_steps >= 2) & (magnitude(rate) < eq->tuning.quick);
    return pick(plain, smaller(pick(quick, gain * rate, gain), relative * relative), gain);
}

/* The share of the step that keeps inside the bounds, and within reach. */
static Lanes longest_share(const Pack *pack) {
    const Equations *eq = pack->eq;
    const Lanes *z = pack->here.unknowns, *change = pack->step.unknowns;
    Lanes reach = splat(0);
    for (int s = 0; s < eq->segments; ++s)
        for (int u = 0; u < eq->size; ++u)
            reach = larger(reach, magnitude(*change++) / (eq->tuning.reach * pack->sizes[u] + magnitude(*z++)));
    return smaller(share_to_boundary(pack, pack->here.distances, pack->step.distances), 1 / reach);
}

/* Returns which of the `active` members moved. */
static Mask newton_step(Pack *pack, Mask active) {
    const Equations *eq = pack->eq;
    const Tuning *tuning = &eq->tuning;
    const size_t rows = by_segment(pack, eq->rows), limits = by_segment(pack, pack->limits);
    const Mask fresh = active & (pack->row_sizes[0] == 0);
    Point *here = &pack->here, *step = &pack->step;
    Lanes shift;

    differentiate(pack);
    if (eq->equalities && any(fresh) && balance_equalities(pack, fresh)) differentiate(pack);
    set_floors(pack);
    if (any(fresh)) calibrate(pack, fresh);
    set_merit(pack);
    measure_merit(pack, here);
    const Mask singular = factorise_shifted(pack, active, &shift);

    for (size_t r = 0; r < rows; ++r)
        pack->on_rows[r] = madd(pack->stiffness[r], here->residuals[r], pack->multipliers[r]);
    for (size_t k = 0; k < limits; ++k) {
        pack->on_distances[k] = pack->strength * (pack->nearness[k] - 1 / here->distances[k]);
        pack->old_distances[k] = here->distances[k];
    }
    solve_step(pack, pack->on_rows, NULL, pack->on_distances, step);
    const Lanes slope = step->cost + tilt_along(pack, step->unknowns) + dot(pack->on_rows, step->residuals, rows) +
                        dot(pack->on_distances, step->distances, limits);
    const Lanes gain = pick(singular, splat(NAN), -slope), longest = pick(singular, splat(NAN), longest_share(pack));
    const Lanes length = search_line(pack, active & unless(singular), longest, gain);
    const Mask moved = length > 0;

    const Lanes hidden = update_duals(pack, moved);
    for (size_t r = 0; r < rows; ++r) {
        const Lanes predicted = madd(pack->stiffness[r], step->residuals[r], pack->on_rows[r]), old = pack->estimate[r];
        pack->estimate[r] = pick(moved, madd(length - 1, predicted - old, predicted), old);
    }
    pack->gain = gain_left(pack, gain / pack->cost_size, (length == 1) & (shift == 0));
    pack->gain = pick(hidden > magnitude(pack->gain), hidden, pack->gain);
    pack->steps += 1, pack->inner_steps += 1, pack->bent_steps += ones_where(shift > pack->damping);
    pack->shift = pick(shift > 0, shift, pack->shift);
    const Lanes faded = pick(pack->damping > tuning->least_damping, pack->damping / tuning->damping_factor, splat(0));
    const Lanes raised = larger(shift * tuning->damping_factor, splat(tuning->first_damping));
    pack->damping = pick(length < longest / tuning->damping_factor, raised, faded);
    return moved;
}
#endif
