"""Problems that were written to fool the check, each with an answer that does not come from the solver."""

import math

import numpy as np
import torch

from fourier_ocp import Box, Free, Problem


def sources(count):
    return Box(**{f"q{index}": (0.0, 1.0) for index in range(count)})


class Move(Problem):
    """Moves x at an even pace to where the end's cost makes that best. `least` finds that end by trying all."""

    states, controls, horizon, initial = ("x",), ("u",), 1.0, Box(x=0.0)
    effort = 1.0

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return self.effort * u[..., 0] ** 2

    def least(self, x0, p):
        ends = torch.linspace(-30, 30, 600_001, dtype=torch.float64)[:, None]
        parameters = torch.tensor(p, dtype=torch.float64).expand(len(ends), -1)
        return float((self.effort * (ends[:, 0] - x0[0]) ** 2 + self.terminal_cost(None, ends, parameters)).min())


class FarWell(Move):
    """Around the first guess all is convex, and a deeper well lies twenty sizes away."""

    initial, effort = Box(x=(0.5, 1.0)), 1e-3

    def terminal_cost(self, t, x, p):
        return 3 - (-(x[..., 0] ** 2)).exp() - 2 * (-(((x[..., 0] - 20) / 3) ** 2)).exp()


class WellInACorner(Move):
    """The other well wins only where all six parameters are nearly 1."""

    initial, parameters, effort = Box(x=-1.0), sources(6), 0.3

    def terminal_cost(self, t, x, p):
        return (x[..., 0] ** 2 - 1) ** 2 + 2 - 0.63 * p.mean(-1) * x[..., 0]


class SaddleInACorner(Move):
    """Standing still is stationary for all members, and a saddle where the eight parameters are nearly 1."""

    parameters = sources(8)

    def terminal_cost(self, t, x, p):
        return 0.1 + 0.01 * x[..., 0] ** 4 - 1.12 * p.mean(-1) * x[..., 0] ** 2


class NarrowBand(Move):
    """A push that one member in a hundred gets."""

    parameters = Box(q=(0.0, 1.0))

    def dynamics(self, t, x, u, p):
        return u + (-(((p - 0.3217) / 0.002) ** 2)).exp()

    def terminal_cost(self, t, x, p):
        return (x[..., 0] - 1) ** 2


class FarDesign(Move):
    """The best design is near 8, and its guess lies in another well. The control's own part costs tanh 1."""

    initial, parameters = Box(x=1.0), Box(k=Free(1, 0, 10))

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 + x[..., 0] ** 2

    def terminal_cost(self, t, x, p):
        return 2 - (-((p[..., 0] - 1) ** 2)).exp() - 1.5 * (-(((p[..., 0] - 8) / 1.5) ** 2)).exp()


class Heat(Problem):
    """The limit is reached only where nearly all eight sources are hot."""

    states, controls, horizon, initial = ("x",), ("u",), 2.0, Box(x=0.0)
    parameters, bounds, hottest = sources(8), {"x": (None, 0.78)}, [1.0] * 8

    def heat(self, p):
        return p.mean(-1)

    def dynamics(self, t, x, u, p):
        return u - x + self.heat(p)[..., None]

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 + 0.2 * x[..., 0] ** 2


class HeatInOneOfManyCorners(Heat):
    """Its 65,536 corners cannot be listed."""

    parameters, bounds, hottest = sources(16), {"x": (None, 0.76)}, [1.0, 0.0] * 8

    def heat(self, p):
        return (p[..., ::2] - p[..., 1::2]).mean(-1)


class HeatOnAnEdge(Heat):
    """No corner reaches the limit."""

    parameters, bounds, hottest = sources(7), {"x": (None, 0.785)}, [1.0] * 6 + [0.5]

    def heat(self, p):
        return (p[..., :6].sum(-1) + 4 * p[..., 6] * (1 - p[..., 6])) / 7


# In each of the rest, doing nothing is stationary, and the control `good` is far better.


class Spin(Problem):
    """A spin that turns 50 times, and flips only under a control at that rate."""

    states, controls, horizon, initial = ("x", "y", "z"), ("c",), 30.0, Box(x=0.0, y=0.0, z=1.0)
    bounds = {"c": (-0.5, 0.5)}

    def dynamics(self, t, x, u, p):
        (x, y, z), c = x.unbind(-1), u[..., 0]
        return torch.stack([-11 * y, 11 * x - 2 * c * z, 2 * c * y], -1)

    def running_cost(self, t, x, u, p):
        return 0.3 * u[..., 0] ** 2

    def terminal_cost(self, t, x, p):
        return (1 + x[..., 2]) / 2

    def good(self, t):
        return 0.1 * np.cos(11 * t)[..., None]


class Swing(Problem):
    """It should end with a given energy, either way round."""

    states, controls, horizon, initial = ("angle", "spin"), ("push",), 30.0, Box(angle=0.0, spin=0.0)
    bounds = {"push": (-1.0, 1.0)}

    def dynamics(self, t, x, u, p):
        return torch.stack([x[..., 1], u[..., 0] - 9 * x[..., 0].sin()], -1)

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 / 2

    def terminal_cost(self, t, x, p):
        return (x[..., 1] ** 2 / 2 + 9 * (1 - x[..., 0].cos()) - 2) ** 2

    def good(self, t):
        return 0.135 * np.cos(2.96 * t)[..., None]


class LockIn(Move):
    """The plant has no mode of its own. It is a coefficient that oscillates."""

    horizon = 10.0

    def dynamics(self, t, x, u, p):
        return u * (17 * t[..., None]).sin()

    def terminal_cost(self, t, x, p):
        return (x[..., 0] ** 2 - 1) ** 2

    def good(self, t):
        return 0.19 * np.sin(17 * t)[..., None]


class ThreeLevels(Problem):
    """The last level is reached only through the middle one, so at rest the cost is flat to the fourth order."""

    states, controls, horizon, initial = ("a", "b", "c"), ("pump", "stokes"), 10.0, Box(a=1.0, b=0.0, c=0.0)

    def dynamics(self, t, x, u, p):
        (a, b, c), (pump, stokes) = x.unbind(-1), u.unbind(-1)
        return torch.stack([-pump * b, pump * a - stokes * c, stokes * b], -1)

    def running_cost(self, t, x, u, p):
        return 0.1 * u.square().sum(-1)

    def terminal_cost(self, t, x, p):
        return 1 - x[..., 2] ** 2

    def good(self, t):
        angle = math.pi * t / 20
        return math.sqrt(3) * math.pi / 20 * np.stack([np.cos(angle), np.sin(angle)], -1)
