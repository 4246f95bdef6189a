"""Families with limits over many axes, which only polished queries answer."""

import math

import torch

from fourier_ocp import Box, Free, Problem, Table


def stack(*parts):
    return torch.stack(torch.broadcast_tensors(*parts), -1)


class Forecast(Problem):
    """`forecast` holds each parameter for an equal time. A peer that cannot read a Table asks for plain formulas."""

    def __init__(self, plain=False):
        count = len(self.parameters.ranges)
        self.starts = [self.horizon * place / count for place in range(count)]
        self.table = None if plain else Table(self.starts, kind="step")

    def forecast(self, t, p):
        if self.table is not None:
            return self.table(t, values=p)
        value = p[..., 0]
        for place, start in enumerate(self.starts[1:], 1):
            value = torch.where(t > start + 1e-9, p[..., place], value)
        return value


class HeatPump(Problem):
    """A house for a day, in hours, °C and kW. Power costs more from 7 to 10 and from 16 to 21."""

    states, controls, horizon = ("room", "walls"), ("power",), 24.0
    initial = Box(room=(19.5, 22.0), walls=(17.0, 20.0))
    parameters = Box(outside=(-5.0, 8.0), swing=(1.0, 5.0), peak=(0.25, 0.5))
    bounds = {"power": (0.0, 4.0), "room": (19.0, 23.0)}

    def dynamics(self, t, x, u, p):
        (room, walls), outside = x.unbind(-1), p[..., 0] - p[..., 1] * torch.cos(math.pi * (t - 3) / 12)
        heat, stored = (3.2 + 0.07 * outside) * u[..., 0], 0.9 * (room - walls)
        return stack((heat - stored - 0.12 * (room - outside)) / 2.5, (stored - 0.08 * (walls - outside)) / 15)

    def running_cost(self, t, x, u, p):
        price = 0.15 + 0 * t
        for hour, dear in ((7, True), (10, False), (16, True), (21, False)):
            price = torch.where(t > hour + 1e-9, p[..., 2] if dear else 0.15 + 0 * t, price)
        return price * u[..., 0] + 0.004 * u[..., 0] ** 2

    def terminal_inequalities(self, t, x, p):
        return stack(20 - x[..., 0], 17.5 - x[..., 1])


class Gantry(Problem):
    """Brings a swinging load home quickly, within limits on the trolley's speed and on the sway."""

    states, controls, horizon = ("place", "speed", "sway", "spin"), ("push",), Free(8.0, 2.0, 20.0)
    initial = Box(place=(-9.0, -4.0), speed=(-0.3, 0.6), sway=(-0.04, 0.04), spin=0.0)
    parameters = Box(rope=(2.5, 6.0))
    bounds = {"push": (-0.8, 0.8), "speed": (-1.5, 1.5), "sway": (-0.1, 0.1)}

    def dynamics(self, t, x, u, p):
        return stack(
            x[..., 1], u[..., 0], x[..., 3], -(9.81 * x[..., 2].sin() + u[..., 0] * x[..., 2].cos()) / p[..., 0]
        )

    def running_cost(self, t, x, u, p):
        return 1 + 0.5 * u[..., 0] ** 2

    def terminal_constraints(self, t, x, p):
        return x


class Reservoir(Forecast):
    """Two days of hourly inflows. The turbine earns more under a higher level, and the rest is spilt."""

    states, controls, horizon = ("level",), ("turbine", "spill"), 48.0
    initial, parameters = Box(level=(4.0, 9.0)), Box(inflow=([0.2] * 48, [2.2] * 48))
    bounds = {"level": (2.0, 10.0), "turbine": (0.0, 1.8), "spill": (0.0, 3.0)}

    def dynamics(self, t, x, u, p):
        return stack(0.6 * (self.forecast(t, p) - u[..., 0] - u[..., 1]))

    def running_cost(self, t, x, u, p):
        worth = (1 + 0.6 * torch.sin(math.pi * t / 12)) * (0.7 + 0.03 * x[..., 0])
        return 0.1 * u.square().sum(-1) - worth * u[..., 0]

    def terminal_inequalities(self, t, x, p):
        return 6 - x


class Outbreak(Problem):
    """The least distancing that keeps the infected within the hospitals' capacity, in weeks."""

    states, controls, horizon = ("susceptible", "infected"), ("distancing",), 20.0
    initial = Box(susceptible=(0.8, 0.97), infected=(0.005, 0.02))
    parameters = Box(contacts=(1.3, 2.2), capacity=(0.04, 0.09))
    bounds = {"distancing": (0.0, 0.8)}

    def dynamics(self, t, x, u, p):
        new = p[..., 0] * (1 - u[..., 0]) * x[..., 0] * x[..., 1]
        return stack(-new, new - 0.7 * x[..., 1])

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 + 0.5 * x[..., 1]

    def path_constraints(self, t, x, u, p):
        return stack(x[..., 1] - p[..., 1])


class Buoy(Problem):
    """A boat passes a buoy on whichever side is cheaper, so the best path jumps within the family."""

    states, controls, horizon = ("east", "north"), ("eastward", "northward"), 4.0
    initial = Box(east=(-3.0, -2.0), north=(-0.8, 0.8))
    parameters = Box(buoy=(-0.3, 0.3), current=(-0.2, 0.2))
    bounds = {"eastward": (-2.0, 1.5), "northward": (-0.9, 0.9)}

    def dynamics(self, t, x, u, p):
        return stack(u[..., 0], u[..., 1] + p[..., 1])

    def running_cost(self, t, x, u, p):
        return u.square().sum(-1)

    def path_constraints(self, t, x, u, p):
        return stack(0.64 - x[..., 0] ** 2 - (x[..., 1] - p[..., 0]) ** 2)

    def terminal_constraints(self, t, x, p):
        return stack(x[..., 0] - 2.5, x[..., 1])


WIDE = (HeatPump, Gantry, Reservoir, Outbreak, Buoy)
