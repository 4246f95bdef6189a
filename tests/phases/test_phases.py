"""Problems of several phases are solved, on both engines, and their faults are named."""

import math
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import torch
from commands import quietly
from phase_judge import flown, references
from phase_problems import PHASED, Courier, Crossing, Doses, Drift, Leg, Limp, Sore, Sound, stack

from examples.two_stage_rocket import Rocket
from fourier_ocp import Box, ConvergenceWarning, Free, InputError, Phase, Problem, Table, load, solve
from fourier_ocp.graph.nodes import reached
from fourier_ocp.problems.phases import model_of


@cache
def solved(make):
    return solve(make(), tol=1e-3, polish=True) if make is Courier else solve(make())


def assert_optimal(make, solution):
    members, tol = references(make), solution.metrics["tol"]
    for member in members:
        flight = flown(make(), solution, (solution.states, solution.controls), member["x0"], member["p"])
        assert abs(flight.cost - member["cost"]) < tol * np.mean([abs(one["cost"]) for one in members])
        # The limit on the thrust is on its square.
        assert flight.miss < tol * (30 if make is Courier else 1)


@pytest.mark.parametrize("make", [Rocket, *PHASED])
def test_a_chain_is_solved_as_casadi_solves_it(make):
    solution = solved(make)
    assert (solution.status, solution.metrics["engine"]) == ("converged", "native")
    assert_optimal(make, solution)


@pytest.mark.parametrize("make", [Doses, Limp, Crossing])
def test_torch_solves_it_too(make):
    solution = solve(make(), engine="torch", tol=1e-3)
    assert (solution.status, solution.metrics["engine"]) == ("converged", "torch")
    assert_optimal(make, solution)


def test_a_bound_holds_just_after_a_jump():
    solution = solved(Doses)
    peaks = solution.state(solution.phase_times(p=[0.3, math.nan, math.nan])[1:-1], p=[0.3, math.nan, math.nan])[:, 0]
    np.testing.assert_allclose(peaks, 2.2, rtol=1e-4)


def test_names_and_times():
    solution, p = solved(Rocket), [[60.0], [190.0]]
    times = solution.phase_times(p=p)
    assert (solution.states, solution.controls) == (("height", "speed", "fuel"), ("throttle",))
    assert (times.shape, solution.metrics["phases"]) == ((2, 4), ["Booster", "Upper", "Coast"])
    np.testing.assert_allclose(solution.horizon(p=p), times[:, -1])
    at, before = solution.state(times, p=p), solution.state(np.nextafter(times[:, 1:3], 0), p=p)
    np.testing.assert_allclose(at[..., 2], [[450, 160, math.nan, math.nan]] * 2, atol=1e-6)
    np.testing.assert_allclose(before[..., 2], 0, atol=1e-2)
    np.testing.assert_allclose(before[..., :2], at[:, 1:3, :2], rtol=1e-6)
    assert np.isnan(solution.control(times, p=p)[..., 0]).tolist() == [[False, False, True, True]] * 2
    assert np.isnan(solution.costate(times, p=p)).tolist() == np.isnan(at).tolist()


def test_each_phase_keeps_its_own_bounds_on_a_shared_control():
    solution, x0 = solved(Crossing), [0.1, 0.0]
    times = solution.phase_times(x0)
    assert times[:2].tolist() == [6.0, 8.0]
    thrusts = [solution.control(np.linspace(a, b, 200, endpoint=False), x0) for a, b in pairwise(times)]
    assert thrusts[0].min() >= 0
    assert thrusts[0].max() <= 0.6
    assert thrusts[2].min() < -0.1
    with pytest.raises(InputError, match="t must lie between 6"):
        solution.control(5.0, x0)
    with pytest.raises(InputError, match=r"x0 must have shape \[members, 2\]"):
        solution.control(7.0, [0.1, 0.0, 1.0, 0.0])


def test_a_problem_without_phases_is_a_chain_of_one():
    class Whole(Problem):
        states, controls, horizon, initial = Sore.states, Sore.controls, Sore.horizon, Box(lean=-0.3, rate=(1.0, 1.5))
        price, stride, start_time = Sore.price, Sore.stride, 2.0
        dynamics, running_cost, terminal_constraints = Sore.dynamics, Sore.running_cost, Sore.terminal_constraints

    class Chain(Problem):
        initial, start_time, phases = Whole.initial, 2.0, (Sore(),)

    whole, chain, x0 = solve(Whole()), solve(Chain()), [-0.3, 1.2]
    np.testing.assert_array_equal(chain.control([2.0, 2.2], x0), whole.control([2.0, 2.2], x0))
    np.testing.assert_array_equal(chain.phase_times(x0), [2.0, 2 + whole.horizon(x0)])


def test_a_problem_may_still_have_its_own_phases_and_jump():
    class Oscillators(Problem):
        states, controls, horizon, initial = ("x",), ("u",), 1.0, Box(x=1.0)
        phases = torch.tensor([0.5], dtype=torch.float64)

        def jump(self, x):
            return x + self.phases

        def dynamics(self, t, x, u, p):
            return self.jump(u)

        def running_cost(self, t, x, u, p):
            return (u - 1).square().sum(-1) + 1

    assert solve(Oscillators()).state(1.0) == pytest.approx([2.5], rel=1e-3)


class Glide(Phase):
    states, controls, horizon = ("x", "v"), ("u",), Free(1.0, 0.1, 5.0)

    def __init__(self, goal):
        self.goal = goal

    def dynamics(self, t, x, u, p):
        return stack(x[..., 1], u[..., 0])

    def running_cost(self, t, x, u, p):
        return 1 + u[..., 0] ** 2

    def terminal_constraints(self, t, x, p):
        return {"there": x[..., 0] - self.goal}


def chain(*phases, **attributes):
    return type("Trip", (Problem,), {"initial": Box(x=0.0, v=0.0), "phases": phases} | attributes)()


def like(phase, name=None, **attributes):
    changed = object.__new__(type(name or type(phase).__name__, (type(phase),), attributes))
    vars(changed).update(vars(phase))
    return changed


def test_more_phases_make_no_segment_larger_and_equal_formulas_are_traced_once():
    few, many = (solve(chain(*(Glide(k + 1.0) for k in range(count))), tol=1e-3) for count in (2, 12))
    assert (few.status, many.status, many.metrics["phases"][-1]) == ("converged", "converged", "Glide 12")
    assert len(few.atlas.family.names) == len(many.atlas.family.names)
    assert many.metrics["segments"] <= 6 * few.metrics["segments"]
    assert len(reached(few.traced.outputs["dynamics"])) == len(reached(many.traced.outputs["dynamics"]))


@pytest.mark.parametrize("engine", ["native", "torch"])
def test_a_method_that_is_undefined_in_another_phase_does_no_harm(engine, tmp_path):
    rooted = like(Glide(-1.0), running_cost=lambda _, t, x, u, p: 1 + u[..., 0] ** 2 + (0.5 - x[..., 0]).sqrt())
    solution = solve(chain(rooted, Glide(3.0)), engine=engine, tol=1e-3)
    stored = load(solution.save(tmp_path))
    assert (solution.status, stored.refine().status) == ("converged", ["converged"])
    assert stored.refine().cost() == pytest.approx(solution.cost(), rel=1e-3)


def test_a_phases_guess_leads_to_its_valley():
    class Round(Phase):
        states, controls, horizon = ("x", "v"), ("u",), 1.0
        dynamics = Glide.dynamics

        def running_cost(self, t, x, u, p):
            return u[..., 0] ** 2 / 1e4

        def terminal_cost(self, t, x, p):
            return 1 - torch.exp(-4 * (x[..., 0] - 40) ** 2) + x[..., 1] ** 2 / 1e6

    def guess(self, t, x0, p):
        return stack(x0[..., 0] + 39 * (t - 1) ** 2, 78 * (t - 1)), 78 + 0 * t[..., None]

    first = like(Glide(1.0), horizon=1.0, running_cost=lambda _, t, x, u, p: u[..., 0] ** 2 / 1e4)
    ends = [quietly(chain(first, last), starts=1).state(2.0)[0] for last in (Round(), like(Round(), guess=guess))]
    assert (abs(ends[0]) < 10, ends[1]) == (True, pytest.approx(40, abs=0.1))


def test_a_phase_that_shrinks_to_its_shortest_length_is_named():
    idle = like(Glide(0.0), "Wait", terminal_constraints=None, running_cost=lambda _, t, x, u, p: 50 + u[..., 0] ** 2)
    solution = solve(chain(Glide(1.0), idle, Glide(3.0)))
    assert (solution.status, solution.metrics["shortest_phases"]) == ("converged", ["Wait"])
    assert "The phase Wait has shrunk to its shortest length, 0.1." in solution.message
    assert np.diff(solution.phase_times())[1] == pytest.approx(0.1, rel=1e-3)


def test_a_switch_within_a_phase_has_its_real_time():
    rush = {"bounds": {"u": (-1, 1)}, "running_cost": lambda _, t, x, u, p: 1 + 0 * t}
    stop = like(
        Glide(0.0), terminal_constraints=lambda _, t, x, p: x - x.new_tensor([9.0, 0.0]), horizon=Free(3.0), **rush
    )
    solution = solve(chain(like(Glide(0.5), **rush), stop))
    np.testing.assert_allclose([*solution.phase_times(), *solution.switch_times()], [0, 1, 6, 3], atol=1e-4)


def test_a_phase_may_vanish():
    idle = like(
        Glide(0.0),
        "Wait",
        horizon=Free(1.0),
        terminal_constraints=None,
        running_cost=lambda _, t, x, u, p: 50 + u[..., 0] ** 2,
    )
    solution, without = solve(chain(Glide(1.0), idle, Glide(3.0))), solve(chain(Glide(1.0), Glide(3.0)))
    assert (solution.status, solution.cost()) == ("converged", pytest.approx(without.cost(), rel=2e-4))


def test_an_event_that_is_never_reached_is_named():
    with pytest.warns(ConvergenceWarning, match="there of Far.*The event that ends .*Far may never be reached"):
        solution = solve(
            chain(Glide(1.0), like(Glide(100.0), "Far", bounds={"u": (-1, 1), "v": (None, 3)}), Glide(0.0))
        )
    assert solution.status == "not_converged"


def test_a_step_in_time_that_a_free_length_moves_is_not_converged():
    tariff = like(Glide(3.0), running_cost=lambda _, t, x, u, p: torch.where(t > 2.2, 5.0, 1.0) + u[..., 0] ** 2)
    with pytest.warns(ConvergenceWarning, match="jump in running_cost"):
        assert solve(chain(Glide(1.0), tariff)).status != "converged"


def test_a_table_is_watched_only_in_the_phase_that_reads_it(tmp_path):
    hill = Table([0.0, 0.5, 1.0, 1.5], [0.0, 0.1, 0.3, 0.2])
    first = like(Glide(1.0), running_cost=lambda _, t, x, u, p: 1 + u[..., 0] ** 2 + hill(x[..., 0]))
    solution = solve(chain(first, Glide(3.0)))
    assert (solution.metrics["extrapolations"], load(solution.save(tmp_path)).refine().status) == ([], ["converged"])
    with pytest.warns(Warning, match="outside its grid"):
        solve(chain(Glide(1.0), like(Glide(3.0), running_cost=type(first).running_cost)))


def same(self, t, x, p):
    return x


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (chain(), r"Trip.phases is empty"),
        (chain(Glide), r"instance of the phase, Glide\(\)"),
        (chain(Glide(1.0), "coast"), r"phases\[1\] must be a fourier_ocp.Phase"),
        (chain(phases=Glide(1.0)), "tuple of phases"),
        (chain(Glide(1.0), dynamics=Glide.dynamics), "both phases and dynamics.*Glide"),
        (chain(Glide(1.0), Glide(2.0), bounds={"u": (0, 1)}), "both phases and bounds"),
        (chain(phases=None, stages=(Glide(1.0),)), r"stages would be ignored. Did you mean phases\?"),
        (chain(Glide(1.0), Drift()), "Drift has the state y, which is neither carried over from Glide nor given"),
        (chain(like(Glide(1.0), jump=lambda _, t, x, p: x[..., :1]), Drift()), r"Glide.jump returns 1 value.*Drift"),
        (chain(like(Glide(1.0), jump=lambda _, t, x, p: [x]), Drift()), "Glide.jump must return a tensor"),
        (chain(Glide(1.0), like(Glide(2.0), "Last", jump=same)), "Last is the last phase"),
        (chain(like(Glide(1.0), jump=same)), "Glide is the last phase"),
        (chain(like(Glide(1.0), "Hop", jumps=same), Glide(2.0)), r"Hop.jumps would be ignored. Did you mean jump\?"),
        (chain(Glide(1.0), like(Glide(2.0), "Hop", final_cost=same)), "Hop.final_cost.*terminal_cost"),
        (chain(Glide(1.0), like(Glide(2.0), "Hop", dynamics=None)), "Hop must define: dynamics"),
        (chain(Glide(1.0), like(Glide(2.0), "Hop", initial=Box(x=1))), "Hop.initial would be ignored"),
        (chain(Glide(1.0), like(Glide(2.0), "Hop", bounds={"w": (0, 1)})), "In the phase Hop: bounds names 'w'"),
        (chain(Glide(1.0), like(Glide(2.0), "Hop", horizon=-1.0)), "In the phase Hop: horizon must be positive"),
        (chain(Glide(1.0), like(Glide(2.0), "Hop", breaks=(1.5,))), "Hop has breaks.*end of a phase"),
        (chain(Glide(1.0), like(Glide(2.0), "Hop", dynamics=lambda _, t, x, u, p: u)), "Hop.dynamics returned shape"),
        (chain(like(Glide(1.0), bounds={"x": (1, 2)}), Glide(2.0)), "In the phase Glide 1: The initial values of x"),
        (chain(like(Glide(1.0), running_cost=None), like(Glide(2.0), running_cost=None)), "Trip has no cost"),
        (chain(Glide(1.0), Glide(2.0), boundary_constraints=lambda _, t, x0, x, p: t), "boundary_constraints returned"),
    ],
)
def test_a_bad_chain_is_refused_by_the_name_of_its_phase(problem, message):
    with pytest.raises(InputError, match=message):
        solve(problem)


def test_a_phase_goes_by_its_own_name():
    named = like(Glide(2.0))
    named.name = "home"
    assert [span.name for span in model_of(chain(Glide(1.0), named)).chain.spans] == ["Glide", "home"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"feedback": True}, "cannot have a feedback law, since it has several phases: Sound, Sore"),
        ({"controller": {"period": 0.01}}, "cannot have a controller, since it has several phases"),
        ({"method": "paper"}, "several phases, and method=paper"),
        ({"optimizer": "lbfgs"}, "several phases, and method=paper and the first-order"),
    ],
)
def test_what_cannot_hold_several_phases_is_refused_before_training(settings, message):
    with pytest.raises(InputError, match=message):
        solve(Limp(), **settings)


@pytest.mark.parametrize(("basis", "count"), [({"M": 6}, 1), ({"segments": 5}, 5), ({"segments": [0.3, 0.6]}, 3)])
def test_a_given_mesh_is_that_of_each_phase(basis, count):
    solution = solve(Limp(), basis=basis, tol=1e-3)
    assert (solution.status, solution.metrics["segments"]) == ("converged", 2 * count)


def test_a_warm_start_keeps_the_lengths_and_needs_the_same_phases():
    class Slower(Limp):
        phases = (like(Sound(), horizon=Free(1.5, 0.1, 2.0)), Sore())

    earlier = solved(Limp)
    warm = solve(Slower(), warm_start=earlier)
    np.testing.assert_allclose(warm.phase_times(), earlier.phase_times(), rtol=1e-3)
    assert warm.metrics["inner_iterations"] <= 4
    with pytest.raises(InputError, match="warm_start has the phases"):
        solve(chain(Leg(1.0, 1.0), Drift(), initial=Box(x=0, y=0), parameters=Box(shear=0.1)), warm_start=earlier)
