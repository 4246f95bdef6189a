"""Families with saturation, moving switches and jumps. `benchmarks.field_references` solves them with CasADi."""

import torch

from examples.switches_and_jumps import Fishery, TwoBerths
from fourier_ocp import Box, Free, Problem


class Docking(Problem):
    """The least fuel for two opposed jets, against drag: push, coast and brake."""

    states, controls, horizon = ("x", "v"), ("ahead", "astern"), 5.0
    initial = Box(x=(1.0, 2.0), v=(-0.3, 0.5))
    bounds = {"ahead": (0.0, 1.0), "astern": (0.0, 1.0)}

    def dynamics(self, t, x, u, p):
        return torch.stack([x[..., 1], u[..., 0] - u[..., 1] - 0.2 * x[..., 1]], -1)

    def running_cost(self, t, x, u, p):
        return u.sum(-1)

    def terminal_constraints(self, t, x, p):
        return x


class Lift(Problem):
    """The least time under a speed limit, which only the longer trips reach."""

    states, controls, horizon = ("x", "v"), ("u",), Free(3.0, 0.1, 10.0)
    initial = Box(x=(0.3, 3.0), v=0.0)
    bounds = {"u": (-1.0, 1.0), "v": (-1.0, None)}

    def dynamics(self, t, x, u, p):
        return torch.cat([x[..., 1:], u], -1)

    def terminal_cost(self, t, x, p):
        return t

    def terminal_constraints(self, t, x, p):
        return x


class Engine(Problem):
    """Reach a cruising speed with a limited power."""

    states, controls, horizon = ("v",), ("force",), 3.0
    initial = Box(v=(0.5, 2.0))

    def dynamics(self, t, x, u, p):
        return u - 0.1 * x**2

    def running_cost(self, t, x, u, p):
        return ((x - 3) ** 2 + 0.2 * u**2)[..., 0]

    def path_constraints(self, t, x, u, p):
        return u * x - 3


class Heater(Problem):
    """A cold room saturates the heater for a while."""

    states, controls, horizon = ("room", "wall"), ("power",), 4.0
    initial = Box(room=(10.0, 19.0), wall=(12.0, 18.0))
    bounds = {"power": (0.0, 12.0)}

    def dynamics(self, t, x, u, p):
        room, wall = x.unbind(-1)
        return torch.stack([u[..., 0] + 0.8 * (wall - room), 0.3 * (room - wall) + 0.1 * (5 - wall)], -1)

    def running_cost(self, t, x, u, p):
        return (x[..., 0] - 20) ** 2 + 0.05 * u[..., 0] ** 2


class Island(Problem):
    """Pass it on either side, or for the northern starts not at all."""

    states, controls, horizon = ("x", "y"), ("east", "north"), 1.0
    initial = Box(x=(-4.0, -3.0), y=(-1.2, 1.6))

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return u.square().sum(-1)

    def terminal_constraints(self, t, x, p):
        return x - x.new_tensor([3.0, 0.6])

    def path_constraints(self, t, x, u, p):
        return 1 - x.square().sum(-1, keepdim=True)


# With the tolerance that each is solved to.
SWITCHING_PROBLEMS = {
    "fishery": (Fishery, 1e-4),
    "two_berths": (TwoBerths, 1e-4),
    "docking": (Docking, 1e-5),
    "lift": (Lift, 1e-4),
    "engine": (Engine, 1e-4),
    "heater": (Heater, 1e-4),
    "island": (Island, 1e-3),
}
