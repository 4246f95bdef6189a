"""Runs that check a controller."""

import json

import numpy as np
import pytest
from browser import typed
from commands import ROOT, quietly
from judge import DATA
from loop_problems import TRIALS, Cart, Ferry, Runaway
from stored_problems import Ramp
from test_controller import InC

from fourier_ocp import Box, ConvergenceWarning, InputError, Problem, load, solve
from fourier_ocp.loop import search
from fourier_ocp.loop.checking import LoopExaminer

TOL = 5e-3


@pytest.fixture(autouse=True)
def small_exam(monkeypatch):
    monkeypatch.setattr(search, "sample_size", lambda work: 30)


def checked(problem, period, receding=True, tol=TOL, **settings):
    return quietly(problem, tol=tol, controller={"period": period, "receding": receding}, **settings)


@pytest.mark.parametrize("name", ["Cart", "TwoLinkArm", "ColdHouse"])
def test_a_loop_agrees_with_that_of_ipopt(name):
    trial, best = TRIALS[name], json.loads((DATA / "loop_references.json").read_text())[name]
    solution = checked(trial.make(), trial.period)
    assert solution.status == "converged", solution.message
    for member, reference in zip(trial.members, best, strict=True):
        cost, miss, x = trial.flight(solution.controller().step, member)
        assert ((cost - reference) / np.mean(best) < TOL, miss < TOL) == (True, True)
        assert name != "TwoLinkArm" or np.abs(x[-1, :2] - member[4:]).max() < 1e-8
    metrics = solution.metrics
    assert 0 < metrics["median_step_seconds"] < metrics["worst_step_seconds"]
    assert 0 < metrics["median_newton_steps"] < metrics["worst_newton_steps"]
    assert (metrics["step_statuses"]["relaxed"] > 0, metrics["step_statuses"]["failed"]) == (name == "ColdHouse", 0)
    if name == "ColdHouse":
        with pytest.warns(ConvergenceWarning, match="about its controller. Its answers in open loop are only a first"):
            solution.control(0.0, [20.5, 19], [2])
        with pytest.raises(InputError, match="lie outside its bounds"):
            solve(trial.make())


def test_under_a_free_horizon_it_docks_past_the_pier_in_python_and_in_c_and_the_report_shows_it(tmp_path):
    solution, x = checked(Ferry(), 0.1, receding=False), np.array([-3.5, 0.3, 0.1, 0.0])
    flown, best = solution.simulate(x), solution.refine(x)
    assert (solution.status, flown.miss < TOL, np.abs(flown.state[-1]).max() < 0.01) == ("converged", True, True)
    assert (flown.cost, flown.t[-1]) == pytest.approx((best.cost(), best.horizon()), rel=TOL)
    exported, controller = InC(solution, tmp_path), solution.controller()
    memory = exported.controller()
    for step in range(100):
        u = controller.step(step / 10, x := x + np.array([0, 0, 0, -0.1]) * (step == 5))
        assert (exported.step(memory, step / 10, x, []), exported.u) == (0, pytest.approx(u, abs=1e-5))
        assert u @ u < 0.64 + 1e-3
        for _ in range(100):
            x = x + min(0.1, controller.time_left) / 100 * np.r_[x[2:], u - 0.2 * x[2:]]
        if controller.time_left <= 0.1:
            break
    assert (40 < step < 70, np.abs(x).max() < 0.01) == (True, True)
    page = solution.report(tmp_path / "report.html", members=4).read_text()
    for text in (
        "You can rely",
        "The controller was simulated",
        "with and without a push",
        "controller&#x27;s steps take",
    ):
        assert text in page
    assert "and not the controller" in typed(tmp_path, tmp_path, [])[0]["trust"]


def test_a_shrinking_plan_meets_the_steps_of_a_forecast():
    solution = checked(Ramp(), 0.25, receding=False, tol=1e-3)
    x, p = [0.2], [3, -1, 2.5, 0.5]
    assert (solution.status, solution.metrics["median_newton_steps"] < 4) == ("converged", True)
    assert solution.simulate(x, p).cost == pytest.approx(solution.refine(x, p).cost(), rel=1e-2)


def test_a_tighter_tol_gets_a_finer_mesh():
    regulator = type("Regulator", (Runaway,), {"horizon": 3.0})()
    coarse, fine = (checked(regulator, 0.05, tol=tol) for tol in (1e-2, 1e-5))
    assert (coarse.status, fine.status) == ("converged", "converged")
    assert coarse.metrics["controller_segments"] < fine.metrics["controller_segments"]
    short = checked(regulator, 0.05, tol=1e-5, search={"max_segments": 4})
    assert (short.status, "search.max_segments" in short.message) == ("inaccurate", True)


class Falling(Runaway):
    """It falls, and stays down."""

    initial = Box(x=(-0.1, 0.1))

    def dynamics(self, t, x, u, p):
        return 3 * x.sin() + u


class Creeping(Runaway):
    """Its error grows by only a fifth in the check's own flights."""

    def dynamics(self, t, x, u, p):
        return 0.1 * x + 0.1 * u


@pytest.mark.parametrize("make", [Runaway, Falling, Creeping])
def test_an_unstable_loop_is_not_converged(make, monkeypatch):
    solution = checked(make(), 0.05)
    assert (solution.status, solution.error(0.05)) == ("not_converged", np.inf)
    assert "unstable at x=" in solution.message and "Lengthen the horizon" in solution.message
    if make is Creeping:
        monkeypatch.setattr(LoopExaminer, "unstable", lambda self, members: members[:, 0].isnan())
        assert checked(make(), 0.05).status == "converged"


def test_a_limit_that_cannot_be_kept_from_inside_is_named():
    class Wall(Cart):
        initial, bounds = Box(x=(0.0, 0.9), v=(0.0, 1.0)), {"x": (None, 1.0), "u": (-1.0, 1.0)}

    solution = checked(Wall(), 0.1)
    assert solution.status == "not_converged"
    assert "cannot keep its constraints at x=0.9, v=1" in solution.message and "x_upper_bound: 0.4" in solution.message


def test_a_limit_that_is_broken_between_the_steps_asks_for_a_shorter_period():
    class Ripple(Problem):
        states, controls, horizon, initial, bounds = ("x",), ("u",), 2.0, Box(x=0.0), {"x": (None, 0.0)}

        def dynamics(self, t, x, u, p):
            return u + (4 * np.pi * t[..., None]).sin()

        def running_cost(self, t, x, u, p):
            return (x[..., 0] - 1) ** 2 + u[..., 0] ** 2

    solution = checked(Ripple(), 0.25, receding=False)
    assert (solution.status, "Shorten the period" in solution.message) == ("inaccurate", True)


def test_a_run_that_is_stopped_before_the_loop_is_checked_is_not_converged():
    assert checked(Cart(), 0.1, search={"seconds": 1e-3}).status == "not_converged"
    assert checked(Cart(), 0.1, trainer={"max_steps": 2}).status == "not_converged"


def test_the_commands_train_and_evaluate_one(command, tmp_path):
    source = f"problem.source={ROOT}/tests/loop_problems.py:Runaway"
    code, output = command("train", "problem=custom", source, "controller.period=0.05", "hydra.run.dir=run")
    assert (code, "in closed loop" in output) == (0, True)
    assert json.loads((tmp_path / "run" / "metrics.json").read_text())["step_statuses"]["optimal"] > 0
    code, output = command("evaluate", "run=run", "members=4", "figures=false", "report=false")
    assert (code, "a controller on" in output) == (0, True)
    assert load(tmp_path / "run").controller().period == 0.05
