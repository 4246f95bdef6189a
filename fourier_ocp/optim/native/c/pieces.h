/* One segment of each lane's own curves, to be read at times that differ from lane to lane. */
#ifndef PIECES_H
#define PIECES_H
#include "convert.h"

typedef struct {
    int components, terms;
    Period period;
    Lanes start, end;    /* as fractions of the horizon */
    Lanes *coefficients; /* [components, terms] */
    Lanes *values;       /* [terms]: the functions at the last time that was read */
} Piece;

static Piece take_piece(Arena *arena, int components, int terms, Period period) {
    Piece piece = {.components = components, .terms = terms, .period = period};
    piece.coefficients = take_lanes(arena, (size_t)components * terms);
    piece.values = take_lanes(arena, terms);
    return piece;
}

static void move_piece(Piece *piece, Lanes fraction) {
    series_at(place_between(fraction, piece->start, piece->end), piece->terms, piece->period, piece->values);
}

static Lanes read_piece(const Piece *piece, int component) {
    const Lanes *coefficients = piece->coefficients + (size_t)component * piece->terms;
    Lanes sum = splat(0);
    for (int k = 0; k < piece->terms; ++k) sum = madd(coefficients[k], piece->values[k], sum);
    return sum;
}

/* Some members' curves, each on the segment that it has come to. */
typedef struct {
    const Curves *curves;
    size_t row[LANES];
    int segment[LANES];
    double *knots; /* [LANES, segments + 1] */
    Lanes *members, horizon;
    Piece state, drive, costate;
} Plan;

static Plan take_plan(Arena *arena, const Curves *curves, int with_costate) {
    Plan plan = {.curves = curves, .knots = take_doubles(arena, (size_t)LANES * (curves->segments + 1))};
    plan.members = take_lanes(arena, curves->columns);
    plan.state = take_piece(arena, curves->states, curves->state_terms, curves->period);
    plan.drive = take_piece(arena, curves->controls, curves->drive_terms, curves->period);
    plan.costate = take_piece(arena, with_costate ? curves->states : 0, curves->costate_terms, curves->period);
    return plan;
}

static double *knots_in_lane(const Plan *plan, int i) { return plan->knots + (size_t)i * (plan->curves->segments + 1); }

static void load_plan(Plan *plan, size_t first) {
    const Curves *curves = plan->curves;
    for (int i = 0; i < LANES; ++i) {
        const size_t row = plan->row[i] = member_in(i, first, curves->count);
        into_lane(plan->members, i, curves->members + row * curves->columns, curves->columns);
        set_lane(&plan->horizon, i, curves->horizon[row]);
        knots_of_curves(curves, row, knots_in_lane(plan, i));
        plan->segment[i] = -1;
    }
}

static void enter_segment(Plan *plan, int i, int segment) {
    const Curves *curves = plan->curves;
    Piece *pieces[] = {&plan->state, &plan->drive, &plan->costate};
    const double *series[] = {curves->state, curves->drive, curves->costate}, *knots = knots_in_lane(plan, i);
    if (plan->segment[i] == segment) return;
    plan->segment[i] = segment;
    for (int k = 0; k < 3; ++k) {
        Piece *piece = pieces[k];
        set_lane(&piece->start, i, knots[segment]), set_lane(&piece->end, i, knots[segment + 1]);
        for (size_t c = 0; c < (size_t)piece->components; ++c) {
            const size_t first = ((plan->row[i] * piece->components + c) * curves->segments + segment) * piece->terms;
            into_lane(piece->coefficients + c * piece->terms, i, series[k] + first, piece->terms);
        }
    }
}

static void enter_segment_at(Plan *plan, int i, double fraction) {
    enter_segment(plan, i, segment_at(knots_in_lane(plan, i), plan->curves->segments, fraction));
}

/* After `move_piece` on the drive. */
static Lanes planned_control(const Plan *plan, int control) {
    return clipped(&plan->curves->clip, control, read_piece(&plan->drive, control));
}
#endif
