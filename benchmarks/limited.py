"""Families with limits over many axes, to time polished queries on."""

import math

import torch
from torch import Tensor

from fourier_ocp import Box, Free, Problem
from tests.wide_problems import Forecast, stack

USUAL_PRICES = (22, 20, 19, 19, 20, 24, 32, 40, 38, 30, 24, 18, 14, 13, 15, 20, 28, 40, 48, 45, 38, 31, 27, 24)


class Lander(Problem):
    """A landing on Mars with the least fuel, from above a glide slope of 15°."""

    states, controls, horizon = ("x", "z", "vx", "vz", "mass"), ("thrust", "tilt"), Free(50.0, 15.0, 120.0)
    initial = Box(x=(800, 1400), z=(1400, 1700), vx=(-40, -10), vz=(-70, -50), mass=1905)
    bounds = {"thrust": (4970, 13260), "tilt": (-0.9, 0.9), "mass": (1505, None)}

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        push, tilt = u[..., 0] / x[..., 4], u[..., 1]
        return stack(x[..., 2], x[..., 3], push * tilt.sin(), push * tilt.cos() - 3.71, -u[..., 0] / 2000)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return u[..., 0] / 2000

    def path_constraints(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        cone = math.tan(math.radians(15)) * x[..., 0]
        return stack(cone - x[..., 1], -cone - x[..., 1])

    def terminal_constraints(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return x[..., :4]


class ThreeLinkArm(Problem):
    """Lifts to a pose within its motors' torques. Angles count from the horizontal."""

    states, controls, horizon = ("q1", "q2", "q3", "w1", "w2", "w3"), ("t1", "t2", "t3"), 1.0
    initial = Box(q1=(-0.8, -0.2), q2=(-0.6, 0), q3=(-0.4, 0.2), w1=0, w2=0, w3=0)
    bounds = {"t1": (-70, 70), "t2": (-35, 35), "t3": (-12, 12)}
    # A link carries its own mass and all beyond it.
    carried, lengths = (6, 3, 1), (0.5, 0.4, 0.3)

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        q, w, torques, links = x[..., :3].unbind(-1), x[..., 3:].unbind(-1), (*u.unbind(-1), 0), range(3)

        def coupling(i: int, j: int) -> float:
            return self.carried[max(i, j)] * self.lengths[i] * self.lengths[j]

        def force(i: int) -> Tensor:
            swing = sum(coupling(i, j) * (q[i] - q[j]).sin() * w[j] ** 2 for j in links if j != i)
            weight = 9.81 * self.carried[i] * self.lengths[i] * q[i].cos()
            return torques[i] - torques[i + 1] - swing - weight - 0.2 * w[i]

        rows = [[*(coupling(i, j) * (1 if i == j else (q[i] - q[j]).cos()) for j in links), force(i)] for i in links]
        # The inertia is positive definite, so Gauss and Jordan need no pivoting.
        for i in links:
            pivot = [entry / rows[i][i] for entry in rows[i]]
            rows = [
                pivot if k == i else [a - row[i] * b for a, b in zip(row, pivot, strict=True)]
                for k, row in enumerate(rows)
            ]
        return stack(*w, *(row[3] for row in rows))

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return (u / u.new_tensor([70, 35, 12])).square().sum(-1) + 0.05 * x[..., 3:].square().sum(-1)

    def terminal_constraints(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return x - x.new_tensor([1, 0.8, 0.5, 0, 0, 0])


class AnyDayOfPrices(Forecast):
    """A battery that trades at 24 hourly prices."""

    states, controls, horizon = ("charge",), ("buy", "sell"), 24.0
    initial = Box(charge=(2, 8))
    parameters = Box(price=([price - 8 for price in USUAL_PRICES], [price + 8 for price in USUAL_PRICES]))
    bounds = {"buy": (0, 5), "sell": (0, 5), "charge": (1, 10)}

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return 0.95 * u[..., :1] - u[..., 1:] / 0.95

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return self.forecast(t, p) * (u[..., 0] - u[..., 1]) + u.square().sum(-1) / 2

    def terminal_inequalities(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return 5 - x


class Swing(Problem):
    """A pendulum with a weak motor, and trainable weights in its cost."""

    states, controls, horizon = ("angle", "spin"), ("torque",), 2.0
    initial, bounds = Box(angle=(-1, 1), spin=(-1, 1)), {"torque": (-1.5, 1.5)}

    def __init__(self) -> None:
        self.weights = torch.nn.Parameter(torch.tensor([4.0, 0.5, 0.2], dtype=torch.float64))

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return stack(x[..., 1], u[..., 0] - 2 * x[..., 0].sin())

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return torch.cat([x, u], -1).square() @ self.weights / 2
