"""Each member's unknowns, multipliers and penalty, and the rule that updates them between outer iterations."""

import math
from dataclasses import dataclass
from enum import IntEnum

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Rows
from fourier_ocp.bases.saturation import soft_positive

SMOOTHING_FACTOR = 0.1
LEAST_ROUGHNESS = 2e-5
CLIPPED_REDUCTION = 0.3
# Outer iterations in a row without progress, after which a member is given up.
PATIENCE = 4


class Outcome(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STUCK = 2
    NON_FINITE = 3


@dataclass
class Iterate(Rows):
    """Everything in scaled units, one row for each member."""

    members: Tensor
    unknowns: Tensor  # the series of the states and drives, then the logarithm of a free horizon
    multipliers: Tensor  # [members, equalities]
    inequality_multipliers: Tensor  # [members, inequalities, nodes]
    penalty: Tensor
    smoothing: Tensor  # κ, by which inequalities and control bounds are rounded
    roughness: Tensor  # the weight of a fading penalty on the controls' slopes, which keeps a cold start smooth
    anchor: Tensor  # [members, controls, nodes]: where Newton holds the drives of bounded controls; see `barrier`
    anchor_weight: Tensor  # [members, controls]
    # What the last inner minimisation found:
    residuals: Tensor
    inequalities: Tensor
    cost: Tensor
    merit: Tensor  # the augmented Lagrangian
    decrement: Tensor  # how much of it the last step expected to gain
    shift: Tensor  # what the Hessian's diagonal needed to be positive definite
    steps: Tensor
    bent_steps: Tensor  # the steps that needed a shift: the sign of a non-convex problem
    # What the update rule keeps:
    violation: Tensor
    setbacks: Tensor
    outcome: Tensor

    @property
    def converged(self) -> Tensor:
        return self.outcome == Outcome.CONVERGED

    @property
    def optimal_cost(self) -> Tensor:
        """To first order, the multipliers make up for what is left of the equalities."""
        return self.cost + (self.multipliers * self.residuals).sum(1) * self.converged

    @property
    def running(self) -> Tensor:
        return self.outcome == Outcome.RUNNING


def next_multipliers(iterate: Iterate, residuals: Tensor) -> Tensor:
    return torch.addcmul(iterate.multipliers, iterate.penalty[:, None], residuals)


def next_inequality_multipliers(iterate: Iterate, inequalities: Tensor) -> Tensor:
    """A smooth max(0, y + μg). Its fixed point, y·(−g) = κ, is that of a logarithmic barrier."""
    penalty, smoothing = iterate.penalty[:, None, None], iterate.smoothing[:, None, None]
    return soft_positive(iterate.inequality_multipliers + penalty * inequalities, penalty * smoothing)


@dataclass(frozen=True)
class UpdateRule:
    """λ ← λ + μc, with a larger μ where the violation fell too slowly. Each member decides for itself."""

    tolerance: float  # τ, for the equalities
    smoothing: float  # the final κ, which is also the tolerance for the inequalities
    decrement: float  # at most this much may be left to gain
    reduction: float = 0.01
    penalty_factor: float = 30.0
    max_penalty: float = 1e8

    def inner_tolerance(self, iterate: Iterate) -> Tensor:
        """Early outer iterations need no exact minimum."""
        wanted = (1e-2 * iterate.violation).clamp(max=1e-4).clamp(min=self.decrement)
        return torch.where(iterate.smoothing > self.smoothing, wanted.maximum(iterate.smoothing / 100), wanted)

    def __call__(self, iterate: Iterate, always: bool = False) -> None:
        """Multipliers move only after a finished minimisation, or `always` for optimizers that seldom finish one."""
        running, penalty = iterate.running, iterate.penalty
        violation = iterate.residuals.abs().amax(1)
        inequality_multipliers = iterate.inequality_multipliers
        if inequality_multipliers.shape[1]:
            inequality_multipliers = next_inequality_multipliers(iterate, iterate.inequalities)
            change = (inequality_multipliers - iterate.inequality_multipliers).abs().amax((1, 2)) / penalty
            violation = torch.maximum(violation, change * min(1.0, self.tolerance / self.smoothing))

        minimised = (iterate.decrement <= self.inner_tolerance(iterate)) | always
        rounded = (iterate.smoothing > self.smoothing) | (iterate.roughness > 0)
        feasible = violation <= self.tolerance
        progressed = minimised & (feasible | rounded | (violation < 0.8 * iterate.violation))
        # A stiff penalty and a sharp clip together leave Newton only short steps, so there the penalty rises later.
        clipped = bool(iterate.anchor.shape[1])
        reduction = max(self.reduction, CLIPPED_REDUCTION) if clipped else self.reduction
        slow = ~feasible & (violation > reduction * iterate.violation.nan_to_num(posinf=math.inf if clipped else 0.0))
        # While the rounding shrinks, the violation follows it, and a stiffer penalty would only slow Newton down.
        slow &= torch.where(minimised, ~rounded | (violation > iterate.smoothing), violation > 0.1)
        setbacks = torch.where(progressed, 0, iterate.setbacks + 1)

        # Near sharp corners Newton may only creep. Being as exact as their rounding is then enough.
        cornered = clipped or bool(iterate.inequalities.shape[1])
        creeping = (
            (setbacks > (0 if cornered else 1))
            & (violation <= self.smoothing / 10)
            & (iterate.decrement <= self.smoothing / 10)
        )
        converged = ((feasible & (iterate.decrement <= self.decrement)) | creeping) & ~rounded
        outcome = torch.where(setbacks >= PATIENCE, Outcome.STUCK, Outcome.RUNNING)
        outcome = torch.where(converged, Outcome.CONVERGED, outcome)
        outcome = torch.where(iterate.merit.isfinite() & ~iterate.decrement.isnan(), outcome, Outcome.NON_FINITE)
        update, goes_on = running & minimised, running & (outcome == Outcome.RUNNING)

        iterate.multipliers = torch.where(
            update[:, None], next_multipliers(iterate, iterate.residuals), iterate.multipliers
        )
        iterate.inequality_multipliers = torch.where(
            update[:, None, None], inequality_multipliers, iterate.inequality_multipliers
        )
        iterate.penalty = torch.where(
            goes_on & slow, (penalty * self.penalty_factor).clamp(max=self.max_penalty), penalty
        )
        sharper = (iterate.smoothing * SMOOTHING_FACTOR * (1 - 1e-9)).clamp(min=self.smoothing)
        iterate.smoothing = torch.where(goes_on & minimised, sharper, iterate.smoothing)
        smoother = iterate.roughness * SMOOTHING_FACTOR * (iterate.roughness > LEAST_ROUGHNESS)
        iterate.roughness = torch.where(goes_on & minimised, smoother, iterate.roughness)
        iterate.violation = torch.where(running, violation, iterate.violation)
        iterate.setbacks = torch.where(running, setbacks, iterate.setbacks)
        iterate.outcome = torch.where(running, outcome, iterate.outcome)
