"""Rough flights on given times, with no control of their error."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from fourier_ocp.bases.law import Law
from fourier_ocp.problems.differences import closed_loop_slopes, state_slopes
from fourier_ocp.problems.model import Model

# Newton steps for the first implicit step, in which the fast modes settle. Each later one gets a single step.
FIRST_CORRECTIONS = 12
# The weight of the Jacobian at which the rule of `steer` damps stiff modes.
ROS2 = 1 - math.sqrt(0.5)


def roll_out(model: Model, members: Tensor, u: Tensor, horizon: Tensor, stiff: bool, start: float) -> Tensor:
    x, p = model.split(members)
    step = horizon / (u.shape[1] - 1)
    h, middles, path = step[:, None], (u[:, 1:] + u[:, :-1]) / 2, [x]
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    for index in range(u.shape[1] - 1):
        middle = start + (index + 0.5) * step
        if stiff:
            for _ in range(1 if index else FIRST_CORRECTIONS):
                rate, jacobian = state_slopes(model, middle, x, middles[:, index], p, torch.where(x == 0, 1, x.abs()))
                x = x + torch.linalg.solve_ex(identity - h[..., None] * jacobian, path[-1] + h * rate - x).result
        else:
            first = model.dynamics(start + index * step, x, u[:, index], p)
            second = model.dynamics(middle, torch.addcmul(x, h, first, value=0.5), middles[:, index], p)
            third = model.dynamics(middle, torch.addcmul(x, h, second, value=0.5), middles[:, index], p)
            fourth = model.dynamics(start + (index + 1) * step, torch.addcmul(x, h, third), u[:, index + 1], p)
            x = torch.addcmul(x, h, (first + fourth).add_(second + third, alpha=2), value=1 / 6)
        path.append(x)
    return torch.stack(path, 1)


def steer(model: Model, law: Law, members: Tensor, times: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    (x, p), identity = model.split(members), torch.eye(len(sizes), dtype=sizes.dtype, device=sizes.device)
    times = times.expand(len(members), -1).T
    states, controls, inset = [x], [], model.inset * model.horizon
    for now, end in pairwise(times):
        h, (u, gain) = (end - now)[:, None], law.with_gain(now + inset, x, p)
        rate, jacobian = closed_loop_slopes(model, now + inset, x, u, p, gain, sizes)
        factors = torch.linalg.lu_factor_ex(identity - ROS2 * h[..., None] * jacobian)[:2]
        first = torch.linalg.lu_solve(*factors, rate[..., None])[..., 0]
        ahead = x + (h * first).clamp(-sizes, sizes)
        rate = model.dynamics(end - inset, ahead, law(end - inset, ahead, p), p)
        second = torch.linalg.lu_solve(*factors, (rate - 2 * first)[..., None])[..., 0]
        x = x + (h * (1.5 * first + 0.5 * second)).nan_to_num(0, 0, 0).clamp(-sizes, sizes)
        states.append(x)
        controls.append(u)
    return torch.stack(states, 1), torch.stack([*controls, law(times[-1], x, p)], 1)
