"""Training a feedback law, and what its status means."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from commands import quietly
from feedback_problems import Linear, closed_loop
from field_problems import Epidemic
from stored_problems import Descent, Launch, Steered
from watchers import Batches

from fourier_ocp import Box, ConvergenceWarning, InputError, Problem, solve
from fourier_ocp.errors import OutOfTime
from fourier_ocp.feedback.search import LawSearch
from fourier_ocp.problems.classics import BoundedVanDerPol, BrysonDenham, MinimumTime
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.vehicles import Quadrotor, Satellite
from fourier_ocp.verify.reference import Examiner


def variant(base, **changes):
    return type(base.__name__, (base,), changes)()


def drawn(solution, count):
    members = solution.family.sample_boundary(count, torch.Generator().manual_seed(11)).numpy()
    return np.split(members, [len(solution.states)], 1)


class Balance(Problem):
    states, controls, horizon = ("angle", "rate"), ("torque",), 10.0
    initial = Box(angle=(-0.2, 0.2), rate=0.0)

    def dynamics(self, t, x, u, p):
        return torch.stack([x[..., 1], 9.81 * x[..., 0].sin() + u[..., 0]], -1)

    def running_cost(self, t, x, u, p):
        return x.square().sum(-1) + u[..., 0] ** 2


class CartPole(Problem):
    states, controls, horizon = ("x", "v", "angle", "spin"), ("force",), 5.0
    initial = Box(x=(-1.0, 1.0), v=(-0.5, 0.5), angle=(-0.2, 0.2), spin=(-0.4, 0.4))

    def dynamics(self, t, x, u, p):
        _, v, angle, spin = x.unbind(-1)
        push = (u[..., 0] + angle.sin() * (spin**2 / 2 - 9.81 * angle.cos()) / 5) / (1 + angle.sin() ** 2 / 5)
        return torch.stack([v, push, spin, 2 * (9.81 * angle.sin() - push * angle.cos())], -1)

    def running_cost(self, t, x, u, p):
        return x.square().sum(-1) + u[..., 0] ** 2 / 20


class TwoWells(Problem):
    states, controls, horizon, initial = ("x",), ("u",), 3.0, Box(x=(-1.0, 1.2))

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 / 2 + 2 * (x[..., 0] ** 2 - 1) ** 2


def test_a_linear_quadratic_law_is_riccatis():
    problem, t = Linear(), np.linspace(0, 2, 203)
    solution = solve(problem, feedback=True, tol=1e-8)
    x0, _ = drawn(solution, len(t))
    x = torch.tensor(solution.simulate(x0, times=len(t)).state.diagonal().T.copy(), requires_grad=True)
    u, maps = solution.feedback(t, x), problem.riccati(t)
    gains = torch.stack([torch.autograd.grad(column.sum(), x, retain_graph=True)[0] for column in u.T], 1)
    np.testing.assert_allclose(gains, maps[..., :3], rtol=0, atol=1e-6)
    np.testing.assert_allclose(
        u.detach(), (maps[..., :3] * x.detach().numpy()[:, None]).sum(-1) + maps[..., 3], atol=1e-6
    )
    assert solution.metrics["law_degree"] == 1


def test_a_saturated_law_with_a_parameter_meets_tol_and_raises_its_degree_for_it():
    problem = Steered()
    solution = solve(problem, feedback=True, tol=1e-4)
    x0, p = drawn(solution, 24)
    optimal = problem.value(torch.tensor(x0), torch.tensor(p)).numpy()
    assert np.abs(closed_loop(problem, solution, x0, p)[0] - optimal).max() < 1e-4 * solution.metrics["typical_cost"]
    first, *_, last = solution.record["stages"]
    assert (first["gap"] > 1e-2, first["law_degree"] < last["law_degree"], first["members"] < last["members"]) == (
        True,
    ) * 3
    assert np.abs(solution.simulate(x0, p).control).max() == problem.limit


def test_the_check_flies_corners_that_no_lesson_had(monkeypatch):
    lessons, after = [], LawSearch.after
    monkeypatch.setattr(LawSearch, "after", lambda self, stage: lessons.append(stage.members) or after(self, stage))
    flown, fly = [], Examiner.flown
    monkeypatch.setattr(
        Examiner, "flown", lambda self, curves, *rest: flown.append(curves.members) or fly(self, curves, *rest)
    )
    assert "fewer than 0." in solve(Linear(), feedback=True).message
    checked = torch.cat(flown)
    unseen = checked[torch.cdist(checked, torch.cat(lessons)).amin(1) > 1e-6]
    assert len(unseen) > 1000
    assert (((unseen[:, :2] - torch.tensor([0, 1])).abs() == 1).all(1)).any()


def test_a_law_holds_a_plant_that_no_open_loop_control_can():
    solution = solve(Balance(), feedback=True, tol=1e-3)
    assert np.abs(closed_loop(Balance(), solution, np.array([[0.2, 0], [-0.13, 0]]))[1]).max() < 0.02
    with pytest.warns(ConvergenceWarning, match="first guess"):
        solution.control(0, [0.1, 0])


def test_first_guesses_for_a_law_are_not_judged_by_open_loop_flights(monkeypatch):
    monkeypatch.delattr("fourier_ocp.members.trials.simulate")
    assert solve(variant(CartPole, horizon=20.0), feedback=True, tol=1e-2).status == "converged"


def test_a_negative_population_is_no_first_guess_for_a_law():
    assert quietly(Epidemic(), feedback=True, tol=0.1, search={"stages": 1}).metrics["cost"] > 0


def test_a_negative_population_on_a_coarse_mesh_is_no_rival_of_a_law():
    assert solve(Epidemic(), feedback=True, tol=1e-3).status == "converged"


def test_without_an_optimum_near_the_centre_there_is_no_law():
    runaway = variant(
        TwoWells, bounds={"u": (-1, 1)}, initial=Box(x=(2.0, 3.0)), dynamics=lambda _, t, x, u, p: x**3 + u
    )
    with pytest.warns(
        ConvergenceWarning, match="not_converged: No feedback law was fitted.*hold the plant within u_lower"
    ):
        assert solve(runaway, feedback=True).law is None


def test_starts_on_the_edge_of_recovery_do_not_spoil_the_law_for_the_others():
    solution = quietly(variant(CartPole, bounds={"force": (-5, 5)}), feedback=True, tol=1e-2, search={"stages": 3})
    assert solution.record["stages"][-1]["median_gap"] < 1e-3


def test_the_surfaces_of_a_tame_plant_stay_usable():
    solution, x0 = solve(Linear(), feedback=True), np.array([0.9, 0.1, 0.5])
    flight = solution.simulate(x0)
    np.testing.assert_allclose(solution.control(flight.t[:60], x0), flight.control[:60], atol=0.03)


@pytest.mark.parametrize(("problem", "tol"), [(BoundedVanDerPol(), 5e-3), (CirculantGame(), 1e-3)])
def test_a_law_agrees_with_refined_members(problem, tol):
    solution = solve(problem, feedback=True, tol=tol)
    x0, _ = drawn(solution, 8)
    gaps = closed_loop(problem, solution, x0)[0] - solution.refine(x0, tol=tol / 10).cost()
    assert np.abs(gaps).max() < tol * solution.metrics["typical_cost"]


def test_twenty_states_need_few_functions_and_members():
    class Chain(Problem):
        states, controls, horizon = tuple(f"x{i}" for i in range(20)), ("u", "w"), 1.0
        initial = Box(**dict.fromkeys(states, (-0.5, 0.5)))

        def dynamics(self, t, x, u, p):
            return x.roll(1, -1) - 2 * x + torch.cat([u + x[..., :2] ** 2, x[..., 2:] * 0], -1)

        def running_cost(self, t, x, u, p):
            return x.square().sum(-1) + u.square().sum(-1) / 10

    solution = solve(Chain(), feedback=True, tol=1e-3)
    x0, _ = drawn(solution, 4)
    gaps = closed_loop(Chain(), solution, x0)[0] - solution.refine(x0, tol=1e-4).cost()
    assert np.abs(gaps).max() < 1e-3 * solution.metrics["typical_cost"]
    assert solution.metrics["law_functions"] < math.comb(20 + solution.metrics["law_degree"], 20) / 4


def test_a_single_start_gets_the_gains_around_its_path():
    problem = variant(Steered, initial=Box(x=0.2, v=0.0), parameters=Box(pull=1.0, mass=1.0))
    x = torch.tensor([0.2, 0], requires_grad=True)
    (gain,) = torch.autograd.grad(solve(problem, feedback=True).feedback(1.0, x), x)
    np.testing.assert_allclose(gain, [-2 * np.cos(0.2), -2], atol=1e-2)


@pytest.mark.parametrize(
    ("problem", "settings", "status", "cause"),
    [
        (Steered(), {"basis": {"N": 1}, "search": {"stages": 2}}, "inaccurate", "search.stages=2.*law is too rough"),
        (TwoWells(), {"search": {"stages": 3}}, "inaccurate", "jump"),
        (
            variant(
                TwoWells,
                bounds={"u": (-1, 1)},
                horizon=1.0,
                initial=Box(x=(-0.5, 1.6)),
                dynamics=lambda _, t, x, u, p: x**3 + u,
            ),
            {"search": {"stages": 1}},
            "not_converged",
            r"infeasible for x in \[(0\.9|1\.0)\d*, 1\.6\].*Narrow the family",
        ),
    ],
    ids=["too low a degree", "a jump", "starts that cannot be held"],
)
def test_a_poor_law_says_so(problem, settings, status, cause):
    with pytest.warns(ConvergenceWarning, match=cause):
        assert solve(problem, feedback=True, tol=1e-3, **settings).status == status


def test_no_law_passes_before_every_start_that_had_no_optimum_has_one(monkeypatch):
    first = LawSearch.first

    def with_losses(search, earlier):
        stage = first(search, earlier)
        search.state = replace(search.state, lost=search.model.family.sample(40, torch.Generator().manual_seed(0)))
        return stage

    monkeypatch.setattr(LawSearch, "first", with_losses)
    stages = solve(Linear(), feedback=True).record["stages"]
    assert [stage["status"] for stage in stages] == ["not_converged", "converged"]


def test_a_law_that_was_not_flown_is_not_converged(monkeypatch):
    def out_of_time(*arguments):
        raise OutOfTime

    monkeypatch.setattr("fourier_ocp.feedback.search.checked_law", out_of_time)
    solution = quietly(Linear(), feedback=True)
    assert (solution.status, "not been checked" in solution.message) == ("not_converged", True)
    assert np.isfinite(solution.feedback(0, [0, 1, 0.5])).all()


def test_a_run_without_time_for_a_law_says_so():
    with pytest.raises(InputError, match="ended before it had fitted one"):
        quietly(Linear(), feedback=True, search={"seconds": 1e-6}).feedback(0, [0, 1, 0.5])


@pytest.mark.parametrize(
    ("problem", "settings", "advice"),
    [
        (BrysonDenham(), {}, "terminal constraints.*terminal cost.*state bounds or path constraints"),
        (Descent(), {}, "free horizon.*Fix the horizon"),
        (Launch(), {}, "leaves v, trim Free"),
        (MinimumTime(), {}, "linear in u.*running cost on the square"),
        (variant(Linear, path_constraints=lambda _, t, x, u, p: {"wall": x[..., 0] - 9}), {}, "wall"),
        (Linear(), {"method": "paper"}, "default method"),
    ],
)
def test_what_no_law_can_do_is_refused_before_training(problem, settings, advice, batches):
    with pytest.raises(InputError, match=re.compile(f"feedback=true.*{advice}")):
        solve(problem, feedback=True, callbacks=Batches(), **settings)
    assert not batches


def turning(roll, pitch, yaw):
    """From the body's axes to those of space."""
    spins = torch.linalg.cross(torch.eye(3)[:, None].double(), torch.eye(3)[None].double()).mT
    x, y, z = (torch.matrix_exp(angle * spin) for angle, spin in zip((roll, pitch, yaw), spins, strict=True))
    return z @ y @ x


@pytest.mark.parametrize(("vehicle", "first"), [(Quadrotor(), 6), (Satellite(), 0)])
def test_the_vehicles_obey_mechanics(vehicle, first):
    generator = torch.Generator().manual_seed(0)
    x, u = (torch.rand(len(names), generator=generator).double() for names in (vehicle.states, vehicle.controls))
    rates = vehicle.dynamics(x[0], x, u, x[:0])
    (angles, spin), (angle_rates, spin_rates) = x[first:].split(3), rates[first:].split(3)
    attitude, change = torch.autograd.functional.jvp(lambda angles: turning(*angles), angles, angle_rates)
    torch.testing.assert_close((attitude.T @ change)[[2, 0, 1], [1, 2, 0]], spin)
    if first:
        inertia = x.new_tensor([1, 1, 1.8])
        torch.testing.assert_close(rates[3:6], attitude[:, 2] * (9.81 + u[0]) - x.new_tensor([0, 0, 9.81]))
        torch.testing.assert_close(inertia * (spin_rates - u[1:]), torch.linalg.cross(inertia * spin, spin))
    else:
        torque = torch.linalg.cross(attitude.sum(0), spin) + x.new_tensor(vehicle.wheels) @ u
        torch.testing.assert_close(x.new_tensor([2, 3, 4]) * spin_rates, torque)
