"""The paper's Lagrangian and its Algorithm 1: scalar constraints h, each with one multiplier and one penalty."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.time import TimeBasis
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import LagrangianSettings


class RawSeries:
    """A member's unknowns: the sines and cosines of its states and controls, then the logarithm of a free horizon."""

    def __init__(self, model: Model, grid: Grid, horizon_unit: float) -> None:
        self.model, self.horizon_unit = model, horizon_unit
        self.time = TimeBasis(grid.M, grid.M_cos, grid.mesh.period, 6 * grid.order + 10, model.device, raw=True)
        self.counts = [len(model.states), len(model.controls)]
        self.unknowns = sum(self.counts) * self.time.size + model.free

    def series(self, unknowns: Tensor) -> Tensor:
        """[members, states + controls, functions]."""
        return unknowns[:, : self.unknowns - self.model.free].unflatten(1, (sum(self.counts), self.time.size))

    def horizon(self, unknowns: Tensor) -> Tensor:
        if self.model.free:
            return self.horizon_unit * unknowns[:, -1].exp()
        return unknowns.new_full((len(unknowns),), self.model.horizon)


def scalar_terms(raw: RawSeries, members: Tensor, unknowns: Tensor) -> dict[str, Tensor]:
    """Each member's cost and its share of each h, in the problem's own units: [members]."""
    model, time, horizon = raw.model, raw.time, raw.horizon(unknowns)
    x, u = (part.mT for part in (raw.series(unknowns) @ time.values.T).split(raw.counts, 1))
    horizons = horizon[:, None].expand(-1, x.shape[1])
    t, p = horizons * time.fractions, model.parameters_along(members, x.shape[1])
    rate, running_cost = model.dynamics(t, x, u, p) * horizons[..., None], model.running_cost(t, x, u, p) * horizons
    end = horizon, x[:, -1], p[:, -1]

    def integral(values: Tensor) -> Tensor:
        return values @ time.weights * horizon

    slopes = raw.series(unknowns)[:, : len(model.states)] @ time.slopes.T
    named = {
        "cost": running_cost @ time.weights + model.terminal_cost(*end),
        "dynamics": (slopes - rate.mT).square().sum(1) @ time.weights / (2 * horizon),
        "initial": (x[:, 0] - model.split(members)[0]).square().sum(1) / 2,
    }
    if model.terminal_count:
        missed = model.end_misses(model.end_constraints(horizon, model.split(members)[0], *end[1:]))
        named["terminal"] = missed.square().sum(1) / 2
    if model.shares:
        negative = ((-x).relu().mT @ time.weights * horizon[:, None]).unbind(1)
        named |= {f"{name}_non_negative": part for name, part in zip(model.states, negative, strict=True)}
        named["simplex"] = integral((x.sum(-1) - 1).square()) / 2
    if model.limits or model.watches_path:
        excess = model.inequalities(t, x, u, p, horizons).relu().unbind(-1)
        for name, part in zip(model.inequality_names(), excess, strict=True):
            named[name] = named.get(name, 0) + integral(part)
    for name, control, (low, high) in zip(model.controls, u.unbind(-1), model.control_limits, strict=True):
        if math.isfinite(low):
            named[f"{name}_lower_bound"] = integral((low - control).relu())
        if math.isfinite(high):
            named[f"{name}_upper_bound"] = integral((control - high).relu())
    return named


@dataclass
class ScalarMultipliers:
    multipliers: Tensor  # υ
    penalties: Tensor  # μ
    violations: Tensor  # h at the end of the last outer iteration

    def lagrangian(self, cost: Tensor, h: Tensor) -> Tensor:
        return cost + ((self.multipliers + self.penalties * h) * h).sum()


def update_scalar_multipliers(state: ScalarMultipliers, h: Tensor, settings: LagrangianSettings) -> None:
    """The end of Algorithm 1's outer loop."""
    target = settings.reduction * state.violations.max()
    if h.max() < target:
        printed = settings.multiplier_factor * state.multipliers * h
        state.multipliers = printed if settings.update == "printed" else state.multipliers + 2 * state.penalties * h
    else:
        raised = (state.penalties * settings.penalty_factor).clamp(max=settings.max_penalty or math.inf)
        state.penalties = torch.where(h >= target, raised, state.penalties)
    state.violations = h
