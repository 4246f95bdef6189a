"""Plants with many states, to measure time and memory on."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp import Box, Problem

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
