/* Symmetric matrices, of which the first unknowns are eliminated by Cholesky's method:
 *
 *     [ A  B' ]     [ L  0 ] [ I  0 ] [ L' Y' ]        A = L L',   Y = B L'^-1,   R = C - Y Y'
 *     [ B  C  ]  =  [ Y  I ] [ 0  R ] [ 0  I  ]
 *
 * The lower triangle is kept in panels of four rows, column after column, so a block's products read two streams. The
 * factors replace it, with the inverses of L's diagonal.
 */
#ifndef CHOLESKY_H
#define CHOLESKY_H
#include "arena.h"

enum { PANEL = 4 };
/* A block's sums should stay in registers, of which x86 has only 16 before AVX-512. */
#if LANES == 8 || LANES == 1 || defined(__aarch64__)
enum { BLOCK_COLUMNS = 4 };
#else
enum { BLOCK_COLUMNS = 2 };
#endif

/* Entry (i, j) is PANEL * j further on. */
static inline size_t row_start(size_t i) { return PANEL * PANEL / 2 * (i / PANEL) * (i / PANEL + 1) + i % PANEL; }
static inline size_t triangle_size(int size) { return row_start(((size_t)size + PANEL - 1) / PANEL * PANEL); }

static inline Lanes *entry_of(Lanes *matrix, int i, int j) {
    const size_t below = row_start(i) + (size_t)PANEL * j, above = row_start(j) + (size_t)PANEL * i;
    return matrix + (i > j ? below : above);
}

/* Takes the products of the first `depth` columns off the block where the panels `rows` and `columns` meet. */
static inline void update_block(Lanes *block, const Lanes *rows, const Lanes *columns, int depth) {
    for (int first = 0; first < PANEL; first += BLOCK_COLUMNS) {
        Lanes sums[BLOCK_COLUMNS][PANEL];
        for (int c = 0; c < BLOCK_COLUMNS; ++c)
            for (int r = 0; r < PANEL; ++r) sums[c][r] = block[(first + c) * PANEL + r];
        for (size_t k = 0; k < (size_t)depth * PANEL; k += PANEL)
            for (int c = 0; c < BLOCK_COLUMNS; ++c)
                for (int r = 0; r < PANEL; ++r) sums[c][r] = msub(rows[k + r], columns[k + first + c], sums[c][r]);
        for (int c = 0; c < BLOCK_COLUMNS; ++c)
            for (int r = 0; r < PANEL; ++r) block[(first + c) * PANEL + r] = sums[c][r];
    }
}

/* Eliminates the first `count` columns of a block on the diagonal. Returns where a pivot is not positive. */
static inline Mask factorise_block(Lanes *block, int count) {
    Mask failed = splat(0) != 0;
    for (int c = 0; c < count; ++c) {
        Lanes *column = block + c * PANEL;
        const Mask positive = column[c] > 0;
        failed = failed | unless(positive);
        column[c] = 1 / root(pick(positive, column[c], splat(1)));
        for (int r = c + 1; r < PANEL; ++r) column[r] = column[r] * column[c];
        for (int later = c + 1; later < PANEL; ++later)
            for (int r = later; r < PANEL; ++r)
                block[later * PANEL + r] = msub(column[r], column[later], block[later * PANEL + r]);
    }
    return failed;
}

/* The same columns of a block below that one. */
static inline void follow_block(Lanes *block, const Lanes *diagonal, int count) {
    for (int c = 0; c < count; ++c) {
        Lanes *column = block + c * PANEL;
        for (int r = 0; r < PANEL; ++r) column[r] = column[r] * diagonal[c * PANEL + c];
        for (int later = c + 1; later < PANEL; ++later)
            for (int r = 0; r < PANEL; ++r)
                block[later * PANEL + r] = msub(column[r], diagonal[c * PANEL + later], block[later * PANEL + r]);
    }
}

/* Eliminates the first `count` of `size` unknowns. Returns where A is not positive definite. */
static Mask eliminate(Lanes *matrix, int size, int count, Watch *watch) {
    Mask failed = splat(0) != 0;
    for (int j = 0; j < size && !must_stop(watch, 2.0 * j * (size - j)); j += PANEL) {
        const int depth = smaller_int(j, count), own = smaller_int(count - depth, PANEL);
        Lanes *columns = matrix + row_start(j), *diagonal = columns + (size_t)j * PANEL;
        update_block(diagonal, columns, columns, depth);
        failed = failed | factorise_block(diagonal, own);
        for (int i = j + PANEL; i < size; i += PANEL) {
            Lanes *rows = matrix + row_start(i), *block = rows + (size_t)j * PANEL;
            update_block(block, rows, columns, depth);
            if (own == PANEL) follow_block(block, diagonal, PANEL);
            else follow_block(block, diagonal, own);
        }
    }
    return failed;
}

/* [r1, r2] becomes [y, r2 - Y y] for y = L^-1 r1. */
static void substitute_forward(const Lanes *matrix, int size, int count, Lanes *right) {
    for (int first = 0; first < size; first += PANEL) {
        const Lanes *panel = matrix + row_start(first);
        const int rows = smaller_int(PANEL, size - first), depth = smaller_int(first, count);
        Lanes sums[PANEL];
        for (int r = 0; r < PANEL; ++r) sums[r] = r < rows ? right[first + r] : splat(0);
        for (int k = 0; k < depth; ++k)
            for (int r = 0; r < PANEL; ++r) sums[r] = msub(panel[(size_t)k * PANEL + r], right[k], sums[r]);
        for (int r = 0, i = first; r < rows; ++r, ++i) {
            for (int k = depth; k < smaller_int(i, count); ++k)
                sums[r] = msub(panel[(size_t)k * PANEL + r], right[k], sums[r]);
            right[i] = i < count ? sums[r] * panel[(size_t)i * PANEL + r] : sums[r];
        }
    }
}

/* [y, x2] becomes [x1, x2] for x1 = L'^-1 (y - Y' x2). */
static void substitute_back(const Lanes *matrix, int size, int count, Lanes *right) {
    for (int i = size - 1; i >= 0; --i) {
        const Lanes *row = matrix + row_start(i);
        const Lanes known = right[i] = i < count ? right[i] * row[(size_t)i * PANEL] : right[i];
        for (int k = 0, end = smaller_int(i, count); k < end; ++k)
            right[k] = msub(row[(size_t)k * PANEL], known, right[k]);
    }
}
#endif
