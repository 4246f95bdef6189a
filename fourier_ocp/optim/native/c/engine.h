/* The engine's interface. Python reads its types from this file, and checks each array against the comment after its
 * pointer: the shape, and after `<` what the entries must stay below. The torch code that a job stands in for defines
 * what it does, and is named here.
 */
#ifndef ENGINE_H
#define ENGINE_H
#include <stddef.h>
#include <stdint.h>

#include "answers.h"

/* ---- Tapes ---- */

/* Those from OP_NEG on are the operations of graph/nodes.py. */
/* clang-format off */
enum {
    OP_LOAD, OP_STORE, OP_CONSTANT, OP_SHIFT, OP_SCALE, OP_NEG, OP_ADD, OP_SUB, OP_MUL, OP_DIV, OP_LESS, OP_EQUAL,
    OP_PICK, OP_SINGLE, OP_FINITE, OP_SEARCH, OP_FETCH, OP_POW, OP_ATAN2, OP_FMOD, OP_SQRT, OP_EXP, OP_EXPM1, OP_LOG,
    OP_LOG1P, OP_SIN, OP_COS, OP_TAN, OP_ASIN, OP_ACOS, OP_ATAN, OP_SINH, OP_COSH, OP_TANH, OP_ASINH, OP_ACOSH,
    OP_ATANH, OP_ERF, OP_ERFC, OP_FLOOR, OP_ROUND
};
/* clang-format on */

/* An instruction is an operation, the register of its result, and three operands. */
typedef struct {
    int length, registers, inputs, outputs, count;
    const int *code;       /* [length, 5] */
    const double *numbers; /* [count] */
} Tape;

/* Some functions of a point. The tape of `derivatives` takes a weight for each as further inputs. It gives their
 * values, their slopes that are not zero, and the lower triangle of their weighted sum's curvature likewise. In the
 * last two tables, a derivative that is zero has the number after the last. */
typedef struct {
    int variables, outputs, slopes, curvatures;
    Tape values, derivatives;
    const int *first_slope;    /* [outputs + 1] < slopes + 1 */
    const int *slope_variable; /* [slopes] < variables */
    const int *slope_at;       /* [variables, outputs] < slopes + 1 */
    const int *curvature_at;   /* [variables, variables] < curvatures + 1 */
} Terms;

/* ---- Members ---- */

/* bases/curves.py. The knots have shifts where `moving` is 1. */
typedef struct {
    int count, columns, states, controls, ends, segments, state_terms, drive_terms, costate_terms, moving, junctions;
    Period period;
    Clip clip;
    const double *shares;         /* [segments + 1] */
    const double *offsets;        /* [segments + 1] */
    const int *junction_knot;     /* [junctions] < segments + 1 */
    double *members;              /* [count, columns] */
    double *state;                /* [count, states, segments * state_terms] */
    double *drive;                /* [count, controls, segments * drive_terms] */
    double *costate;              /* [count, states, segments * costate_terms] */
    double *terminal_multipliers; /* [count, ends] */
    double *horizon;              /* [count] */
    double *cost;                 /* [count] */
    double *shifts;               /* [count, moving * (segments + 1)] */
} Curves;

enum { RUNNING, CONVERGED, STUCK, NON_FINITE };

/* lagrangian/iterate.py */
typedef struct {
    int count, columns, segments, size, rows, inequalities, limits;
    double *members;      /* [count, columns] */
    double *unknowns;     /* [count, segments, size] */
    double *slacks;       /* [count, segments, inequalities] */
    double *multipliers;  /* [count, segments, rows] */
    double *estimate;     /* [count, segments, rows] */
    double *duals;        /* [count, segments, limits] */
    double *sizes;        /* [count, 1, size] */
    double *row_sizes;    /* [count, segments, rows] */
    double *cost_size;    /* [count] */
    double *rounding;     /* [count] */
    double *penalty;      /* [count] */
    double *barrier;      /* [count] */
    double *residuals;    /* [count, segments, rows] */
    double *cost;         /* [count] */
    double *gain;         /* [count] */
    double *shift;        /* [count] */
    double *damping;      /* [count] */
    int64_t *steps;       /* [count] */
    int64_t *inner_steps; /* [count] */
    int64_t *bent_steps;  /* [count] */
    double *violation;    /* [count] */
    int64_t *setbacks;    /* [count] */
    int64_t *outcome;     /* [count] */
} Iterate;

/* The constants of lagrangian/ and optim/newton.py, under their names there. */
typedef struct {
    int backtracks, corrections, shift_trials, patience;
    double sufficient_decrease, first_shift, shift_growth, damping_factor, first_damping, least_damping, to_boundary;
    double reach, dual_range, quick, ridge, farthest, pull, largest_push, clearance, rounding, barrier_factor;
    double nearly_true, runaway;
} Tuning;

/* lagrangian/barrier.py. Distance r is row r of the sparse G times z, less a floor. The slacks follow these. */
typedef struct {
    int count, entries, size, columns, segments, limits;
    const int *first_entry;   /* [count + 1] < entries + 1 */
    const int *entry_unknown; /* [entries] < size */
    const double *entry;      /* [entries] */
    const double *limit;      /* [count] */
    const int *origin_column; /* [count] < columns */
    const double *origin;     /* [count] */
    const double *relaxation; /* [count] */
    const int *size_at;       /* [count] < size */
    const double *pulled;     /* [segments, limits] */
    const double *tilt;       /* [size] */
} Bounds;

enum { MARK_KICK, MARK_FREEING, MARK_FIRST, MARK_LAST };

/* lagrangian/transcription.py. A point's variables are its states, controls, a free horizon, the choices, its time and
 * its segment's length. `times` makes the last two from the border and a 1: a row for each point, then the length's.
 * With several phases the segment's `starts` come before the time, and the tapes get the marks after the member. */
typedef struct {
    int states, controls, columns, nodes, terms, segments, border, size, rows, equalities, paths, ends;
    int end_inequalities, variables, widest, starts, marks, first_end;
    double point_weight;
    Terms at_nodes, on_path, at_end;
    Bounds bounds;
    Tuning tuning;
    const int *unknown;           /* [variables, widest] < size */
    const double *control_values; /* [nodes + 1, terms] */
    const double *times;          /* [segments, nodes + 2, border + 1] */
    const double *integrals;      /* [nodes, nodes] */
    const double *weights;        /* [nodes] */
    const double *collocation;    /* [equalities, terms, nodes] */
    const double *row_weights;    /* [segments, rows] */
    const double *mark;           /* [marks, nodes + 1, segments] */
} Equations;

/* What carries curves to an iterate and back. The border is a free horizon, the choices, and the junctions' shifts. */
typedef struct {
    int states, controls, columns, nodes, terms, segments, border, free, choices, junctions, arcs, bernstein, samples;
    int state_terms, drive_terms, rows, ends, phases, stretch;
    double horizon, last_pin;
    Tape jump;
    const int *first_segment;     /* [phases] < segments */
    const int *free_length;       /* [phases] */
    const int *end_row;           /* [ends] < segments * rows */
    const int *choice_column;     /* [choices] < columns */
    const double *guess;          /* [choices] */
    const double *junction_knots; /* [junctions, 2] */
    const double *moves;          /* [junctions, segments + 1] */
    const double *arc_lengths;    /* [arcs, border + 1] */
    const double *low;            /* [states + controls + border] */
    const double *high;           /* [states + controls + border] */
    const double *bounded;        /* [samples, terms] */
    const double *projection;     /* [terms, nodes] */
    const double *to_multipliers; /* [nodes, nodes] */
    const double *to_state;       /* [state_terms, nodes + 1] */
    const double *to_costate;     /* [state_terms, nodes] */
    const double *to_drive;       /* [drive_terms, terms] */
} Conversion;

/* The sizes, and the first penalty and barrier: `near` for a member near a bound, and else `clear`. */
typedef struct {
    int states, controls, choices;
    double cost_size, penalty, near, clear;
    const double *state_size;   /* [states] */
    const double *control_size; /* [controls] */
    const double *choice_size;  /* [choices] */
} Outset;

/* lagrangian/update.py, and the Budget of optim/newton.py. */
typedef struct {
    int max_steps, inner, total, updates;
    double tolerance, barrier, gain, reduction, penalty_factor, max_penalty;
} Rule;

/* ---- Flights ---- */

/* Both tapes take t, the states, the controls and the parameters. `rates` gives the dynamics and the running cost, and
 * `path` the path constraints and then the equalities. A limit is on a state, or with the column `states` on the
 * horizon. */
typedef struct {
    int states, controls, columns, choices, limits, paths, equalities;
    double inset, step;
    Tape rates, path;
    const int *choice_column; /* [choices] < columns */
    const int *limit_column;  /* [limits] < states + 1 */
    const double *limit_sign; /* [limits] */
    const double *limit;      /* [limits] */
} Plant;

enum { STAGES = 6, CHECKS = 7, PAIRS = 3 };

/* Radau's rule on STAGES nodes, and Gauss's CHECKS points between them. Its matrix A is from_modes * L * to_modes,
 * where L has the block [a, b; -b, a] for each of the `modes`. */
typedef struct {
    const double *nodes;          /* [STAGES] */
    const double *integration;    /* [STAGES, STAGES] */
    const double *modes;          /* [PAIRS, 2] */
    const double *to_modes;       /* [STAGES, STAGES] */
    const double *from_modes;     /* [STAGES, STAGES] */
    const double *to_series;      /* [STAGES + 1, STAGES + 1] */
    const double *checks;         /* [CHECKS] */
    const double *check_weights;  /* [CHECKS] */
    const double *values_there;   /* [CHECKS, STAGES + 1] */
    const double *slopes_there;   /* [CHECKS, STAGES + 1] */
    const double *nodes_to_there; /* [CHECKS, STAGES] */
} Radau;

/* ---- Jobs. Several threads may run one that counts the members `taken`, from 0. ---- */

/* Engine.minimise */
typedef struct {
    int count, members;
    const Equations *equations;
    Iterate iterate;
    Rule rule;
    const int64_t *rows; /* [count] < members */
    int64_t *taken;      /* [1] */
} MinimiseJob;

/* Engine.start fills the iterate, and Engine.curves the curves. */
typedef struct {
    const Equations *equations;
    const Conversion *conversion;
    Outset outset;
    Curves curves;
    Iterate iterate;
    int64_t *taken; /* [1] */
} ConvertJob;

/* Engine.polisher. The curves come with their members. Each attempt has its own penalty, `near` and `clear`. */
typedef struct {
    int count, branch, attempts;
    const Atlas *atlas;
    const Equations *equations;
    const Conversion *conversion;
    Outset outset;
    Rule rule, last;
    Curves curves;
    const double *outsets; /* [attempts, 3] */
    int *settled;          /* [count] */
} PolishJob;

enum { STEP_NONE_YET = -1, STEP_OPTIMAL = 0, STEP_FAILED = 2, STEP_UNFINISHED = 3, STEP_RELAXED = 4 };

/* Engine.stepper, with the constants of optim/stepping.py. The counts are the problem's own, not its plans'. Only the
 * form of the `curves` is read. */
typedef struct {
    int count, states, parameters, controls, receding, attempts, max_steps;
    double period, evenness, grain, relaxed_from;
    double last_period, ended, least_left, slow, calming, least_barrier, jammed, short_segment, inset, rounded_up;
    const Atlas *atlas;
    const Equations *equations;
    const Conversion *conversion;
    Outset outset;
    Rule rule;
    Curves curves;
    Iterate plan;
    const double *outsets; /* [attempts, 3] */
    const int *budgets;    /* [attempts] */
    double *now;           /* [1] */
    double *x;             /* [count, states] */
    double *p;             /* [count, parameters] */
    int *wanted;           /* [count] */
    int *status;           /* [count] */
    double *u;             /* [count, controls] */
    double *left;          /* [count] */
    int *steps;            /* [count] */
} StepJob;

/* One `series` of the curves' only member, at `fractions` of its horizon. */
typedef struct {
    int times, components, segments, terms, clipped;
    Curves curves;
    const double *series; /* [1, components, segments * terms] */
    double *fractions;    /* [times] */
    double *values;       /* [times, components] */
} ReadJob;

/* Engine.adjoint */
typedef struct {
    int count, segments, size, rows, limits, substitutions;
    const Equations *equations;
    Iterate iterate;
    const double *on_unknowns;    /* [count, segments, size] */
    const double *on_multipliers; /* [count, segments, rows] */
    double *unknowns;             /* [count, segments, size] */
    double *multipliers;          /* [count, segments, rows] */
    double *residuals;            /* [count, segments, rows] */
    double *distances;            /* [count, segments, limits] */
    double *forces;               /* [count, segments, limits] */
    double *shift;                /* [count] */
} AdjointJob;

/* Engine.simulate. Without a law, the curves' own control is flown. */
typedef struct {
    int count, states, variables, inequalities, knot_count, times, samples, most_intervals, halvings, zooms;
    int watches_path, tracks_growth;
    double tolerance, cost_size, largest_growth, rounding;
    const Plant *plant;
    const Law *law;
    const Radau *radau;
    Curves curves;
    const double *sizes;  /* [variables] */
    const double *knots;  /* [count, knot_count] */
    const double *at;     /* [count, times] */
    double *running_cost; /* [count] */
    double *reached;      /* [count] */
    double *end;          /* [count, states] */
    double *breaches;     /* [count, inequalities] */
    double *scaled;       /* [count, inequalities] */
    double *breach_times; /* [count, inequalities] */
    double *drift;        /* [count] */
    double *drift_time;   /* [count] */
    double *growth;       /* [count] */
    double *path;         /* [count, times, states] */
} SimulateJob;

/* Engine.breaches */
typedef struct {
    int count, segments, variables, inequalities, samples, zooms;
    const Plant *plant;
    Curves curves;
    const double *sizes; /* [variables] */
    double *scaled;      /* [count, segments, inequalities] */
} BreachJob;

/* Engine.roll_out */
typedef struct {
    int count, columns, states, controls, times, stiff, first_corrections;
    double start;
    const Plant *plant;
    const double *members; /* [count, columns] */
    const double *horizon; /* [count] */
    const double *u;       /* [count, times, controls] */
    double *x;             /* [count, times, states] */
} RollJob;

/* Engine.steer */
typedef struct {
    int count, columns, states, controls, times;
    double inset, damping;
    const Plant *plant;
    const Law *law;
    const double *members; /* [count, columns] */
    const double *sizes;   /* [states] */
    const double *t;       /* [times] */
    double *x;             /* [count, times, states] */
    double *u;             /* [count, times, controls] */
} SteerJob;

enum { SWEEP_NODES = 3 };

/* Engine.sweep. The terms' variables are the controls and then the inputs, and t follows them. */
typedef struct {
    int count, columns, states, controls, inputs, segments, places, bounded;
    double horizon, inset;
    const Terms *rates, *final_cost;
    Curves curves;
    const int *column;         /* [inputs] < columns */
    const double *fractions;   /* [segments, places] */
    const double *points;      /* [SWEEP_NODES + 1] */
    const double *integration; /* [SWEEP_NODES, SWEEP_NODES] */
    const double *flattest;    /* [controls] */
    double *inputs_there;      /* [count, segments, places, inputs] */
    double *drive;             /* [count, segments, places, controls] */
    double *gain;              /* [count, segments, places, controls, inputs] */
    double *curvature;         /* [count, segments, places, controls] */
} SweepJob;

/* A tape's values at several copies of some points. Its first inputs are the same in all copies. */
typedef struct {
    int copies, count, inputs, varied, outputs;
    const Tape *tape;
    const double *points;     /* [count, inputs] */
    const double *variations; /* [copies, count, varied] */
    double *values;           /* [copies, count, outputs] */
} TapeJob;

/* A query for some quantity of `count` members, or for a law's controls. The steps are those from one member's x0, p
 * and t to the next's: 0 where all share one. */
typedef struct {
    long count, times, x0_step, p_step, t_step;
    int components, clipped;
    const Atlas *atlas;
    const Quantity *quantity;
    const Law *law;
} Query;

/* Returns 0 to abandon the job. */
typedef int (*Poll)(void);

/* Each function returns the bytes of `memory` that it needs, and without any does nothing else. The memory must be
 * aligned to 64 bytes. A job that was abandoned leaves its results unfinished. */
size_t engine_minimise(const MinimiseJob *job, void *memory, Poll goes_on);
size_t engine_start(const ConvertJob *job, void *memory, Poll goes_on);
size_t engine_curves(const ConvertJob *job, void *memory, Poll goes_on);
size_t engine_polish(const PolishJob *job, void *memory, Poll goes_on);
size_t engine_step(const StepJob *job, void *memory, Poll goes_on);
size_t engine_read(const ReadJob *job, void *memory, Poll goes_on);
size_t engine_adjoint(const AdjointJob *job, void *memory, Poll goes_on);
size_t engine_simulate(const SimulateJob *job, void *memory, Poll goes_on);
size_t engine_breaches(const BreachJob *job, void *memory, Poll goes_on);
size_t engine_roll_out(const RollJob *job, void *memory, Poll goes_on);
size_t engine_steer(const SteerJob *job, void *memory, Poll goes_on);
size_t engine_sweep(const SweepJob *job, void *memory, Poll goes_on);
size_t engine_evaluate(const TapeJob *job, void *memory, Poll goes_on);

/* With memory, it returns which of these it met that need a warning or an error. */
enum { ODD_MEMBERS = 1, ODD_TIMES = 2 };
size_t engine_query(const Query *query, const double *t, const double *x0, const double *p, double *out, void *memory,
                    Poll goes_on);

/* The most lanes that this processor has. */
int engine_widest(void);
#endif
