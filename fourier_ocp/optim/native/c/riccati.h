/* Samples of the optimal feedback law along solved paths, by the backward sweep of optim/riccati.py.
 *
 * A point's variables are [du, dz, 1], for the inputs z. On an interval they are linear in y = [dU, dz at its start,
 * 1], by one map for each node. The cost from the interval's end on is a form S in [dz, 1], and the interval's own is a
 * form Q in y. Eliminating dU from their sum gives S at its start.
 */
#ifndef RICCATI_H
#define RICCATI_H
#include "lu.h"
#include "pieces.h"

enum { SWEEP_POINTS = SWEEP_NODES + 1 };

typedef struct {
    const SweepJob *job;
    Watch *watch;
    Plan plan;
    int n, m, d, v, y; /* the counts of states, controls, inputs, a point's variables with the 1, and y */
    Rows in, out;
    Lanes *registers;
    Lanes *slopes; /* [SWEEP_POINTS, states, v]: of the dynamics, with their value last */
    Lanes *forms;  /* [SWEEP_POINTS, v, v]: the curvature of H, and the running cost's slopes last */
    Lanes *free;   /* [SWEEP_POINTS, controls]: 1 off the bounds, and 0 on one */
    Lanes *maps;   /* [SWEEP_NODES, v, y] */
    Lanes *value;  /* S [d + 1, d + 1] */
    Lanes *sum;    /* [y, y] */
    Lanes *matrix, *right, *product;
} Sweep;

static Sweep take_sweep(Arena *arena, const SweepJob *job, Watch *watch) {
    const size_t n = job->states, m = job->controls, d = job->inputs, v = m + d + 1, y = SWEEP_NODES * m + d + 1;
    const Tape *rates = &job->rates->derivatives, *final = &job->final_cost->derivatives;
    Sweep sweep = {.job = job, .watch = watch, .n = (int)n, .m = (int)m, .d = (int)d, .v = (int)v, .y = (int)y};
    sweep.plan = take_plan(arena, &job->curves, 1);
    sweep.in = take_rows(arena, rates->inputs, SWEEP_POINTS);
    sweep.out = take_rows(arena, larger_int(rates->outputs, final->outputs), SWEEP_POINTS);
    sweep.registers = take_registers(arena, larger_int(rates->registers, final->registers));
    sweep.slopes = take_lanes(arena, SWEEP_POINTS * n * v);
    sweep.forms = take_lanes(arena, SWEEP_POINTS * v * v);
    sweep.free = take_lanes(arena, SWEEP_POINTS * m);
    sweep.maps = take_lanes(arena, SWEEP_NODES * v * y);
    sweep.value = take_lanes(arena, (d + 1) * (d + 1));
    sweep.sum = take_lanes(arena, y * y);
    sweep.matrix = take_lanes(arena, SWEEP_NODES * SWEEP_NODES * n * n + m * m);
    sweep.right = take_lanes(arena, (SWEEP_NODES * n + m) * y);
    sweep.product = take_lanes(arena, v * y);
    return sweep;
}

/* The tapes' inputs are the variables, the time, and the outputs' weights: here the costates and 1. */
static void read_plan(Sweep *sweep, int point, double fraction) {
    Plan *plan = &sweep->plan;
    const int n = sweep->n, m = sweep->m, v = sweep->v;
    for (int i = 0; i < LANES; ++i) enter_segment_at(plan, i, fraction);
    move_piece(&plan->state, splat(fraction)), move_piece(&plan->drive, splat(fraction)),
        move_piece(&plan->costate, splat(fraction));
    for (int c = 0; c < m; ++c) row_of(sweep->in, c)[point] = planned_control(plan, c);
    for (int i = 0; i < sweep->d; ++i)
        row_of(sweep->in, m + i)[point] = i < n ? read_piece(&plan->state, i) : plan->members[sweep->job->column[i]];
    row_of(sweep->in, v - 1)[point] = splat(fraction * sweep->job->horizon);
    for (int i = 0; i <= n; ++i) row_of(sweep->in, v + i)[point] = i < n ? read_piece(&plan->costate, i) : splat(1);
}

/* From the tape's outputs at a point: the form of their weighted sum's curvature, and of the last one's slopes. */
static void set_form(const Sweep *sweep, const Terms *terms, int point, Lanes *form) {
    const size_t v = sweep->v;
    fill(form, v * v, 0);
    for (size_t a = 0; a < (size_t)terms->variables; ++a)
        for (size_t b = 0; b <= a; ++b) {
            const int c = terms->curvature_at[a * terms->variables + b];
            if (c < terms->curvatures)
                form[a * v + b] = form[b * v + a] = row_of(sweep->out, terms->outputs + terms->slopes + c)[point];
        }
    for (int k = terms->first_slope[terms->outputs - 1]; k < terms->slopes; ++k) {
        const size_t a = terms->slope_variable[k];
        form[a * v + v - 1] = form[(v - 1) * v + a] = row_of(sweep->out, terms->outputs + k)[point];
    }
}

static void begin_at_end(Sweep *sweep) {
    const SweepJob *job = sweep->job;
    const size_t v = sweep->v, size = sweep->d + 1;
    read_plan(sweep, 0, job->fractions[(size_t)job->segments * job->places - 1] - job->inset);
    *row_of(sweep->in, sweep->v - 1) = splat(job->horizon), *row_of(sweep->in, sweep->v) = splat(1);
    run_tape(&job->final_cost->derivatives, sweep->registers, sweep->in, sweep->out, 1, sweep->watch);
    set_form(sweep, job->final_cost, 0, sweep->forms);
    for (size_t i = 0; i < size; ++i)
        for (size_t j = 0; j < size; ++j) sweep->value[i * size + j] = sweep->forms[(sweep->m + i) * v + sweep->m + j];
}

static void expand_point(Sweep *sweep, int point) {
    const SweepJob *job = sweep->job;
    const Terms *terms = job->rates;
    const size_t v = sweep->v;
    Lanes *slopes = sweep->slopes + point * sweep->n * v, *form = sweep->forms + point * v * v;
    fill(slopes, sweep->n * v, 0);
    for (int i = 0; i < sweep->n; ++i) {
        slopes[i * v + v - 1] = row_of(sweep->out, i)[point];
        for (int k = terms->first_slope[i]; k < terms->first_slope[i + 1]; ++k)
            slopes[i * v + terms->slope_variable[k]] = row_of(sweep->out, terms->outputs + k)[point];
    }
    set_form(sweep, terms, point, form);
    for (int c = 0; c < sweep->m; ++c) {
        const Lanes stiffness = form[c * v + c] = larger(form[c * v + c], splat(job->flattest[c]));
        Lanes pull = form[c * v + v - 1];
        for (int i = 0; i < sweep->n; ++i) pull = madd(row_of(sweep->in, sweep->v + i)[point], slopes[i * v + c], pull);
        const Lanes drive = row_of(sweep->in, c)[point] - pull / stiffness;
        const Mask inside = (drive > job->curves.clip.low[c]) & (drive < job->curves.clip.high[c]);
        sweep->free[point * sweep->m + c] = job->bounded ? ones_where(inside) : splat(1);
    }
}

/* Solves (I - h A (x) f_x) dX = h A (f + f_u dU + f_z dz) - (X - x), for the changes since the interval's start. */
static void set_maps(Sweep *sweep, double length) {
    const size_t n = sweep->n, m = sweep->m, v = sweep->v, y = sweep->y, size = SWEEP_NODES * n;
    fill(sweep->right, size * y, 0), fill(sweep->maps, SWEEP_NODES * v * y, 0);
    for (size_t k = 0; k < SWEEP_NODES; ++k)
        for (size_t i = 0; i < n; ++i) {
            Lanes *right = sweep->right + (k * n + i) * y, *row = sweep->matrix + (k * n + i) * size;
            for (size_t l = 0; l < SWEEP_NODES; ++l) {
                const double share = length * sweep->job->integration[k * SWEEP_NODES + l];
                const Lanes *slopes = sweep->slopes + ((l + 1) * n + i) * v;
                for (size_t c = 0; c < m; ++c) right[l * m + c] = share * slopes[c] * sweep->free[(l + 1) * m + c];
                for (size_t j = m; j < v; ++j) right[y - v + j] += share * slopes[j];
                for (size_t j = 0; j < n; ++j) row[l * n + j] = (double)(l == k && j == i) - share * slopes[m + j];
            }
            right[y - 1] -= row_of(sweep->in, m + i)[k + 1] - row_of(sweep->in, m + i)[0];
        }
    factorise_lu(sweep->matrix, (int)size, (int)size, sweep->watch);
    solve_lu(sweep->matrix, (int)size, sweep->right, sweep->y);
    for (size_t k = 0; k < SWEEP_NODES; ++k) {
        Lanes *map = sweep->maps + k * v * y;
        for (size_t c = 0; c < m; ++c) map[c * y + k * m + c] = sweep->free[(k + 1) * m + c];
        for (size_t j = 0; j < n * y; ++j) map[m * y + j] = sweep->right[k * n * y + j];
        for (size_t j = m; j < v; ++j) map[j * y + y - v + j] += 1;
    }
}

/* Adds share * map' form map to the sum's lower triangle, for a `map` of `size` rows. */
static void add_form(Sweep *sweep, const Lanes *form, const Lanes *map, int size, double share) {
    const size_t y = sweep->y;
    multiply(sweep->product, form, map, size, size, sweep->y);
    for (size_t k = 0; k < (size_t)size; ++k)
        for (size_t i = 0; i < y; ++i)
            subtract_row(sweep->sum + i * y, -share * map[k * y + i], sweep->product + k * y, (int)i + 1);
}

static void step_back(Sweep *sweep, double length) {
    const size_t m = sweep->m, v = sweep->v, y = sweep->y, first = SWEEP_NODES * m, size = y - first;
    const double *weights = sweep->job->integration + (SWEEP_NODES - 1) * SWEEP_NODES;
    set_maps(sweep, length);
    fill(sweep->sum, y * y, 0);
    for (size_t k = 0; k < SWEEP_NODES; ++k)
        add_form(sweep, sweep->forms + (k + 1) * v * v, sweep->maps + k * v * y, sweep->v, length * weights[k]);
    add_form(sweep, sweep->value, sweep->maps + ((SWEEP_NODES - 1) * v + m) * y, (int)size, 1);
    for (size_t i = 0; i < y; ++i)
        for (size_t j = 0; j < i; ++j) sweep->sum[j * y + i] = sweep->sum[i * y + j];
    for (size_t i = 0; i < first; ++i) sweep->sum[i * y + i] += 1 - sweep->free[m + i];
    factorise_lu(sweep->sum, sweep->y, (int)first, sweep->watch);
    for (size_t i = 0; i < size; ++i)
        for (size_t j = 0; j <= i; ++j)
            sweep->value[i * size + j] = sweep->value[j * size + i] = sweep->sum[(first + i) * y + first + j];
    must_stop(sweep->watch, 9.0 * sweep->n * sweep->n * y + 2.0 * v * y * y);
}

/* H_u = 0 gives the control and its slopes, with the costate and its slopes from S. */
static void take_sample(Sweep *sweep, int point, size_t place) {
    const SweepJob *job = sweep->job;
    const size_t n = sweep->n, m = sweep->m, d = sweep->d, v = sweep->v;
    const Lanes *form = sweep->forms + point * v * v, *slopes = sweep->slopes + point * n * v,
                *free = sweep->free + point * m;
    Lanes *pulls = sweep->right;
    for (size_t c = 0; c < m; ++c) {
        /* A control on its bound does not move, so it has no say in the others' rows. */
        for (size_t k = 0; k < m; ++k) sweep->matrix[c * m + k] = k == c ? form[c * v + c] : form[c * v + k] * free[k];
        for (size_t j = 0; j <= d; ++j) pulls[c * (d + 1) + j] = -form[c * v + m + j];
        for (size_t i = 0; i < n; ++i)
            subtract_row(pulls + c * (d + 1), slopes[i * v + c], sweep->value + i * (d + 1), sweep->d + 1);
    }
    factorise_lu(sweep->matrix, sweep->m, sweep->m, sweep->watch);
    solve_lu(sweep->matrix, sweep->m, pulls, sweep->d + 1);
    for (int i = 0; i < LANES; ++i) {
        const size_t own = sweep->plan.row[i] * job->segments * job->places + place;
        for (size_t j = 0; j < d; ++j) job->inputs_there[own * d + j] = lane(row_of(sweep->in, m + j)[point], i);
        for (size_t c = 0; c < m; ++c) {
            job->drive[own * m + c] = lane(row_of(sweep->in, c)[point] + pulls[c * (d + 1) + d], i);
            job->curvature[own * m + c] = lane(form[c * v + c], i);
            out_of_lane(job->gain + (own * m + c) * d, pulls + c * (d + 1), i, d);
        }
    }
}

/* The interval that starts at a place. Each place but a segment's last starts one. */
static void sweep_interval(Sweep *sweep, size_t place) {
    const SweepJob *job = sweep->job;
    const double start = job->fractions[place], width = job->fractions[place + 1] - start;
    for (int point = 0; point < SWEEP_POINTS; ++point) {
        const double inset = point == 0 ? job->inset : point == SWEEP_NODES ? -job->inset : 0;
        read_plan(sweep, point, start + width * job->points[point] + inset);
    }
    run_tape(&job->rates->derivatives, sweep->registers, sweep->in, sweep->out, SWEEP_POINTS, sweep->watch);
    for (int point = 0; point < SWEEP_POINTS; ++point) expand_point(sweep, point);
    if ((place + 2) % job->places == 0) take_sample(sweep, SWEEP_NODES, place + 1);
    step_back(sweep, width * job->horizon);
    take_sample(sweep, 0, place);
}

static size_t sweep_paths(const SweepJob *job, Arena arena, Watch *watch) {
    Sweep sweep = take_sweep(&arena, job, watch);
    for (int first = 0; arena.start && first < job->count && !watch->stopped; first += LANES) {
        load_plan(&sweep.plan, first);
        begin_at_end(&sweep);
        for (size_t place = (size_t)job->segments * job->places; place-- && !watch->stopped;)
            if ((place + 1) % job->places) sweep_interval(&sweep, place);
    }
    return arena.used;
}
#endif
