"""A run's first rough solutions, for a few members, the *scouts*. They give its scales, breaks and first mesh."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.lagrangian.angles import with_aligned_turns
from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.members.facts import Facts, has_network
from fourier_ocp.members.guess import first_guess
from fourier_ocp.members.meshing import (
    breaks_within,
    coarse_grid,
    falls_quickly,
    fitting_series,
    given_grid,
    grid_with_breaks,
    is_cheap,
)
from fourier_ocp.members.oscillation import holding
from fourier_ocp.members.rollout import Rollout
from fourier_ocp.members.scaling import guessed_scales
from fourier_ocp.members.trials import rows_of, trials, winners
from fourier_ocp.optim.members import MOVED, SMOOTH, STIFF, WARM, MemberSolver, Style, solve_bytes
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import BENT_STEPS, BRIEF_STEPS, PILOT_STEPS, PILOT_STYLE, RESCALED, RESCALINGS, WILD_SIZES

PILOT_RULE = UpdateRule(tolerance=2e-2, barrier=1e-3, gain=1e-2, max_steps=PILOT_STEPS)


@dataclass(frozen=True)
class Opening:
    facts: Facts
    guess: Curves  # of all scouts
    curves: Curves  # of some or all
    style: Style  # that suits a start from those
    smooth: bool = False  # whether they are solved, and clear of every limit

    def grid(self, model: Model, settings: Settings) -> Grid:
        """For the first stage: one series where that promises to do, and else segments."""
        curves, scales, search = self.curves, self.facts.scales, settings.search
        given = given_grid(model, settings, curves.horizon)
        if not settings.chooses_mesh:
            return given
        if self.smooth and len(curves.mesh) == 1 and falls_quickly(curves, scales):
            return grid_with_breaks(model, given, curves.horizon, search.max_segments)
        series = self.smooth and len(curves.mesh) > 1 and fitting_series(model, curves, scales, given, search.max_M)
        if series:
            return series
        # Trials have more segments where the plant oscillates.
        least = min(len(curves.mesh) - len(model.breaks), search.max_segments)
        return holding(coarse_grid(model, curves.horizon, search.max_segments), curves.horizon, least)


def guessed_facts(model: Model, scouts: Tensor) -> tuple[Facts, Rollout]:
    guess, sizes = first_guess(model, scouts)
    return Facts.of(model, guessed_scales(model, guess, sizes)), guess


def opening(model: Model, settings: Settings, scouts: Tensor) -> Opening:
    facts, guess = guessed_facts(model, scouts)
    facts = facts.with_breaks(model, curves := guess.curves(model))
    # Many guesses would only be many slow failures.
    facts = facts.with_kinks(model, curves) if has_network(model, model.methods) else facts
    # The guess of an angle, a choice or a phase's length may lie in a poor valley.
    doubtful = model.angles or model.family.free or (model.chain and model.chain.free) or (settings.starts or 1) > 1
    found = (not doubtful and _pilot(model, settings, facts, curves)) or _tried(model, settings, facts, guess)
    facts = found.facts if found.smooth and not model.free else found.facts.with_breaks(model, found.curves)
    return replace(found, facts=facts.with_kinks(model, found.curves))


def _pilot(model: Model, settings: Settings, facts: Facts, guess: Curves) -> Opening | None:
    """All scouts from the one guess, which is enough for an easy problem."""
    wanted = given_grid(model, settings, guess.horizon)
    order = max(4, min(4 + 2 * (wanted.order - 4) // 3, 16))
    one_series = len(wanted.mesh) == 1 and not breaks_within(model, guess.horizon) and is_cheap(model, wanted)
    grid = Grid(Mesh(), order, order) if one_series else coarse_grid(model, guess.horizon)
    if (
        not settings.chooses_mesh
        and solve_bytes(model, wanted, 1) < solve_bytes(model, grid, 1) / 2
        and not is_cheap(model, wanted)
    ):
        grid = wanted
    solver = MemberSolver(model, grid, facts.scales, PILOT_RULE, PILOT_STEPS)
    iterate = solver.solve(guess, PILOT_STYLE)
    if not (iterate.converged.all() and iterate.bent_steps.max() <= BENT_STEPS and solver.is_smooth(iterate)):
        return None
    measured = facts.measured(model, curves := solver.curves(iterate))
    # In such wrong scales the pilot's loose tolerances mean nothing.
    return None if _misscaled(facts, measured) else Opening(measured, guess, curves, SMOOTH, smooth=True)


def _misscaled(before: Facts, after: Facts) -> bool:
    return max(after.scales.times_above(before.scales), before.scales.times_above(after.scales)) > RESCALED


def _tried(model: Model, settings: Settings, facts: Facts, guess: Rollout) -> Opening:
    """The first and the last scout, from many guesses."""
    first, whole = guess[sorted({0, len(guess) - 1})], guess.curves(model)
    first = first if "guess" in model.methods else first.halted(model)
    solver = facts.solver(model, coarse_grid(model, guess.horizon), settings.aim)
    solver = solver.with_steps(BRIEF_STEPS) if facts.network else solver
    rough, rounds = trials(solver, first.curves(model), facts.random_guesses(settings), settings.seed, first)
    if not len(rows := winners(rough, rounds, len(first))):
        violation = torch.where(rounds.outcome == Outcome.NON_FINITE, math.inf, rounds.violation)
        least, best = violation.view(-1, len(first)).min(0)
        if not len(rows := rows_of(best)[least.isfinite()]):
            return Opening(facts, whole, whole, STIFF)
    iterate, transcription = with_aligned_turns(rough.transcription, rounds[rows]), rough.transcription
    # In the sizes of a wild guess anything passes for a solution, and so may have won.
    sizes = iterate.sizes[-1].minimum(WILD_SIZES * rounds.sizes.amin(0))[0]
    cost = iterate.cost_size[-1].minimum(WILD_SIZES**2 * rounds.cost_size.min())
    control, choice = transcription.control_coefficients(sizes)[0], transcription.offsets(iterate.sizes)[-1]
    facts = Facts.of(model, Scales(sizes[: len(model.states)], control, cost, control, choice))
    for _ in range(RESCALINGS):
        # A member that is true to its dynamics, but far beyond its scales, is on its way and has not failed.
        reach = (iterate.unknowns / iterate.sizes).abs().amax((1, 2))
        if not (usable := iterate.converged | ((reach > RESCALED) & (iterate.violation < 1e-6 * reach))).any():
            return Opening(facts, whole, rough.curves(iterate).without_multipliers(), STIFF)
        before, facts = facts, facts.measured(model, curves := rough.curves(iterate[usable]))
        if not _misscaled(before, facts):
            break
        rough = replace(rough, scales=facts.scales)
        iterate = rough.solve(curves)
    else:
        facts = replace(facts, unbounded=facts.scales.times_above(before.scales) > RESCALED)
    smooth = bool(iterate.converged.all()) and rough.is_smooth(iterate)
    return Opening(facts, whole, curves, MOVED if model.family.axes else WARM, smooth)
