/* Products of a matrix that all lanes share with one of their own. */
#ifndef PRODUCTS_H
#define PRODUCTS_H
#include "arena.h"
#include "series.h"

/* Its entries lie as those of a `Shared` matrix do. */
typedef struct {
    Lanes *start;
    size_t down, across;
} Block;

static inline Lanes *block_at(Block block, int i, int j) { return block.start + i * block.down + j * block.across; }
static inline Shared shared_transposed(Shared matrix) { return (Shared){matrix.start, matrix.across, matrix.down}; }
static inline Block block_transposed(Block block) { return (Block){block.start, block.across, block.down}; }

/* A view of a matrix that lies row after row. C has no type for one that is only read. */
static inline Block by_rows(const Lanes *start, size_t columns) { return (Block){(Lanes *)start, columns, 1}; }

static inline Block zeroed(Lanes *start, int rows, int columns) {
    fill(start, (size_t)rows * columns, 0);
    return by_rows(start, columns);
}

/* This many sums stay in registers, and none waits for its last term. */
enum { TILE_ROWS = 4, TILE_COLUMNS = 2 };

/* out [rows, columns] += left [rows, depth] right [depth, columns]. A tile at an edge repeats its last row or column.
 */
static void add_product(Block out, Shared left, Block right, int rows, int depth, int columns) {
    for (int i = 0; i < rows; i += TILE_ROWS)
        for (int j = 0; j < columns; j += TILE_COLUMNS) {
            const double *row[TILE_ROWS];
            const Lanes *column[TILE_COLUMNS];
            Lanes sums[TILE_ROWS][TILE_COLUMNS];
            for (int c = 0; c < TILE_COLUMNS; ++c) column[c] = block_at(right, 0, smaller_int(j + c, columns - 1));
            for (int r = 0; r < TILE_ROWS; ++r) {
                row[r] = left.start + smaller_int(i + r, rows - 1) * left.down;
                fill(sums[r], TILE_COLUMNS, 0);
            }
            for (size_t k = 0; k < (size_t)depth; ++k)
                for (int r = 0; r < TILE_ROWS; ++r)
                    for (int c = 0; c < TILE_COLUMNS; ++c)
                        sums[r][c] = madd(splat(row[r][k * left.across]), column[c][k * right.down], sums[r][c]);
            for (int r = 0; r < TILE_ROWS; ++r)
                for (int c = 0; c < TILE_COLUMNS; ++c)
                    if (i + r < rows && j + c < columns) *block_at(out, i + r, j + c) += sums[r][c];
        }
}
#endif
