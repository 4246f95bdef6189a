"""Problems on which the solver must be right, or say that it is not."""

import math

import torch

from fourier_ocp import Box, Problem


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


class Hypersensitive(Problem):
    states = ("y",)
    controls = ("u",)
    horizon = 10000.0
    initial = Box(y=1.0)

    def dynamics(self, t, x, u, p):
        return u - x**3

    def running_cost(self, t, x, u, p):
        return (x[..., 0] ** 2 + u[..., 0] ** 2) / 2

    def terminal_constraints(self, t, x, p):
        return x - 1.5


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
