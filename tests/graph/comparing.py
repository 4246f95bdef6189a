"""Traces a function of `x` [..., WIDTH], and holds its graph against the function itself and autograd."""

import numpy as np
import torch

from fourier_ocp.graph.calculus import hessian, jacobian
from fourier_ocp.graph.evaluation import Evaluation
from fourier_ocp.graph.nodes import Graph
from fourier_ocp.graph.tracer import Tracer
from fourier_ocp.problems.traced import MOST_NODES

WIDTH = 4


def random(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def traced(function):
    """The nodes of its inputs and of its outputs, from one point that no comparison uses."""
    graph, point = Graph(MOST_NODES), random(1, WIDTH, seed=99)
    tracer, inputs = Tracer(graph), graph.inputs("x", WIDTH)
    tracer.shadow.write(point, np.array(inputs, object))
    with torch.no_grad(), tracer.tracing():
        value = function(point)
    outputs = list(tracer.shadow.read(value).flat)
    graph.most_nodes = np.inf
    return inputs, outputs


def values_of(nodes, points):
    return Evaluation(list(nodes))({"x": points})


def matrices_of(entries, rows, points):
    found = points.new_zeros(len(points), rows, WIDTH)
    for (row, column), value in zip(entries, values_of(entries.values(), points).T, strict=True):
        found[:, row, column] = value
    return found


def autograd_slopes(values, points):
    """[points, outputs, WIDTH]."""
    rows = [
        torch.autograd.grad(column.sum() + 0 * points.sum(), points, create_graph=True)[0]
        for column in values.unbind(1)
    ]
    return torch.stack(rows, 1)


def assert_true_graph(function, points=None, order=2, tolerance=1e-9):
    """Its values; and up to that `order` its derivatives, both from the graph's calculus and through its evaluation."""
    inputs, outputs = traced(function)
    points = (random(12, WIDTH) if points is None else torch.tensor(points, dtype=torch.float64)).requires_grad_()

    def assert_close(found, expected):
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance)

    expected = function(points).reshape(len(points), -1).double()
    assert expected.isfinite().all()
    assert_close(found := values_of(outputs, points), expected)
    if order < 1:
        return
    slopes = autograd_slopes(expected, points)
    assert_close(matrices_of(jacobian(outputs, inputs), len(outputs), points), slopes)
    assert_close(autograd_slopes(found, points), slopes)
    if order < 2:
        return
    weights = random(len(outputs), seed=1)
    total = sum(weight * output for weight, output in zip(weights.tolist(), outputs, strict=True))
    curvatures = autograd_slopes(weights @ slopes, points)
    assert_close(matrices_of(hessian(total, inputs), WIDTH, points), curvatures.tril())
