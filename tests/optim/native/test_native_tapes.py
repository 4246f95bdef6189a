"""Each operation of a graph means on a tape what it means in torch."""

import math

import pytest
import torch

from fourier_ocp.graph.evaluation import Evaluation
from fourier_ocp.graph.nodes import ON_TABLES, OPERATIONS, Graph
from fourier_ocp.optim.native import library
from fourier_ocp.optim.native.records import Record
from fourier_ocp.optim.native.tapes import tape

SIZES = [0.0, 1e-310, 1e-30, 0.3, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 40.0, 800.0, 1e39, 1e300, math.inf]
VALUES = torch.tensor([math.nan, *SIZES, *(-size for size in SIZES)], dtype=torch.float64)


def assert_as_in_torch(inputs, outputs, points):
    own = tape(inputs, outputs)
    sizes = {"copies": 1, "count": len(points), "inputs": len(inputs), "varied": 0, "outputs": len(outputs)}
    job = Record("TapeJob", **sizes, tape=own, points=points, variations=[])
    library.run("evaluate", len(points), None, job.address)
    # On numbers that lie side by side, torch's fmod gives NaN where the quotient overflows.
    expected = Evaluation(outputs)({"x": points.repeat(1, 2)})
    torch.testing.assert_close(job["values"][0], expected, rtol=1e-14, atol=1e-320, equal_nan=True)


@pytest.mark.parametrize("operation", OPERATIONS)
def test_an_operation_is_torchs_also_at_nan_and_infinity(operation, width):
    graph, count = Graph(), OPERATIONS[operation][0]
    x, table = graph.inputs("x", count), graph.table([-1, 0.3, 0.3, 2]) if operation in ON_TABLES else None
    assert_as_in_torch(x, [graph(operation, *x, table=table)], torch.cartesian_prod(*[VALUES] * count).view(-1, count))


@pytest.mark.parametrize("operation", [name for name, (count, _) in OPERATIONS.items() if count == 2])
def test_a_constant_may_be_either_operand(operation, width):
    graph = Graph()
    (x,), numbers = graph.inputs("x", 1), (-2.5, 3.0, math.inf, math.nan)
    outputs = [graph(operation, *pair) for number in numbers for pair in ((x, number), (number, x))]
    assert_as_in_torch([x], outputs, VALUES[:, None])


def test_outputs_may_be_inputs_constants_and_repeats_and_tables_keep_apart(width):
    graph = Graph()
    (a, _, b), tables = graph.inputs("x", 3), (graph.table([0, 1, 2]), graph.table([5, 6, 7, 8]))
    read = graph("fetch", graph("search", a, table=tables[0]), table=tables[1])
    outputs = [b, graph.constant(2.5), read, a * a * read, b, graph.zero, read]
    assert_as_in_torch(graph.inputs("x", 3), outputs, torch.cartesian_prod(VALUES, VALUES[:1], VALUES))


@pytest.mark.parametrize("seed", range(3))
def test_registers_are_used_again_without_harm(seed, width):
    graph, generator = Graph(), torch.Generator().manual_seed(seed)
    nodes, operations = graph.inputs("x", 4), ("add", "sub", "mul", "less", "pick", "neg", "floor")
    for draws in torch.randint(10**6, (300, 4), generator=generator).tolist():
        name = operations[draws[0] % len(operations)]
        nodes.append(graph(name, *(nodes[draw % len(nodes)] for draw in draws[1 : 1 + OPERATIONS[name][0]])))
    assert_as_in_torch(nodes[:4], nodes[::7], torch.randn(77, 4, generator=generator, dtype=torch.float64))


def test_sines_are_exact_also_next_to_their_zeros(width):
    graph, quarters = Graph(), torch.arange(-700_000, 700_000, 997, dtype=torch.float64)
    (x,), angles = graph.inputs("x", 1), torch.cat([quarters * math.pi / 2, quarters / 3e4, quarters * 1.7])
    assert_as_in_torch([x], [graph("sin", x), graph("cos", x)], angles[:, None])
