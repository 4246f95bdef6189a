"""Standard test problems of optimal control."""

import torch
from torch import Tensor

from fourier_ocp.problems.base import Box, Free, Problem


class VanDerPol(Problem):
    states = ("x", "v")
    controls = ("u",)
    initial = Box(x=(0.5, 1.5), v=(-0.5, 0.5))
    parameters: Box | None = Box(mu=(0.5, 1.5))

    def __init__(self, T: float = 5.0) -> None:
        self.horizon = T

    def damping(self, p: Tensor) -> Tensor | float:
        return p[..., 0]

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        position, speed = x.unbind(-1)
        return torch.stack([speed, self.damping(p) * (1 - position**2) * speed - position + u[..., 0]], -1)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return (x.square().sum(-1) + u.square().sum(-1)) / 2


class BoundedVanDerPol(VanDerPol):
    parameters = None
    bounds = {"u": (-0.75, 0.75)}

    def damping(self, p: Tensor) -> float:
        return 1.0


class DoubleIntegrator(Problem):
    states = ("x", "v")
    controls = ("u",)
    target: tuple[float, float]

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return torch.cat([x[..., 1:], u], -1)

    def terminal_constraints(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return x - x.new_tensor(self.target)


class BrysonDenham(DoubleIntegrator):
    initial = Box(x=0.0, v=1.0)
    target = (0.0, -1.0)
    bounds = {"x": (None, 1 / 9)}

    def __init__(self, T: float = 1.0) -> None:
        self.horizon = T

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return u[..., 0].square() / 2


class MinimumTime(DoubleIntegrator):
    horizon = Free(guess=3.0, low=0.5, high=10.0)
    initial = Box(x=0.0, v=0.0)
    target = (1.0, 0.0)
    bounds = {"u": (-1.0, 1.0)}

    def terminal_cost(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return t


class Brachistochrone(Problem):
    states = ("x", "y", "v")
    controls = ("a",)
    horizon = Free(guess=0.5, low=0.05, high=5.0)
    initial = Box(x=0.0, y=0.0, v=0.0)
    bounds = {"a": (-2.0, 2.0)}

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        speed, angle = x[..., 2], u[..., 0]
        return torch.stack([speed * angle.cos(), speed * angle.sin(), 32.174 * angle.sin()], -1)

    def terminal_cost(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return t

    def terminal_constraints(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return x[..., :1] - 1


class OrbitRaising(Problem):
    states = ("r", "vr", "vt")
    controls = ("a",)
    initial = Box(r=1.0, vr=0.0, vt=1.0)

    def __init__(self, T: float = 3.32) -> None:
        self.horizon = T

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        radius, radial, tangential = x.unbind(-1)
        thrust, angle = 0.1405 / (1 - 0.0749 * t), u[..., 0]
        outward = tangential**2 / radius - 1 / radius**2 + thrust * angle.sin()
        return torch.stack([radial, outward, thrust * angle.cos() - radial * tangential / radius], -1)

    def terminal_cost(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return -x[..., 0]

    def terminal_constraints(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return torch.stack([x[..., 1], x[..., 2] - x[..., 0].rsqrt()], -1)
