"""Nothing reaches the C that it would read or write out of bounds."""

import numpy as np
import pytest
import torch
from jobs import WITH_LAW, case, fly, polished
from kinds import copy, prepared, torch_steps

from fourier_ocp.graph.nodes import Graph
from fourier_ocp.optim.native.backend import NativeEngine
from fourier_ocp.optim.native.records import Record
from fourier_ocp.optim.native.tapes import tape, terms
from fourier_ocp.optim.newton import Budget


def job(**changes):
    x = Graph().inputs("x", 2)
    values = {"count": 3, "inputs": 2, "outputs": 1, "tape": tape(x, [x[0] * x[1]]), "points": np.ones((3, 2))}
    values |= {"copies": 1, "varied": 0, "variations": []}
    return Record("TapeJob", **values | changes)


def doubles(*shape, **options):
    return torch.zeros(*shape, dtype=torch.float64, **options)


def test_what_is_read_is_converted_and_what_is_written_is_used_in_place():
    values = doubles(1, 3, 1)
    record = job(points=torch.arange(6).view(2, 3).T, values=values)
    assert record["values"] is values
    assert record["points"].is_contiguous()
    torch.testing.assert_close(record["points"], torch.tensor([[0, 3], [1, 4], [2, 5]], dtype=torch.float64))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("points", doubles(2, 2)),
        ("points", doubles(2, 3)),
        ("points", doubles(6)),
        ("points", doubles(0, 2)),
        ("points", doubles(3, 2, device="meta")),
        ("values", doubles(1, 2, 1)),
        ("values", torch.zeros(1, 3, 1, dtype=torch.float32)),
        ("values", torch.zeros(1, 3, 1, dtype=torch.int64)),
        ("values", doubles(1, 6, 1)[:, ::2]),
        ("values", doubles(1, 1, 1).expand(1, 3, 1)),
        ("count", -1),
        ("count", 2**31),
    ],
)
def test_a_wrong_shape_type_or_count_is_refused(name, value):
    with pytest.raises(ValueError, match=f"TapeJob.{name}"):
        job(**{name: value})


def test_a_record_of_another_kind_is_refused():
    with pytest.raises(TypeError, match=r"TapeJob\.tape cannot be a TapeJob"):
        job(tape=job())


@pytest.mark.parametrize("index", [-1, 2, 2**32])
def test_an_index_out_of_range_is_refused(index):
    x = Graph().inputs("x", 2)
    values = terms(x, x, [], [x[0] * x[1]]).values
    Record("Terms", **values | {"slope_variable": [0, 1]})
    with pytest.raises(ValueError, match="slope_variable has an entry out of range"):
        Record("Terms", **values | {"slope_variable": [0, index]})


@pytest.mark.parametrize("rows", [[0, 11], [-1]])
def test_rows_that_the_iterate_lacks_are_refused(rows):
    solver, iterate = prepared("dynamics")[0], copy(torch_steps("dynamics")[0])
    with pytest.raises(ValueError, match="out of range"):
        solver.model.engine.minimise(solver.barrier, solver.rule, Budget(1, 1, False), iterate, torch.tensor(rows))


def test_the_parts_of_another_problem_or_mesh_are_refused():
    own, other = case("dynamics"), case(WITH_LAW)
    engine, solver = NativeEngine(own.solver.model), own.solver
    with pytest.raises(ValueError, match="another problem"):
        fly(engine, own, other.curves)
    with pytest.raises(ValueError, match="another problem"):
        fly(engine, own, own.curves, other.solution.law)
    with pytest.raises(ValueError, match="another problem"):
        engine.polisher(solver.barrier, solver.polish(), other.solution.atlas, 0)
    with pytest.raises(ValueError, match=r"Iterate\.unknowns"):
        engine.curves(solver.barrier, torch_steps("one segment")[0])
    with pytest.raises(ValueError, match="members"):
        polished(other.solver.model.engine, other, other.curves.members[:, :3])
