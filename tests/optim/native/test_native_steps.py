"""One native Newton step is one step of torch's, for each kind of row and unknown and at each width."""

from functools import cache
from itertools import pairwise

import pytest
import torch
from kinds import KINDS, assert_near, copy, prepared

from fourier_ocp.optim import newton
from fourier_ocp.optim.backend import Engine
from fourier_ocp.optim.native.backend import NativeEngine
from fourier_ocp.optim.newton import Budget

STEPS = 6


def stepped(engine, solver, iterate):
    """The update rule follows every second step at the latest."""
    iterate = copy(iterate)
    engine.minimise(solver.barrier, solver.rule, Budget(2, 1, updates=True), iterate, iterate.running.nonzero()[:, 0])
    return iterate


@cache
def torch_steps(name):
    solver, guess, outset = prepared(name)
    engine = Engine(solver.model)
    path = [engine.start(solver.barrier, guess, outset)]
    while len(path) <= STEPS and path[-1].running.any():
        path.append(stepped(engine, solver, path[-1]))
    return path


@pytest.mark.parametrize("name", KINDS)
def test_each_case_meets_its_kind(name):
    first, second, *_, last = torch_steps(name)
    assert KINDS[name].shows(prepared(name)[0].barrier, first, last)
    assert (second.unknowns != first.unknowns).flatten(1).any(1).all()


@pytest.mark.parametrize("constant", ["CORRECTIONS", "BACKTRACKS"])
def test_the_case_of_the_corrections_needs_them_and_shorter_steps(constant, monkeypatch):
    solver, path = prepared("corrections")[0], torch_steps("corrections")
    monkeypatch.setattr(newton, constant, int(constant == "BACKTRACKS"))
    changes = [
        stepped(Engine(solver.model), solver, before).unknowns - after.unknowns for before, after in pairwise(path)
    ]
    assert torch.stack(changes).abs().max() > 1e-2


@pytest.mark.parametrize("name", KINDS)
def test_one_native_step_is_one_torch_step(name, width):
    solver = prepared(name)[0]
    engine = NativeEngine(solver.model)
    for before, after in pairwise(torch_steps(name)):
        # These may tend to zero, so they are measured in the solver's units.
        units = {"residuals": after.row_sizes.amax((1, 2)), "cost": after.cost_size, "violation": 1.0, "gain": 1.0}
        assert_near(stepped(engine, solver, before), after, 1e-9, units)
