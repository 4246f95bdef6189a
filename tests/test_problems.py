"""What a user's mistakes get."""

import math

import numpy as np
import pytest
import torch

from fourier_ocp import Box, Free, InputError, Problem, Simplex, solve


class Sound(Problem):
    states = ("x", "v")
    controls = ("u",)
    horizon = 2.0
    initial = Box(x=(1.0, 2.0), v=0.0)

    def dynamics(self, t, x, u, p):
        return torch.cat([x[..., 1:], u], -1)

    def running_cost(self, t, x, u, p):
        return x.square().sum(-1) + u.square().sum(-1)


def changed(**attributes):
    return type("Mine", (Sound,), attributes)()


def in_place(self, t, x, u, p):
    x[..., 0] += 1
    return x


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"dynamics": lambda s, t, x, u, p: u}, r"Mine.dynamics returned shape \[2, 13, 1\].*\[2, 13, 2\]"),
        ({"dynamics": lambda s, t, x, u, p: torch.stack([x[..., 1], u[..., 0]])}, "Mine.dynamics returned shape"),
        ({"dynamics": lambda s, t, x, u, p: [x[..., 1], u[..., 0]]}, "must return a tensor, not list"),
        ({"dynamics": lambda s, t, x, u, p: np.sin(x)}, "Mine.dynamics failed.*torch.sin"),
        ({"dynamics": lambda s, t, x, u, p: x * math.sin(t)}, "Mine.dynamics failed.*torch for math"),
        ({"dynamics": lambda s, t, x, u, p: x @ torch.eye(2) + u}, "Mine.dynamics failed.*float64"),
        ({"dynamics": lambda s, t, x, u, p: (x + u).float()}, "returned torch.float32"),
        ({"dynamics": lambda s, t, x, u, p: x / x.norm() + u}, "Mine.dynamics.*mixes points"),
        ({"dynamics": lambda s, t, x, u, p: x.detach() + u}, "depends on x, but its derivative does not"),
        ({"dynamics": in_place}, "Mine.dynamics.*(in place|in-place)"),
        ({"running_cost": lambda s, t, x, u, p: u**2}, "Mine.running_cost returned shape.*Sum over the last axis"),
        (
            {"running_cost": lambda s, t, x, u, p: (-x[..., 0]).log()},
            "running_cost has a non-finite value at t=0, x=.*bounds",
        ),
        ({"terminal_constraints": lambda s, t, x, p: x[..., 0]}, "Mine.terminal_constraints returned shape"),
        ({"guess": lambda s, t, x0, p: x0}, r"Mine.guess must return a pair"),
        ({"running_cost": None}, "must define: running_cost or terminal_cost"),
        ({"controls": "u"}, "with its comma"),
        ({"controls": ("x",)}, "repeated"),
        ({"horizon": -1.0}, "horizon must be positive"),
        ({"initial": Box(x=1.0)}, "initial must give every state"),
        ({"initial": Simplex(0.5)}, "is empty"),
        ({"bounds": {"w": (0, 1)}}, "bounds names 'w'"),
        ({"bounds": {"u": (1, 0)}}, "is empty"),
        ({"bounds": {"x": (None, 1.5)}}, "initial values of x, 1 to 2, lie outside its bounds"),
    ],
)
def test_a_mistake_is_named(attributes, message):
    with pytest.raises(InputError, match=message):
        solve(changed(**attributes))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Box(x=(2, 1)), "is empty"),
        (lambda: Box(x=(0, math.inf)), "finite number"),
        (lambda: Box(x=(0, 1, 2)), "a number or a pair"),
        (lambda: Free(5.0, 0.5, 2.0), "low ≤ guess ≤ high"),
        (lambda: solve(Sound), "not the class"),
        (lambda: solve(Sound(), M=0), "basis.M must be a whole number"),
        (lambda: solve(Sound(), N=[2, 2]), "one for each of the axes"),
        (lambda: solve(Sound(), tol=0), "tol must be"),
        (lambda: solve(Sound(), tolerance=1), "Bad setting tolerance"),
        (lambda: solve(Sound(), method="paper", optimizer="newton"), "Use optimizer=lbfgs"),
    ],
)
def test_a_bad_value_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_methods_may_use_view_and_refuse_values_that_blew_up():
    def dynamics(self, t, x, u, p):
        mass = (2 + x.view(-1, 2)[:, 0].cos()).view(*t.shape, 1, 1)
        push = torch.cholesky_solve(u[..., None], torch.linalg.cholesky(mass))[..., 0]
        return torch.cat([x[..., 1:], push + x[..., 1:] ** 2], -1)

    def plain(self, t, x, u, p):
        return torch.cat([x[..., 1:], u / (2 + x[..., :1].cos()) + x[..., 1:] ** 2], -1)

    costs = [solve(changed(dynamics=method)).cost([1.5, 0]) for method in (dynamics, plain)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-8)


def test_a_root_at_zero_is_handled():
    def with_drag(size):
        return changed(dynamics=lambda s, t, x, u, p: torch.cat([x[..., 1:], u - x[..., 1:] * size(x[..., 1:])], -1))

    rooted, smooth = (solve(with_drag(size), tol=1e-3) for size in (lambda v: v.square().sqrt(), torch.abs))
    assert rooted.cost([1.5, 0]) == pytest.approx(smooth.cost([1.5, 0]), rel=1e-5)


@pytest.mark.parametrize("name", ["terminal_inequalities", "path_equalities", "boundary_constraints", "start_time"])
def test_a_kind_of_constraint_that_is_not_supported_is_not_ignored(name):
    problem = Sound()
    setattr(problem, name, 2.0 if name == "start_time" else problem.dynamics)
    with pytest.raises(InputError, match=f"{name} is not supported"):
        solve(problem)
