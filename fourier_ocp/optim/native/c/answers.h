/* A solution as plain tables. docs/reference/formats.md gives the formulas.
 *
 * The comment after a pointer is its array's shape, and after `<` what its entries must stay below.
 */
#ifndef ANSWERS_H
#define ANSWERS_H

/* What a query returns. */
enum { ANSWERED = 0, EXTRAPOLATED = 1, REFUSED = -1 };

/* Of a series: rate = pi / (2 period) and stretch = 1 / sin(rate). Polynomials have the rate 0. */
typedef struct {
    double rate, stretch;
} Period;

/* The controls' bounds, and the widths over which their corners are rounded. */
typedef struct {
    int controls;
    const double *low;   /* [controls] */
    const double *high;  /* [controls] */
    const double *width; /* [controls] */
} Clip;

/* A member's columns are its states and then its parameters. A choice is a column that the solver chooses. With
 * several phases, only the first states are `given` by a caller. */
typedef struct {
    int states, given, columns, choices, simplex;
    double start_time, slack;
    const double *low;        /* [columns] */
    const double *high;       /* [columns] */
    const double *margin;     /* [columns] */
    const int *choice_column; /* [choices] < columns */
} Family;

/* Function 0 is 1, and each step makes another. A run of steps multiplies its base, which an earlier axis has made, by
 * its own axis's factors 1, 2, ... below `degrees`. */
typedef struct {
    int axes, simplex_axes, degrees, functions, runs, simplex_steps;
    Period period;
    const int *first_run;     /* [axes + 1] < runs + 1 */
    const int *base;          /* [runs] < functions */
    const int *first_step;    /* [runs + 1] < functions */
    const int *made;          /* [functions - 1] < functions */
    const double *recurrence; /* [simplex_steps, 2] */
} Basis;

/* Each branch's coefficients are [its functions, its width], and some spare numbers follow the last. */
typedef struct {
    int branches;
    long numbers;
    const long *start;          /* [branches] < numbers */
    const int *functions;       /* [branches] */
    const int *width;           /* [branches] */
    const double *coefficients; /* [numbers] */
} Quantity;

/* Branches are numbered patch by patch. The tree's first nodes are the patches, and its last is the root. */
typedef struct {
    int patches, branches, axes, columns, knots, most_segments;
    double longest_horizon;
    Family family;
    Basis basis, cost_basis;
    Period period;
    Clip clip;
    Quantity drive, state, costate, terminal_multipliers, horizon, choice, shifts, cost;
    const int *cut_column;          /* [2 * patches - 1] < columns */
    const double *cuts;             /* [2 * patches - 1] */
    const int *children;            /* [2 * patches - 1, 2] < 2 * patches - 1 */
    const int *first_branch;        /* [patches + 1] < branches + 1 */
    const int *axis_column;         /* [branches, axes] < columns */
    const double *axis_low;         /* [branches, axes] */
    const double *axis_high;        /* [branches, axes] */
    const double *shortest_horizon; /* [branches] */
    const int *first_knot;          /* [branches + 1] < knots + 1 */
    const double *knot_shares;      /* [knots] */
    const double *knot_offsets;     /* [knots] */
} Atlas;

enum { LAW_TERMS = 5 };

/* Function 0 is the constant, and the next ones are the inputs. Each further one is an earlier one times an input. */
typedef struct {
    int inputs, columns, controls, functions, segments;
    Family family;
    Clip clip;
    const int *column;          /* [inputs] < columns */
    const int *earlier;         /* [functions] < functions */
    const int *factor;          /* [functions] < inputs */
    const double *knots;        /* [segments + 1] */
    const double *centre;       /* [segments, inputs, LAW_TERMS] */
    const double *extent;       /* [inputs] */
    const double *reach;        /* [segments, inputs] */
    const double *coefficients; /* [segments, controls, functions, LAW_TERMS] */
} Law;
#endif
