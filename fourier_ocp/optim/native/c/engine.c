/* The engine's entry points. This one file is compiled, once for each count of LANES, and includes all the rest. */
#include "engine.h"

#include "adjoint.h"
#include "flight.h"
#include "riccati.h"
#include "rollouts.h"
#include "step.h"

size_t engine_minimise(const MinimiseJob *job, void *memory, Poll goes_on) {
    Arena arena = {memory, 0};
    Watch watch = {goes_on, 0, 0};
    Pack pack;
    take_minimiser(&arena, &pack, job->equations, &watch);
    if (memory) minimise_members(&pack, &job->rule, &job->iterate, (Queue){job->rows, job->count, job->taken});
    return arena.used;
}

static size_t convert(const ConvertJob *job, Arena arena, Watch watch, int starts) {
    const Equations *eq = job->equations;
    Converter converter = take_converter(&arena, eq, job->conversion, &job->curves);
    const Queue queue = {NULL, job->curves.count, job->taken};
    for (size_t row; arena.start && take_member(queue, &row);) {
        if (starts) start_member(&converter, &job->outset, &job->curves, row, &job->iterate, row);
        else member_curves(&converter, &job->iterate, row, &job->curves, row);
        if (must_stop(&watch, 8.0 * eq->segments * eq->nodes * eq->size)) break;
    }
    return arena.used;
}

size_t engine_start(const ConvertJob *job, void *memory, Poll goes_on) {
    return convert(job, (Arena){memory, 0}, (Watch){goes_on, 0, 0}, 1);
}

size_t engine_curves(const ConvertJob *job, void *memory, Poll goes_on) {
    return convert(job, (Arena){memory, 0}, (Watch){goes_on, 0, 0}, 0);
}

size_t engine_polish(const PolishJob *job, void *memory, Poll goes_on) {
    return polish(job, (Arena){memory, 0}, &(Watch){goes_on, 0, 0});
}

size_t engine_step(const StepJob *job, void *memory, Poll goes_on) {
    return step_plants(job, (Arena){memory, 0}, &(Watch){goes_on, 0, 0});
}

size_t engine_read(const ReadJob *job, void *memory, Poll goes_on) {
    Arena arena = {memory, 0};
    Timeline line = take_timeline(&arena, job->times, job->terms);
    double *knots = take_doubles(&arena, (size_t)job->segments + 1);
    if (!memory) return (void)goes_on, arena.used;
    knots_of_curves(&job->curves, 0, knots);
    locate_times(&line, job->fractions, knots, job->segments, job->curves.period);
    sum_along(&line, job->series, job->components, job->segments, job->terms, job->clipped ? &job->curves.clip : NULL,
              job->values);
    return arena.used;
}

size_t engine_adjoint(const AdjointJob *job, void *memory, Poll goes_on) {
    return adjoint(job, (Arena){memory, 0}, &(Watch){goes_on, 0, 0});
}

size_t engine_simulate(const SimulateJob *job, void *memory, Poll goes_on) {
    return simulate(job, (Arena){memory, 0}, &(Watch){goes_on, 0, 0});
}

size_t engine_breaches(const BreachJob *job, void *memory, Poll goes_on) {
    return planned_breaches(job, (Arena){memory, 0}, &(Watch){goes_on, 0, 0});
}

size_t engine_roll_out(const RollJob *job, void *memory, Poll goes_on) {
    return roll_out(job, (Arena){memory, 0}, &(Watch){goes_on, 0, 0});
}

size_t engine_steer(const SteerJob *job, void *memory, Poll goes_on) {
    return steer(job, (Arena){memory, 0}, &(Watch){goes_on, 0, 0});
}

size_t engine_sweep(const SweepJob *job, void *memory, Poll goes_on) {
    return sweep_paths(job, (Arena){memory, 0}, &(Watch){goes_on, 0, 0});
}

size_t engine_evaluate(const TapeJob *job, void *memory, Poll goes_on) {
    return evaluate(job, (Arena){memory, 0}, &(Watch){goes_on, 0, 0});
}

size_t engine_query(const Query *query, const double *t, const double *x0, const double *p, double *out, void *memory,
                    Poll goes_on) {
    const Arrays given = {t, x0, p, out};
    return (query->law ? query_law : query_atlas)(query, given, (Arena){memory, 0}, &(Watch){goes_on, 0, 0});
}

int engine_widest(void) {
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 2;
    const int wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
    return wide && __builtin_cpu_supports("avx512vl") ? 8 : 4;
#else
    return 2;
#endif
}
