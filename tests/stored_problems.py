"""The problems behind the stored samples in data/, which must therefore never change."""

import torch

from fourier_ocp import Box, Free, Problem


class Descent(Problem):
    """A box with a parameter, bounds that are reached, and a free horizon."""

    states = ("altitude", "velocity")
    controls = ("thrust",)
    horizon = Free(guess=60.0, low=10.0, high=300.0)
    initial = Box(altitude=(1800.0, 2400.0), velocity=-40.0)
    parameters = Box(gravity=(1.5, 1.7))
    bounds = {"thrust": (0.0, 24000.0), "altitude": (None, 3000.0)}

    def dynamics(self, t, x, u, p):
        return torch.stack([x[..., 1], u[..., 0] / 8000 - p[..., 0]], -1)

    def running_cost(self, t, x, u, p):
        return 0.1 + (u[..., 0] / 24000) ** 2

    def terminal_constraints(self, t, x, p):
        return x


class Toll(Problem):
    """A price that jumps at a fixed time, under a free horizon, and a bound that is reached."""

    states = ("x",)
    controls = ("u",)
    horizon = Free(guess=3.0, low=0.5, high=20.0)
    initial = Box(x=(1.0, 2.0))
    bounds = {"u": (-0.4, None)}
    breaks = (1.25,)

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return 0.05 + torch.where(t < 1.25, 1.0, 4.0) * u[..., 0] ** 2

    def terminal_constraints(self, t, x, p):
        return x
