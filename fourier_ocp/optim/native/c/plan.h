/* A controller's plan in time, and the starts of its solves. See problems/planning.py and optim/stepping.py. */
#ifndef PLAN_H
#define PLAN_H
#include "polish.h"

enum { CLOCK_BEGAN, CLOCK_NOW, CLOCK_FIRST, CLOCK_COUNT, CLOCK_EVENNESS, CLOCK_GRAIN, CLOCK_REST };

static int first_of_clock(const StepJob *job) { return job->states + job->parameters + job->states; }

/* Where a plan's segments lie. */
typedef struct {
    const StepJob *job;
    int count;
    double now, first, rest;
} Span;

/* `offset` is that of a free horizon's rest from the member's own. */
static Span span_of(const StepJob *job, const double *member, double offset) {
    const double *clock = member + first_of_clock(job), first = clock[CLOCK_FIRST], rest = clock[CLOCK_REST] + offset;
    return (Span){job, job->equations->segments, clock[CLOCK_NOW], first > 0 ? first : rest, first > 0 ? rest : 0};
}

static double *unknowns_in(const Iterate *iterate, size_t row) {
    return iterate->unknowns + row * iterate->segments * iterate->size;
}

static Span span_of_plan(const StepJob *job, size_t row) {
    const double offset =
        has_free_horizon(job->atlas) ? unknowns_in(&job->plan, row)[first_of_border(job->equations)] : 0;
    return span_of(job, job->plan.members + row * job->plan.columns, offset);
}

static double knot_time(Span span, int knot) {
    const StepJob *job = span.job;
    const double share = (knot - 1.0) / (span.count - 1);
    double later = span.rest * share * (job->evenness + (1 - job->evenness) * share);
    if (!has_free_horizon(job->atlas)) {
        later = job->grain * limited(floor(later / job->grain + job->rounded_up), knot - 1, INFINITY);
        later = knot < span.count && later < span.rest - job->inset * job->grain ? later : span.rest;
    }
    return span.now + (knot ? span.first + later : 0);
}

static void place_plan(Span span, double *knots) {
    for (int knot = 0; knot <= span.count; ++knot) knots[knot] = knot_time(span, knot);
}

/* Among those that have a length. The search starts from the segment `from`, which must not lie after t. */
static int segment_of(const double *knots, int count, double t, int from) {
    while (from + 1 < count && knots[from + 1] <= t && knots[from + 1] < knots[count]) ++from;
    return from;
}

static void set_length(const StepJob *job, double left, double *member) {
    double *clock = member + first_of_clock(job);
    left = fmax(left, job->ended * job->period);
    const int last = left <= job->period * (1 + job->last_period), is_free = has_free_horizon(job->atlas);
    clock[CLOCK_FIRST] = last ? left * !is_free : job->period;
    clock[CLOCK_REST] = last ? left * is_free : left - job->period;
}

static void compose_member(const StepJob *job, size_t row, double *member) {
    const int n = job->states, q = job->parameters, clock = first_of_clock(job);
    const int goes_on = job->status[row] != STEP_NONE_YET && !job->receding;
    const double *old = job->plan.members + row * job->plan.columns, now = *job->now;
    for (int c = clock; c < job->plan.columns; ++c) member[c] = 0;
    for (int i = 0; i < n; ++i)
        member[i] = job->x[row * n + i], member[n + q + i] = goes_on ? old[n + q + i] : member[i];
    for (int k = 0; k < q; ++k) member[n + k] = job->p[row * q + k];
    member[clock + CLOCK_BEGAN] = goes_on ? old[clock + CLOCK_BEGAN] : now, member[clock + CLOCK_NOW] = now;
    member[clock + CLOCK_COUNT] = job->plan.segments, member[clock + CLOCK_EVENNESS] = job->evenness;
    member[clock + CLOCK_GRAIN] = job->grain;
    if (!has_free_horizon(job->atlas)) set_length(job, job->atlas->longest_horizon - (job->receding ? 0 : now), member);
    else set_length(job, goes_on ? knot_time(span_of_plan(job, row), job->plan.segments) - now : 0, member);
}

static void copy_numbers(double *to, const double *from, size_t count) {
    for (size_t k = 0; k < count; ++k) to[k] = from[k];
}

static void copy_member(const Iterate *to, size_t row, const Iterate *from, size_t from_row) {
    const size_t S = to->segments, rows = S * to->rows;
    const struct {
        double *to, *from;
        size_t count;
    } parts[] = {
        {to->members, from->members, to->columns},
        {to->unknowns, from->unknowns, S * to->size},
        {to->slacks, from->slacks, S * to->inequalities},
        {to->multipliers, from->multipliers, rows},
        {to->estimate, from->estimate, rows},
        {to->duals, from->duals, S * to->limits},
        {to->sizes, from->sizes, to->size},
        {to->row_sizes, from->row_sizes, rows},
        {to->residuals, from->residuals, rows},
        {to->cost_size, from->cost_size, 1},
        {to->rounding, from->rounding, 1},
        {to->penalty, from->penalty, 1},
        {to->barrier, from->barrier, 1},
        {to->cost, from->cost, 1},
        {to->gain, from->gain, 1},
        {to->shift, from->shift, 1},
        {to->damping, from->damping, 1},
    };
    for (size_t k = 0; k < sizeof parts / sizeof *parts; ++k)
        copy_numbers(parts[k].to + row * parts[k].count, parts[k].from + from_row * parts[k].count, parts[k].count);
    to->steps[row] = to->inner_steps[row] = to->bent_steps[row] = to->setbacks[row] = 0;
    to->violation[row] = INFINITY, to->outcome[row] = RUNNING;
}

/* All of segment s but its states, from the plan's segment `source`. */
static void shift_segment(const StepJob *job, size_t from_row, int source, const Iterate *to, size_t row, int s) {
    const Equations *eq = job->equations;
    const Iterate *old = &job->plan;
    const size_t own = row * eq->segments + s, other = from_row * eq->segments + source, first = first_coefficient(eq);
    copy_numbers(to->unknowns + own * eq->size + first, old->unknowns + other * eq->size + first, eq->controls);
    copy_numbers(to->slacks + own * to->inequalities, old->slacks + other * to->inequalities,
                 to->inequalities - eq->ends);
    copy_numbers(to->duals + own * to->limits, old->duals + other * to->limits, to->limits - eq->ends);
    copy_numbers(to->multipliers + own * eq->rows, old->multipliers + other * eq->rows, eq->rows - eq->ends);
    copy_numbers(to->estimate + own * eq->rows, old->estimate + other * eq->rows, eq->rows - eq->ends);
    copy_numbers(to->row_sizes + own * eq->rows, old->row_sizes + other * eq->rows, eq->rows - eq->ends);
}

/* The first segment has other constraints than the rest, and so takes over only the controls, with their bounds. */
static void shift_first_controls(const StepJob *job, size_t from_row, int source, const Iterate *to, size_t row) {
    const Equations *eq = job->equations;
    const size_t other = from_row * eq->segments + source, first = first_coefficient(eq);
    copy_numbers(unknowns_in(to, row) + first, job->plan.unknowns + other * eq->size + first, job->controls);
    for (int r = 0; r < eq->bounds.count && eq->bounds.size_at[r] < (int)first + job->controls; ++r)
        to->duals[row * eq->segments * to->limits + r] = job->plan.duals[other * to->limits + r];
}

/* `before` is room for the knots of two plans. */
static void shift_plan(const StepJob *job, size_t from_row, const double *member, const Iterate *to, size_t row,
                       double *before) {
    const Equations *eq = job->equations;
    double *after = before + eq->segments + 1;
    place_plan(span_of_plan(job, from_row), before), place_plan(span_of(job, member, 0), after);
    const double *old_member = job->plan.members + from_row * eq->columns, *old = unknowns_in(&job->plan, from_row);
    double *z = unknowns_in(to, row), *own = to->members + row * eq->columns;
    copy_member(to, row, &job->plan, from_row);
    copy_numbers(own, member, eq->columns);
    if (has_free_horizon(job->atlas)) {
        own[first_of_clock(job) + CLOCK_REST] = job->conversion->guess[0];
        z[first_of_border(eq)] = member[first_of_clock(job) + CLOCK_REST] - job->conversion->guess[0];
    }
    for (int s = 0, source = 0, at = 0; s < eq->segments; ++s) {
        const double start = after[s], length = after[s + 1] - start;
        source = segment_of(before, eq->segments, start + length / 2, source);
        if (!s && before[source + 1] - before[source] < job->short_segment * job->period)
            shift_first_controls(job, from_row, source, to, row);
        if (s && length > 0 && larger_int(source, 1) != s)
            shift_segment(job, from_row, larger_int(source, 1), to, row, s);
        for (int point = 1; point <= 2; ++point) {
            const double t = start + (point == 1 ? length / 3 : length);
            at = segment_of(before, eq->segments, t, at);
            const double y = limited((t - before[at]) / (before[at + 1] - before[at]), 0, 2);
            const double weights[] = {(3 * y - 1) * (y - 1), 4.5 * y * (1 - y), y * (3 * y - 1) / 2};
            for (int i = 0; i < eq->states; ++i) {
                double change = old_member[i] - member[i];
                for (int k = 0; k < 3; ++k) change += weights[k] * old[(size_t)at * eq->size + state_unknown(eq, k, i)];
                z[(size_t)s * eq->size + state_unknown(eq, point, i)] = change;
            }
        }
    }
    share_copies(eq, z);

    double moved = 0;
    for (int i = 0; i < eq->states; ++i)
        moved = fmax(moved, fabs(member[i] - old_member[i]) / job->outset.state_size[i]);
    const double speed = job->receding ? moved * (after[eq->segments] - after[0]) / job->period : job->slow;
    const double last = job->rule.barrier, calm = fmax(last * speed / job->slow, job->calming * to->barrier[row]);
    if (to->barrier[row] <= last) to->barrier[row] = limited(calm, job->least_barrier, last);
    to->penalty[row] = fmax(to->penalty[row] / job->rule.penalty_factor, job->outsets[0]);
    to->gain[row] = INFINITY;
}

/* Room in which a branch's path becomes the curves of a plan. The values are at its knots and middles. */
typedef struct {
    Located at;
    Timeline line;
    double *sums, *knots, *times, *values;
    Curves curves;
} Guess;

static int terms_on(const Atlas *atlas, const Quantity *quantity, int branch, int components) {
    return quantity->width[branch] / (components * segments_of(atlas, branch));
}

static Guess take_guess(Arena *arena, const StepJob *job) {
    const Atlas *atlas = job->atlas;
    const int n = job->states, m = job->controls, S = job->plan.segments, times = 2 * S + 1;
    int width = 0, terms = 0;
    for (int b = 0; b < atlas->branches; ++b) {
        width = larger_int(width, larger_int(atlas->state.width[b], atlas->drive.width[b]));
        terms =
            larger_int(terms, larger_int(terms_on(atlas, &atlas->state, b, n), terms_on(atlas, &atlas->drive, b, m)));
    }
    Guess guess = {.at = take_located(arena, atlas), .curves = job->curves};
    Curves *curves = &guess.curves;
    guess.line = take_timeline(arena, times, terms);
    guess.sums = take_doubles(arena, (size_t)width + SPARE);
    guess.knots = take_doubles(arena, (size_t)atlas->most_segments + 1 + SPARE);
    guess.times = take_doubles(arena, times);
    guess.values = take_doubles(arena, (size_t)times * larger_int(n, m));
    curves->members = take_doubles(arena, curves->columns);
    curves->state = take_doubles(arena, (size_t)n * S * curves->state_terms);
    curves->costate = take_doubles(arena, (size_t)n * S * curves->state_terms);
    curves->drive = take_doubles(arena, (size_t)curves->controls * S);
    curves->terminal_multipliers = take_doubles(arena, curves->ends);
    curves->horizon = take_doubles(arena, 1), curves->cost = take_doubles(arena, 1);
    return guess;
}

/* Puts the family's nearest member into every lane. Returns its patch. */
static int nearest_patch(const StepJob *job, const double *member, Guess *guess) {
    const Family *family = &job->atlas->family;
    for (int k = 0; k < LANES * family->columns; ++k) {
        const int c = k % family->columns;
        guess->at.members[k] =
            limited(member[c < job->states ? family->columns + c : c], family->low[c], family->high[c]);
    }
    return patch_of(job->atlas, guess->at.members);
}

static void read_quantity(const Atlas *atlas, const Quantity *quantity, int components, Guess *guess) {
    const int branch = guess->at.branch[0];
    combine(quantity, branch, guess->at.values, 0, guess->sums);
    sum_along(&guess->line, guess->sums, components, segments_of(atlas, branch),
              terms_on(atlas, quantity, branch, components), quantity == &atlas->drive ? &atlas->clip : NULL,
              guess->values);
}

static void draw_lines(const double *values, int components, int segments, double *series) {
    for (int i = 0; i < components; ++i)
        for (int s = 0; s < segments; ++s) {
            const double start = values[(size_t)2 * s * components + i],
                         end = values[((size_t)2 * s + 2) * components + i];
            *series++ = (end + start) / 2, *series++ = (end - start) / 2, *series++ = 0;
        }
}

/* After `nearest_patch`. */
static void guess_from_branch(const StepJob *job, const double *member, int branch, Guess *guess) {
    const Atlas *atlas = job->atlas;
    const Curves *curves = &guess->curves;
    const int n = job->states, m = job->controls, S = curves->segments;
    const double *clock = member + first_of_clock(job), past = clock[CLOCK_NOW] - clock[CLOCK_BEGAN];
    for (int i = 0; i < LANES; ++i) guess->at.branch[i] = branch;
    family_functions(atlas, &atlas->basis, &guess->at);
    const double horizon = horizon_of(atlas, &guess->at, 0);
    copy_numbers(curves->members, member, curves->columns);
    if (has_free_horizon(atlas)) set_length(job, fmax(horizon - past, job->least_left * horizon), curves->members);
    const Span span = span_of(job, curves->members, 0);
    const double whole = past + span.first + span.rest;
    for (int k = 0; k <= 2 * S; ++k)
        guess->times[k] = (past + (knot_time(span, k / 2) + knot_time(span, (k + 1) / 2)) / 2 - span.now) / whole;
    knots_of(atlas, &guess->at, 0, horizon, guess->knots);
    locate_times(&guess->line, guess->times, guess->knots, segments_of(atlas, branch), atlas->period);

    read_quantity(atlas, &atlas->state, n, guess);
    for (int k = 2 * S; k >= 0; --k)
        for (int i = 0; i < n; ++i)
            guess->values[k * n + i] += (member[i] - guess->values[i]) * (1 - guess->times[k]) * whole / (whole - past);
    draw_lines(guess->values, n, S, curves->state);
    read_quantity(atlas, &atlas->costate, n, guess);
    draw_lines(guess->values, n, S, curves->costate);
    read_quantity(atlas, &atlas->drive, m, guess);
    for (int c = 0; c < curves->controls; ++c)
        for (int s = 0; s < S; ++s) curves->drive[c * S + s] = c < m ? guess->values[(2 * s + 1) * m + c] : 0;
    clear_numbers(curves->terminal_multipliers, 0, curves->ends);
    *curves->horizon = 1;
}
#endif
