"""The choice of the engine: whatever rules out the native one, the answer is right and the cause is named."""

import math
import re

import numpy as np
import pytest
import torch

from fourier_ocp import Box, InputError, Problem, load, solve
from fourier_ocp.optim import engine
from fourier_ocp.optim.engine import choose_engine, engine_name, require_true_trace
from fourier_ocp.optim.native import library, program
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.preflight import trial_points

OPTIMUM = math.tanh(1)


class Regulator(Problem):
    states, controls, horizon, initial = ("x",), ("u",), 1.0, Box(x=1.0)

    def __init__(self, weight=lambda t: 1.0):
        self.weight = weight

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return self.weight(t) * (x[..., 0] ** 2 + u[..., 0] ** 2)


def on_another_path_for_one_point(t):
    return 2.0 if t.shape == (1,) and not torch.is_grad_enabled() else 1.0


# Each weight is 1, in a way that no graph can hold.
OBSTACLES = {
    "branch": (lambda t: 1.0 if (t < 9).all() else 2.0, "a value goes into Python"),
    "item": (lambda t: 1 + 0 * t.sum().item(), "a value goes into Python"),
    "numpy": (lambda t: torch.as_tensor(np.cos(0 * t.detach().numpy())), "a value leaves torch, through `numpy`"),
    "random": (lambda t: 1 + 1e-30 * torch.rand_like(t), "random numbers, with torch's rand_like"),
    "unknown": (lambda t: 1 + 0 * torch.lgamma(1 + t), "no rule for torch's lgamma"),
    "large": (lambda t: 1 + (t.sum() * torch.arange(13_000))[0], "more than 25,000 scalar"),
    "false": (on_another_path_for_one_point, "disagrees with its trace: it gives"),
}


def test_a_plain_problem_is_solved_natively_with_no_reason_to_give():
    solution = solve(Regulator())
    assert (solution.status, solution.metrics["engine"], solution.metrics["engine_reason"]) == (
        "converged",
        "native",
        "",
    )
    assert solution.metrics["trace_seconds"] > 0
    assert solution.cost() == pytest.approx(OPTIMUM, rel=1e-4)


def test_torch_needs_no_reason_when_it_is_asked_for_and_still_keeps_the_graph():
    solution = solve(Regulator(), engine="torch")
    assert (solution.metrics["engine"], solution.metrics["engine_reason"]) == ("torch", "")
    assert list(solution.traced.outputs) == ["dynamics", "running_cost"]


@pytest.mark.parametrize(("weight", "cause"), OBSTACLES.values(), ids=OBSTACLES)
def test_a_method_without_a_true_graph_is_solved_on_torch_or_refused(weight, cause):
    solution = solve(Regulator(weight))
    assert (solution.status, solution.metrics["engine"], solution.traced) == ("converged", "torch", None)
    assert solution.cost() == pytest.approx(OPTIMUM, rel=1e-4)
    reason = solution.metrics["engine_reason"]
    assert reason.startswith("Regulator.running_cost") and cause in reason
    with pytest.raises(InputError, match=f"engine=native cannot be used. {re.escape(reason)}"):
        solve(Regulator(weight), engine="native")


def test_the_reason_names_the_users_line():
    def weight(t):
        return torch.distributions.Normal(0.0, 1.0).cdf(t)

    choose_engine(model := Model(Regulator(weight)), "auto")
    assert f"traced at line {weight.__code__.co_firstlineno + 1} of test_engine.py: a value" in model.engine_reason


def test_a_method_that_changes_after_its_trace_is_solved_as_it_has_become():
    class Warming(Regulator):
        """Its weight is 2 on its first call without gradients at one point, which is the trace."""

        warm = False

        def running_cost(self, t, x, u, p):
            first = not self.warm and on_another_path_for_one_point(t) == 2
            self.warm |= first
            return (1 + first) * super().running_cost(t, x, u, p)

    solution = solve(Warming())
    assert "Warming.running_cost disagrees" in solution.metrics["engine_reason"]
    assert solution.status == "converged" and solution.cost() == pytest.approx(OPTIMUM, rel=1e-4)


class Climb(Problem):
    """A toll beyond x = 20, which its shortcut for a single point forgets. No test point lies that far out."""

    states, controls, horizon, initial = ("x",), ("u",), 1.0, Box(x=0.0)

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 + self.toll(t, x)

    def terminal_cost(self, t, x, p):
        return (x[..., 0] - 60) ** 2

    def toll(self, t, x):
        return 0 if t.shape == (1,) else (x[..., 0] - 20).clamp(min=0) ** 4


class HonestClimb(Climb):
    def toll(self, t, x):
        return (x[..., 0] - 20).clamp(min=0) ** 4


class ClimbWithAWall(Climb):
    """Its cost is enormous at some test points, and nothing along the path."""

    def toll(self, t, x):
        return super().toll(t, x) + 1e60 * (-1 - x[..., 0]).clamp(min=0) ** 4


@pytest.fixture(scope="module")
def climbed():
    return solve(HonestClimb()).cost()


@pytest.mark.parametrize("kind", [Climb, ClimbWithAWall])
def test_a_graph_that_is_false_only_along_the_path_does_not_certify_itself(kind, climbed):
    choose_engine(model := Model(kind()), "auto")
    assert engine_name(model) == "native"
    solution = solve(kind())
    assert (solution.status, solution.metrics["engine"], solution.traced) == ("converged", "torch", None)
    assert f"{kind.__name__}.running_cost disagrees" in solution.metrics["engine_reason"]
    # Without the toll the cost would be 1800.
    assert solution.cost() == pytest.approx(climbed, rel=1e-3) and climbed > 1850


def test_a_graph_that_is_false_along_the_path_is_refused_or_left_out_of_the_file(climbed):
    with pytest.raises(InputError, match=r"engine=native cannot be used. Climb.running_cost disagrees"):
        solve(Climb(), engine="native")

    class Fenced(Climb):
        """A further method is still to be compared when the graph is dropped."""

        def path_constraints(self, t, x, u, p):
            return x - 100

    solution = solve(Fenced(), engine="torch")
    assert (solution.status, solution.traced) == ("converged", None)
    assert solution.cost() == pytest.approx(climbed, rel=1e-3)


def test_refine_and_simulate_hold_a_new_graph_against_the_methods_too(climbed, tmp_path):
    path = solve(HonestClimb()).save(tmp_path)
    assert load(path, Climb()).simulate().cost == pytest.approx(climbed, rel=1e-3)
    refined = load(path, Climb()).refine()
    assert refined.status == ["converged"] and refined.cost() == pytest.approx(climbed, rel=1e-3)


def test_a_method_that_refuses_far_points_is_still_compared_at_near_ones():
    class Narrow(Regulator):
        def running_cost(self, t, x, u, p):
            return super().running_cost(t, x, u, p) * torch.ones(1)[(10 * (x[..., 0] - 1)).long()]

    for weight, expected in ((lambda t: 1, "native"), (on_another_path_for_one_point, "torch")):
        choose_engine(model := Model(Narrow(weight)), "auto")
        assert engine_name(model) == expected
    choose_engine(model := Model(Narrow()), "auto")
    require_true_trace(model, far := trial_points(model) | {"x": 5 * trial_points(model)["x"]}, "path")
    assert model.call("running_cost", far).isnan().all() and "IndexError" in model.raised


@pytest.mark.parametrize(
    ("module", "name", "value", "cause"),
    [
        (library, "libraries", dict, "Install"),
        (program, "MOST_NODES", 12, "Regulator.running_cost is too large for a tape"),
    ],
)
def test_a_true_graph_that_the_c_cannot_take_still_serves_the_file(module, name, value, cause, monkeypatch, tmp_path):
    monkeypatch.setattr(module, name, value)
    solution = solve(Regulator())
    assert solution.metrics["engine"] == "torch" and cause in solution.metrics["engine_reason"]
    assert load(solution.save(tmp_path)).refine().cost() == pytest.approx(OPTIMUM, rel=1e-5)
    with pytest.raises(InputError, match=f"engine=native cannot be used.*{cause}"):
        solve(Regulator(), engine="native")


def test_many_variables_go_to_torch_unless_native_is_asked_for(monkeypatch):
    monkeypatch.setattr(engine, "MOST_VARIABLES", 1)
    choose_engine(model := Model(Regulator()), "auto")
    assert engine_name(model) == "torch" and "With 2 states and controls" in model.engine_reason
    choose_engine(model := Model(Regulator()), "native")
    assert engine_name(model) == "native"


def test_an_infinite_slope_at_the_start_does_not_end_a_native_solve():
    class Tank(Problem):
        states, controls, horizon, initial = ("level", "spare"), ("u",), 1.0, Box(level=1.0, spare=0.0)

        def dynamics(self, t, x, u, p):
            return torch.cat([u + x[..., 1:].square().sqrt(), 0 * u], -1)

        def running_cost(self, t, x, u, p):
            return x[..., 0] ** 2 + u[..., 0] ** 2

    solution = solve(Tank(), engine="native")
    assert solution.status == "converged" and solution.cost() == pytest.approx(OPTIMUM, rel=1e-4)
