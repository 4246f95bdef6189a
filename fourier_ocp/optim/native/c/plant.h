/* The plant at some points, with a member in each lane: its rates, their Jacobian, and a law's controls. */
#ifndef PLANT_H
#define PLANT_H
#include "query.h"
#include "tape.h"

typedef struct {
    const Plant *plant;
    const Law *law;
    Watch *watch;
    Rows in, out; /* [1 + columns + controls, points] and [outputs, points] */
    Lanes *registers, *steps;
    Lanes *gain; /* [controls, law's inputs]: the slopes of the law's controls */
    Lanes *point, *weights;
    LawPoint in_law;
} Probe;

/* With room for that many `points`, and for a point with a copy for each variable. */
static Probe take_probe(Arena *arena, const Plant *plant, const Law *law, int points, Watch *watch) {
    const int variables = plant->states + plant->controls + plant->choices;
    Probe probe = {.plant = plant, .law = law, .watch = watch};
    points = larger_int(points, variables + 1);
    probe.in = take_rows(arena, plant->rates.inputs, points);
    probe.out = take_rows(arena, larger_int(plant->rates.outputs, plant->path.outputs), points);
    probe.registers = take_registers(arena, larger_int(plant->rates.registers, plant->path.registers));
    probe.steps = take_lanes(arena, variables);
    if (law) {
        probe.gain = take_lanes(arena, (size_t)law->controls * law->inputs);
        probe.point = take_lanes(arena, law->columns);
        probe.weights = take_lanes(arena, law->functions);
        probe.in_law = take_law_point(arena, law);
    }
    return probe;
}

static Lanes *times_in(const Probe *probe) { return row_of(probe->in, 0); }
static Lanes *state_in(const Probe *probe, int i) { return row_of(probe->in, 1 + i); }
static Lanes *control_in(const Probe *probe, int c) { return row_of(probe->in, 1 + probe->plant->states + c); }
/* By its column among a member's. */
static Lanes *parameter_in(const Probe *probe, int column) {
    return row_of(probe->in, 1 + probe->plant->controls + column);
}

/* Gives every point the parameters of `members` [columns]. */
static void set_parameters(Probe *probe, const Lanes *members) {
    for (int c = probe->plant->states; c < probe->plant->columns; ++c)
        for (size_t point = 0; point < probe->in.stride; ++point) parameter_in(probe, c)[point] = members[c];
}

static void run_rates(Probe *probe, int points) {
    run_tape(&probe->plant->rates, probe->registers, probe->in, probe->out, points, probe->watch);
}

/* Sets a point's controls by the law, for times in one of its segments. */
static void apply_law(Probe *probe, int segment, int point, int with_gain) {
    const Law *law = probe->law;
    for (int c = 0; c < law->columns; ++c)
        probe->point[c] = (c < probe->plant->states ? state_in(probe, c) : parameter_in(probe, c))[point];
    locate_in_law(law, segment, times_in(probe)[point], probe->point, &probe->in_law);
    for (int c = 0; c < law->controls; ++c) {
        const Lanes drive = law_drive(law, segment, c, &probe->in_law), u = clipped(&law->clip, c, drive);
        control_in(probe, c)[point] = u;
        if (!with_gain) continue;
        Lanes *gain = probe->gain + (size_t)c * law->inputs;
        law_slopes(law, segment, c, &probe->in_law, probe->weights, gain);
        for (int i = 0; i < law->inputs; ++i) gain[i] = pick(u == drive, gain[i], splat(0));
    }
    must_stop(probe->watch, (double)law->functions * law->controls * LAW_TERMS * (1 + with_gain));
}

/* The points 1 to `count` become copies of point 0. */
static void copy_point(Probe *probe, int count) {
    for (int row = 0; row <= probe->plant->states + probe->plant->controls; ++row)
        for (int point = 1; point <= count; ++point) row_of(probe->in, row)[point] = row_of(probe->in, row)[0];
}

/* Moves a variable by a little of its size, as in problems/differences.py. Returns by how much. */
static Lanes nudge(const Probe *probe, Lanes *variable, Lanes size) {
    const Lanes before = *variable;
    *variable = before + probe->plant->step * size + 1e-12 * magnitude(before);
    return *variable - before;
}

/* The rates at point 0, and by differences their Jacobian [states, states]. Under a law the controls follow the states,
 * by its last gain. */
static void linearise(Probe *probe, const Lanes *sizes, Lanes *jacobian) {
    const int n = probe->plant->states;
    copy_point(probe, n);
    for (int j = 0; j < n; ++j) {
        probe->steps[j] = nudge(probe, state_in(probe, j) + 1 + j, sizes[j]);
        for (int c = 0; probe->law && c < probe->plant->controls; ++c)
            control_in(probe, c)[1 + j] += probe->gain[(size_t)c * probe->law->inputs + j] * probe->steps[j];
    }
    run_rates(probe, n + 1);
    for (int i = 0; i < n; ++i) {
        const Lanes *rate = row_of(probe->out, i);
        for (int j = 0; j < n; ++j) *jacobian++ = finite_or_zero((rate[1 + j] - rate[0]) / probe->steps[j]);
    }
}
#endif
