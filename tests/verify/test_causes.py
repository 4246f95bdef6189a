"""A run that fails names the true cause in the user's words, and one that need not fail does not."""

import logging
import math
import re

import numpy as np
import pytest
import torch
from commands import quietly
from fooling_problems import Heat, Move
from hard_problems import Scalar
from judge import flown

from fourier_ocp import Box, ConvergenceWarning, Free, Problem, Table, solve
from fourier_ocp.problems.model import Model
from fourier_ocp.verify.parts import ranges_text


def named_ranges(message):
    return [(name, float(low), float(high)) for name, low, high in re.findall(r"(\w+) in \[(\S+), (\S+)\]", message)]


def test_an_infeasible_part_is_named_by_the_one_axis_that_matters():
    class Short(Move):
        """No start beyond 2 can reach zero."""

        initial, parameters, bounds = Box(x=(0.0, 3.0)), Box(price=(1.0, 2.0), tax=(0.0, 1.0)), {"u": (-2.0, 2.0)}

        def running_cost(self, t, x, u, p):
            return p.sum(-1) * u[..., 0] ** 2

        def terminal_constraints(self, t, x, p):
            return x

    message = quietly(Short(), tol=1e-3).message
    ((name, low, high),) = named_ranges(message)
    assert (name, high) == ("x", 3) and 1.85 < low <= 2
    assert message.startswith("The problem seems infeasible") and "Narrow the family" in message
    assert "price" not in message and "dynamics" not in message


def test_an_infeasible_corner_of_eight_axes_is_named():
    class Weak(Heat):
        bounds = Heat.bounds | {"u": (-0.09, None)}

    solution = quietly(Weak(), tol=1e-3)
    ranges = named_ranges(solution.message)
    assert solution.status == "not_converged" and [name for name, *_ in ranges] == [f"q{i}" for i in range(8)]
    assert all(low > 0.8 and high == 1 for _, low, high in ranges)


def test_ranges_have_the_digits_that_tell_their_ends_apart():
    class Far(Move):
        initial, parameters = Box(x=(-1.0, 1.0)), Box(a=(1000.0, 1001.0), b=(0.0, 1.0))

    text = ranges_text(Model(Far()).family, [-1e-17, 1000.25, 0], [1, 1000.5, 1])
    assert text == "x in [0, 1], a in [1000.25, 1000.5]"


def test_a_linear_constraint_with_a_costly_slack_is_no_jump():
    class Speeding(Problem):
        states, controls, horizon, initial = ("x", "v"), ("a", "slack"), 4.0, Box(x=0.0, v=2.0)
        bounds = {"a": (-1.0, 1.0), "slack": (0.0, None)}

        def dynamics(self, t, x, u, p):
            return torch.stack([x[..., 1], u[..., 0]], -1)

        def running_cost(self, t, x, u, p):
            return u[..., 0] ** 2 + 1e5 * u[..., 1]

        def path_constraints(self, t, x, u, p):
            return x[..., 1:] - 1 - u[..., 1:]

    # It brakes fully for one second.
    assert flown(Speeding(), solve(Speeding())).cost == pytest.approx(1 + 1e5 / 2, rel=1e-4)


def test_a_logarithmic_utility_is_not_called_infeasible():
    class Pension(Scalar):
        horizon, initial, bounds = 20.0, Box(x=(200.0, 500.0)), {"u": (0.0, None)}

        def dynamics(self, t, x, u, p):
            return 0.04 * x - u

        def running_cost(self, t, x, u, p):
            return -u[..., 0].log()

        def terminal_constraints(self, t, x, p):
            return x

    # The best spending grows at the rate of interest.
    assert solve(Pension()).cost([300.0]) == pytest.approx(-20 * math.log(300 / 20) - 0.04 * 20**2 / 2, rel=1e-4)


def test_an_epidemic_that_starts_from_ten_cases_is_not_called_infeasible():
    class Outbreak(Problem):
        states, controls, horizon = ("well", "ill"), ("jabs",), 100.0
        initial, bounds = Box(well=6e7 - 10, ill=10.0), {"jabs": (0.0, 0.05)}

        def dynamics(self, t, x, u, p):
            well, ill = x.unbind(-1)
            return torch.stack([-well * (ill / 1.2e8 + u[..., 0]), ill * (well / 1.2e8 - 0.25)], -1)

        def running_cost(self, t, x, u, p):
            return x[..., 1] / 6e7 + 100 * u[..., 0] ** 2

    # By CasADi and IPOPT.
    assert flown(Outbreak(), solve(Outbreak(), tol=1e-3)).cost == pytest.approx(0.47469, rel=1e-3)


def test_a_fit_whose_cost_is_nearly_zero_is_converged():
    times = np.linspace(0, 10, 101)

    class Fit(Problem):
        states, controls, horizon = ("x", "v"), (), 10.0
        initial, parameters, data = Box(x=1.0, v=0.0), Box(w=Free(2.9, 1, 5)), Table(times, np.cos(3 * times))

        def dynamics(self, t, x, u, p):
            return torch.stack([x[..., 1], -(p[..., 0] ** 2) * x[..., 0]], -1)

        def running_cost(self, t, x, u, p):
            return (x[..., 0] - self.data(t)) ** 2

    solution = solve(Fit())
    assert f"gaps are shares of {solution.metrics['typical_cost']:.2g}" in solution.message
    assert solution.cost() < 1e-7 and solution.design() == pytest.approx([3], rel=1e-6)


def test_an_end_constraint_without_a_gradient_is_named():
    class Sphere(Problem):
        states, controls, horizon, initial = ("x", "y", "z"), ("a", "b"), 1.0, Box(x=0.0, y=0.0, z=1.0)

        def dynamics(self, t, x, u, p):
            return torch.linalg.cross(torch.cat([u, torch.full_like(u[..., :1], 1.5)], -1), x)

        def running_cost(self, t, x, u, p):
            return u.square().sum(-1)

        def terminal_constraints(self, t, x, p):
            return x[..., 2:] + 1

    with pytest.warns(ConvergenceWarning, match="terminal_0 holds only at the very edge") as caught:
        solve(Sphere())
    assert "max_segments." not in str(caught[0].message)


class Band(Scalar):
    """Its cost is NaN in a thin band that every path crosses."""

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 + 10 * x[..., 0] ** 2 + 1e-9 * ((x[..., 0] - 0.3).abs() - 1e-4).sqrt()


@pytest.mark.parametrize("engine", ["native", "torch"])
def test_a_cost_that_turns_nan_in_the_check_is_named_within_little_memory(engine):
    with pytest.warns(
        ConvergenceWarning, match=r"running_cost is NaN or infinite on the solution's path, .* x=0\.[23]"
    ):
        assert "memory" not in solve(Band(), engine=engine, N=1, memory_gb=1).message


@pytest.mark.parametrize("activation", [torch.nn.ReLU, torch.nn.Softplus])
def test_a_networks_kinks_are_named_at_once(activation, caplog):
    torch.manual_seed(0)
    layers = [torch.nn.Linear(2, 24), activation(), torch.nn.Linear(24, 1)]

    class Learnt(Scalar):
        network = torch.nn.Sequential(*layers).double().requires_grad_(False)

        def dynamics(self, t, x, u, p):
            return u + 3 * self.network(torch.cat([x, u], -1))

        def running_cost(self, t, x, u, p):
            return x[..., 0] ** 2 + u[..., 0] ** 2

    with caplog.at_level(logging.INFO, "fourier_ocp"):
        solution = quietly(Learnt(), tol=1e-6)
    before_training = caplog.text.split("outer")[0]
    if activation is torch.nn.Softplus:
        assert solution.status == "converged" and "Softplus" not in caplog.text
    else:
        assert "Softplus or Tanh" in solution.message and "Softplus or Tanh" in before_training
        assert len(solution.record["stages"]) == 1


@pytest.mark.parametrize("limits", [{}, {"H": (0.0, None), "OH": (0.0, None)}])
def test_an_equality_of_tiny_terms_holds_at_their_own_size(limits):
    class Acid(Problem):
        states, controls, horizon = ("acid",), ("dose", "H", "OH"), 1.0
        initial, bounds = Box(acid=(0.9e-3, 1.1e-3)), limits

        def dynamics(self, t, x, u, p):
            return u[..., :1]

        def running_cost(self, t, x, u, p):
            return (1e3 * u[..., 0]) ** 2 + (1e3 * u[..., 1] - 0.5) ** 2

        def path_equalities(self, t, x, u, p):
            return torch.stack([u[..., 1] * u[..., 2] - 1e-14, u[..., 1] - u[..., 2] - x[..., 0]], -1)

    controls = solve(Acid()).control(np.linspace(0, 1, 41), [[0.9e-3], [1.03e-3]])
    assert controls[..., 1] * controls[..., 2] * 1e14 == pytest.approx(1, rel=1e-3)


def test_an_equality_whose_terms_are_truly_zero_is_met():
    class Idle(Scalar):
        controls = ("u", "idle")

        def dynamics(self, t, x, u, p):
            return u.sum(-1, keepdim=True)

        def running_cost(self, t, x, u, p):
            return u.square().sum(-1) + x[..., 0] ** 2

        def path_equalities(self, t, x, u, p):
            return u[..., 1:]

    assert solve(Idle()).cost([1.0]) == pytest.approx(math.tanh(3), rel=1e-4)
