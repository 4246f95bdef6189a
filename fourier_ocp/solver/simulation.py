"""Simulates controls under the true dynamics. Each member has its own step, so one that blows up stops no other."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves, Rows, along_time
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.problems.model import Model

# Dormand and Prince's pair of orders 5 and 4. The last stage is at the new state, and serves as the next first one.
NODES = (0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
MAX_ROUNDS = 8000
LEAST_STEP = 1e-12
# Within this many scales of its limit, an inequality is watched closely.
NEAR = 0.1


@dataclass
class Simulation(Rows):
    cost: Tensor  # [members]: infinite where the simulation did not reach the horizon
    reached: Tensor  # [members]: the fraction of the horizon that it covered
    breaches: Tensor  # [members, constraints]: each one's worst, in its own units; the terminal ones come first
    times: Tensor  # [members, constraints]: when that was
    drift: Tensor  # [members]: the largest scaled distance between the simulated state and the state series
    drift_time: Tensor  # [members]: when that was

    def miss(self, scales: Scales) -> Tensor:
        scaled = self.breaches / torch.cat([scales.terminal, scales.inequality])
        worst = torch.cat([scaled, scaled.new_zeros(len(scaled), 1)], 1).amax(1)
        return torch.where(self.cost.isfinite(), worst, math.inf)


@torch.no_grad()
def simulate(model: Model, scales: Scales, curves: Curves, tolerance: float, rounds: int = MAX_ROUNDS) -> Simulation:
    """`tolerance` bounds each step's error, relative to the scales."""
    x0, p = model.split(curves.members)
    horizon, n = curves.horizon, len(model.states)
    sizes = torch.cat([scales.state, scales.cost[None]])
    offsets = torch.cat([scales.state_offset, scales.cost.new_zeros(1)])
    nodes, stages, error_weights = model.tensor(NODES[1:]), [model.tensor(row) for row in STAGES], model.tensor(ERROR)
    # Breaches are sampled at each step's end, so near one the steps must resolve the series' ripples.
    functions = curves.drive.shape[-1]
    longest, shortening = 1 / (4 + functions), 8.0

    def rate(fraction: Tensor, y: Tensor, u: Tensor) -> Tensor:
        point = fraction * horizon, y[:, :n], u, p
        return torch.cat([model.dynamics(*point), model.running_cost(*point)[:, None]], 1) * horizon[:, None]

    fraction, y = torch.zeros_like(horizon), torch.cat([x0, torch.zeros_like(horizon)[:, None]], 1)
    u = curves.control_at(fraction[:, None])[:, 0]
    slopes = y.new_empty(len(NODES), *y.shape)
    slopes[0] = rate(fraction, y, u)
    worst = excess = model.inequalities(fraction, x0, u, p, horizon)
    when, drift, step = torch.zeros_like(worst), torch.zeros_like(horizon), torch.full_like(horizon, longest / 8)
    both, drift_time = torch.cat([curves.state, curves.drive], 1), torch.zeros_like(horizon)
    for _ in range(rounds):
        alive = (fraction < 1) & (step >= LEAST_STEP)
        if not alive.any():
            break
        # The ripples of a series crowd together towards the ends.
        allowed = longest * (2 * (fraction * (1 - fraction)).sqrt() + 0.05).clamp(max=1)
        if worst.shape[1]:
            allowed = torch.where((excess > -NEAR * scales.inequality).any(1), allowed / shortening, allowed)
        taken = torch.minimum(torch.minimum(step, allowed), 1 - fraction)
        times = fraction[:, None] + taken[:, None] * nodes
        planned, drives = along_time(both, times, curves.period).split([n, len(model.controls)], -1)
        controls = curves.saturation(drives)
        for stage, weights in enumerate(stages):
            trial = torch.addcmul(y, taken[:, None], (weights @ slopes[: stage + 1].flatten(1)).view_as(y))
            slopes[stage + 1] = rate(times[:, stage], trial, controls[:, stage])
        error = taken[:, None] * (error_weights @ slopes.flatten(1)).view_as(y) / (sizes + (y - offsets).abs())
        ratio = (error.abs().amax(1) / tolerance).nan_to_num(nan=math.inf)
        accepted = alive & (ratio <= 1)
        step = torch.where(alive, taken * (0.9 * ratio**-0.2).clamp(0.1, 5), step)
        fraction = torch.where(accepted, torch.where(taken >= 1 - fraction, 1.0, times[:, -1]), fraction)
        y = torch.where(accepted[:, None], trial, y)
        slopes[0] = torch.where(accepted[:, None], slopes[-1], slopes[0])
        distance = ((trial[:, :n] - planned[:, -1]) / scales.state).abs().amax(1)
        further = accepted & (distance > drift)
        drift, drift_time = torch.where(further, distance, drift), torch.where(further, fraction * horizon, drift_time)
        if worst.shape[1]:
            excess = model.inequalities(fraction * horizon, y[:, :n], controls[:, -1], p, horizon)
            worse = accepted[:, None] & ~(excess <= worst)
            worst, when = torch.where(worse, excess, worst), torch.where(worse, (fraction * horizon)[:, None], when)

    terminal = model.terminal_constraints(horizon, y[:, :n], p).abs()
    cost = y[:, n] + model.terminal_cost(horizon, y[:, :n], p)
    breaches = torch.cat([terminal, worst.clamp(min=0)], 1)
    finished = (fraction >= 1) & cost.isfinite() & breaches.isfinite().all(1)
    times = torch.cat([horizon[:, None].expand_as(terminal), when], 1)
    return Simulation(torch.where(finished, cost, math.inf), fraction, breaches, times, drift, drift_time)
