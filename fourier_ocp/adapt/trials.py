"""The stage that solves a member or two from many guesses side by side. A small batch costs little more than one."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.adapt.guess import other_guesses, random_guesses
from fourier_ocp.adapt.objectives import MemberObjective
from fourier_ocp.adapt.rollout import Rollout
from fourier_ocp.adapt.scaling import guessed_scales
from fourier_ocp.check.residuals import residuals
from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.optim.members import SOFT, STIFF, MemberSolver
from fourier_ocp.problems.model import Model

RANDOM_GUESSES = 4
# More shifted steps than this mark a problem that may have several optima. Its slow trials may still win.
BENT_STEPS, PATIENT_STEPS = 3, 150
# A bounded control may use its whole range, unless that is more than this many of its natural sizes.
WIDEST = 30.0
# Optima differ when their costs do by this share.
DISTINCT = 1e-2


def trial_members(scouts: Tensor) -> list[int]:
    return sorted({0, len(scouts) - 1})


def _cold_sizes(model: Model, sizes: Tensor) -> Tensor:
    half_width = (model.control_high - model.control_low) / 2
    return torch.where(half_width.isfinite(), torch.minimum(half_width, WIDEST * sizes), sizes)


def first_iterate(solver: MemberSolver, first: Rollout, sizes: Tensor, starts: int | None, seed: int) -> Iterate:
    """Rounds of the members of `first`: each guess with each style, and in scales of its own."""
    model, sizes = solver.model, _cold_sizes(solver.model, sizes)
    scales = guessed_scales(model, first, sizes)
    guesses = [first] + (other_guesses(model, first, scales.state) if starts != 1 else [])
    parts = [
        solver.start(guess.curves(model), style, guessed_scales(model, guess, sizes))
        for guess in guesses
        for style in (STIFF, SOFT)
    ]
    if count := RANDOM_GUESSES if starts is None else starts - 1:
        drawn = random_guesses(model, scales, first.members, first.horizon, count, seed).curves(model)
        pairs = torch.arange(len(drawn), device=model.device).split(2 * len(first))
        parts += [solver.start(drawn[pair], (STIFF, SOFT)[index % 2], scales) for index, pair in enumerate(pairs)]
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
        costs, best = self._costs().min(0)
        # Once a member is solved, its other trials get only so much longer.
        steps, bent = (
            counts.view(-1, self.distinct).gather(0, best[None])[0] for counts in (iterate.steps, iterate.bent_steps)
        )
        limit = torch.where(bent > BENT_STEPS, steps.clamp(min=PATIENT_STEPS), 2 * steps + 10)
        late = (iterate.steps.view(-1, self.distinct) >= limit) & costs.isfinite()
        iterate.outcome[late.flatten() & iterate.running] = Outcome.STUCK
        self.fit()

    def _costs(self) -> Tensor:
        """[rounds, members]."""
        return torch.where(self.iterate.converged, self.iterate.optimal_cost, math.inf).view(-1, self.distinct)

    def _rows(self, rounds: Tensor) -> Tensor:
        return rounds * self.distinct + torch.arange(self.distinct, device=rounds.device)

    def leaders(self) -> Tensor:
        """For each member, the row that is cheapest, or else nearest to meeting its constraints."""
        iterate, (costs, best) = self.iterate, self._costs().min(0)
        violation = torch.where(iterate.outcome == Outcome.NON_FINITE, math.inf, iterate.violation)
        return self._rows(torch.where(costs.isfinite(), best, violation.view(-1, self.distinct).argmin(0)))

    def shown(self) -> Tensor:
        return torch.isin(torch.arange(len(self.iterate), device=self.members.device), self.leaders())

    def winners(self) -> Tensor:
        """The best rows of the members that were solved. A cost that the mesh cannot resolve counts as higher."""
        solver, solved, costs = self.solver, self.iterate.converged, self._costs()
        if solved.any():
            found = residuals(solver.model, solver.scales, solver.grid, solver.curves(self.iterate[solved]))
            costs.view(-1)[solved] += found.cost_defect.sum(1).clamp(max=1e100)
        costs, best = costs.min(0)
        return self._rows(best)[costs.isfinite()]

    def disagree(self, typical_cost: float) -> bool:
        costs, rough = self._costs(), self.solver.margin * self.iterate.cost_size.view(-1, self.distinct)
        return bool(((costs - costs.amin(0) > DISTINCT * typical_cost + rough) & costs.isfinite()).any())

    def scales_of(self, row: int) -> Scales:
        sizes, transcription = self.iterate.sizes[row, 0], self.transcription
        control = transcription.control_coefficients(sizes)[0]
        return replace(
            self.solver.scales, state=sizes[: transcription.states], control=control, cost=self.iterate.cost_size[row]
        )
