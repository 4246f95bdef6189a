/* Each inequality's worst breach on a stretch of a path, as in optim/breaches.py: the highest of some even samples, and
 * then of ever closer ones around it. It is scaled by how much the inequality changes there, across the sizes. */
#ifndef BREACHES_H
#define BREACHES_H
#include "pieces.h"
#include "plant.h"

enum { ZOOM_PLACES = 6, READ_AT_ONCE = 16 };

typedef struct {
    Probe *probe;
    Plan *plan;          /* for the controls */
    Piece *state;        /* the plan's own, or a flight's */
    const double *sizes; /* of the states, the controls and the choices */
    int zooms;
    Lanes first, last, samples;
} Stretch;

typedef struct {
    Lanes size, scaled, time;
} Breach;

/* After the limits come the path constraints, the equalities, and the equalities with the other sign. */
static int is_mirrored(const Plant *plant, int which) {
    return which >= plant->limits + plant->paths + plant->equalities;
}

static const Lanes *run_path(Probe *probe, int which, int points) {
    const Plant *plant = probe->plant;
    run_tape(&plant->path, probe->registers, probe->in, probe->out, points, probe->watch);
    return row_of(probe->out, which - plant->limits - (is_mirrored(plant, which) ? plant->equalities : 0));
}

static void set_point(Stretch *stretch, int point, Lanes fraction) {
    Probe *probe = stretch->probe;
    times_in(probe)[point] = fraction * stretch->plan->horizon;
    move_piece(stretch->state, fraction), move_piece(&stretch->plan->drive, fraction);
    for (int i = 0; i < probe->plant->states; ++i) state_in(probe, i)[point] = read_piece(stretch->state, i);
    for (int c = 0; c < probe->plant->controls; ++c) control_in(probe, c)[point] = planned_control(stretch->plan, c);
}

static void read_inequality(Stretch *stretch, int which, const Lanes *fractions, int count, Lanes *values) {
    const Plant *plant = stretch->probe->plant;
    if (which < plant->limits) {
        const int column = plant->limit_column[which];
        for (int k = 0; k < count; ++k) {
            move_piece(stretch->state, fractions[k]);
            const Lanes value = column < plant->states ? read_piece(stretch->state, column) : stretch->plan->horizon;
            values[k] = plant->limit_sign[which] * (value - plant->limit[which]);
        }
        return;
    }
    for (int k = 0; k < count; ++k) set_point(stretch, k, fractions[k]);
    const Lanes *found = run_path(stretch->probe, which, count);
    for (int k = 0; k < count; ++k) values[k] = is_mirrored(plant, which) ? -found[k] : found[k];
}

/* No function of a series is larger than 1, so most limits are seen to hold from the coefficients alone. */
static Mask may_be_breached(const Stretch *stretch, int which) {
    const Plant *plant = stretch->probe->plant;
    if (which >= plant->limits) return splat(0) == 0;
    const int column = plant->limit_column[which], terms = column < plant->states ? stretch->state->terms : 0;
    const Lanes *coefficients = terms ? stretch->state->coefficients + (size_t)column * terms : &stretch->plan->horizon;
    Lanes highest = plant->limit_sign[which] * (coefficients[0] - plant->limit[which]);
    for (int k = 1; k < terms; ++k) highest += magnitude(coefficients[k]);
    return unless(highest <= 0);
}

typedef struct {
    Lanes value, place;
} Peak;

/* NaN counts as the highest. */
static void climb(Stretch *stretch, int which, const Lanes *fractions, int count, Peak *peak) {
    Lanes values[READ_AT_ONCE];
    read_inequality(stretch, which, fractions, count, values);
    for (int k = 0; k < count; ++k) {
        const Mask higher = unless(is_nan(peak->value) | (values[k] <= peak->value));
        *peak = (Peak){pick(higher, values[k], peak->value), pick(higher, fractions[k], peak->place)};
    }
}

static Peak find_peak(Stretch *stretch, int which) {
    static const double AROUND[ZOOM_PLACES] = {-0.75, -0.5, -0.25, 0.25, 0.5, 0.75};
    Lanes fractions[READ_AT_ONCE], spacing = (stretch->last - stretch->first) / (stretch->samples - 1);
    Peak peak = {splat(-INFINITY), stretch->first};
    for (int sample = 0; any(stretch->samples > (double)sample);) {
        int count = 0;
        /* A lane with fewer samples repeats its last. */
        for (; count < READ_AT_ONCE && any(stretch->samples > (double)sample); ++count, ++sample)
            fractions[count] = madd(smaller(splat(sample), stretch->samples - 1), spacing, stretch->first);
        climb(stretch, which, fractions, count, &peak);
    }
    for (int zoom = 0; zoom < stretch->zooms; ++zoom, spacing = spacing / 4) {
        for (int k = 0; k < ZOOM_PLACES; ++k)
            fractions[k] = clamped(peak.place + spacing * AROUND[k], stretch->first, stretch->last);
        climb(stretch, which, fractions, ZOOM_PLACES, &peak);
    }
    return peak;
}

/* Across the sizes of the states and the controls; or if it depends on neither, across those of the choices. */
static Lanes change_across_sizes(Stretch *stretch, int which, Lanes fraction) {
    Probe *probe = stretch->probe;
    const Plant *plant = probe->plant;
    const int own = plant->states + plant->controls, variables = own + plant->choices;
    if (which < plant->limits)
        return splat(plant->limit_column[which] < plant->states ? stretch->sizes[plant->limit_column[which]] : 0);
    set_point(stretch, 0, fraction);
    copy_point(probe, variables);
    for (int v = 0; v < variables; ++v) {
        const int column = v < own ? 0 : plant->choice_column[v - own];
        Lanes *row = v < own ? row_of(probe->in, 1 + v) : column >= plant->states ? parameter_in(probe, column) : NULL;
        probe->steps[v] = row ? nudge(probe, row + 1 + v, splat(stretch->sizes[v])) : splat(1);
    }
    const Lanes *values = run_path(probe, which, variables + 1);
    Lanes changes[2] = {splat(0), splat(0)};
    for (int v = 0; v < variables; ++v)
        changes[v >= own] +=
            magnitude(finite_or_zero((values[1 + v] - values[0]) / probe->steps[v])) * stretch->sizes[v];
    if (plant->choices) set_parameters(probe, stretch->plan->members);
    return pick(changes[0] > 0, changes[0], changes[1]);
}

static Breach worst_breach(Stretch *stretch, int which, Mask wanted) {
    Breach breach = {splat(0), splat(0), stretch->first * stretch->plan->horizon};
    wanted = wanted & may_be_breached(stretch, which);
    if (!any(wanted)) return breach;
    const Peak peak = find_peak(stretch, which);
    const Mask breached = wanted & unless(peak.value <= 0);
    if (!any(breached)) return breach;
    breach.size = pick(breached, peak.value, breach.size);
    breach.scaled =
        pick(breached, peak.value / (change_across_sizes(stretch, which, peak.place) + peak.value), breach.scaled);
    breach.time = pick(breached, peak.place * stretch->plan->horizon, breach.time);
    return breach;
}

static size_t planned_breaches(const BreachJob *job, Arena arena, Watch *watch) {
    Probe probe = take_probe(&arena, job->plant, NULL, READ_AT_ONCE, watch);
    Plan plan = take_plan(&arena, &job->curves, 0);
    Stretch stretch = {.probe = &probe, .plan = &plan, .state = &plan.state, .sizes = job->sizes, .zooms = job->zooms};
    if (!arena.start) return arena.used;

    stretch.samples = splat(job->samples);
    for (int first = 0; first < job->count; first += LANES) {
        load_plan(&plan, first);
        set_parameters(&probe, plan.members);
        for (int s = 0; s < job->segments; ++s) {
            if (must_stop(watch, 100.0 * job->samples * job->inequalities)) return arena.used;
            for (int i = 0; i < LANES; ++i) enter_segment(&plan, i, s);
            stretch.first = plan.state.start + job->plant->inset, stretch.last = plan.state.end - job->plant->inset;
            for (int which = 0; which < job->inequalities; ++which) {
                const Lanes scaled = worst_breach(&stretch, which, splat(0) == 0).scaled;
                for (int i = 0; i < LANES; ++i)
                    job->scaled[(plan.row[i] * job->segments + s) * job->inequalities + which] = lane(scaled, i);
            }
        }
    }
    return arena.used;
}
#endif
