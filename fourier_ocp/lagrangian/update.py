"""The rule that updates each member's multipliers, penalty and barrier between outer iterations."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fourier_ocp.lagrangian.iterate import Iterate, Outcome, each

BARRIER_FACTOR = 8.0
# Outer iterations in a row at the largest penalty and without progress, after which a member is given up.
PATIENCE = 3
NEARLY_TRUE = 1e-2
# Unknowns this many sizes away have run away.
RUNAWAY = 1e12


@dataclass(frozen=True)
class UpdateRule:
    """λ ← y after a finished minimisation; a lower κ once the rows are met; a higher μ where that is too slow."""

    tolerance: float  # τ, for the rows
    barrier: float  # the final κ
    gain: float  # at most this much may be left to gain
    reduction: float = 0.25
    penalty_factor: float = 10.0
    max_penalty: float = 1e9
    max_steps: int = 250  # for each member, over all outer iterations

    @classmethod
    def aiming_at(cls, aim: float, cost_share: float = 1.0) -> "UpdateRule":
        """Keeps the solver's own error well below `aim`. Gaps are relative to `cost_share` of the cost's size."""
        share = min(cost_share, 1.0)
        final = max(min(aim, 1e-2) / 100 * share, 1e-12)
        return cls(tolerance=max(min(1e-7, aim / 30, max(aim * share / 30, 1e-10)), 1e-13), barrier=final, gain=final)

    def inner_tolerance(self, iterate: Iterate) -> Tensor:
        """Early outer iterations need no exact minimum."""
        return torch.where(iterate.barrier > self.barrier, iterate.barrier, self.gain) / 2

    def __call__(self, iterate: Iterate, due: Tensor | bool = True, always: bool = False) -> None:
        """For the members `due`. `always` moves the multipliers for optimizers that seldom finish a minimisation."""
        running, barrier, gain = iterate.running & due, iterate.barrier, iterate.gain
        violation = (iterate.residuals / iterate.row_sizes).abs().amax((1, 2))
        feasible = violation <= self.tolerance + iterate.rounding
        converged = (barrier <= self.barrier) & (gain <= self.gain + iterate.rounding) & feasible
        minimised = (gain < 20 * self.inner_tolerance(iterate) + iterate.rounding) | always
        # While the barrier shrinks the violation follows it, and a stiffer penalty would only slow Newton down.
        allowed = torch.where(barrier > self.barrier, barrier.clamp(max=1e-3) / 10, 0)
        # So it would in a minimisation that is still on its way, along nearly true trajectories.
        allowed = torch.where(minimised, allowed, NEARLY_TRUE)
        slow = ~feasible & (violation > torch.maximum(self.reduction * iterate.violation, allowed))
        idle = slow & (iterate.penalty >= self.max_penalty) & (violation > 0.8 * iterate.violation)
        setbacks = torch.where(idle, iterate.setbacks + 1, 0)

        stuck = (setbacks >= PATIENCE) | (iterate.steps >= self.max_steps)
        outcome = torch.where(converged, Outcome.CONVERGED, torch.where(stuck, Outcome.STUCK, Outcome.RUNNING))
        near = (iterate.unknowns / iterate.sizes).abs().amax((1, 2)) < RUNAWAY
        sound = near & iterate.cost.isfinite() & violation.isfinite() & ~gain.isnan()
        outcome = torch.where(sound, outcome, Outcome.NON_FINITE)
        goes_on = running & (outcome == Outcome.RUNNING)

        iterate.multipliers = torch.where(each(running & minimised), iterate.estimate, iterate.multipliers)
        stiffer = (iterate.penalty * self.penalty_factor).clamp(max=self.max_penalty)
        iterate.penalty = torch.where(goes_on & slow, stiffer, iterate.penalty)
        lowers = goes_on & minimised & (violation < 10 * barrier.clamp(min=1e-5))
        iterate.barrier = torch.where(lowers, (barrier / BARRIER_FACTOR).clamp(min=self.barrier), barrier)
        iterate.violation = torch.where(running, violation, iterate.violation)
        iterate.setbacks = torch.where(running, setbacks, iterate.setbacks)
        iterate.inner_steps = iterate.inner_steps * ~running
        iterate.outcome = torch.where(running, outcome, iterate.outcome)
