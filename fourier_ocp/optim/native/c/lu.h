/* Small dense matrices, row by row.
 *
 * Elimination swaps no rows, since each lane would want other swaps. The matrices that come here are positive definite,
 * or the identity less a step times a Jacobian, whose pivots vanish only where the step is too long for a growing mode.
 */
#ifndef LU_H
#define LU_H
#include "arena.h"

/* to -= factor * from. Many factors are zero in all lanes, as a Jacobian is often sparse. */
static inline void subtract_row(Lanes *to, Lanes factor, const Lanes *from, int count) {
    if (count == 1 || any(factor != 0))
        for (int j = 0; j < count; ++j) to[j] = msub(factor, from[j], to[j]);
}

/* Eliminates the first `count` unknowns. The factors replace the matrix, with the pivots' inverses. */
static void factorise_lu(Lanes *matrix, int size, int count, Watch *watch) {
    for (int k = 0; k < count && !must_stop(watch, (double)(size - k) * (size - k)); ++k) {
        Lanes *pivot = matrix + (size_t)k * size + k;
        *pivot = 1 / *pivot;
        for (int i = 1; k + i < size; ++i) {
            Lanes *below = pivot + (size_t)i * size;
            subtract_row(below + 1, *below = *below * *pivot, pivot + 1, size - k - 1);
        }
    }
}

/* `right` is [size, columns]. */
static inline void solve_lu(const Lanes *factors, size_t size, Lanes *right, int columns) {
    for (size_t k = 0; k < size; ++k)
        for (size_t i = k + 1; i < size; ++i)
            subtract_row(right + i * columns, factors[i * size + k], right + k * columns, columns);
    for (size_t k = size; k-- > 0;) {
        Lanes *known = right + k * columns;
        for (int j = 0; j < columns; ++j) known[j] = known[j] * factors[k * size + k];
        for (size_t i = 0; i < k; ++i) subtract_row(right + i * columns, factors[i * size + k], known, columns);
    }
}

/* I - scale * jacobian */
static void set_implicit_matrix(Lanes *matrix, const Lanes *jacobian, int size, Lanes scale) {
    for (size_t k = 0; k < (size_t)size * size; ++k) matrix[k] = -scale * jacobian[k];
    for (int i = 0; i < size; ++i) matrix[(size_t)i * size + i] += 1;
}

/* out = a b, for [rows, inner] and [inner, columns]. */
static void multiply(Lanes *out, const Lanes *a, const Lanes *b, int rows, int inner, int columns) {
    fill(out, (size_t)rows * columns, 0);
    for (int i = 0; i < rows; ++i, out += columns)
        for (int k = 0; k < inner; ++k) subtract_row(out, -*a++, b + (size_t)k * columns, columns);
}
#endif
