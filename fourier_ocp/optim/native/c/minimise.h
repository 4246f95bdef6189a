/* Takes members through their Newton steps. A lane whose member is done gets the next one. */
#ifndef MINIMISE_H
#define MINIMISE_H
#include "newton.h"

/* Early outer iterations need no exact minimum. */
static Lanes inner_tolerance(const Pack *pack, const Rule *rule) {
    return pick(pack->barrier > rule->barrier, pack->barrier, splat(rule->gain)) / 2;
}

static Mask is_sound(const Pack *pack, Lanes violation) {
    const Equations *eq = pack->eq;
    Mask sound = is_finite(pack->here.cost) & is_finite(violation) & unless(is_nan(pack->gain));
    for (int s = 0; s < eq->segments; ++s)
        for (int u = 0; u < eq->size; ++u)
            sound = sound &
                    (magnitude(pack->here.unknowns[(size_t)s * eq->size + u]) < eq->tuning.runaway * pack->sizes[u]);
    return sound;
}

/* The update of lagrangian/update.py, for the members that are `due`. */
static void apply_rule(Pack *pack, const Rule *rule, Mask due) {
    const Tuning *tuning = &pack->eq->tuning;
    const size_t rows = by_segment(pack, pack->eq->rows);
    const Lanes barrier = pack->barrier, before = pack->violation;
    Lanes violation = splat(0);
    for (size_t r = 0; r < rows; ++r)
        violation = larger(violation, magnitude(pack->here.residuals[r] / pack->row_sizes[r]));

    const Mask feasible = violation <= rule->tolerance + pack->rounding;
    const Mask converged = (barrier <= rule->barrier) & (pack->gain <= rule->gain + pack->rounding) & feasible;
    const Mask minimised = pack->gain < 20 * inner_tolerance(pack, rule) + pack->rounding;
    const Lanes following = pick(barrier > rule->barrier, smaller(barrier, splat(1e-3)) / 10, splat(0));
    const Lanes allowed = pick(minimised, following, splat(tuning->nearly_true));
    const Mask slow = unless(feasible) & (violation > larger(rule->reduction * before, allowed));
    const Mask idle = slow & (pack->penalty >= rule->max_penalty) & (violation > 0.8 * before);
    const Lanes setbacks = pick(idle, pack->setbacks + 1, splat(0));

    const Mask stuck = (setbacks >= (double)tuning->patience) | (pack->steps >= (double)rule->max_steps);
    const Lanes end = pick(converged, splat(CONVERGED), pick(stuck, splat(STUCK), splat(RUNNING)));
    const Lanes outcome = pick(is_sound(pack, violation), end, splat(NON_FINITE));
    const Mask goes_on = due & (outcome == (double)RUNNING);
    const Mask lowers = goes_on & minimised & (violation < 10 * larger(barrier, splat(1e-5)));

    copy_where(due & minimised, pack->multipliers, pack->estimate, rows);
    pack->penalty =
        pick(goes_on & slow, smaller(pack->penalty * rule->penalty_factor, splat(rule->max_penalty)), pack->penalty);
    pack->barrier = pick(lowers, larger(barrier / tuning->barrier_factor, splat(rule->barrier)), barrier);
    pack->violation = pick(due, violation, before);
    pack->setbacks = pick(due, setbacks, pack->setbacks);
    pack->inner_steps = pick(due, splat(0), pack->inner_steps);
    pack->outcome = pick(due, outcome, pack->outcome);
}

static void take_minimiser(Arena *arena, Pack *pack, const Equations *eq, Watch *watch) {
    take_pack(arena, pack, eq, watch);
    pack->factors = take_factors(arena, eq);
}

/* The members that wait: `count` that are listed in `rows`, or without a list the first. Threads may share one. */
typedef struct {
    const int64_t *rows;
    int count;
    int64_t *taken;
} Queue;

/* Returns whether a member was left. */
static int take_member(Queue queue, size_t *row) {
#ifdef __ATOMIC_RELAXED
    const int64_t place = __atomic_fetch_add(queue.taken, 1, __ATOMIC_RELAXED);
#else
    const int64_t place = (*queue.taken)++;
#endif
    if (place < 0 || place >= queue.count) return 0;
    *row = (size_t)(queue.rows ? queue.rows[place] : place);
    return 1;
}

static void minimise_members(Pack *pack, const Rule *rule, const Iterate *iterate, Queue queue) {
    size_t row_in[LANES] = {0};
    Lanes steps_left = splat(0);
    for (int started = 0;; started = 1) {
        int loaded = 0;
        for (int i = 0; i < LANES; ++i) {
            if (lane(steps_left, i) > 0) continue;
            if (take_member(queue, &row_in[i])) {
                transfer(pack, i, iterate, row_in[i], LOADING);
                set_lane(&steps_left, i, rule->total), loaded = 1;
            } else if (loaded && !started) {
                /* A lane with no member of its own works on a copy, so that it holds no stray numbers. */
                transfer(pack, i, iterate, row_in[0], LOADING);
            }
        }
        const Mask active = steps_left > 0;
        if (!any(active)) return;
        if (loaded) set_members(pack);

        const Mask moved = newton_step(pack, active);
        if (pack->watch->stopped) return;
        Mask goes_on = moved & (pack->gain > inner_tolerance(pack, rule)) & (pack->inner_steps < (double)rule->inner);
        if (rule->updates && any(active & unless(goes_on))) {
            apply_rule(pack, rule, active & unless(goes_on));
            goes_on = pack->outcome == (double)RUNNING;
        }
        steps_left = pick(active & goes_on, steps_left - 1, splat(0));
        for (int i = 0; i < LANES; ++i)
            if (holds(active, i) && lane(steps_left, i) == 0) transfer(pack, i, iterate, row_in[i], STORING);
    }
}
#endif
