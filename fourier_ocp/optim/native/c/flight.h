/* Flies members from their first knot to their last, each with steps of its own that never cross a knot.
 *
 * Half of the tolerance is shared out by the steps' widths. The other half is kept for the few steps at a kink or a
 * jump, each of which may use a little of what is left. So the errors never add up to more than the tolerance.
 */
#ifndef FLIGHT_H
#define FLIGHT_H
#include "radau.h"

#define SHARE_OF_SPARE (1.0 / 32)

typedef struct {
    Step step;
    Piece flown; /* the last step's states */
    int interval[LANES], next_time[LANES];
    Lanes now, end, narrowest; /* the last two are of the interval between knots */
    Lanes law_segment, wished_width, spare, taken, cost, drift, drift_time, growth;
    Lanes *changes; /* [states, states]: what has become of a change of the start */
    Breach *breaches;
    Mask flying;
} Flight;

static void take_flight(Arena *arena, Flight *flight, const SimulateJob *job, Watch *watch) {
    *flight = (Flight){.flown = take_piece(arena, job->states, STAGES + 1, (Period){0, 1})};
    take_step(arena, &flight->step, job, watch);
    flight->changes = take_lanes(arena, (size_t)job->states * job->states);
    flight->breaches = take(arena, job->inequalities, sizeof(Breach));
}

/* Moves lane i on to the next interval that is not empty, if there is one. */
static void enter_interval(Flight *flight, int i) {
    const SimulateJob *job = flight->step.job;
    Plan *plan = &flight->step.plan;
    const double *knots = job->knots + plan->row[i] * job->knot_count, now = lane(flight->now, i);
    while (flight->interval[i] + 1 < job->knot_count && !(knots[flight->interval[i]] > now)) ++flight->interval[i];
    const double end = knots[flight->interval[i]], middle = (now + end) / 2;
    set_lane(&flight->end, i, end);
    set_lane(&flight->narrowest, i, fmax(ldexp(end - now, -job->halvings), 1e-15));
    enter_segment_at(plan, i, middle);
    if (job->law)
        set_lane(&flight->law_segment, i,
                 segment_at(job->law->knots, job->law->segments, middle * lane(plan->horizon, i)));
}

static void begin_flight(Flight *flight, size_t first) {
    Step *step = &flight->step;
    const SimulateJob *job = step->job;
    const size_t n = job->states;
    load_plan(&step->plan, first);
    set_parameters(&step->probe, step->plan.members);
    step->rounding = splat(0);
    for (size_t i = 0; i < n; ++i) {
        step->sizes[i] = splat(job->sizes[i]), step->inverse_sizes[i] = 1 / step->sizes[i];
        step->rounding = larger(step->rounding, job->rounding * magnitude(step->plan.members[i]) / job->sizes[i]);
    }
    fill(step->points, n, 0), fill(step->node_costs, STAGES, 0);
    for (size_t k = 0; k < n * n; ++k) flight->changes[k] = splat(k % (n + 1) == 0);
    for (int k = 0; k < job->inequalities; ++k) flight->breaches[k] = (Breach){splat(0), splat(0), splat(0)};
    flight->taken = flight->cost = flight->drift = flight->drift_time = flight->growth = flight->law_segment = splat(0);
    flight->wished_width = splat(1), flight->spare = splat(job->tolerance / 2);
    for (int i = 0; i < LANES; ++i) {
        const size_t row = step->plan.row[i];
        flight->interval[i] = flight->next_time[i] = 0;
        set_lane(&flight->now, i, job->knots[row * job->knot_count]);
        enter_interval(flight, i);
        for (size_t k = 0; k < job->times * n; ++k) job->path[row * job->times * n + k] = NAN;
    }
    flight->flying = flight->now < flight->end;
}

/* A law's coefficients serve all lanes at once, so those in a later segment of it wait for the others. */
static Mask lanes_to_step(Flight *flight) {
    double earliest = INFINITY;
    for (int i = 0; i < LANES; ++i)
        if (holds(flight->flying, i)) earliest = fmin(earliest, lane(flight->law_segment, i));
    flight->step.law_segment = (int)earliest;
    return flight->flying & (flight->law_segment == earliest);
}

static void note_drift(Flight *flight, Mask taken) {
    const Step *step = &flight->step;
    for (int k = 1; k <= STAGES; ++k) {
        Lanes drift = splat(0);
        for (int i = 0; i < step->n; ++i)
            drift = larger(drift, magnitude(step->points[k * step->n + i] - step->planned[k * step->n + i]) *
                                      step->inverse_sizes[i]);
        const Mask larger_now = taken & unless(is_nan(flight->drift) | (drift <= flight->drift));
        flight->drift = pick(larger_now, drift, flight->drift);
        flight->drift_time = pick(larger_now, fraction_at(step, step->job->radau->nodes[k - 1]) * step->plan.horizon,
                                  flight->drift_time);
    }
}

static void keep_polynomials(Flight *flight) {
    const Step *step = &flight->step;
    Piece *flown = &flight->flown;
    flown->start = step->start, flown->end = step->start + step->width;
    mix_points(step->modal, step->job->radau->to_series, step->points, STAGES + 1, STAGES + 1, step->n);
    for (int i = 0; i < step->n; ++i) {
        for (int k = 0; k <= STAGES; ++k) flown->coefficients[i * (STAGES + 1) + k] = step->modal[k * step->n + i];
        flown->coefficients[i * (STAGES + 1)] += step->plan.members[i];
    }
}

static void note_breaches(Flight *flight, Mask taken) {
    Step *step = &flight->step;
    const SimulateJob *job = step->job;
    Stretch stretch = {
        .probe = &step->probe, .plan = &step->plan, .state = &flight->flown, .sizes = job->sizes, .zooms = job->zooms};
    stretch.first = flight->flown.start + job->plant->inset, stretch.last = flight->flown.end - job->plant->inset;
    stretch.samples = pick(taken, each_lane(ceil, step->width * (double)job->samples) + 1, splat(0));
    stretch.samples = larger(stretch.samples, splat(2 * STAGES));
    for (int which = 0; which < job->inequalities; ++which) {
        const Breach found = worst_breach(&stretch, which, taken);
        Breach *worst = flight->breaches + which;
        const Mask worse = unless(is_nan(worst->scaled) | (found.scaled <= worst->scaled));
        *worst = (Breach){pick(worse, found.size, worst->size), pick(worse, found.scaled, worst->scaled),
                          pick(worse, found.time, worst->time)};
    }
}

/* The times that were asked for, up to where each lane has come. They rise along each row. */
static void note_path(Flight *flight, Mask taken) {
    const SimulateJob *job = flight->step.job;
    const size_t *row = flight->step.plan.row;
    for (;;) {
        Lanes fraction = splat(INFINITY);
        for (int i = 0; i < LANES; ++i)
            if (flight->next_time[i] < job->times)
                set_lane(&fraction, i, job->at[row[i] * job->times + flight->next_time[i]]);
        const Mask due = taken & (fraction <= flight->now);
        if (!any(due)) return;
        move_piece(&flight->flown, pick(due, fraction, flight->now));
        for (int s = 0; s < job->states; ++s) {
            const Lanes state = read_piece(&flight->flown, s);
            for (int i = 0; i < LANES; ++i)
                if (holds(due, i))
                    job->path[(row[i] * job->times + flight->next_time[i]) * job->states + s] = lane(state, i);
        }
        for (int i = 0; i < LANES; ++i) flight->next_time[i] += holds(due, i);
    }
}

static void accept_step(Flight *flight, Mask taken, Mask ends_interval) {
    Step *step = &flight->step;
    const SimulateJob *job = step->job;
    flight->now = pick(taken, pick(ends_interval, flight->end, step->start + step->width), flight->now);
    flight->cost = pick(taken, flight->cost + step->cost, flight->cost);
    flight->taken += ones_where(taken & unless(ends_interval));
    note_drift(flight, taken);
    if (job->inequalities || job->times) {
        keep_polynomials(flight);
        note_breaches(flight, taken);
        note_path(flight, taken);
    }
    if (job->tracks_growth) {
        carry_changes(step, flight->changes, taken);
        for (int k = 0; k < step->n * step->n; ++k)
            flight->growth = pick(taken, larger(flight->growth, magnitude(flight->changes[k])), flight->growth);
    }
    copy_where(taken, step->points, step->points + STAGES * step->n, step->n);
    for (int i = 0; i < LANES; ++i)
        if (holds(taken & ends_interval, i)) enter_interval(flight, i);
}

static void advance_flight(Flight *flight) {
    Step *step = &flight->step;
    const SimulateJob *job = step->job;
    const Mask active = lanes_to_step(flight);
    const Lanes left = flight->end - flight->now, wished = flight->wished_width;
    const Mask ends_interval = left <= wished;
    step->start = flight->now, step->width = pick(ends_interval, left, smaller(wished, left / 2));

    const Lanes due = job->tolerance / 2 * step->width, allowed = due + SHARE_OF_SPARE * flight->spare;
    const Lanes error = try_step(step, allowed, active);
    const Mask taken = active & (error <= allowed);
    /* On a smooth stretch the error falls with about the eighth power of the width. */
    const Lanes factor = 0.8 * root(root(root(allowed / error)));
    const Lanes longer =
        larger(step->width * clamped(factor, splat(1), splat(8)), pick(ends_interval, wished, splat(0)));
    const Lanes shorter = step->width * clamped(factor, splat(0.25), splat(0.5));
    flight->wished_width = pick(taken, longer, pick(active, shorter, wished));
    flight->spare = pick(taken, flight->spare + due - error, flight->spare);
    if (any(taken)) accept_step(flight, taken, ends_interval);

    const Mask given_up =
        (flight->taken > (double)job->most_intervals) | (active & unless(taken | (shorter >= flight->narrowest)));
    flight->flying = flight->flying & (flight->now < flight->end) & unless(given_up);
}

static void end_flight(const Flight *flight) {
    const Step *step = &flight->step;
    const SimulateJob *job = step->job;
    for (int i = 0; i < LANES; ++i) {
        const size_t row = step->plan.row[i];
        job->running_cost[row] = lane(flight->cost, i), job->reached[row] = lane(flight->now, i);
        job->drift[row] = lane(flight->drift, i), job->drift_time[row] = lane(flight->drift_time, i);
        job->growth[row] = isnan(lane(flight->growth, i)) ? INFINITY : lane(flight->growth, i);
        for (int s = 0; s < job->states; ++s)
            job->end[row * job->states + s] = lane(step->plan.members[s] + step->points[s], i);
        for (int which = 0; which < job->inequalities; ++which) {
            const Breach *worst = flight->breaches + which;
            const size_t own = row * job->inequalities + which;
            job->breaches[own] = lane(worst->size, i), job->scaled[own] = lane(worst->scaled, i);
            job->breach_times[own] = lane(worst->time, i);
        }
    }
}

static size_t simulate(const SimulateJob *job, Arena arena, Watch *watch) {
    Flight flight;
    take_flight(&arena, &flight, job, watch);
    for (int first = 0; arena.start && first < job->count && !watch->stopped; first += LANES) {
        begin_flight(&flight, first);
        while (any(flight.flying) && !must_stop(watch, 2e3 * job->states)) advance_flight(&flight);
        end_flight(&flight);
    }
    return arena.used;
}
#endif
