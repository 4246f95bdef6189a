"""One of several formulas, chosen by a whole number."""

from collections.abc import Sequence

from fourier_ocp.graph.nodes import Node, reached


def only_where(test: Node, output: Node, otherwise: float = 0.0) -> Node:
    """Elsewhere its inputs are constants, so no derivative meets what it would give there."""
    graph, guarded = test.graph, dict[Node, Node]()
    for node in (node for node in reached([output]) if node.inputs):
        operands = (guarded.get(operand, operand) for operand in node.operands)
        guarded[node] = graph(node.operation, *operands) if node.operands else graph("pick", test, node, 1)
    return graph("pick", test, guarded.get(output, output), otherwise)


def among(index: Node, cases: Sequence[int], count: int) -> Node:
    """Whether `index`, which is below `count`, is one of `cases`."""
    graph = index.graph
    if len(cases) == 1:
        return graph("equal", index, cases[0])
    return graph("fetch", index, table=graph.table([case in cases for case in range(count)]))


def selected(index: Node, formulas: Sequence[Node]) -> Node:
    """`formulas[index]`. One that several cases have is worked out once."""
    cases: dict[Node, list[int]] = {}
    for case, formula in enumerate(formulas):
        cases.setdefault(formula, []).append(case)
    if len(cases) == 1:
        return formulas[0]
    parts = (only_where(among(index, own, len(formulas)), formula) for formula, own in cases.items())
    return sum(parts, index.graph.zero)
