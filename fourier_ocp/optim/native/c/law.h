/* A feedback law, as in bases/law.py, with a state in each lane.
 *
 * The drive is a polynomial in z = (inputs - centre(t)) / extent, whose coefficients are series in time. Beyond |z| = 1
 * only its linear terms go on growing.
 */
#ifndef LAW_H
#define LAW_H
#include "series.h"

typedef struct {
    Lanes terms[LAW_TERMS];
    Lanes *inside; /* [inputs]: z within -1 and 1 */
    Lanes *values; /* [functions] */
} LawPoint;

/* For times in one segment, and `point` [columns]: the states and the parameters. Returns who is far from the fit. */
static inline Mask locate_in_law(const Law *law, int segment, Lanes t, const Lanes *point, LawPoint *at) {
    const int d = law->inputs;
    const Period polynomials = {0, 1};
    Mask is_far = t < t;
    series_at(place_between(t, splat(law->knots[segment]), splat(law->knots[segment + 1])), LAW_TERMS, polynomials,
              at->terms);
    for (int i = 0; i < d; ++i) {
        const size_t own = (size_t)segment * d + i;
        Lanes z = point[law->column[i]];
        for (int k = 0; k < LAW_TERMS; ++k) z = msub(splat(law->centre[own * LAW_TERMS + k]), at->terms[k], z);
        at->values[1 + i] = z = z / law->extent[i];
        at->inside[i] = clamped(z, splat(-1), splat(1));
        is_far = is_far | (magnitude(z) > law->reach[own]);
    }
    at->values[0] = splat(1);
    for (int f = 1 + d; f < law->functions; ++f) {
        const int earlier = law->earlier[f];
        at->values[f] = (earlier > d ? at->values[earlier] : at->inside[earlier - 1]) * at->inside[law->factor[f]];
    }
    return is_far;
}

static inline const double *law_coefficients(const Law *law, int segment, int control) {
    return law->coefficients + ((size_t)segment * law->controls + control) * law->functions * LAW_TERMS;
}

static inline Lanes law_drive(const Law *law, int segment, int control, const LawPoint *at) {
    const double *row = law_coefficients(law, segment, control);
    Lanes sums[LAW_TERMS], drive = splat(0);
    fill(sums, LAW_TERMS, 0);
    /* The terms are written out, since at -O2 a loop would keep their sums in memory. */
    for (int f = 0; f < law->functions; ++f, row += LAW_TERMS) {
        sums[0] = madd(splat(row[0]), at->values[f], sums[0]);
        sums[1] = madd(splat(row[1]), at->values[f], sums[1]);
        sums[2] = madd(splat(row[2]), at->values[f], sums[2]);
        sums[3] = madd(splat(row[3]), at->values[f], sums[3]);
        sums[4] = madd(splat(row[4]), at->values[f], sums[4]);
    }
    for (int k = 0; k < LAW_TERMS; ++k) drive = madd(sums[k], at->terms[k], drive);
    return drive;
}

/* The drive's slopes by the inputs, by going back through the products. `weights` is [functions] of room. */
static inline void law_slopes(const Law *law, int segment, int control, const LawPoint *at, Lanes *weights,
                              Lanes *slopes) {
    const int d = law->inputs;
    const double *row = law_coefficients(law, segment, control);
    for (int f = 0; f < law->functions; ++f, row += LAW_TERMS) {
        weights[f] = splat(0);
        for (int k = 0; k < LAW_TERMS; ++k) weights[f] = madd(splat(row[k]), at->terms[k], weights[f]);
    }
    fill(slopes, d, 0);
    for (int f = law->functions - 1; f > d; --f) {
        const int earlier = law->earlier[f], factor = law->factor[f];
        Lanes *of_earlier = earlier > d ? weights + earlier : slopes + earlier - 1;
        *of_earlier = madd(weights[f], at->inside[factor], *of_earlier);
        slopes[factor] = madd(weights[f], earlier > d ? at->values[earlier] : at->inside[earlier - 1], slopes[factor]);
    }
    for (int i = 0; i < d; ++i)
        slopes[i] = (weights[1 + i] + pick(at->values[1 + i] == at->inside[i], slopes[i], splat(0))) / law->extent[i];
}

/* Checks one state, and joins it with its parameters. A law takes any finite state. */
static inline int read_state(const Law *law, double t, const double *x, const double *p, double *elapsed,
                             double *point) {
    const Family *family = &law->family;
    const double horizon = law->knots[law->segments];
    int status = ANSWERED;
    t -= family->start_time;
    *elapsed = limited(t, 0, horizon);
    if (!(t >= -family->slack * horizon && t <= (1 + family->slack) * horizon)) status = REFUSED;
    for (int i = 0, n = family->states; i < law->columns; ++i) {
        const double low = family->low[i], high = family->high[i];
        point[i] = i < n ? x[i] : p ? p[i - n] : low < high ? NAN : low;
        if (!isfinite(point[i])) status = REFUSED;
        if (i >= n && status != REFUSED && (point[i] < low - family->margin[i] || point[i] > high + family->margin[i]))
            status = low == high ? REFUSED : EXTRAPOLATED;
    }
    return status;
}
#endif
