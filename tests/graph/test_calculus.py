"""The graph itself: what it merges and drops, and the sparsity and the edge cases of its derivatives."""

import math

import pytest
import torch
from comparing import WIDTH, assert_true_graph, traced, values_of

from fourier_ocp.graph.arrays import KINDS, from_arrays, to_arrays
from fourier_ocp.graph.calculus import SLOPES, gradient, hessian, jacobian
from fourier_ocp.graph.nodes import OPERATIONS, STEPS, Graph, Untraceable, reached


def test_every_operation_has_its_slopes_and_its_place_in_a_file():
    assert {*OPERATIONS} == {*KINDS} - {"constant", "input"} == {*SLOPES, *STEPS, "pick", "sub", "neg"}


def test_equal_expressions_are_one_node():
    def twice(x):
        a, b = x[..., 0], x[..., 1]
        return torch.stack([(a * b + 1).sin(), (1 + b * a).sin(), a**2, a * a, a - b, a + -b, b - a], -1)

    outputs = traced(twice)[1]
    assert [outputs.index(node) for node in outputs] == [0, 0, 2, 2, 4, 4, 6]


def test_zeros_and_ones_leave_no_operation_and_constants_are_folded():
    inputs, outputs = traced(lambda x: (x @ torch.eye(WIDTH, dtype=x.dtype).flip(0) + 0) / (0 * x.sin() + 0).exp())
    assert outputs == inputs[::-1]


def test_derivatives_that_are_zero_everywhere_are_left_out():
    def function(x):
        a, b, c, d = x.unbind(-1)
        return torch.stack([a * b, c + d.floor(), torch.where(a > 0, d**2, 1.0), 0 * a], -1)

    inputs, outputs = traced(function)
    assert list(jacobian(outputs, inputs)) == [(0, 0), (0, 1), (1, 2), (2, 3)]
    assert list(hessian(sum(outputs), inputs)) == [(1, 0), (3, 3)]


def test_a_solve_keeps_its_matrix_sparse():
    inputs, outputs = traced(lambda x: torch.linalg.solve(torch.diag_embed(2 + x.cos()), x))
    assert list(jacobian(outputs, inputs)) == [(row, row) for row in range(WIDTH)]


def test_a_slope_that_is_not_finite_becomes_zero():
    inputs, outputs = traced(lambda x: torch.stack([x[..., 0].sqrt(), x[..., 1].log(), x[..., 2].asin()], -1))
    slopes, graph = jacobian(outputs, inputs).values(), inputs[0].graph
    points = torch.tensor([[0, 0, 2, 0], [4, 4, 0, 0]], dtype=torch.float64)
    assert not values_of(slopes, points)[0].isfinite().any()
    assert values_of([graph("finite", slope) for slope in slopes], points).tolist() == [[0, 0, 0], [0.25, 0.25, 1]]


def test_a_branch_that_is_not_taken_spoils_no_derivative():
    def function(x):
        root = x.sqrt()
        return torch.where(x > 0, root * root.sin() + root, 0.0) + x**3

    inputs, outputs = traced(function)
    found = [gradient(outputs[0], inputs)[0], hessian(outputs[0], inputs)[0, 0]]
    assert values_of(found, torch.full((1, WIDTH), -2.0, dtype=torch.float64)).tolist() == [[12, -12]]


def test_a_steep_softplus_keeps_the_curvature_of_what_is_added_to_it():
    assert_true_graph(lambda x: torch.nn.functional.softplus(x, beta=100) + x * x, [[8, 0.01, -8, 1]])


def test_differentiating_ends_even_where_it_makes_no_nodes():
    graph = Graph(most_nodes=1000)
    sums = graph.inputs("x", 1)
    for _ in range(500):
        sums.append(sums[-1] + 1)
    with pytest.raises(Untraceable, match="steps to differentiate"):
        jacobian(sums, sums[:1])
    assert len(graph.nodes) < 1000


def test_a_graph_of_every_operation_survives_its_arrays():
    graph = Graph()
    x, table = graph.inputs("x", 3), graph.table([0.5, 1.5, 2.5])
    outputs = [graph.constant(math.inf), x[2]] + [
        graph(name, *x[:count], table=table if name in ("search", "fetch") else None)
        for name, (count, _) in OPERATIONS.items()
    ]
    rows, numbers, places = to_arrays(outputs)
    nodes = from_arrays(rows, numbers, {"x": 3}, 100)
    assert len(nodes) == len(reached(outputs)) and len(numbers) == 4
    points = torch.tensor([[0.7, 0.2, 3], [1.7, 1.7, -1], [0, -2, 5]], dtype=torch.float64)
    found, expected = values_of([nodes[place] for place in places], points), values_of(outputs, points)
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
