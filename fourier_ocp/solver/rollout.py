"""Rough, cheap simulations on an even grid, from which first guesses are made."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from fourier_ocp.bases.curves import Curves, Rows
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.series import DEFAULT_PERIOD, series
from fourier_ocp.problems.model import Model

LEAST_STEPS, MOST_STEPS = 10, 400
GUESS_FUNCTIONS = 13


@dataclass
class Rollout(Rows):
    members: Tensor
    x: Tensor  # [members, times, states]
    u: Tensor  # [members, times, controls]
    horizon: Tensor  # [members]

    def points(self, model: Model) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        times = self.x.shape[1]
        t = self.horizon[:, None] * even_grid(model, times)
        return t, self.x, self.u, model.parameters_along(self.members, times)

    def costs(self, model: Model) -> tuple[Tensor, Tensor]:
        """The cost, and the size of its parts. Both are infinite where anything along the way is not finite."""
        t, x, u, p = self.points(model)
        running, terminal = model.running_cost(t, x, u, p), model.terminal_cost(t[:, -1], x[:, -1], p[:, -1])
        cost, size = torch.trapezoid(running, t) + terminal, torch.trapezoid(running.abs(), t) + terminal.abs()
        others = [x, model.dynamics(t, x, u, p), model.inequalities(t, x, u, p, t)]
        others.append(model.terminal_constraints(t[:, -1], x[:, -1], p[:, -1]))
        finite = cost.isfinite() & torch.cat([other.flatten(1) for other in others], 1).isfinite().all(1)
        return torch.where(finite, cost, math.inf), torch.where(finite, size, math.inf)

    def held(self, model: Model) -> "Rollout":
        """The same controls with the states kept at their start: a guess that cannot blow up."""
        return Rollout(
            self.members, model.split(self.members)[0][:, None].expand_as(self.x).clone(), self.u, self.horizon
        )

    def curves(self, model: Model, terminal_constraints: int) -> Curves:
        samples = 4 * GUESS_FUNCTIONS
        values = interpolate(torch.cat([self.x, self.u], -1).mT, samples, mode="linear", align_corners=True)
        table = series(2 * even_grid(model, samples) - 1, GUESS_FUNCTIONS, DEFAULT_PERIOD)
        fitted = values @ torch.linalg.solve_ex(table @ table.T, table).result.T
        state, drive = fitted.split([len(model.states), len(model.controls)], 1)
        low, high = zip(*model.control_limits, strict=True)
        multipliers = state.new_zeros(len(self), terminal_constraints)
        return Curves(
            self.members, state, drive, torch.zeros_like(state), multipliers, self.horizon,
            torch.zeros_like(self.horizon), DEFAULT_PERIOD, Saturation(low, high, (0.0,) * len(low)),
        )  # fmt: skip


def even_grid(model: Model, times: int) -> Tensor:
    return torch.linspace(0, 1, times, dtype=torch.float64, device=model.device)


def stable_steps(model: Model, members: Tensor, u: Tensor) -> int:
    """Enough Runge-Kutta steps for the fastest mode at the members' start."""
    x0, p = model.split(members)
    with torch.enable_grad():
        x = x0[None].repeat(x0.shape[1], 1, 1).requires_grad_()
        leading = x.shape[:2]
        rate = model.dynamics(x.new_zeros(leading), x, u.expand(*leading, -1), p.expand(*leading, -1))
        if not rate.requires_grad:
            return LEAST_STEPS
        (rows,) = torch.autograd.grad(rate.diagonal(dim1=0, dim2=2).sum(), x, materialize_grads=True)
    radius = torch.linalg.eigvals(rows.transpose(0, 1).nan_to_num(0, 0, 0).cpu()).abs().max()
    return int((2 * radius * model.horizon).clamp(LEAST_STEPS, MOST_STEPS))


def roll_out(model: Model, members: Tensor, u: Tensor, horizon: Tensor) -> Rollout:
    """Classical Runge-Kutta under the controls `u` [members, times, controls]."""
    x, p = model.split(members)
    step = horizon / (u.shape[1] - 1)
    h, middles, path = step[:, None], (u[:, 1:] + u[:, :-1]) / 2, [x]
    for index in range(u.shape[1] - 1):
        middle = (index + 0.5) * step
        first = model.dynamics(index * step, x, u[:, index], p)
        second = model.dynamics(middle, torch.addcmul(x, h, first, value=0.5), middles[:, index], p)
        third = model.dynamics(middle, torch.addcmul(x, h, second, value=0.5), middles[:, index], p)
        fourth = model.dynamics((index + 1) * step, torch.addcmul(x, h, third), u[:, index + 1], p)
        x = torch.addcmul(x, h, (first + fourth).add_(second + third, alpha=2), value=1 / 6)
        path.append(x)
    return Rollout(members, torch.stack(path, 1), u, horizon)
