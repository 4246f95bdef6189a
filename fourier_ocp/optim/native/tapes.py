"""Turns a graph's nodes into the instructions of c/tape.h."""

from collections.abc import Collection, Sequence

import numpy as np

from fourier_ocp.graph.calculus import hessian, jacobian
from fourier_ocp.graph.nodes import ON_TABLES, Node, reached
from fourier_ocp.graph.weights import Weights
from fourier_ocp.optim.native.records import Record, constants

# With a constant as one of their operands, these need no register for it.
WITH_NUMBER = {"add": "shift", "mul": "scale"}


def _form(node: Node) -> tuple[str, Sequence[Node], float | None]:
    """Its instruction, the operands that must be in registers, and its number."""
    if node.is_constant:
        return "constant", (), node.detail
    if node.operation in WITH_NUMBER:
        for number, other in (node.operands, node.operands[::-1]):
            if number.is_constant:
                return WITH_NUMBER[node.operation], (other,), number.detail
    if node.operation == "sub" and node.operands[1].is_constant:
        return "shift", node.operands[:1], -node.operands[1].detail
    return node.operation, node.operands, None


def tape(inputs: Sequence[Node], outputs: Sequence[Node], weights: Weights | None = None) -> Record:
    """Any node can be an input, and `weights` are among its numbers.

    A register is used again once its value has been read for the last time.
    """
    codes, rows = {name[3:].lower(): code for name, code in constants().items()}, {n: k for k, n in enumerate(inputs)}
    forms = {node: ("input", (), None) if node in rows else _form(node) for node in reached(outputs, rows)}
    stores = dict[Node, list[int]]()
    for row, node in enumerate(outputs):
        stores.setdefault(node, []).append(row)
    last_use = {operand: node for node, (_, operands, _) in forms.items() for operand in operands}

    code: list[tuple[int, ...]] = []
    numbers: list[float] = []
    tables: dict[int, int] = {}
    slots: dict[int, int] = {}
    register: dict[Node, int] = {}
    spare: list[int] = []
    count = 1
    for node, (operation, operands, number) in forms.items():
        if node not in last_use and node not in stores:
            continue
        arguments = [register[operand] for operand in operands]
        if operation == "input" and node not in rows:
            slots[node.detail[1]] = len(numbers)
            operation, arguments = "constant", [0, len(numbers)]
            numbers.append(0.0)
        elif operation == "input":
            operation, arguments = "load", [0, rows[node]]
        elif operation in ON_TABLES:
            if id(node.detail) not in tables:
                tables[id(node.detail)] = len(numbers)
                numbers += node.detail.tolist()
            arguments += [tables[id(node.detail)], len(node.detail)]
        elif number is not None:
            arguments = [*(arguments or [0]), len(numbers)]
            numbers.append(number)
        # The result gets another register than its operands, so that the C's loops never overlap.
        register[node], count = (spare.pop(), count) if spare else (count, count + 1)
        spare += [register[operand] for operand in dict.fromkeys(operands) if last_use[operand] is node]
        code.append((codes[operation], register[node], *arguments, 0, 0)[:5])
        code += [(codes["store"], 0, register[node], row, 0) for row in stores.get(node, ())]
        if node not in last_use:
            spare.append(register[node])
    sizes = {"length": len(code), "registers": count, "inputs": len(inputs), "outputs": len(outputs)}
    record = Record("Tape", **sizes, count=len(numbers), code=np.array(code), numbers=numbers)
    if slots:
        assert weights is not None
        weights.feed(record["numbers"], slots)
    return record


def _numbered(entries: Collection[tuple[int, int]], *shape: int) -> np.ndarray:
    table = np.full(shape, len(entries))
    for number, place in enumerate(entries):
        table[place] = number
    return table


def terms(
    variables: Sequence[Node],
    moving: Sequence[Node],
    others: Sequence[Node],
    outputs: Sequence[Node],
    weights: Weights | None = None,
) -> Record:
    """For the inputs `variables` and `others`. There are slopes by the first variables, which are `moving`."""
    graph = variables[0].graph
    shares = graph.inputs("share", len(outputs))
    total = sum((share * output for share, output in zip(shares, outputs, strict=True)), graph.zero)
    slopes, curvatures = jacobian(outputs, moving), hessian(total, moving)
    # At a cusp, such as a norm's at zero, any finite slope will do.
    derivatives = [graph("finite", node) for node in (*slopes.values(), *curvatures.values())]
    return Record(
        "Terms",
        variables=len(variables),
        outputs=len(outputs),
        slopes=len(slopes),
        curvatures=len(curvatures),
        values=tape([*variables, *others], outputs, weights),
        derivatives=tape([*variables, *others, *shares], [*outputs, *derivatives], weights),
        first_slope=np.searchsorted([output for output, _ in slopes], range(len(outputs) + 1)),
        slope_variable=[variable for _, variable in slopes],
        slope_at=_numbered(slopes, len(outputs), len(variables)).T,
        curvature_at=_numbered(curvatures, len(variables), len(variables)),
    )
