/* A pack: the iterates of LANES members, and the room in which Newton's method works on them. */
#ifndef PACK_H
#define PACK_H
#include "products.h"
#include "tape.h"

/* Terms, and where they are read: at `points` of each segment from `first_point` on, on the segments from
 * `first_segment` on. A place is a point of a segment, and the segments vary fastest. Their last output is a cost. */
typedef struct {
    const Terms *terms;
    int first_point, points, first_segment, segments;
    Rows values; /* [outputs, places] */
    Rows found;  /* [outputs + slopes + curvatures, places] */
} Group;

enum { AT_NODES, ON_PATH, AT_END, GROUPS };

/* Where a member stands, or might; or the change from one to the other. All arrays are by segment. */
typedef struct {
    Lanes *unknowns, *slacks, *distances, *residuals;
    Lanes cost, merit;
} Point;

typedef struct {
    const Equations *eq;
    Watch *watch;
    int slack_row, inequalities, limits;

    /* The fields of an Iterate. */
    Point here;
    Lanes *members, *multipliers, *estimate, *duals, *sizes, *row_sizes;
    Lanes cost_size, rounding, penalty, barrier, gain, shift, damping, violation;
    Lanes steps, inner_steps, bent_steps, setbacks, outcome;

    /* What holds for one step. */
    Lanes *stiffness;    /* D [segments, rows] */
    Lanes *effective;    /* D with the slacks eliminated */
    Lanes *slack_pivots; /* D + Sigma [segments, inequalities] */
    Lanes *floors;       /* [bounds] */
    Lanes *nearness;     /* 1 / far [segments, limits] */
    Lanes *tilt;         /* [size] */
    Lanes strength;      /* beta */
    Lanes *factors;
    Point step, trial, fix;
    Lanes *on_rows, *on_distances, *bend, *pulled, *old_distances;

    Group groups[GROUPS];
    Rows arguments; /* [variables + columns + marks + weights, all places] */
    Lanes *registers;
    Lanes *penalties, *pair, *linked[2]; /* for assembly.h */
    Lanes *scratch;                      /* for calibration.h */
} Pack;

static size_t by_segment(const Pack *pack, int count) { return (size_t)pack->eq->segments * count; }
static int places_of(const Group *group) { return group->points * group->segments; }

static Point take_point(Arena *arena, const Pack *pack) {
    Point point = {.unknowns = take_lanes(arena, by_segment(pack, pack->eq->size))};
    point.slacks = take_lanes(arena, by_segment(pack, pack->inequalities));
    point.distances = take_lanes(arena, by_segment(pack, pack->limits));
    point.residuals = take_lanes(arena, by_segment(pack, pack->eq->rows));
    return point;
}

static void take_groups(Arena *arena, Pack *pack) {
    const Equations *eq = pack->eq;
    const int S = eq->segments, K = eq->nodes;
    int registers = 0, outputs = 0;
    pack->groups[AT_NODES] = (Group){.terms = &eq->at_nodes, .first_point = 1, .points = K, .segments = S};
    pack->groups[ON_PATH] = (Group){.terms = &eq->on_path, .points = eq->paths ? K + 1 : 0, .segments = S};
    pack->groups[AT_END] = (Group){.terms = &eq->at_end,
                                   .first_point = K,
                                   .points = 1,
                                   .first_segment = eq->first_end,
                                   .segments = S - eq->first_end};
    for (Group *group = pack->groups; group < pack->groups + GROUPS; ++group) {
        const Terms *terms = group->terms;
        group->values = take_rows(arena, terms->outputs, places_of(group));
        group->found = take_rows(arena, terms->derivatives.outputs, places_of(group));
        registers = larger_int(registers, larger_int(terms->values.registers, terms->derivatives.registers));
        outputs = larger_int(outputs, terms->outputs);
    }
    pack->arguments = take_rows(arena, eq->variables + eq->columns + eq->marks + outputs, by_segment(pack, K + 1));
    pack->registers = take_registers(arena, registers);
}

static void take_pack(Arena *arena, Pack *pack, const Equations *eq, Watch *watch) {
    *pack = (Pack){.eq = eq, .watch = watch, .limits = eq->bounds.limits};
    pack->slack_row = eq->nodes * eq->states + eq->terms * eq->equalities;
    pack->inequalities = pack->limits - eq->bounds.count;
    take_groups(arena, pack);

    Point *points[] = {&pack->here, &pack->step, &pack->trial, &pack->fix};
    Lanes **by_row[] = {&pack->multipliers, &pack->estimate, &pack->row_sizes, &pack->stiffness,
                        &pack->effective,   &pack->on_rows,  &pack->bend,      &pack->pulled};
    Lanes **by_limit[] = {&pack->duals, &pack->nearness, &pack->on_distances, &pack->old_distances};
    for (size_t i = 0; i < sizeof points / sizeof *points; ++i) *points[i] = take_point(arena, pack);
    for (size_t i = 0; i < sizeof by_row / sizeof *by_row; ++i)
        *by_row[i] = take_lanes(arena, by_segment(pack, eq->rows));
    for (size_t i = 0; i < sizeof by_limit / sizeof *by_limit; ++i)
        *by_limit[i] = take_lanes(arena, by_segment(pack, pack->limits));
    pack->members = take_lanes(arena, eq->columns);
    pack->sizes = take_lanes(arena, eq->size);
    pack->tilt = take_lanes(arena, eq->size);
    pack->floors = take_lanes(arena, eq->bounds.count);
    pack->slack_pivots = take_lanes(arena, by_segment(pack, pack->inequalities));
    const size_t K = eq->nodes, widest = eq->widest, equalities = (size_t)eq->terms * eq->equalities;
    pack->penalties = take_lanes(arena, (eq->states + eq->equalities) * (2 * K + 1) * K);
    pack->pair = take_lanes(arena, (K + 1) * widest);
    for (int i = 0; i < 2; ++i) pack->linked[i] = take_lanes(arena, widest * widest);
    /* For an output's rows of J, or for the path equalities' normals and their products. */
    pack->scratch = take_lanes(arena, (K + 1 + equalities) * eq->size + equalities * (equalities + 2));
}

enum { LOADING, STORING };

/* Between a member's row of the iterate and lane i. */
static void transfer(Pack *pack, int i, const Iterate *iterate, size_t row, int direction) {
    const size_t rows = by_segment(pack, iterate->rows);
    const struct {
        Lanes *lanes;
        double *all;
        size_t count;
    } reals[] = {
        {pack->members, iterate->members, iterate->columns},
        {pack->here.unknowns, iterate->unknowns, by_segment(pack, iterate->size)},
        {pack->here.slacks, iterate->slacks, by_segment(pack, iterate->inequalities)},
        {pack->here.residuals, iterate->residuals, rows},
        {pack->multipliers, iterate->multipliers, rows},
        {pack->estimate, iterate->estimate, rows},
        {pack->row_sizes, iterate->row_sizes, rows},
        {pack->duals, iterate->duals, by_segment(pack, iterate->limits)},
        {pack->sizes, iterate->sizes, iterate->size},
        {&pack->here.cost, iterate->cost, 1},
        {&pack->cost_size, iterate->cost_size, 1},
        {&pack->rounding, iterate->rounding, 1},
        {&pack->penalty, iterate->penalty, 1},
        {&pack->barrier, iterate->barrier, 1},
        {&pack->gain, iterate->gain, 1},
        {&pack->shift, iterate->shift, 1},
        {&pack->damping, iterate->damping, 1},
        {&pack->violation, iterate->violation, 1},
    };
    const struct {
        Lanes *lanes;
        int64_t *all;
    } counts[] = {
        {&pack->steps, iterate->steps},           {&pack->inner_steps, iterate->inner_steps},
        {&pack->bent_steps, iterate->bent_steps}, {&pack->setbacks, iterate->setbacks},
        {&pack->outcome, iterate->outcome},
    };
    for (size_t k = 0; k < sizeof reals / sizeof *reals; ++k) {
        const size_t count = reals[k].count;
        if (count && direction == LOADING) into_lane(reals[k].lanes, i, reals[k].all + row * count, count);
        else if (count) out_of_lane(reals[k].all + row * count, reals[k].lanes, i, count);
    }
    for (size_t k = 0; k < sizeof counts / sizeof *counts; ++k) {
        if (direction == LOADING) set_lane(counts[k].lanes, i, (double)counts[k].all[row]);
        else counts[k].all[row] = (int64_t)lane(*counts[k].lanes, i);
    }
}
#endif
