"""The paper's Lagrangian and its Algorithm 1: scalar constraints h, each with one multiplier and one penalty."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fourier_ocp.lagrangian.transcription import Transcription
from fourier_ocp.settings import LagrangianSettings


def scalar_terms(transcription: Transcription, members: Tensor, unknowns: Tensor) -> dict[str, Tensor]:
    """Each member's cost and its share of each h, in the problem's own units: [members]."""
    model, time = transcription.model, transcription.time
    x, u, horizons, _ = transcription.at_nodes(unknowns, unknowns.new_zeros(len(members)))
    terms, horizon = transcription.terms(members, x, u, horizons), horizons[:, 0]

    def integral(values: Tensor) -> Tensor:
        return values @ time.weights * horizon

    slopes = transcription.series(unknowns)[:, : transcription.states] @ time.slopes.T
    named = {
        "cost": terms.running_cost @ time.weights + terms.terminal_cost,
        "dynamics": (slopes - terms.rate.mT).square().sum(1) @ time.weights / (2 * horizon),
        "initial": (x[:, 0] - model.split(members)[0]).square().sum(1) / 2,
    }
    if terms.terminal.shape[1]:
        named["terminal"] = terms.terminal.square().sum(1) / 2
    if model.shares:
        negative = ((-x).relu().mT @ time.weights * horizon[:, None]).unbind(1)
        named |= {f"{name}_non_negative": part for name, part in zip(model.states, negative, strict=True)}
        named["simplex"] = integral((x.sum(-1) - 1).square()) / 2
    if model.limits or model.problem.path_constraints is not None:
        t, p = horizons * time.fractions, model.parameters_along(members, x.shape[1])
        excess = model.inequalities(t, x, u, p, horizons).relu().unbind(-1)
        named |= {name: integral(part) for name, part in zip(model.inequality_names(len(excess)), excess, strict=True)}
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
