/* The elimination of Newton's matrix along the chain of segments.
 *
 * The unknowns are [own, border, start], and the own ones end with the segment's end. From the last segment to the
 * first, the own ones are eliminated. What is left goes to the border and the end of the segment before. The first
 * segment's start is fixed, and its border is eliminated too.
 */
#ifndef CHAIN_H
#define CHAIN_H
#include "assembly.h"

static int own_unknowns(const Equations *eq) { return eq->size - eq->border - eq->states; }
static int eliminated_in(const Equations *eq, int s) { return own_unknowns(eq) + (s ? 0 : eq->border); }
static int moving_in(const Equations *eq, int s) { return s ? eq->size : eliminated_in(eq, s); }

/* Where the k-th of a segment's border and start lies in the segment before. */
static int place_before(const Equations *eq, int k) {
    return own_unknowns(eq) + (k < eq->border ? k : k - eq->border - eq->states);
}

static Lanes *matrix_of(const Pack *pack, int s) { return pack->factors + s * triangle_size(pack->eq->size); }

static Lanes *take_factors(Arena *arena, const Equations *eq) {
    return take_lanes(arena, eq->segments * triangle_size(eq->size));
}

/* Returns where the matrix is not positive definite. It gives up once that is so for all lanes that are `unproven`. */
static Mask factorise(const Pack *pack, Lanes shift, Mask unproven) {
    const Equations *eq = pack->eq;
    const int own = own_unknowns(eq);
    Mask failed = splat(0) != 0;
    for (int s = eq->segments - 1; s >= 0 && !pack->watch->stopped; --s) {
        Lanes *matrix = matrix_of(pack, s);
        assemble(pack, s, shift, matrix);
        for (int i = 0; s + 1 < eq->segments && own + i < eq->size; ++i)
            for (int j = 0; j <= i; ++j)
                *entry_of(matrix, place_before(eq, i), place_before(eq, j)) +=
                    *entry_of(matrix_of(pack, s + 1), own + i, own + j);
        failed = failed | eliminate(matrix, moving_in(eq, s), eliminated_in(eq, s), pack->watch);
        if (any(unproven) && !any(unproven & unless(failed))) break;
    }
    return failed;
}

/* In place, for [segments, size]. Shared unknowns add up their parts of `right`, and get equal copies back. */
static void solve_chain(const Pack *pack, Lanes *right) {
    const Equations *eq = pack->eq;
    const int size = eq->size, own = own_unknowns(eq);
    for (int s = eq->segments - 1; s >= 0; --s) {
        Lanes *part = right + (size_t)s * size;
        for (int k = 0; s + 1 < eq->segments && own + k < size; ++k) part[place_before(eq, k)] += part[size + own + k];
        substitute_forward(matrix_of(pack, s), moving_in(eq, s), eliminated_in(eq, s), part);
    }
    fill(right + size - eq->states, eq->states, 0);
    for (int s = 0; s < eq->segments; ++s) {
        Lanes *part = right + (size_t)s * size;
        for (int k = 0; s && own + k < size; ++k) part[own + k] = part[place_before(eq, k) - size];
        substitute_back(matrix_of(pack, s), moving_in(eq, s), eliminated_in(eq, s), part);
    }
    must_stop(pack->watch, (double)eq->segments * size * size);
}
#endif
