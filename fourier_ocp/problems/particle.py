"""The paper's linear quadratic problem."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fourier_ocp.problems.base import Box, Problem


class Particle(Problem):
    """Bring a unit mass to `target` with the least effort."""

    states = ("x", "v")
    controls = ("gamma",)

    def __init__(
        self,
        T: float = 4.0,
        r: float = 4.0,
        x: float | Sequence[float] = (0.0, 5.0),
        v: float | Sequence[float] = 1.0,
        target: Sequence[float] = (5.0, 0.0),
    ) -> None:
        self.horizon = self.T = T
        self.r, self.target = r, tuple(target)
        self.initial = Box(x=x, v=v)

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return torch.cat([x[..., 1:], u], -1)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return self.r * u[..., 0].square()

    def terminal_constraints(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return x - x.new_tensor(self.target)
