"""One native Newton step is one step of torch's, for each kind of row and unknown and at each width."""

from dataclasses import replace
from functools import cache
from itertools import pairwise

import pytest
import torch
from kinds import KINDS, assert_identical, assert_near, copy, prepared, stepped, torch_steps

from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.optim import newton
from fourier_ocp.optim.backend import Engine
from fourier_ocp.optim.native.backend import NativeEngine
from fourier_ocp.optim.newton import Budget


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


@pytest.mark.parametrize("name", KINDS)
def test_the_start_and_the_curves_are_torchs(name, width):
    (solver, guess, outset), (first, *_, last) = prepared(name), torch_steps(name)
    native, plain, barrier = NativeEngine(solver.model), Engine(solver.model), solver.barrier
    assert_near(native.start(barrier, guess, outset), first, 1e-12)
    last = replace(last, outcome=torch.arange(len(last)) % len(Outcome))
    curves = plain.curves(barrier, last)
    assert_near(found := native.curves(barrier, last), curves, 1e-12)
    assert (found.mesh, found.saturation) == (curves.mesh, curves.saturation)
    # Unlike a guess, these have a series, choices and junctions of their own.
    assert_near(native.start(barrier, curves, outset), plain.start(barrier, curves, outset), 1e-10)


@cache
def solved(name, engine, max_steps):
    (solver, _, _), iterate = prepared(name), copy(torch_steps(name)[0])
    rule, rows = replace(solver.rule, max_steps=max_steps), torch.arange(len(iterate))
    engine(solver.model).minimise(solver.barrier, rule, Budget(30, 300, updates=True), iterate, rows)
    return iterate


@pytest.mark.parametrize(
    ("name", "max_steps", "outcome"),
    [
        ("control bounds", 250, Outcome.CONVERGED),
        ("an integral constraint", 250, Outcome.CONVERGED),
        ("a simplex", 250, Outcome.CONVERGED),
        ("control bounds", 5, Outcome.STUCK),
        ("out of reach", 250, Outcome.STUCK),
    ],
)
def test_a_whole_solve_ends_as_torchs_does(name, max_steps, outcome, width):
    found, expected = solved.__wrapped__(name, NativeEngine, max_steps), solved(name, Engine, max_steps)
    assert (expected.outcome == outcome).all()
    for field in ("outcome", "steps", "setbacks", "penalty", "barrier", "unknowns", "cost"):
        torch.testing.assert_close(getattr(found, field), getattr(expected, field), rtol=1e-7, atol=1e-7)


def test_only_the_rows_that_are_asked_for_move(width):
    solver, (first, second, *_) = prepared("everything")[0], torch_steps("everything")
    iterate, asked = copy(first), torch.tensor([9, 2, 5])
    NativeEngine(solver.model).minimise(solver.barrier, solver.rule, Budget(2, 1, updates=True), iterate, asked)
    others = ~torch.isin(torch.arange(len(first)), asked)
    assert_identical(iterate[others], first[others])
    assert_near(iterate[asked], second[asked], 1e-9)
