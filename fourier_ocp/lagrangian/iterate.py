"""Where each member stands: its unknowns, its multipliers, and what the last step found."""

from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Rows


class Outcome(IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STUCK = 2
    NON_FINITE = 3


@dataclass
class Iterate(Rows):
    """In the problem's own units. `Transcription` gives the layout of a segment's unknowns, rows and limits."""

    members: Tensor  # with the guesses of their choices
    unknowns: Tensor  # z [members, segments, unknowns]
    slacks: Tensor  # s [members, segments, inequalities]
    multipliers: Tensor  # λ [members, segments, rows]
    estimate: Tensor  # y: the λ that the last step predicted
    duals: Tensor  # v [members, segments, limits]
    # Units enter through these alone:
    sizes: Tensor  # [members, 1, unknowns]
    row_sizes: Tensor  # [members, segments, rows]; zero until the first step has measured them
    cost_size: Tensor  # [members], like all that follow unless they say otherwise
    rounding: Tensor  # the share of its size that a state far from zero loses to float64
    # What steers the steps:
    penalty: Tensor  # μ
    barrier: Tensor  # κ
    # What the last step found:
    residuals: Tensor  # c [members, segments, rows]
    cost: Tensor
    gain: Tensor  # what was left to gain, over `cost_size`
    shift: Tensor  # the last that the Newton matrix needed to be positive definite
    damping: Tensor  # the shift that the next step gets in any case
    steps: Tensor
    inner_steps: Tensor  # since the last update
    bent_steps: Tensor  # the steps that needed a shift: the sign of a non-convex problem
    # What the update rule keeps:
    violation: Tensor
    setbacks: Tensor
    outcome: Tensor

    @property
    def converged(self) -> Tensor:
        return self.outcome == Outcome.CONVERGED

    @property
    def running(self) -> Tensor:
        return self.outcome == Outcome.RUNNING

    def reopened(self) -> "Iterate":
        """A copy in which every member runs again."""
        copy = self.map(torch.clone)
        copy.outcome.fill_(Outcome.RUNNING)
        copy.inner_steps.zero_()
        return copy

    def with_penalty(self, penalty: float) -> "Iterate":
        return replace(self, penalty=torch.full_like(self.penalty, penalty))

    @property
    def optimal_cost(self) -> Tensor:
        """To first order, the multipliers make up for what is left of the equalities."""
        return self.cost + (self.estimate * self.residuals).sum((1, 2)) * self.converged


def each(values: Tensor) -> Tensor:
    """[members] -> [members, 1, 1]."""
    return values.view(-1, 1, 1)


def augmented_lagrangian(cost: Tensor, residuals: Tensor, multipliers: Tensor, stiffness: Tensor) -> Tensor:
    """[members]: cost + λ·c + ½·D·c², from [members] and three of [members, segments, rows]."""
    return cost + (torch.addcmul(multipliers, stiffness, residuals, value=0.5) * residuals).sum((1, 2))
