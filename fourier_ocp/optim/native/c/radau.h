/* One step of Radau's implicit rule, with a member in each lane. From the start a, the states X at the nodes solve
 *
 *     X - a - h A f(X) = 0.
 *
 * Newton's method keeps one Jacobian J, from the middle of the step. In the modes of A its matrix I - h A (x) J falls
 * apart into three blocks of twice the states. The error is the integral of the defect's magnitude between the nodes,
 * so it also holds whatever Newton's method left. States are counted from the initial one, and scaled in the matrices.
 */
#ifndef RADAU_H
#define RADAU_H
#include "breaches.h"
#include "lu.h"

enum { MOST_ITERATIONS = 16, MOST_SQUARINGS = 40 };

typedef struct {
    const SimulateJob *job;
    Probe probe;
    Plan plan;
    int n, law_segment;
    Lanes start, width, length; /* the first two as fractions of the horizon */
    Lanes rounding, cost, node_costs[STAGES];
    Lanes *sizes, *inverse_sizes; /* [states] */
    Lanes *points;                /* [1 + STAGES, states]: a, and then X */
    Lanes *planned;               /* the same on the plan */
    Lanes *controls;              /* [STAGES, controls], on the plan */
    Lanes *steps;                 /* h J [states, states] */
    Lanes *blocks;                /* [PAIRS, 2 states, 2 states] */
    Lanes *defects, *modal;       /* [CHECKS, states], or [STAGES, states] for each of as many columns as states */
    Lanes *matrices;              /* [3, states, states] of room */
} Step;

static void take_step(Arena *arena, Step *step, const SimulateJob *job, Watch *watch) {
    const size_t n = job->states;
    *step = (Step){.job = job, .n = job->states};
    step->probe = take_probe(arena, job->plant, job->law, READ_AT_ONCE, watch);
    step->plan = take_plan(arena, &job->curves, 0);
    step->sizes = take_lanes(arena, n), step->inverse_sizes = take_lanes(arena, n);
    step->points = take_lanes(arena, (1 + STAGES) * n), step->planned = take_lanes(arena, (1 + STAGES) * n);
    step->controls = take_lanes(arena, (size_t)STAGES * job->plant->controls);
    step->steps = take_lanes(arena, n * n);
    step->blocks = take_lanes(arena, PAIRS * 4 * n * n);
    step->defects = take_lanes(arena, CHECKS * n * n), step->modal = take_lanes(arena, CHECKS * n * n);
    step->matrices = take_lanes(arena, 3 * n * n);
}

/* A method may jump at the step's end, and is read just before it. */
static Lanes fraction_at(const Step *step, double place) {
    return larger(step->start + step->width * place - (place == 1 ? step->job->plant->inset : 0), splat(0));
}

/* out = matrix values, for `width` numbers in each row. */
static inline void mix_points(Lanes *out, const double *matrix, const Lanes *values, int rows, int inner,
                              size_t width) {
    for (int r = 0; r < rows; ++r)
        for (size_t i = 0; i < width; ++i) {
            Lanes sum = splat(0);
            for (int k = 0; k < inner; ++k) sum = madd(splat(matrix[r * inner + k]), values[k * width + i], sum);
            out[r * width + i] = sum;
        }
}

/* The first guess changes as the plan does. */
static void follow_plan(Step *step) {
    Plan *plan = &step->plan;
    const int n = step->n, m = step->job->plant->controls;
    for (int k = 0; k <= STAGES; ++k) {
        const Lanes fraction = k ? fraction_at(step, step->job->radau->nodes[k - 1]) : step->start;
        move_piece(&plan->state, fraction);
        for (int i = 0; i < n; ++i) {
            step->planned[k * n + i] = read_piece(&plan->state, i) - plan->members[i];
            step->points[k * n + i] = step->points[i] + finite_or_zero(step->planned[k * n + i] - step->planned[i]);
        }
        if (!k || step->job->law) continue;
        move_piece(&plan->drive, fraction);
        for (int c = 0; c < m; ++c) step->controls[(k - 1) * m + c] = planned_control(plan, c);
    }
}

static void set_probe(Step *step, int point, double place, const Lanes *changes) {
    times_in(&step->probe)[point] = fraction_at(step, place) * step->plan.horizon;
    for (int i = 0; i < step->n; ++i) state_in(&step->probe, i)[point] = step->plan.members[i] + changes[i];
}

static void set_node(Step *step, int point, int node, int with_gain) {
    const int m = step->job->plant->controls;
    set_probe(step, point, step->job->radau->nodes[node], step->points + (node + 1) * step->n);
    if (step->job->law) apply_law(&step->probe, step->law_segment, point, with_gain);
    else
        for (int c = 0; c < m; ++c) control_in(&step->probe, c)[point] = step->controls[node * m + c];
}

static void factorise_blocks(Step *step) {
    const size_t n = step->n;
    set_node(step, 0, STAGES / 2, 1);
    linearise(&step->probe, step->sizes, step->steps);
    for (size_t i = 0; i < n; ++i)
        for (size_t j = 0; j < n; ++j) step->steps[i * n + j] *= step->length * step->sizes[j] * step->inverse_sizes[i];
    for (int pair = 0; pair < PAIRS; ++pair) {
        const double a = step->job->radau->modes[2 * pair], b = step->job->radau->modes[2 * pair + 1];
        Lanes *block = step->blocks + pair * 4 * n * n;
        /* A state's two unknowns lie side by side, which keeps a banded Jacobian banded. */
        for (size_t i = 0; i < n; ++i)
            for (size_t j = 0; j < n; ++j) {
                Lanes *upper = block + 4 * i * n + 2 * j, *lower = upper + 2 * n;
                upper[0] = lower[1] = (double)(i == j) - a * step->steps[i * n + j];
                lower[0] = b * step->steps[i * n + j], upper[1] = -lower[0];
            }
        factorise_lu(block, 2 * step->n, 2 * step->n, step->probe.watch);
    }
}

/* (I - h A (x) J)^-1 times `defects` [STAGES, states, columns], in place. */
static inline void solve_blocks(Step *step, int columns) {
    const Radau *radau = step->job->radau;
    const size_t n = step->n, width = n * columns;
    mix_points(step->modal, radau->to_modes, step->defects, STAGES, STAGES, width);
    for (int pair = 0; pair < PAIRS; ++pair) {
        Lanes *apart = step->modal + 2 * pair * width, *paired = step->defects;
        for (size_t k = 0; k < 2 * n; ++k)
            for (int c = 0; c < columns; ++c) paired[k * columns + c] = apart[k % 2 * width + k / 2 * columns + c];
        solve_lu(step->blocks + pair * 4 * n * n, 2 * step->n, paired, columns);
        for (size_t k = 0; k < 2 * n; ++k)
            for (int c = 0; c < columns; ++c) apart[k % 2 * width + k / 2 * columns + c] = paired[k * columns + c];
    }
    mix_points(step->defects, radau->from_modes, step->modal, STAGES, STAGES, width);
    must_stop(step->probe.watch, 12.0 * n * width);
}

/* One Newton step for the lanes that are `moving`. Returns its scaled size. */
static Lanes improve_nodes(Step *step, Mask moving) {
    const int n = step->n;
    const double *A = step->job->radau->integration;
    Lanes moved = splat(0), *X = step->points + n;
    for (int k = 0; k < STAGES; ++k) set_node(step, k, k, 0);
    run_rates(&step->probe, STAGES);
    copy_where(moving, step->node_costs, row_of(step->probe.out, n), STAGES);
    for (int i = 0; i < n; ++i)
        for (int k = 0; k < STAGES; ++k) {
            Lanes mean;
            mix_points(&mean, A + k * STAGES, row_of(step->probe.out, i), 1, STAGES, 1);
            step->defects[k * n + i] =
                madd(step->length, mean, step->points[i] - X[k * n + i]) * step->inverse_sizes[i];
        }
    solve_blocks(step, 1);
    for (int i = 0; i < n; ++i) {
        const Lanes reach = 1 + magnitude(step->points[i]) * step->inverse_sizes[i];
        Lanes largest = splat(0);
        for (int k = 0; k < STAGES; ++k) {
            largest = larger(largest, magnitude(step->defects[k * n + i]));
            X[k * n + i] = pick(moving, madd(step->defects[k * n + i], step->sizes[i], X[k * n + i]), X[k * n + i]);
        }
        moved = larger(moved, largest / reach);
    }
    return moved;
}

/* Returns the lanes whose nodes have settled. */
static Mask settle_nodes(Step *step, Mask moving) {
    const double tolerance = step->job->tolerance;
    const Lanes noise = 100 * step->rounding, tight = fmax(1e-6 * tolerance, 1e-15) + noise;
    Lanes last = splat(INFINITY);
    for (int iteration = 0; iteration < MOST_ITERATIONS && any(moving); ++iteration) {
        const Lanes moved = improve_nodes(step, moving), rate = moved / last;
        /* The steps shrink by about the same rate each time. Where they hardly do, more would not help. */
        const Mask goes_on = (moved > tight) & (rate < 0.7) & (iteration ? moved * rate > tight : moving);
        last = pick(moving, moved, last), moving = moving & goes_on;
    }
    return last <= sqrt(tolerance) / 100 + noise;
}

/* The largest sum along a row. */
static Lanes row_norm(const Lanes *matrix, int n) {
    Lanes largest = splat(0);
    for (int i = 0; i < n; ++i) {
        Lanes sum = splat(0);
        for (int j = 0; j < n; ++j) sum += magnitude(*matrix++);
        largest = larger(largest, sum);
    }
    return largest;
}

/* Radau's rule damps a growing mode too, if the step is long. So no eigenvalue of M = h J - limit may have a positive
 * real part. Gershgorin's discs mostly show that. Else the powers of (g - M)^-1 (g + M) vanish just if it is so. */
static Mask hides_growth(Step *step, Mask wanted) {
    const size_t n = step->n;
    const double limit = step->job->largest_growth;
    Lanes *power = step->matrices, *other = power + n * n, highest = splat(-INFINITY);
    for (size_t i = 0; i < n; ++i) {
        Lanes edge = splat(0);
        for (size_t j = 0; j < n; ++j) edge += i == j ? step->steps[i * n + j] : magnitude(step->steps[i * n + j]);
        highest = larger(highest, edge);
    }
    Mask unsure = wanted & (highest > limit), grows = splat(0) != 0;
    if (!any(unsure)) return grows;
    /* A pivot vanishes only at a real eigenvalue of limit + g, which grows as well. */
    const Lanes g = root(limit * row_norm(step->steps, step->n));
    set_implicit_matrix(other, step->steps, step->n, 1 / (g + limit));
    for (size_t k = 0; k < n * n; ++k) power[k] = (step->steps[k] + (k % (n + 1) ? splat(0) : g - limit)) / (g + limit);
    factorise_lu(other, step->n, step->n, step->probe.watch);
    solve_lu(other, step->n, power, step->n);
    for (int squarings = 0; squarings < MOST_SQUARINGS; ++squarings) {
        const Lanes norm = row_norm(power, step->n);
        grows = grows | (unsure & unless(norm < 1e100));
        unsure = unsure & unless(grows | (norm < 1));
        if (!any(unsure) || must_stop(step->probe.watch, (double)n * n * n)) break;
        multiply(other, power, power, step->n, step->n, step->n);
        Lanes *squared = other;
        other = power, power = squared;
    }
    return grows;
}

static Lanes integral_of_largest(const Step *step, const Lanes *on_cost, const Lanes *damped) {
    Lanes sum = splat(0);
    for (int k = 0; k < CHECKS; ++k) {
        Lanes largest = on_cost[k];
        for (int i = 0; i < step->n; ++i) {
            const Lanes plain = magnitude(step->defects[i * CHECKS + k]),
                        left = damped ? magnitude(damped[i * CHECKS + k]) : plain;
            largest = larger(largest, pick(left < plain, left, plain));
        }
        sum = madd(splat(step->job->radau->check_weights[k]), largest, sum);
    }
    return sum;
}

/* What float64 cannot hold of the states is no error. */
static Lanes without_rounding(const Step *step, Lanes error) {
    Lanes largest = splat(0);
    for (int i = 0; i < step->n; ++i)
        largest = larger(largest, magnitude(step->points[STAGES * step->n + i]) * step->inverse_sizes[i]);
    return larger(error - 1e3 * (step->rounding + step->job->rounding * largest), splat(0));
}

/* Sets the step's cost, and returns its error. If that is more than `allowed`, the part of it that a stiff mode would
 * forget is taken off: see `damped` in optim/flight.py. */
static Lanes measure_error(Step *step, Lanes allowed, Mask wanted) {
    const SimulateJob *job = step->job;
    const Radau *radau = job->radau;
    const int n = step->n;
    Probe *probe = &step->probe;
    Lanes on_cost[CHECKS];
    mix_points(step->modal, radau->values_there, step->points, CHECKS, STAGES + 1, n);
    for (int k = 0; k < CHECKS; ++k) {
        set_probe(step, k, radau->checks[k], step->modal + k * n);
        if (job->law) apply_law(probe, step->law_segment, k, 0);
        else move_piece(&step->plan.drive, fraction_at(step, radau->checks[k]));
        for (int c = 0; !job->law && c < job->plant->controls; ++c)
            control_in(probe, c)[k] = planned_control(&step->plan, c);
    }
    run_rates(probe, CHECKS);
    mix_points(step->modal, radau->slopes_there, step->points, CHECKS, STAGES + 1, n);
    mix_points(on_cost, radau->nodes_to_there, step->node_costs, CHECKS, STAGES, 1);
    mix_points(&step->cost, radau->check_weights, row_of(probe->out, n), 1, CHECKS, 1);
    step->cost = step->cost * step->length;
    for (int k = 0; k < CHECKS; ++k) {
        on_cost[k] = magnitude(row_of(probe->out, n)[k] - on_cost[k]) * step->length / job->cost_size;
        for (int i = 0; i < n; ++i)
            step->defects[i * CHECKS + k] =
                (row_of(probe->out, i)[k] * step->length - step->modal[k * n + i]) * step->inverse_sizes[i];
    }
    const Lanes error = without_rounding(step, integral_of_largest(step, on_cost, NULL));
    if (!any(wanted & (error > allowed))) return error;

    set_implicit_matrix(step->matrices, step->steps, n, splat(0.5 / STAGES));
    factorise_lu(step->matrices, n, n, probe->watch);
    for (int k = 0; k < CHECKS * n; ++k) step->modal[k] = step->defects[k];
    /* A fast transient need only be followed where a constraint watches it. */
    for (int times = job->watches_path ? 1 : 2; times; --times) solve_lu(step->matrices, n, step->modal, CHECKS);
    return pick(error > allowed, without_rounding(step, integral_of_largest(step, on_cost, step->modal)), error);
}

/* Tries the step from `points[0]`. Returns its error, which is infinite where it failed. */
static Lanes try_step(Step *step, Lanes allowed, Mask active) {
    step->length = step->width * step->plan.horizon;
    follow_plan(step);
    factorise_blocks(step);
    const Mask settled = active & settle_nodes(step, active);
    if (!any(settled)) return splat(INFINITY);
    const Lanes error = measure_error(step, allowed, settled);
    const Mask sound = settled & is_finite(error);
    return pick(sound & unless(hides_growth(step, sound & (error <= allowed))), error, splat(INFINITY));
}

/* Carries the scaled changes [states, states] at the step's start to its end, where the step was `taken`. */
static void carry_changes(Step *step, Lanes *changes, Mask taken) {
    const size_t count = (size_t)step->n * step->n;
    for (size_t k = 0; k < STAGES * count; ++k) step->defects[k] = changes[k % count];
    solve_blocks(step, step->n);
    copy_where(taken, changes, step->defects + (STAGES - 1) * count, count);
}
#endif
