/* One step of a controller, for plants side by side: see optim/stepping.py. */
#ifndef STEP_H
#define STEP_H
#include "plan.h"

enum { FROM_SHIFTED, FROM_RECENTRED, FROM_SURFACE };

/* Some plants, from the job's `first` on. */
typedef struct {
    int first, count;
    int due[POLISHED_AT_ONCE];    /* each one's next attempt */
    int before[POLISHED_AT_ONCE]; /* its status at the last step */
    int budget[POLISHED_AT_ONCE]; /* of the present trial, or 0 */
    int64_t rows[POLISHED_AT_ONCE];
    double *members, *knots;
    Iterate trial;
    Guess guess;
    Converter converter;
} Fleet;

static void begin_step(const StepJob *job, Fleet *fleet, int k) {
    const size_t row = (size_t)fleet->first + k;
    const int before = fleet->before[k] = job->status[row];
    double *member = fleet->members + (size_t)k * job->plan.columns;
    fleet->due[k] = job->attempts;
    if (!job->wanted[row]) return;
    compose_member(job, row, member);
    job->steps[row] = 0;
    const int ended =
        !has_free_horizon(job->atlas) && member[first_of_clock(job) + CLOCK_FIRST] <= job->ended * job->period;
    if (ended && before != STEP_NONE_YET) return;
    if (before == STEP_NONE_YET || before == STEP_FAILED) fleet->due[k] = FROM_SURFACE;
    else if (before == STEP_UNFINISHED && job->plan.barrier[row] <= job->rule.barrier &&
             job->plan.gain[row] > job->jammed)
        fleet->due[k] = FROM_RECENTRED;
    else fleet->due[k] = FROM_SHIFTED;
    job->status[row] = STEP_FAILED;
}

/* From the `place`-th branch of its patch, if it starts from the surfaces. Returns whether there is one. */
static int start_trial(const StepJob *job, Fleet *fleet, int k, int place) {
    const size_t row = (size_t)fleet->first + k;
    const int attempt = fleet->due[k];
    const double *member = fleet->members + (size_t)k * job->plan.columns, *own = job->outsets + 3 * attempt;
    Outset outset = job->outset;
    outset.penalty = own[0], outset.near = own[1], outset.clear = own[2];
    if (attempt >= FROM_SURFACE) {
        const int *branches = job->atlas->first_branch + nearest_patch(job, member, &fleet->guess);
        if (branches[0] + place >= branches[1]) return 0;
        guess_from_branch(job, member, branches[0] + place, &fleet->guess);
    } else {
        if (place) return 0;
        shift_plan(job, row, member, &fleet->trial, k, fleet->knots);
        if (attempt == FROM_SHIFTED) return 1;
        member_curves(&fleet->converter, &fleet->trial, k, &fleet->guess.curves, 0);
    }
    start_member(&fleet->converter, &outset, &fleet->guess.curves, 0, &fleet->trial, k);
    if (fleet->before[k] == STEP_NONE_YET && !job->steps[row]) copy_member(&job->plan, row, &fleet->trial, k);
    return 1;
}

static int is_relaxed(const StepJob *job, const double *z) {
    const Equations *eq = job->equations;
    int relaxed = 0;
    for (int k = has_free_horizon(job->atlas); k < eq->border; ++k)
        relaxed |= z[first_of_border(eq) + k] > job->relaxed_from;
    for (int s = 0; s < eq->segments; ++s, z += eq->size)
        for (int c = job->controls; c < eq->controls; ++c) relaxed |= z[first_coefficient(eq) + c] > job->relaxed_from;
    return relaxed;
}

static void judge_trial(const StepJob *job, const Fleet *fleet, int k) {
    const size_t row = (size_t)fleet->first + k;
    const Iterate *trial = &fleet->trial;
    const int status = job->status[row], unsolved = status == STEP_FAILED || status == STEP_UNFINISHED;
    const int spent = (job->steps[row] += (int)trial->steps[k]) >= job->max_steps;
    if (trial->outcome[k] == CONVERGED && (unsolved || trial->cost[k] < job->plan.cost[row]))
        job->status[row] = is_relaxed(job, unknowns_in(trial, k)) ? STEP_RELAXED : STEP_OPTIMAL;
    else if (spent && status == STEP_FAILED && trial->outcome[k] != NON_FINITE && isfinite(trial->cost[k]))
        job->status[row] = STEP_UNFINISHED;
    else return;
    copy_member(&job->plan, row, trial, k);
}

/* Returns whether any plant had such a trial. */
static int try_plans(const StepJob *job, Fleet *fleet, Pack *pack, int attempt, int place) {
    int tried = 0;
    for (int k = 0; k < fleet->count; ++k) {
        const int left = job->max_steps - job->steps[fleet->first + k];
        const int starts = fleet->due[k] == attempt && left > 0 && start_trial(job, fleet, k, place);
        fleet->budget[k] = starts ? smaller_int(left, job->budgets[attempt]) : 0;
    }
    for (int leader = 0; leader < fleet->count; ++leader) {
        Rule rule = job->rule;
        int listed = 0;
        int64_t taken = 0;
        if (!(rule.total = fleet->budget[leader])) continue;
        for (int k = leader; k < fleet->count; ++k)
            if (fleet->budget[k] == rule.total) fleet->rows[listed++] = k, fleet->budget[k] = 0;
        minimise_members(pack, &rule, &fleet->trial, (Queue){fleet->rows, listed, &taken});
        for (int k = 0; k < listed && !pack->watch->stopped; ++k) judge_trial(job, fleet, (int)fleet->rows[k]);
        tried = 1;
    }
    return tried;
}

static void end_step(const StepJob *job, size_t row, double *knots) {
    const Equations *eq = job->equations;
    place_plan(span_of_plan(job, row), knots);
    const size_t segment = segment_of(knots, eq->segments, *job->now + job->ended * job->period, 0);
    const double *u = unknowns_in(&job->plan, row) + segment * eq->size + first_coefficient(eq);
    for (int c = 0; c < job->controls; ++c)
        job->u[row * job->controls + c] = limited(u[c], job->curves.clip.low[c], job->curves.clip.high[c]);
    job->left[row] = fmax(knots[eq->segments] - *job->now, 0);
}

static size_t step_plants(const StepJob *job, Arena arena, Watch *watch) {
    Fleet fleet;
    Pack pack;
    const int most = smaller_int(job->count, POLISHED_AT_ONCE);
    fleet.members = take_doubles(&arena, (size_t)most * job->plan.columns);
    fleet.knots = take_doubles(&arena, 2 * ((size_t)job->plan.segments + 1));
    fleet.trial = take_iterate(&arena, job->equations, most);
    fleet.guess = take_guess(&arena, job);
    fleet.converter = take_converter(&arena, job->equations, job->conversion, &job->curves);
    take_minimiser(&arena, &pack, job->equations, watch);

    for (fleet.first = 0; arena.start && fleet.first < job->count && !watch->stopped; fleet.first += most) {
        fleet.count = smaller_int(job->count - fleet.first, most);
        for (int k = 0; k < fleet.count; ++k) begin_step(job, &fleet, k);
        for (int attempt = 0; attempt < job->attempts; ++attempt) {
            for (int place = 0; try_plans(job, &fleet, &pack, attempt, place);) ++place;
            for (int k = 0; k < fleet.count; ++k) {
                const int status = job->status[fleet.first + k];
                const int doubted = status == STEP_RELAXED && fleet.before[k] != STEP_RELAXED && attempt < FROM_SURFACE;
                if (fleet.due[k] == attempt)
                    fleet.due[k] = status == STEP_FAILED ? attempt + 1 : doubted ? FROM_SURFACE : job->attempts;
            }
        }
        for (int k = 0; k < fleet.count; ++k)
            if (job->wanted[fleet.first + k]) end_step(job, (size_t)fleet.first + k, fleet.knots);
    }
    return arena.used;
}
#endif
