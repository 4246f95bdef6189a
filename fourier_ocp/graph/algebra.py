"""Linear algebra on arrays of nodes, whose last two axes are matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fourier_ocp.graph.nodes import Node
from fourier_ocp.graph.scalars import absolute, apply, conjugate, less, pick

each_picked, each_conjugate = np.frompyfunc(pick, 3, 1), np.frompyfunc(conjugate, 1, 1)


def _for_each_matrix(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    leading = np.broadcast_shapes(*(array.shape[:-2] for array in arrays))
    whole = [np.broadcast_to(array, leading + array.shape[-2:]) for array in arrays]
    results = np.array([function(*(array[index] for array in whole)) for index in np.ndindex(leading)], object)
    return results.reshape(leading + results.shape[1:])


def _is_zero(entry: Any) -> bool:
    return isinstance(entry, Node) and entry is entry.graph.zero


def _eliminated(rows: np.ndarray) -> tuple[np.ndarray, Any]:
    """The rows with an upper triangle in their first columns, and the sign of their swaps.

    Which row has the largest pivot depends on the values, so each swap is a choice within the graph.
    """
    rows, sign = rows.copy(), 1
    for column in range(len(rows)):
        own = slice(column, None)
        below = [row for row in range(column + 1, len(rows)) if not _is_zero(rows[row, column])]
        for row in below:
            swaps = less(absolute(rows[column, column]), absolute(rows[row, column]))
            rows[[column, row], own] = each_picked(swaps, rows[[row, column], own], rows[[column, row], own])
            sign = pick(swaps, -sign, sign)
        for row in below:
            rows[row, column + 1 :] -= rows[column, column + 1 :] * (rows[row, column] / rows[column, column])
    return rows, sign


def _substituted(upper: np.ndarray, right: np.ndarray) -> np.ndarray:
    found = right.copy()
    for row in reversed(range(len(upper))):
        found[row] = (found[row] - upper[row, row + 1 :] @ found[row + 1 :]) / upper[row, row]
    return found


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    def one(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
        return _substituted(*np.split(_eliminated(np.hstack([matrix, right]))[0], [len(matrix)], 1))

    return _for_each_matrix(one, matrix, right)


def solve_triangular(matrix: np.ndarray, right: np.ndarray, upper: bool) -> np.ndarray:
    if upper:
        return _for_each_matrix(_substituted, matrix, right)
    return _for_each_matrix(_substituted, matrix[..., ::-1, ::-1], right[..., ::-1, :])[..., ::-1, :]


def determinant(matrix: np.ndarray) -> np.ndarray:
    def one(matrix: np.ndarray) -> Any:
        # By minors it stays finite, with its slopes, where the matrix is singular.
        if 1 < len(matrix) <= 4:
            return sum((-1) ** k * entry * one(np.delete(matrix[1:], k, 1)) for k, entry in enumerate(matrix[0]))
        rows, sign = _eliminated(matrix)
        return rows.diagonal().prod() * sign

    return _for_each_matrix(one, matrix)


def cholesky(matrix: np.ndarray) -> np.ndarray:
    def one(matrix: np.ndarray) -> np.ndarray:
        lower = matrix * 0
        for column in range(len(matrix)):
            left = matrix[column:, column] - lower[column:, :column] @ each_conjugate(lower[column, :column])
            lower[column:, column] = left / apply("sqrt", left[0])
        return lower

    return _for_each_matrix(one, matrix)


def adjoint(matrix: np.ndarray) -> np.ndarray:
    return each_conjugate(matrix.swapaxes(-1, -2))
