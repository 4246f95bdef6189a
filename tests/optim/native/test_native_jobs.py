"""The flights, the sweep and the polish in C give what torch's give."""

from dataclasses import replace
from functools import cache, partial

import jobs
import pytest
import torch
from feedback_problems import Linear
from hard_problems import Scalar
from jobs import STORED, TOLERANCE, WITH_LAW, case, resting
from kinds import assert_near

from fourier_ocp.optim.backend import Engine
from fourier_ocp.optim.native.backend import NativeEngine

FLOWN = ["everything", "holds", "pinned knots", "one segment", "no controls", "a late start", "scales", "version_1/box"]


@cache
def in_torch(job, name, **settings):
    return job(Engine(case(name).solver.model), case(name), case(name).curves, **settings)


def both(job, name, **settings):
    own = case(name)
    return job(NativeEngine(own.solver.model), own, own.curves, **settings), in_torch(job, name, **settings)


def assert_same_flight(found, expected, scales):
    """Each engine chooses its own intervals, within the tolerance."""
    assert (found.reached == 1).all()
    assert (expected.reached == 1).all()
    for name, size in {"running_cost": scales.cost, "end": scales.state, "path": scales.state}.items():
        assert ((getattr(found, name) - getattr(expected, name)) / size).abs().max() < 10 * TOLERANCE, name


@pytest.mark.parametrize("name", FLOWN)
def test_a_flight_is_torchs(name, width):
    found, expected = both(jobs.fly, name)
    assert_same_flight(found, expected, case(name).solver.scales)
    # It is the worst of each interval's peak.
    torch.testing.assert_close(found.scaled, expected.scaled, rtol=1e-2, atol=1e-9)


def test_on_the_same_intervals_all_figures_of_a_flight_are_torchs(width):
    """These are short enough that neither engine divides any."""
    found, expected = both(jobs.fly, "everything", pieces=16)
    assert (expected.breaches > 1e-3).any(0).sum() >= 2
    # The C has one Jacobian for a step, and torch one for each node. What is never breached has no time.
    torch.testing.assert_close(found.growth, expected.growth, rtol=2e-2, atol=0)
    found = replace(found, growth=expected.growth, times=found.times.where(expected.breaches > 0, expected.times))
    assert_near(found, expected, 1e-6)


def test_a_closed_loop_is_torchs(width):
    (found, expected), own = both(jobs.fly_law, WITH_LAW), case(WITH_LAW)
    assert_same_flight(found, expected, own.solver.scales)
    assert (expected.end - in_torch(jobs.fly, WITH_LAW).end).abs().max() > 1e-3


class Stiff(Scalar):
    def dynamics(self, t, x, u, p):
        return 1e7 * (u * t[..., None].cos() - x)


class Explosive(Scalar):
    def dynamics(self, t, x, u, p):
        return u * x**2


@pytest.mark.parametrize("bounds", [{}, {"x": (-9.0, 9.0)}])
def test_a_stiff_plant_is_flown(bounds, width):
    """Between the nodes it is followed closely only where a constraint watches it."""
    own = resting(type("Stiff", (Stiff,), {"bounds": bounds})(), [[1.0], [2.0]])
    found, t = jobs.fly(NativeEngine(own.solver.model), own, own.curves), 3 * jobs.even(7)[1 if bounds else -1 :]
    expected = (t.cos() + 1e-7 * t.sin()).expand(2, -1)
    torch.testing.assert_close(found.path[:, -len(t) :, 0], expected, rtol=0, atol=10 * TOLERANCE)


def test_a_flight_that_blows_up_says_when(width):
    own = resting(Explosive(), [[1.0], [0.1], [2.0]])
    found = jobs.fly(NativeEngine(own.solver.model), own, own.curves)
    assert found.reached.tolist() == pytest.approx([1 / 3, 1, 1 / 6], rel=1e-3)
    assert float(found.end[1]) == pytest.approx(1 / 7, rel=1e-9)


@pytest.mark.parametrize(("name", "breached"), [("everything", 3), ("holds", 1)])
def test_the_breaches_of_a_plan_are_torchs(name, breached, width):
    found, expected = both(jobs.breaches, name)
    assert (expected.values > 1e-3).flatten(0, 1).any(0).sum() >= breached
    # Both scale a breach by differences, which keep half of the digits.
    assert_near(found, expected, 1e-7)


@pytest.mark.parametrize("name", FLOWN)
def test_the_hamiltonian_under_several_controls_is_torchs(name, width):
    assert_near(*both(jobs.hamiltonian, name), 1e-13)


@pytest.mark.parametrize("name", FLOWN)
def test_rollouts_are_torchs(name, width):
    assert_near(*both(jobs.roll_out, name), 1e-13)
    assert_near(*both(jobs.roll_out_stiffly, name), 1e-8)


def test_a_breach_of_a_states_bound_is_found_in_a_plan_and_in_a_flight(width):
    own = resting(type("Capped", (Scalar,), {"bounds": {"x": (0.5, 4.5)}})(), [[1.0], [2.0], [5.5]])
    engine = NativeEngine(own.solver.model)
    flown, planned = jobs.fly(engine, own, own.curves), jobs.breaches(engine, own, own.curves).values[:, 0]
    expected = own.solver.model.tensor([[0, 0], [0, 0.5], [0, 4]])
    torch.testing.assert_close((flown.breaches, flown.scaled), (expected, expected / (1 + expected)))
    assert flown.times[1:, 1].tolist() == pytest.approx([3, 3])
    torch.testing.assert_close(planned, own.solver.model.tensor([[0, 0], [0, 0], [0, 0.5]]))


def test_a_steered_rollout_is_torchs(width):
    found, expected = both(jobs.steer, WITH_LAW)
    assert 0.05 < (expected.values[..., -1].abs() == STORED[WITH_LAW].limit).double().mean() < 0.95
    assert_near(found, expected, 1e-8)


@pytest.mark.parametrize("name", [WITH_LAW, "control bounds", "a late start", "scales", "a simplex"])
@pytest.mark.parametrize("bounded", [True, False])
def test_the_sweep_is_torchs(name, bounded, width):
    assert_near(*both(jobs.sweep, name, bounded=bounded), 1e-11)


@pytest.mark.parametrize("name", [WITH_LAW, "control bounds"])
def test_bounds_matter_to_those_sweeps(name):
    assert (in_torch(jobs.sweep, name, bounded=True).gain - in_torch(jobs.sweep, name, bounded=False).gain).norm() > 0.1


def test_the_sweep_takes_coupled_controls_and_a_break(width):
    own = resting(Linear(), [[0.3, 1.0, 0.5], [-1.0, 0.2, 0.5]])
    assert_near(*(jobs.sweep(engine(own.solver.model), own, own.curves) for engine in (NativeEngine, Engine)), 1e-11)


def polished(engine, own, curves):
    return jobs.polished(engine, own, own.solution.family.with_guesses(curves.members))


@pytest.mark.parametrize("name", STORED)
def test_the_polish_is_torchs(name, width):
    (found, settled), (expected, settled_in_torch) = both(polished, name)
    assert_near(found, expected, 1e-9, dict.fromkeys(("cost", "costate", "shifts"), 1.0))
    assert (found.mesh, found.saturation) == (expected.mesh, expected.saturation)
    # The others rest on a bound.
    assert settled == settled_in_torch == name.endswith(("simplex", "choices", "design"))


def test_a_member_outside_the_family_is_not_settled(width):
    own = case("release_1d5c77e/choices")
    members = own.solution.family.with_guesses(own.curves.members).clone()
    polish = partial(jobs.polished, NativeEngine(own.solver.model), own, members)
    assert polish()[1]
    members[-1, 0] = 2.5
    assert not polish()[1]
