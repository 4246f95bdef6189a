/* From one member's curves to its iterate, and back: `start` and `curves` of lagrangian/transcription.py, and
 * `move_inside` of lagrangian/barrier.py. */
#ifndef CONVERT_H
#define CONVERT_H
#include "query.h"
#include "rows.h"

typedef struct {
    const Equations *eq;
    const Conversion *conversion;
    Timeline line;
    double *knots, *fractions, *x, *u, *costate; /* the last three are [segments, nodes, components] */
    Rows before, after;                          /* a jump's arguments, and its values */
    Lanes *registers;
} Converter;

static Converter take_converter(Arena *arena, const Equations *eq, const Conversion *conversion, const Curves *from) {
    const int points = eq->segments * eq->nodes;
    const int terms = larger_int(from->state_terms, larger_int(from->drive_terms, from->costate_terms));
    Converter converter = {.eq = eq, .conversion = conversion, .line = take_timeline(arena, points, terms)};
    converter.knots = take_doubles(arena, (size_t)from->segments + 1);
    converter.fractions = take_doubles(arena, points);
    converter.x = take_doubles(arena, (size_t)points * eq->states + 1);
    converter.u = take_doubles(arena, (size_t)points * eq->controls);
    converter.costate = take_doubles(arena, (size_t)points * eq->states);
    converter.before = take_rows(arena, conversion->jump.inputs, 1);
    converter.after = take_rows(arena, conversion->jump.outputs, 1);
    converter.registers = take_registers(arena, conversion->phases > 1 ? conversion->jump.registers : 0);
    return converter;
}

static void knots_of_curves(const Curves *curves, size_t row, double *knots) {
    for (int i = 0; curves->moving && i <= curves->segments; ++i)
        knots[i] = curves->shifts[row * (curves->segments + 1) + i];
    place_knots(curves->shares, curves->offsets, curves->segments, curves->horizon[row], curves->moving, knots);
}

/* A member's series of one kind. */
static double *series_in(double *all, const Curves *curves, size_t row, int components, int terms) {
    return components ? all + row * components * curves->segments * terms : all;
}

/* out = matrix values, where both of those have their entries `step` apart. */
static void apply_matrix(const double *matrix, int rows, int columns, const double *values, int step, double *out,
                         int out_step) {
    for (int first = 0; first < rows; first += TILE_ROWS) {
        const double *row[TILE_ROWS];
        double sums[TILE_ROWS] = {0};
        for (int r = 0; r < TILE_ROWS; ++r) row[r] = matrix + (size_t)smaller_int(first + r, rows - 1) * columns;
        for (int c = 0; c < columns; ++c)
            for (int r = 0; r < TILE_ROWS; ++r) sums[r] = fused(row[r][c], values[(size_t)c * step], sums[r]);
        for (int r = 0; r < TILE_ROWS && first + r < rows; ++r) out[(size_t)(first + r) * out_step] = sums[r];
    }
}

/* Copies the first segment's border to the others, and each end to the next start. */
static void share_copies(const Equations *eq, double *z) {
    const int border = first_of_border(eq), n = eq->states;
    for (int i = 0; i < n; ++i) z[eq->size - n + i] = 0;
    for (int s = 1; s < eq->segments; ++s, z += eq->size) {
        for (int k = 0; k < eq->border; ++k) z[eq->size + border + k] = z[border + k];
        for (int i = 0; i < n; ++i) z[2 * eq->size - n + i] = z[border - n + i];
    }
}

/* The junctions are put where the curves have theirs, if they have as many. */
static void set_border(Converter *converter, const Curves *from, size_t row, double horizon, double *border) {
    const Conversion *conversion = converter->conversion;
    if (conversion->free) *border++ = horizon;
    for (int c = 0; c < conversion->choices; ++c)
        *border++ = from->members[row * from->columns + conversion->choice_column[c]] - conversion->guess[c];
    for (int j = 0; j < conversion->junctions; ++j) {
        const double *own = conversion->junction_knots + 2 * j, given = from->horizon[row];
        const int alike = from->junctions == conversion->junctions;
        *border++ = alike ? (converter->knots[from->junction_knot[j]] - (own[0] + own[1] / given)) * given : 0;
    }
}

/* The curves at the nodes, whose times follow from the border in z. */
static void sample_curves(Converter *converter, const Curves *from, size_t row, double horizon, const double *z) {
    const Equations *eq = converter->eq;
    const int n = eq->states, m = eq->controls, S = from->segments;
    for (int s = 0; s < eq->segments; ++s)
        for (int l = 0; l < eq->nodes; ++l) {
            const Shared times = link_of(eq, time_variable(eq), s).matrix;
            double t = shared_at(times, l + 1, eq->border);
            for (int k = 0; k < eq->border; ++k) t += shared_at(times, l + 1, k) * z[first_of_border(eq) + k];
            converter->fractions[s * eq->nodes + l] = t / horizon;
        }
    locate_times(&converter->line, converter->fractions, converter->knots, S, from->period);
    sum_along(&converter->line, series_in(from->state, from, row, n, from->state_terms), n, S, from->state_terms, NULL,
              converter->x);
    sum_along(&converter->line, series_in(from->drive, from, row, m, from->drive_terms), m, S, from->drive_terms,
              &from->clip, converter->u);
    sum_along(&converter->line, series_in(from->costate, from, row, n, from->costate_terms), n, S, from->costate_terms,
              NULL, converter->costate);
}

static void set_sizes(const Converter *converter, const Outset *outset, double horizon, double *sizes) {
    const Equations *eq = converter->eq;
    const int first_choice = first_of_border(eq) + converter->conversion->free;
    for (int point = 0; point <= eq->nodes; ++point)
        for (int i = 0; i < eq->states; ++i) sizes[state_unknown(eq, point, i)] = outset->state_size[i];
    for (int k = 0; k < eq->terms * eq->controls; ++k)
        sizes[first_coefficient(eq) + k] = outset->control_size[k % eq->controls];
    for (int k = 0; k < eq->border; ++k) sizes[first_of_border(eq) + k] = horizon;
    for (int c = 0; c < outset->choices; ++c) sizes[first_choice + c] = outset->choice_size[c];
}

/* Whether a member is near a bound. */
static int is_near_bounds(const Equations *eq, const double *member, const double *sizes, const double *z) {
    const Bounds *bounds = &eq->bounds;
    for (int s = 0; s < eq->segments; ++s, z += eq->size)
        for (int r = 0; r < bounds->count; ++r) {
            const double size = sizes[bounds->size_at[r]];
            double distance =
                bounds->origin[r] * member[bounds->origin_column[r]] - bounds->limit[r] + bounds->relaxation[r] * size;
            for (int k = bounds->first_entry[r]; k < bounds->first_entry[r + 1]; ++k)
                distance += bounds->entry[k] * z[bounds->entry_unknown[k]];
            if (distance < eq->tuning.clearance * size) return 1;
        }
    return 0;
}

typedef struct {
    double low, high;
} Range;

/* A little way inside the limits of a variable, and counted from `origin`. */
static Range inner_range(const Conversion *conversion, int variable, double margin, double origin) {
    const double low = conversion->low[variable], high = conversion->high[variable],
                 kept = fmin(margin, (high - low) / 4);
    return (Range){low + kept - origin, high - kept - origin};
}

static void move_border_inside(const Conversion *conversion, double push, const double *sizes, double *border) {
    const int first = conversion->states + conversion->controls,
              first_shift = conversion->border - conversion->junctions;
    double excess = 1;
    for (int k = 0; k < first_shift; ++k) {
        const double origin = k < conversion->free ? 0 : conversion->guess[k - conversion->free];
        const Range range = inner_range(conversion, first + k, push * sizes[k], origin);
        border[k] = limited(border[k], range.low, range.high);
    }
    /* The shifts shrink until each arc has some of the length that it has without them. */
    for (int arc = 0; arc < conversion->arcs; ++arc) {
        const double *lengths = conversion->arc_lengths + (size_t)arc * (conversion->border + 1);
        double room = lengths[conversion->border], change = 0;
        for (int k = 0; k < conversion->border; ++k) *(k < first_shift ? &room : &change) += lengths[k] * border[k];
        excess = fmax(excess, -change / (room * (1 - push)));
    }
    for (int k = first_shift; k < conversion->border; ++k) border[k] /= excess;
}

/* One control's coefficients on one segment, `step` apart. */
static void move_control_inside(const Conversion *conversion, Range range, double *coefficients, int step) {
    const int terms = conversion->terms;
    double share = 1;
    for (int k = 0; k < (conversion->bernstein ? terms : 1); ++k)
        coefficients[k * step] = limited(coefficients[k * step], range.low, range.high);
    if (conversion->bernstein || (isinf(range.low) && isinf(range.high))) return;
    /* The first function is the constant, and the others shrink until they fit around it. */
    for (int r = 0; r < conversion->samples; ++r) {
        double ripple;
        apply_matrix(conversion->bounded + (size_t)r * terms + 1, 1, terms - 1, coefficients + step, step, &ripple, 1);
        share = fmin(share, (ripple > 0 ? range.high - coefficients[0] : coefficients[0] - range.low) / fabs(ripple));
    }
    for (int k = 1; k < terms; ++k) coefficients[k * step] *= share;
}

static void move_inside(const Converter *converter, double push, const double *member, const double *sizes, double *z) {
    const Equations *eq = converter->eq;
    const Conversion *conversion = converter->conversion;
    double *border = z + first_of_border(eq);
    move_border_inside(conversion, push, sizes + first_of_border(eq), border);
    for (int i = 0; i < eq->states; ++i) {
        double origin = member[i];
        for (int c = 0; c < conversion->choices; ++c)
            origin += conversion->choice_column[c] == i ? border[conversion->free + c] : 0;
        const Range range = inner_range(conversion, i, push * sizes[i], origin);
        for (int s = 0; s < eq->segments; ++s)
            for (int point = 1; point <= eq->nodes; ++point) {
                double *state = z + (size_t)s * eq->size + state_unknown(eq, point, i);
                *state = limited(*state, range.low, range.high);
            }
    }
    for (int c = 0; c < eq->controls; ++c) {
        const Range range = inner_range(conversion, eq->states + c, push * sizes[first_coefficient(eq) + c], 0);
        for (int s = 0; s < eq->segments; ++s)
            move_control_inside(conversion, range, z + (size_t)s * eq->size + first_coefficient(eq) + c, eq->controls);
    }
    share_copies(eq, z);
}

static void clear_numbers(double *all, size_t row, size_t count) {
    for (size_t k = 0; k < count; ++k) all[row * count + k] = 0;
}

/* All of an iterate that does not come from the curves. */
static void reset_member(const Iterate *to, size_t row, const Outset *outset, int is_near) {
    const size_t S = to->segments;
    clear_numbers(to->slacks, row, S * to->inequalities), clear_numbers(to->duals, row, S * to->limits);
    clear_numbers(to->row_sizes, row, S * to->rows), clear_numbers(to->residuals, row, S * to->rows);
    to->cost_size[row] = outset->cost_size, to->penalty[row] = outset->penalty;
    to->barrier[row] = is_near ? outset->near : outset->clear;
    to->cost[row] = to->shift[row] = to->damping[row] = 0;
    to->gain[row] = to->violation[row] = INFINITY;
    to->steps[row] = to->inner_steps[row] = to->bent_steps[row] = to->setbacks[row] = 0;
    to->outcome[row] = RUNNING;
}

static void start_member(Converter *converter, const Outset *outset, const Curves *from, size_t from_row,
                         const Iterate *to, size_t row) {
    const Equations *eq = converter->eq;
    const Conversion *conversion = converter->conversion;
    const int n = eq->states, m = eq->controls, K = eq->nodes;
    const size_t rows = (size_t)eq->segments * eq->rows;
    const double *given = from->members + from_row * from->columns;
    const double horizon = limited(from->horizon[from_row], 1.01 * conversion->last_pin, INFINITY);
    double *member = to->members + row * to->columns, *sizes = to->sizes + row * eq->size;
    double *z = to->unknowns + row * eq->segments * eq->size, *multipliers = to->multipliers + row * rows;

    for (int c = 0; c < eq->columns; ++c) member[c] = given[c];
    for (int c = 0; c < conversion->choices; ++c) member[conversion->choice_column[c]] = conversion->guess[c];
    knots_of_curves(from, from_row, converter->knots);
    set_border(converter, from, from_row, horizon, z + first_of_border(eq));
    sample_curves(converter, from, from_row, horizon, z);
    clear_numbers(multipliers, 0, rows);
    for (size_t s = 0; s < (size_t)eq->segments; ++s) {
        for (int i = 0; i < n; ++i) {
            for (int l = 0; l < K; ++l)
                z[s * eq->size + state_unknown(eq, l + 1, i)] = converter->x[(s * K + l) * n + i] - given[i];
            apply_matrix(conversion->to_multipliers, K, K, converter->costate + s * K * n + i, n,
                         multipliers + s * eq->rows + i, n);
        }
        for (int c = 0; c < m; ++c)
            apply_matrix(conversion->projection, eq->terms, K, converter->u + s * K * m + c, m,
                         z + s * eq->size + first_coefficient(eq) + c, m);
    }
    share_copies(eq, z);
    for (int r = 0; r < conversion->ends; ++r)
        multipliers[conversion->end_row[r]] = from->terminal_multipliers[from_row * conversion->ends + r];
    for (size_t r = 0; r < rows; ++r) to->estimate[row * rows + r] = multipliers[r];

    set_sizes(converter, outset, horizon, sizes);
    to->rounding[row] = 0;
    for (int i = 0; i < n; ++i)
        to->rounding[row] = fmax(to->rounding[row], eq->tuning.rounding * fabs(given[i]) / outset->state_size[i]);
    reset_member(to, row, outset, outset->near == outset->clear || is_near_bounds(eq, member, sizes, z));
    if (eq->bounds.count) move_inside(converter, fmin(to->barrier[row], eq->tuning.largest_push), member, sizes, z);
}

/* To first order, the multipliers make up for what is left of the equalities. */
static double optimal_cost(const Iterate *iterate, size_t row) {
    const size_t rows = (size_t)iterate->segments * iterate->rows;
    double sum = 0;
    for (size_t r = row * rows; r < (row + 1) * rows; ++r) sum += iterate->estimate[r] * iterate->residuals[r];
    return iterate->cost[row] + (iterate->outcome[row] == CONVERGED ? sum : 0);
}

/* Into `after`, from the unknowns of the first segment of a later phase. */
static void jump_into(const Converter *converter, int phase, const double *member, const double *z) {
    const Equations *eq = converter->eq;
    Lanes *in = converter->before.start;
    *in++ = splat(phase - 0.5);
    for (int c = 0; c < eq->columns; ++c) in[c] = splat(member[c] + (c < eq->states ? z[state_unknown(eq, 0, c)] : 0));
    run_chunk(&converter->conversion->jump, converter->registers, converter->before, converter->after, 1);
}

static void member_curves(const Converter *converter, const Iterate *from, size_t from_row, const Curves *to,
                          size_t row) {
    const Equations *eq = converter->eq;
    const Conversion *conversion = converter->conversion;
    const int n = eq->states, m = eq->controls, K = eq->nodes, terms = conversion->state_terms;
    const size_t S = eq->segments;
    const double *z = from->unknowns + from_row * S * eq->size, *border = z + first_of_border(eq);
    const double *estimate = from->estimate + from_row * S * eq->rows;
    double *member = to->members + row * to->columns, *points = converter->x;

    for (int c = 0; c < eq->columns; ++c) member[c] = from->members[from_row * eq->columns + c];
    for (int c = 0; c < conversion->choices; ++c) member[conversion->choice_column[c]] += border[conversion->free + c];
    for (size_t s = 0, phase = 0; s < S; ++s, z += eq->size) {
        const int begins = (int)phase < conversion->phases && conversion->first_segment[phase] == (int)s;
        const int is_free = begins && conversion->free_length[phase];
        if (begins && s) jump_into(converter, (int)phase, member, z);
        phase += begins;
        for (int i = 0; i < n; ++i) {
            const size_t first = ((row * n + i) * S + s) * terms;
            for (int point = 0; point <= K; ++point) points[point] = z[state_unknown(eq, point, i)];
            if (begins && s) points[0] = lane(converter->after.start[i], 0) - member[i];
            if (is_free && i == conversion->stretch) points[0] = points[1];
            apply_matrix(conversion->to_state, terms, K + 1, points, 1, to->state + first, 1);
            to->state[first] += member[i];
            apply_matrix(conversion->to_costate, terms, K, estimate + s * eq->rows + i, n, to->costate + first, 1);
        }
        for (int c = 0; c < m; ++c)
            apply_matrix(conversion->to_drive, conversion->drive_terms, eq->terms, z + first_coefficient(eq) + c, m,
                         to->drive + ((row * m + c) * S + s) * conversion->drive_terms, 1);
    }
    for (int r = 0; r < conversion->ends; ++r)
        to->terminal_multipliers[row * conversion->ends + r] = estimate[conversion->end_row[r]];
    to->horizon[row] = conversion->free ? border[0] : conversion->horizon;
    to->cost[row] = optimal_cost(from, from_row);
    for (size_t knot = 0; conversion->junctions && knot <= S; ++knot) {
        double shift = 0;
        for (int j = 0; j < conversion->junctions; ++j)
            shift += border[eq->border - conversion->junctions + j] * conversion->moves[j * (S + 1) + knot];
        to->shifts[row * (S + 1) + knot] = shift / to->horizon[row];
    }
}
#endif
