/* The adjoint of solved members, as in optim/adjoint.py. */
#ifndef ADJOINT_H
#define ADJOINT_H
#include "minimise.h"

static size_t adjoint(const AdjointJob *job, Arena arena, Watch *watch) {
    Pack pack;
    take_minimiser(&arena, &pack, job->equations, watch);
    const size_t size = by_segment(&pack, job->size), rows = by_segment(&pack, job->rows),
                 limits = by_segment(&pack, job->limits);
    Lanes *on_unknowns = take_lanes(&arena, size), *on_multipliers = take_lanes(&arena, rows);
    Lanes *multipliers = take_lanes(&arena, rows), *forces = pack.on_distances, shift;
    Point *step = &pack.step;

    for (size_t first = 0; arena.start && first < (size_t)job->count && !watch->stopped; first += LANES) {
        for (int i = 0; i < LANES; ++i) {
            const size_t row = member_in(i, first, job->count);
            transfer(&pack, i, &job->iterate, row, LOADING);
            into_lane(on_unknowns, i, job->on_unknowns + row * size, size);
            into_lane(on_multipliers, i, job->on_multipliers + row * rows, rows);
        }
        set_members(&pack), differentiate(&pack), set_floors(&pack), set_merit(&pack);
        measure_merit(&pack, &pack.here);
        factorise_shifted(&pack, splat(0) == 0, &shift);
        fill(multipliers, rows, 0);
        for (int k = 0; k < job->substitutions; ++k) {
            for (size_t r = 0; r < rows; ++r)
                pack.on_rows[r] = madd(pack.stiffness[r], on_multipliers[r], multipliers[r]);
            solve_step(&pack, pack.on_rows, on_unknowns, NULL, step);
            for (size_t r = 0; r < rows; ++r) {
                step->residuals[r] += on_multipliers[r];
                multipliers[r] = madd(pack.stiffness[r], step->residuals[r], multipliers[r]);
            }
        }
        for (size_t k = 0; k < limits; ++k) forces[k] = pack.duals[k] / pack.here.distances[k] * step->distances[k];
        for (size_t i = 0, row = first; i < LANES && row < (size_t)job->count; ++i, ++row) {
            out_of_lane(job->unknowns + row * size, step->unknowns, (int)i, size);
            out_of_lane(job->multipliers + row * rows, multipliers, (int)i, rows);
            out_of_lane(job->residuals + row * rows, step->residuals, (int)i, rows);
            out_of_lane(job->distances + row * limits, step->distances, (int)i, limits);
            out_of_lane(job->forces + row * limits, forces, (int)i, limits);
            job->shift[row] = lane(shift, (int)i);
        }
    }
    return arena.used;
}
#endif
