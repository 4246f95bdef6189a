"""Plants with many states, to measure time and memory on."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp import Box, Free, Phase, Problem

COUNT = 10


class Pendulums(Problem):
    """A row of inverted pendulums, each with a motor, and tied to its neighbours."""

    states = tuple(f"{name}_{index}" for name in ("angle", "spin") for index in range(COUNT))
    controls = tuple(f"torque_{index}" for index in range(COUNT))
    horizon = 4.0
    initial = Box(**dict.fromkeys(states, (-0.8, 0.8)))

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        angle, spin = x.split(COUNT, -1)
        ties = pad(1.5 * angle.diff().sin(), (1, 1)).diff()
        return torch.cat([spin, 2 * angle.sin() + ties - spin * spin.roll(1, -1) / 5 + u * (angle / 2).cos()], -1)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return x.square().sum(-1) + 0.3 * u.square().sum(-1)

    def terminal_cost(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return x.square().sum(-1)


class TiltedPendulums(Pendulums):
    """Only three start tilted, so that open-loop surfaces will do."""

    initial = Box(**dict.fromkeys(Pendulums.states, 0.0) | {f"angle_{index}": (-0.8, 0.8) for index in (0, 4, 9)})


class Chain(Problem):
    """Twenty masses on springs, pushed at one end. Three start displaced."""

    states = tuple(f"{name}_{index}" for name in ("place", "speed") for index in range(20))
    controls, horizon = ("push",), 20.0
    initial = Box(**dict.fromkeys(states, 0.0) | {f"place_{index}": (-1.0, 1.0) for index in (0, 9, 19)})

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        place, speed = x.chunk(2, -1)
        return torch.cat([speed, pad(torch.cat([u, place], -1), (0, 1)).diff(2) - 0.05 * speed], -1)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return x.square().sum(-1) + u[..., 0] ** 2


class WideChain(Chain):
    """Five start displaced."""

    initial = Box(**dict.fromkeys(Chain.states, 0.0) | {f"place_{index}": (-1.0, 1.0) for index in (0, 4, 9, 14, 19)})


class Drive(Phase):
    """A car's quickest way to the next waypoint, with limits on its push and its turning."""

    states, controls, horizon = ("x", "y", "speed", "heading"), ("push", "turn"), Free(2.0, 0.1, 6.0)
    bounds = {"push": (-1.0, 1.0), "turn": (-1.0, 1.0)}

    def __init__(self, *waypoint: float) -> None:
        self.waypoint = waypoint

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return torch.cat([x[..., 2:3] * x[..., 3:].cos(), x[..., 2:3] * x[..., 3:].sin(), u], -1)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return torch.ones_like(t)

    def terminal_constraints(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return x[..., :2] - x.new_tensor(self.waypoint)


def waypoints(count: int) -> Problem:
    """On a zigzag."""
    problem = Problem()
    problem.initial = Box(x=0.0, y=0.0, speed=0.0, heading=0.0)
    problem.phases = [Drive(k + 1.0, k % 2 + 0.3 * math.sin(k)) for k in range(count)]
    return problem
