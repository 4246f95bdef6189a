"""Derivatives as further nodes of the same graph. One that is zero everywhere is left out, which gives the sparsity."""

import heapq
import math
from collections.abc import Callable, Sequence

from fourier_ocp.graph.nodes import Graph, Node, Number

BELL = 2 / math.sqrt(math.pi)

# The slope by each operand, from the graph, the result y and the operands.
SLOPES: dict[str, Sequence[Callable[..., Number]]] = {
    "mul": (lambda g, y, a, b: b, lambda g, y, a, b: a),
    "div": (lambda g, y, a, b: 1 / b, lambda g, y, a, b: -(y * (1 / b))),
    "pow": (lambda g, y, a, b: b * g("pow", a, b - 1), lambda g, y, a, b: g("pick", a, y * g("log", a), 0)),
    "atan2": (lambda g, y, a, b: b / (a * a + b * b), lambda g, y, a, b: -a / (a * a + b * b)),
    "fmod": (lambda g, y, a, b: 1, lambda g, y, a, b: g("round", (y - a) / b)),
    "add": (lambda g, y, a, b: 1,) * 2,
    "single": (lambda g, y, a: 1,),
    "finite": (lambda g, y, a: g("equal", y, a),),
    "sqrt": (lambda g, y, a: 0.5 / y,),
    "exp": (lambda g, y, a: y,),
    "expm1": (lambda g, y, a: y + 1,),
    "log": (lambda g, y, a: 1 / a,),
    "log1p": (lambda g, y, a: 1 / (1 + a),),
    "sin": (lambda g, y, a: g("cos", a),),
    "cos": (lambda g, y, a: -g("sin", a),),
    "tan": (lambda g, y, a: 1 + y * y,),
    "asin": (lambda g, y, a: 1 / g("sqrt", 1 - a * a),),
    "acos": (lambda g, y, a: -1 / g("sqrt", 1 - a * a),),
    "atan": (lambda g, y, a: 1 / (1 + a * a),),
    "sinh": (lambda g, y, a: g("cosh", a),),
    "cosh": (lambda g, y, a: g("sinh", a),),
    "tanh": (lambda g, y, a: 1 - y * y,),
    "asinh": (lambda g, y, a: 1 / g("sqrt", a * a + 1),),
    "acosh": (lambda g, y, a: 1 / g("sqrt", a * a - 1),),
    "atanh": (lambda g, y, a: 1 / (1 - a * a),),
    "erf": (lambda g, y, a: BELL * g("exp", -(a * a)),),
    "erfc": (lambda g, y, a: -BELL * g("exp", -(a * a)),),
}


def _is_branch(weight: Node) -> bool:
    return weight.operation == "pick" and weight.graph.zero in weight.operands[1:]


def _times(graph: Graph, weight: Node, slope: Number) -> Node:
    """A branch that is not picked adds nothing, even where its own slope is not finite."""
    if not _is_branch(weight):
        return weight * slope
    test, first, second = weight.operands
    return graph("pick", test, first * slope, second * slope)


def _plus(a: Node, b: Node) -> Node:
    """What a branch uses twice is still known to belong to that branch."""
    if not (_is_branch(a) and _is_branch(b) and a.operands[0] is b.operands[0]):
        return a + b
    return a.graph("pick", a.operands[0], a.operands[1] + b.operands[1], a.operands[2] + b.operands[2])


def _passed_on(node: Node, place: int, weight: Node) -> Node:
    graph, operation = node.graph, node.operation
    if operation == "pick":
        return graph("pick", node.operands[0], *((weight, 0), (0, weight))[place - 1])
    if operation in ("sub", "neg"):
        negative = operation == "neg" or place == 1
        return weight if not negative else _times(graph, weight, -1) if weight.operation == "pick" else -weight
    return _times(graph, weight, SLOPES[operation][place](graph, node, *node.operands))


def gradient(output: Node, variables: Sequence[Node]) -> dict[int, Node]:
    """By the place of each of the inputs `variables`, in rising order."""
    graph, wanted = output.graph, sum(variable.inputs for variable in variables)
    weights, pending = {output: graph.one}, [-output.number] if output.inputs & wanted else []
    while pending:
        node = graph.nodes[-heapq.heappop(pending)]
        graph.count_step()
        for place, operand in enumerate(node.operands):
            if operand.inputs & wanted and (place or node.operation != "pick"):
                if operand not in weights:
                    heapq.heappush(pending, -operand.number)
                weights[operand] = _plus(weights.get(operand, graph.zero), _passed_on(node, place, weights[node]))
    slopes = ((place, weights.get(variable, graph.zero)) for place, variable in enumerate(variables))
    return {place: slope for place, slope in slopes if slope is not graph.zero}


def jacobian(outputs: Sequence[Node], variables: Sequence[Node]) -> dict[tuple[int, int], Node]:
    return {
        (row, column): slope
        for row, output in enumerate(outputs)
        for column, slope in gradient(output, variables).items()
    }


def hessian(output: Node, variables: Sequence[Node]) -> dict[tuple[int, int], Node]:
    """Its lower triangle."""
    return {
        (row, column): curvature
        for row, slope in gradient(output, variables).items()
        for column, curvature in gradient(slope, variables[: row + 1]).items()
    }
