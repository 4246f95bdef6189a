/* Solves members from an atlas's answer, in one go: its curves, a start, Newton's method, and curves again. */
#ifndef POLISH_H
#define POLISH_H
#include "convert.h"
#include "minimise.h"

/* Iterates exist for this many members at a time. */
enum { POLISHED_AT_ONCE = 16 * LANES };

static Iterate take_iterate(Arena *arena, const Equations *eq, int count) {
    const size_t all = (size_t)count * eq->segments;
    Iterate iterate = {
        .count = count, .columns = eq->columns, .segments = eq->segments, .size = eq->size, .rows = eq->rows};
    iterate.limits = eq->bounds.limits, iterate.inequalities = eq->bounds.limits - eq->bounds.count;
    double **by_row[] = {&iterate.multipliers, &iterate.estimate, &iterate.row_sizes, &iterate.residuals};
    double **reals[] = {&iterate.cost_size, &iterate.rounding, &iterate.penalty, &iterate.barrier,  &iterate.cost,
                        &iterate.gain,      &iterate.shift,    &iterate.damping, &iterate.violation};
    int64_t **counts[] = {&iterate.steps, &iterate.inner_steps, &iterate.bent_steps, &iterate.setbacks,
                          &iterate.outcome};
    for (size_t i = 0; i < sizeof by_row / sizeof *by_row; ++i) *by_row[i] = take_doubles(arena, all * eq->rows);
    for (size_t i = 0; i < sizeof reals / sizeof *reals; ++i) *reals[i] = take_doubles(arena, count);
    for (size_t i = 0; i < sizeof counts / sizeof *counts; ++i) *counts[i] = take(arena, count, sizeof(int64_t));
    iterate.members = take_doubles(arena, (size_t)count * eq->columns);
    iterate.sizes = take_doubles(arena, (size_t)count * eq->size);
    iterate.unknowns = take_doubles(arena, all * eq->size);
    iterate.slacks = take_doubles(arena, all * iterate.inequalities);
    iterate.duals = take_doubles(arena, all * iterate.limits);
    return iterate;
}

/* Room for one member's curves on the atlas's branch, whose mesh is that of `like`. */
static Curves take_answer(Arena *arena, const Atlas *atlas, int branch, const Curves *like) {
    Curves curves = *like;
    const int S = like->segments;
    curves.count = 1, curves.clip = atlas->clip;
    curves.state_terms = atlas->state.width[branch] / (like->states * S);
    curves.costate_terms = atlas->costate.width[branch] / (like->states * S);
    curves.drive_terms = like->controls ? atlas->drive.width[branch] / (like->controls * S) : 0;
    curves.state = take_doubles(arena, (size_t)atlas->state.width[branch] + SPARE);
    curves.costate = take_doubles(arena, (size_t)atlas->costate.width[branch] + SPARE);
    curves.drive = take_doubles(arena, (size_t)atlas->drive.width[branch] + SPARE);
    curves.terminal_multipliers = take_doubles(arena, (size_t)like->ends + SPARE);
    curves.shifts = take_doubles(arena, (size_t)S + 1 + SPARE);
    curves.horizon = take_doubles(arena, 1);
    curves.members = take_doubles(arena, (size_t)like->columns + atlas->family.choices + SPARE);
    return curves;
}

static void read_answer(const Atlas *atlas, const Located *at, int i, const Curves *curves) {
    double *choices = curves->members + curves->columns;
    combine(&atlas->state, at->branch[i], at->values, i, curves->state);
    combine(&atlas->drive, at->branch[i], at->values, i, curves->drive);
    combine(&atlas->costate, at->branch[i], at->values, i, curves->costate);
    combine(&atlas->terminal_multipliers, at->branch[i], at->values, i, curves->terminal_multipliers);
    combine(&atlas->shifts, at->branch[i], at->values, i, curves->shifts);
    combine(&atlas->choice, at->branch[i], at->values, i, choices);
    *curves->horizon = horizon_of(atlas, at, i);
    for (int c = 0; c < curves->columns; ++c) curves->members[c] = at->members[i * atlas->columns + c];
    for (int c = 0; c < atlas->family.choices; ++c) curves->members[atlas->family.choice_column[c]] = choices[c];
}

/* Whether the member has converged, clear of the limits of all inequalities. */
static int is_settled(const Equations *eq, const Iterate *iterate, size_t row) {
    const size_t first = row * eq->segments, slack_row = eq->nodes * eq->states + eq->terms * eq->equalities;
    for (size_t s = first; s < first + eq->segments; ++s)
        for (int k = 0; k < iterate->inequalities; ++k)
            if (iterate->slacks[s * iterate->inequalities + k] <
                eq->tuning.clearance * iterate->row_sizes[s * eq->rows + slack_row + k])
                return 0;
    return iterate->outcome[row] == CONVERGED &&
           !is_near_bounds(eq, iterate->members + row * eq->columns, iterate->sizes + row * eq->size,
                           iterate->unknowns + first * eq->size);
}

/* Some members, from the job's `first` on, and which of them are to be worked on. */
typedef struct {
    int first, listed;
    int64_t rows[POLISHED_AT_ONCE];
    Iterate iterate;
    Curves answer;
    Converter converter;
    Located at;
} Batch;

static void start_listed(const PolishJob *job, Batch *batch, int attempt) {
    const Atlas *atlas = job->atlas;
    const Curves *out = &job->curves;
    const double *own = job->outsets + 3 * attempt;
    Outset outset = job->outset;
    outset.penalty = own[0], outset.near = own[1], outset.clear = own[2];
    for (int k = 0; k < batch->listed; k += LANES) {
        for (int i = 0; i < LANES; ++i) {
            const size_t row = (size_t)(batch->first + batch->rows[member_in(i, k, batch->listed)]);
            const double *member = out->members + row * out->columns;
            double *read = batch->at.members + i * atlas->columns;
            job->settled[row] = read_member(&atlas->family, member, member + out->states, read) == ANSWERED;
            batch->at.branch[i] = job->branch;
        }
        family_functions(atlas, &atlas->basis, &batch->at);
        for (int i = 0; i < LANES && k + i < batch->listed; ++i) {
            read_answer(atlas, &batch->at, i, &batch->answer);
            start_member(&batch->converter, &outset, &batch->answer, 0, &batch->iterate, (size_t)batch->rows[k + i]);
        }
    }
}

/* Of the first `count` members, those that have converged; or the others. */
static Queue list_members(Batch *batch, int count, int converged, int64_t *taken) {
    batch->listed = 0, *taken = 0;
    for (int row = 0; row < count; ++row)
        if ((batch->iterate.outcome[row] == CONVERGED) == converged) batch->rows[batch->listed++] = row;
    return (Queue){batch->rows, batch->listed, taken};
}

static size_t polish(const PolishJob *job, Arena arena, Watch *watch) {
    Batch batch;
    Pack pack;
    int64_t taken;
    const Iterate *iterate = &batch.iterate;
    batch.answer = take_answer(&arena, job->atlas, job->branch, &job->curves);
    batch.iterate = take_iterate(&arena, job->equations, smaller_int(job->count, POLISHED_AT_ONCE));
    batch.converter = take_converter(&arena, job->equations, job->conversion, &batch.answer);
    batch.at = take_located(&arena, job->atlas);
    take_minimiser(&arena, &pack, job->equations, watch);

    for (batch.first = 0; arena.start && batch.first < job->count; batch.first += POLISHED_AT_ONCE) {
        const int count = smaller_int(job->count - batch.first, POLISHED_AT_ONCE);
        for (int row = 0; row < count; ++row) iterate->outcome[row] = RUNNING;
        for (int attempt = 0; attempt <= job->attempts && !watch->stopped; ++attempt) {
            const Queue left = list_members(&batch, count, 0, &taken);
            /* Those that have failed every attempt go back to their guess. */
            start_listed(job, &batch, attempt < job->attempts ? attempt : 0);
            if (attempt < job->attempts) minimise_members(&pack, &job->rule, iterate, left);
        }
        if (job->last.total) minimise_members(&pack, &job->last, iterate, list_members(&batch, count, 1, &taken));
        if (watch->stopped) break;
        for (int row = 0; row < count; ++row) {
            if (iterate->outcome[row] != CONVERGED) iterate->cost[row] = INFINITY;
            member_curves(&batch.converter, iterate, row, &job->curves, batch.first + row);
            job->settled[batch.first + row] &= is_settled(job->equations, iterate, row);
        }
    }
    return arena.used;
}
#endif
