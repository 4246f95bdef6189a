"""A graph as plain arrays, and back. Nothing that is read is trusted."""

from array import array
from collections.abc import Mapping, Sequence

import numpy as np

from fourier_ocp.graph.nodes import ON_TABLES, OPERATIONS, Graph, Node, reached

# A node's row is its kind's place here, and three numbers. New kinds go at the end.
KINDS = (
    "constant", "input", "neg", "add", "sub", "mul", "div", "pow", "atan2", "fmod", "less", "equal", "pick", "single",
    "finite", "search", "fetch", "sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "asin", "acos", "atan",
    "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "floor", "round",
)  # fmt: skip
LETTERS = "tsxup"


def to_arrays(outputs: Sequence[Node]) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The rows [nodes, 4], the numbers that they point into, and each output's row."""
    nodes = sorted(reached(outputs), key=lambda node: node.number)
    row_of, rows, tables = {node: row for row, node in enumerate(nodes)}, [], {}
    numbers = array("d")
    for node in nodes:
        entries = [row_of[operand] for operand in node.operands]
        if node.is_constant:
            entries = [len(numbers)]
            numbers.append(node.detail)
        elif node.operation == "input":
            entries = [LETTERS.index(node.detail[0]), node.detail[1]]
        elif node.operation in ON_TABLES:
            if id(node.detail) not in tables:
                tables[id(node.detail)] = len(numbers)
                numbers.frombytes(node.detail.tobytes())
            entries += [tables[id(node.detail)], len(node.detail)]
        rows.append([KINDS.index(node.operation), *entries, 0, 0][:4])
    return np.array(rows, np.int64).reshape(-1, 4), np.array(numbers, np.float64), [row_of[node] for node in outputs]


def require_form(rows: np.ndarray, numbers: np.ndarray) -> None:
    if (rows.dtype, rows.shape[1:], numbers.dtype, numbers.ndim) != (np.int64, (4,), np.float64, 1):
        raise ValueError("its graph's arrays have the wrong form")


def from_arrays(rows: np.ndarray, numbers: np.ndarray, widths: Mapping[str, int], most_nodes: int) -> list[Node]:
    """Each row's node. `widths` are the counts of inputs by letter. Anything amiss raises a ValueError."""
    require_form(rows, numbers)
    if len(rows) > most_nodes:
        raise ValueError("its graph is too large")
    if (rows < 0).any() or (rows[:, 0] >= len(KINDS)).any():
        raise ValueError("its graph has a negative entry, or an unknown operation")
    graph, nodes, tables, unread = Graph(), list[Node](), {}, len(numbers)
    for kind, *entries in rows.tolist():
        operation, (first, second, third) = KINDS[kind], entries
        if operation == "constant" and first < len(numbers):
            nodes.append(graph.constant(numbers[first]))
        elif operation == "input" and first < len(LETTERS) and second < widths[LETTERS[first]]:
            nodes.append(graph.input((LETTERS[first], second)))
        elif operation in ON_TABLES and first < len(nodes) and second + third <= len(numbers) and third:
            if (second, third) not in tables:
                # Tables that overlap could take any amount of memory.
                if (unread := unread - third) < 0:
                    raise ValueError("its graph's tables overlap")
                tables[second, third] = graph.table(numbers[second : second + third])
            nodes.append(graph(operation, nodes[first], table=tables[second, third]))
        elif operation in OPERATIONS.keys() - {*ON_TABLES} and max(entries[: OPERATIONS[operation][0]]) < len(nodes):
            nodes.append(graph(operation, *(nodes[row] for row in entries[: OPERATIONS[operation][0]])))
        else:
            raise ValueError(f"node {len(nodes)} of its graph refers to nothing")
    return nodes
