/* Rough flights on given times, as in optim/rollouts.py, with a member in each lane. */
#ifndef ROLLOUTS_H
#define ROLLOUTS_H
#include "lu.h"
#include "plant.h"

typedef struct {
    Probe probe;
    int n;
    double start;
    size_t row[LANES];
    Lanes *members, *x, *sizes, *first, *second, *jacobian, *matrix;
    Lanes *controls; /* [3, controls]: at a step's start, middle and end */
} Rollout;

static Rollout take_rollout(Arena *arena, const Plant *plant, const Law *law, Watch *watch) {
    const size_t n = plant->states;
    Rollout rollout = {.probe = take_probe(arena, plant, law, 1, watch), .n = plant->states};
    rollout.members = take_lanes(arena, plant->columns);
    rollout.x = take_lanes(arena, n), rollout.sizes = take_lanes(arena, n);
    rollout.first = take_lanes(arena, n), rollout.second = take_lanes(arena, n);
    rollout.jacobian = take_lanes(arena, n * n), rollout.matrix = take_lanes(arena, n * n);
    rollout.controls = take_lanes(arena, 3 * (size_t)plant->controls);
    return rollout;
}

static void begin_rollout(Rollout *rollout, const double *members, size_t first, size_t count) {
    const int columns = rollout->probe.plant->columns;
    for (int i = 0; i < LANES; ++i)
        into_lane(rollout->members, i, members + (rollout->row[i] = member_in(i, first, count)) * columns, columns);
    for (int s = 0; s < rollout->n; ++s) rollout->x[s] = rollout->members[s];
    set_parameters(&rollout->probe, rollout->members);
}

/* Into `all` [members, times, count], from numbers that are `step` apart. */
static void record(const Rollout *rollout, double *all, int times, int time, const Lanes *values, int count,
                   size_t step) {
    for (int i = 0; i < LANES; ++i)
        for (int k = 0; k < count; ++k) all[(rollout->row[i] * times + time) * count + k] = lane(values[k * step], i);
}

static void set_time_and_control(Rollout *rollout, Lanes t, const Lanes *u) {
    *times_in(&rollout->probe) = rollout->start + t;
    for (int c = 0; c < rollout->probe.plant->controls; ++c) *control_in(&rollout->probe, c) = u[c];
}

static Lanes rate_of(const Rollout *rollout, int s) { return *row_of(rollout->probe.out, s); }

static void runge_kutta_step(Rollout *rollout, int index, Lanes h) {
    static const double PLACES[] = {0, 0.5, 0.5, 1}, WEIGHTS[] = {1, 2, 2, 1};
    Lanes *sum = rollout->first;
    fill(sum, rollout->n, 0);
    for (int stage = 0; stage < 4; ++stage) {
        set_time_and_control(rollout, (index + PLACES[stage]) * h,
                             rollout->controls + (stage + 1) / 2 * rollout->probe.plant->controls);
        for (int s = 0; s < rollout->n; ++s)
            *state_in(&rollout->probe, s) =
                stage ? rollout->x[s] + PLACES[stage] * h * rate_of(rollout, s) : rollout->x[s];
        run_rates(&rollout->probe, 1);
        for (int s = 0; s < rollout->n; ++s) sum[s] += WEIGHTS[stage] * rate_of(rollout, s);
    }
    for (int s = 0; s < rollout->n; ++s) rollout->x[s] += h * sum[s] / 6;
}

/* Linearises at the present state, and factorises I - scale J. */
static void prepare_implicit(Rollout *rollout, Lanes scale) {
    linearise(&rollout->probe, rollout->sizes, rollout->jacobian);
    set_implicit_matrix(rollout->matrix, rollout->jacobian, rollout->n, scale);
    factorise_lu(rollout->matrix, rollout->n, rollout->n, rollout->probe.watch);
}

static void implicit_euler_step(Rollout *rollout, int index, Lanes h, int corrections) {
    Lanes *x = rollout->x, *before = rollout->first, *change = rollout->second;
    set_time_and_control(rollout, (index + 0.5) * h, rollout->controls + rollout->probe.plant->controls);
    for (int s = 0; s < rollout->n; ++s) before[s] = x[s];
    while (corrections--) {
        for (int s = 0; s < rollout->n; ++s)
            *state_in(&rollout->probe, s) = x[s], rollout->sizes[s] = pick(x[s] == 0, splat(1), magnitude(x[s]));
        prepare_implicit(rollout, h);
        for (int s = 0; s < rollout->n; ++s) change[s] = before[s] + h * rate_of(rollout, s) - x[s];
        solve_lu(rollout->matrix, rollout->n, change, 1);
        for (int s = 0; s < rollout->n; ++s) x[s] += change[s];
    }
}

static size_t roll_out(const RollJob *job, Arena arena, Watch *watch) {
    const int m = job->controls;
    Rollout rollout = take_rollout(&arena, job->plant, NULL, watch);
    rollout.start = job->start;
    for (int first = 0; arena.start && first < job->count && !watch->stopped; first += LANES) {
        Lanes h = splat(0), *u = rollout.controls;
        begin_rollout(&rollout, job->members, first, job->count);
        for (int i = 0; i < LANES; ++i) set_lane(&h, i, job->horizon[rollout.row[i]] / (job->times - 1));
        for (int time = 0; time < job->times && !must_stop(watch, 100.0 * job->states); ++time) {
            for (int c = 0; c < m; ++c) {
                for (int i = 0; i < LANES; ++i) {
                    const double *own = job->u + rollout.row[i] * job->times * m + c;
                    set_lane(u + c, i, own[(size_t)larger_int(time - 1, 0) * m]),
                        set_lane(u + 2 * m + c, i, own[(size_t)time * m]);
                }
                u[m + c] = (u[c] + u[2 * m + c]) / 2;
            }
            if (time && job->stiff) implicit_euler_step(&rollout, time - 1, h, time == 1 ? job->first_corrections : 1);
            else if (time) runge_kutta_step(&rollout, time - 1, h);
            record(&rollout, job->x, job->times, time, rollout.x, job->states, 1);
        }
    }
    return arena.used;
}

static void ask_law(Rollout *rollout, double t, int with_gain) {
    const Law *law = rollout->probe.law;
    *times_in(&rollout->probe) = splat(t);
    apply_law(&rollout->probe, segment_at(law->knots, law->segments, t), 0, with_gain);
}

/* A step of ROS2, after the law has been asked at its start. No state moves by more than its size. */
static void steered_step(Rollout *rollout, const SteerJob *job, double now, double end) {
    const double h = end - now;
    Lanes *first = rollout->first, *second = rollout->second, *sizes = rollout->sizes;
    prepare_implicit(rollout, splat(job->damping * h));
    for (int s = 0; s < rollout->n; ++s) first[s] = rate_of(rollout, s);
    solve_lu(rollout->matrix, rollout->n, first, 1);
    for (int s = 0; s < rollout->n; ++s)
        *state_in(&rollout->probe, s) = rollout->x[s] + clamped(h * first[s], -sizes[s], sizes[s]);
    ask_law(rollout, end - job->inset, 0);
    run_rates(&rollout->probe, 1);
    for (int s = 0; s < rollout->n; ++s) second[s] = rate_of(rollout, s) - 2 * first[s];
    solve_lu(rollout->matrix, rollout->n, second, 1);
    for (int s = 0; s < rollout->n; ++s)
        rollout->x[s] += clamped(finite_or_zero(h * (1.5 * first[s] + 0.5 * second[s])), -sizes[s], sizes[s]);
}

static size_t steer(const SteerJob *job, Arena arena, Watch *watch) {
    Rollout rollout = take_rollout(&arena, job->plant, job->law, watch);
    for (int first = 0; arena.start && first < job->count && !watch->stopped; first += LANES) {
        begin_rollout(&rollout, job->members, first, job->count);
        for (int s = 0; s < job->states; ++s) rollout.sizes[s] = splat(job->sizes[s]);
        for (int time = 0; time < job->times && !watch->stopped; ++time) {
            const int goes_on = time + 1 < job->times;
            for (int s = 0; s < job->states; ++s) *state_in(&rollout.probe, s) = rollout.x[s];
            ask_law(&rollout, job->t[time] + (goes_on ? job->inset : 0), goes_on);
            record(&rollout, job->x, job->times, time, rollout.x, job->states, 1);
            record(&rollout, job->u, job->times, time, control_in(&rollout.probe, 0), job->controls,
                   rollout.probe.in.stride);
            if (goes_on) steered_step(&rollout, job, job->t[time], job->t[time + 1]);
        }
    }
    return arena.used;
}
#endif
