"""The stage that solves a member or two from many guesses side by side. A small batch costs little more than one."""

import math
from itertools import product

import torch
from torch import Tensor

from fourier_ocp.adapt.guess import other_guesses, random_guesses
from fourier_ocp.adapt.objectives import MemberObjective
from fourier_ocp.adapt.restarts import DISTINCT, credible_costs, random_starts, rows_of
from fourier_ocp.adapt.rollout import Rollout
from fourier_ocp.adapt.scaling import guessed_scales
from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.optim.members import SOFT, STIFF, MemberSolver
from fourier_ocp.problems.model import Model

RANDOM_GUESSES = 4
# More shifted steps than this mark a problem that may have several optima. Its slow trials may still win.
BENT_STEPS, PATIENT_STEPS = 3, 150
# That is less likely once this many have found the same cost, to this share.
AGREEING, AGREEMENT = 4, 1e-3
# A bounded control may use its whole range, unless that is more than this many of its natural sizes.
WIDEST = 30.0


def trial_members(scouts: Tensor) -> list[int]:
    return sorted({0, len(scouts) - 1})


def _sizes_to_try(model: Model, probed: Tensor) -> list[Tensor]:
    """Bounds far beyond the probed sizes may be a formality, or the probes may have been misled. Both are tried."""
    half_width = (model.control_high - model.control_low) / 2
    whole = torch.where(half_width.isfinite(), half_width, probed)
    narrow = torch.minimum(whole, WIDEST * probed)
    return [narrow, whole] if (narrow < whole).any() else [whole]


def first_iterate(solver: MemberSolver, first: Rollout, probed: Tensor, starts: int | None, seed: int) -> Iterate:
    """Rounds of the members of `first`: each guess with each style, and in scales of its own."""
    model = solver.model
    first, choices = first if model.problem.guess else first.halted(model), _sizes_to_try(model, probed)
    scales = guessed_scales(model, first, choices[0])
    others = other_guesses(model, first.members, first.horizon, first.u.mean(1), scales.state) if starts != 1 else []
    pairs = [(first, choices[0]), *product(others, choices)]
    parts = [
        solver.start(guess.curves(model), style, guessed_scales(model, guess, sizes))
        for guess, sizes in pairs
        for style in (STIFF, SOFT)
    ]
    if count := RANDOM_GUESSES if starts is None else starts - 1:
        drawn = random_guesses(model, scales, first.members, first.horizon, count, seed)
        parts += random_starts(solver, drawn, len(first), scales)
    return Iterate.join(parts)


class Trials(MemberObjective):
    @property
    def distinct(self) -> int:
        return len(self.members.unique(dim=0))

    def minimise(self, rows: Tensor) -> None:
        """Trials go at very different paces, so each updates its own multipliers when it is ready."""
        self.solver.minimise(self.iterate, rows, updates=True)

    def update(self, gradient_norm: float) -> None:
        iterate = self.iterate
        all_costs, all_steps = self._costs(), iterate.steps.view(-1, self.distinct)
        costs, best = all_costs.min(0)
        # Once a member is solved, its other trials get only so much longer, unless they may be on to something.
        steps, bent = (
            counts.view(-1, self.distinct).gather(0, best[None])[0] for counts in (iterate.steps, iterate.bent_steps)
        )
        promising = iterate.cost.view(-1, self.distinct) < costs - DISTINCT * costs.abs()
        agreed = (all_costs <= costs + AGREEMENT * costs.abs()).sum(0) >= AGREEING
        limit = torch.where(bent > BENT_STEPS, torch.where(agreed, PATIENT_STEPS // 2, PATIENT_STEPS), 2 * steps + 10)
        limit = torch.where(promising, PATIENT_STEPS, limit).maximum(steps)
        late = (all_steps >= limit) & costs.isfinite()
        iterate.outcome[late.flatten() & iterate.running] = Outcome.STUCK

    def _costs(self) -> Tensor:
        """[rounds, members]."""
        return torch.where(self.iterate.converged, self.iterate.optimal_cost, math.inf).view(-1, self.distinct)

    def leaders(self) -> Tensor:
        """For each member, the row that is cheapest, or else nearest to meeting its constraints."""
        iterate, (costs, best) = self.iterate, self._costs().min(0)
        violation = torch.where(iterate.outcome == Outcome.NON_FINITE, math.inf, iterate.violation)
        return rows_of(torch.where(costs.isfinite(), best, violation.view(-1, self.distinct).argmin(0)))

    def shown(self) -> Tensor:
        return torch.isin(torch.arange(len(self.iterate), device=self.members.device), self.leaders())

    def winners(self) -> Tensor:
        """The best rows of the members that were solved."""
        costs, best = credible_costs(self.solver, self.iterate, self.distinct).min(0)
        return rows_of(best)[costs.isfinite()]

    def disagree(self, typical_cost: float) -> bool:
        costs, rough = self._costs(), self.solver.margin * self.iterate.cost_size.view(-1, self.distinct)
        return bool(((costs - costs.amin(0) > DISTINCT * typical_cost + rough) & costs.isfinite()).any())

    def troubled(self) -> bool:
        """Whether there were signs that the problem is not convex, so that other members may have other optima."""
        iterate, hemmed_in = self.iterate, self.solver.model.has_slacks or self.solver.model.equality_count
        return bool(hemmed_in or iterate.bent_steps.max() > BENT_STEPS or not iterate.converged.all())

    def scales_of(self, row: int) -> Scales:
        sizes, transcription = self.iterate.sizes[row, 0], self.transcription
        control, choice = transcription.control_coefficients(sizes)[0], transcription.offsets(self.iterate.sizes)[row]
        return Scales(sizes[: transcription.states], control, self.iterate.cost_size[row], control, choice)
