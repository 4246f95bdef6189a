"""Problems on which the solver must be right, or say that it is not."""

import math

import torch

from fourier_ocp import Box, Free, Problem
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.members.guess import first_guess
from fourier_ocp.members.scaling import guessed_scales
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.phases import model_of


def solver_at_guess(problem, grid, members=2):
    """A solver on `grid`, and the first guess for that many members."""
    model = model_of(problem)
    guess, sizes = first_guess(model, model.family.sample(members, torch.Generator().manual_seed(0)))
    return MemberSolver(model, grid, guessed_scales(model, guess, sizes), UpdateRule.aiming_at(1e-4)), guess.curves(
        model
    )


class CartPole(Problem):
    states = ("x", "angle", "speed", "spin")
    controls = ("force",)
    horizon = 2.0
    initial = Box(x=0.0, angle=0.0, speed=0.0, spin=0.0)

    def dynamics(self, t, x, u, p):
        _, angle, speed, spin = x.unbind(-1)
        s, c = angle.sin(), angle.cos()
        inertia, force = 1 + 0.3 * s**2, u[..., 0] + 0.15 * spin**2 * s
        swing = -(1.3 * 9.81 * s + c * force) / (0.5 * inertia)
        return torch.stack([speed, spin, (force + 0.3 * 9.81 * s * c) / inertia, swing], -1)

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2

    def terminal_constraints(self, t, x, p):
        return x - x.new_tensor([1.0, math.pi, 0.0, 0.0])


class CartPoleFamily(CartPole):
    initial = Box(x=(-0.3, 0.3), angle=(-0.3, 0.3), speed=0.0, spin=0.0)


class Scalar(Problem):
    states = ("x",)
    controls = ("u",)
    horizon = 3.0
    initial = Box(x=(1.0, 2.0))

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2


class Unreachable(Problem):
    """The bounded control covers a tenth of the distance at most."""

    states = ("x", "v")
    controls = ("u",)
    horizon = 1.0
    initial = Box(x=(0.0, 1.0), v=0.0)
    bounds = {"u": (-1.0, 1.0)}

    def dynamics(self, t, x, u, p):
        return torch.cat([x[..., 1:], u], -1)

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2

    def terminal_constraints(self, t, x, p):
        return x[..., :1] - 6


class Everything(Problem):
    """Every feature at once, each nonlinear."""

    states = ("a", "b")
    controls = ("both", "one", "none")
    horizon = Free(1.5, 0.5, 3.0)
    initial = Box(a=(0.5, 1.0), b=Free(0.2))
    parameters = Box(k=(1.0, 2.0), design=Free(0.7, 0, 1))
    bounds = {"both": (-1, 0.5), "one": (0.1, None), "b": (None, 0.4)}

    def dynamics(self, t, x, u, p):
        a, b = x.unbind(-1)
        return torch.stack([b * u[..., 0] + t.sin(), u[..., 1] * u[..., 2] - p[..., 0] * a.sin()], -1)

    def running_cost(self, t, x, u, p):
        return u.square().sum(-1) * (1 + t) + x.prod(-1) * p[..., 1] ** 2

    def terminal_cost(self, t, x, p):
        return t**2 * x[..., 0].exp()

    def terminal_constraints(self, t, x, p):
        return x[..., :1] * x[..., 1:] - t[..., None] ** 2

    def path_constraints(self, t, x, u, p):
        return (x[..., :1] * u[..., :1]).square() + t[..., None] - 1

    def path_equalities(self, t, x, u, p):
        return {"mixed": u[..., 2] ** 2 * p[..., 1] - x[..., 1], "on the states": x.prod(-1) - t.cos()}

    def terminal_inequalities(self, t, x, p):
        return x.square() * p - 5

    def boundary_constraints(self, t, x0, x, p):
        return x0[..., 1:] ** 2 * x[..., :1] * t[..., None]
