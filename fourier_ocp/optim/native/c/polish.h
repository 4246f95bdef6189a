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
static Curves take_answer(Arena *arena, const Atlas *atlas, const Curves *like) {
    Curves curves = *like;
    const int S = like->segments;
    curves.count = 1, curves.clip = atlas->clip;
    curves.state_terms = atlas->state.width[0] / (like->states * S);
    curves.costate_terms = atlas->costate.width[0] / (like->states * S);
    curves.drive_terms = like->controls ? atlas->drive.width[0] / (like->controls * S) : 0;
    curves.state = take_doubles(arena, (size_t)atlas->state.width[0] + SPARE);
    curves.costate = take_doubles(arena, (size_t)atlas->costate.width[0] + SPARE);
    curves.drive = take_doubles(arena, (size_t)atlas->drive.width[0] + SPARE);
    curves.terminal_multipliers = take_doubles(arena, (size_t)like->ends + SPARE);
    curves.shifts = take_doubles(arena, (size_t)S + 1 + SPARE);
    curves.horizon = take_doubles(arena, 1);
    curves.members = take_doubles(arena, (size_t)like->columns + atlas->family.choices + SPARE);
    return curves;
}

static void read_answer(const Atlas *atlas, const Located *at, int i, const Curves *curves) {
    double *choices = curves->members + curves->columns;
    combine(&atlas->state, 0, at->values, i, curves->state);
    combine(&atlas->drive, 0, at->values, i, curves->drive);
    combine(&atlas->costate, 0, at->values, i, curves->costate);
    combine(&atlas->terminal_multipliers, 0, at->values, i, curves->terminal_multipliers);
    combine(&atlas->shifts, 0, at->values, i, curves->shifts);
    combine(&atlas->choice, 0, at->values, i, choices);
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

static size_t polish(const PolishJob *job, Arena arena, Watch *watch) {
    const Atlas *atlas = job->atlas;
    const Curves *out = &job->curves;
    const Curves answer = take_answer(&arena, atlas, out);
    const Iterate iterate = take_iterate(&arena, job->equations, smaller_int(job->count, POLISHED_AT_ONCE));
    Converter converter = take_converter(&arena, job->equations, job->conversion, &answer);
    Located at = take_located(&arena, atlas);
    Pack pack;
    take_minimiser(&arena, &pack, job->equations, watch);
    if (!arena.start) return arena.used;

    for (int first = 0; first < job->count; first += POLISHED_AT_ONCE) {
        const int count = smaller_int(job->count - first, POLISHED_AT_ONCE);
        for (int row = 0; row < count; row += LANES) {
            int status[LANES];
            for (int i = 0; i < LANES; ++i) {
                const double *member = out->members + member_in(i, first + row, job->count) * out->columns;
                status[i] = read_member(&atlas->family, member, member + out->states, at.members + i * atlas->columns);
            }
            locate_members(atlas, &atlas->basis, &at);
            for (int i = 0; i < LANES && row + i < count; ++i) {
                read_answer(atlas, &at, i, &answer);
                start_member(&converter, &job->outset, &answer, 0, &iterate, row + i);
                job->settled[first + row + i] = status[i] == ANSWERED;
            }
        }
        minimise_members(&pack, &job->rule, &iterate, (Queue){NULL, count, &(int64_t){0}});
        if (watch->stopped) break;
        for (int row = 0; row < count; ++row) {
            member_curves(&converter, &iterate, row, out, first + row);
            job->settled[first + row] &= is_settled(job->equations, &iterate, row);
        }
    }
    return arena.used;
}
#endif
