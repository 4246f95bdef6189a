"""Solves members roughly from many first guesses side by side, which lie in *rounds*: [guesses, members]."""

import copy
import math
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.update import NEARLY_TRUE, UpdateRule
from fourier_ocp.members.guess import other_guesses, random_guesses, resting_control, user_guess
from fourier_ocp.members.meshing import coarse_grid
from fourier_ocp.members.oscillation import holding, segments_to_hold
from fourier_ocp.members.refining import Solved
from fourier_ocp.members.rollout import Rollout, flight
from fourier_ocp.members.scaling import guessed_scales
from fourier_ocp.members.simulation import simulate
from fourier_ocp.optim.members import MOVED, SMOOTH, SOFT, STIFF, MemberSolver
from fourier_ocp.problems.model import Model
from fourier_ocp.tuning import (
    CONFIRMING_PARTS,
    DISTINCT,
    LESSON_STEPS,
    LONGER,
    PATIENT_STEPS,
    RACE_STEPS,
    RESTART_STEPS,
    TRIAL_STEPS,
    WIDEST_CONTROL,
    WILD_SIZES,
)

# Enough to tell one optimum from another.
ROUGH = UpdateRule.aiming_at(1e-2)


def rows_of(rounds: Tensor) -> Tensor:
    """Where each member's own one of `rounds` [members] lies in a batch that is laid out as [rounds, members]."""
    return rounds * len(rounds) + torch.arange(len(rounds), device=rounds.device)


def _sizes_to_try(model: Model, probed: Tensor) -> list[Tensor]:
    """Bounds far beyond the probed sizes may be a formality, or the probes may have been misled. Both are tried."""
    half_width = (model.control_high - model.control_low) / 2
    whole = torch.where(half_width.isfinite(), half_width.minimum(WILD_SIZES * probed), probed)
    narrow = torch.minimum(whole, WIDEST_CONTROL * probed)
    return [narrow, whole] if (narrow < whole).any() else [whole]


def trials(
    solver: MemberSolver, near: Curves, count: int, seed: int, first: Rollout | None = None, known: Tensor | None = None
) -> tuple[MemberSolver, Iterate]:
    """For the members of `near`: from `first` or the user's guess, the plain guesses, and `count` random ones.

    Without random ones there are no plain ones either. If `near` are optima, `known` holds the `turnings` that the
    guesses and the mesh are to follow. The plain guesses then get one try each.
    """
    model, scales, members = solver.model, solver.scales, solver.model.family.with_guesses(near.members)
    choices = _sizes_to_try(model, scales.control_reach)
    turning = members.new_zeros(0) if known is None else known
    solved = known is not None
    own = [first] if first else [user_guess(model, members, scales.control)] if "guess" in model.methods else []
    if "guess" in model.methods:
        # Its control may be good although its states are not.
        own.append(flight(model, members, own[0].curves(model).control_at, own[0].horizon))
    level = resting_control(model) if first is None else first.u.mean(1)
    plain = other_guesses(model, members, near.horizon, level, scales.state) if count else []
    pairs = [*product(own, choices[:1]), *product(plain, choices[:1] if solved else choices)]

    def scales_of(guess: Rollout, sizes: Tensor) -> Scales:
        own = guessed_scales(model, guess, sizes)
        # At rest, a guess does not show how much there is to gain.
        return replace(own, cost=own.cost.maximum(scales.cost).maximum(near.cost.abs().mean())) if solved else own

    # Each guess has scales of its own, and the random ones those of the first.
    guesses = [(guess.curves(model), scales_of(guess, sizes)) for guess, sizes in pairs]
    # In the sizes of a flight that has run wild, anything would pass for a solution. The last plain guess is no flight.
    tame = scales.state.maximum(guesses[-1][1].state) if plain else scales.state
    guesses = [pair for pair in guesses if (pair[1].state < WILD_SIZES**2 * tame).all()] or guesses
    # A guess that the user gives at many times has details that a coarse mesh would lose.
    segments = max(
        [segments_to_hold(turning), *(guess.x.shape[1] // 4 for guess in own[:1] if "guess" in model.methods)]
    )
    grid = holding(coarse_grid(model, near.horizon), near.horizon, segments)
    rough = replace(solver, grid=grid, rule=ROUGH, max_iter=RACE_STEPS).with_steps(
        TRIAL_STEPS if count else solver.rule.max_steps
    )
    starts = [rough.start(guess, style, sizes) for guess, sizes in guesses for style in (STIFF, SOFT)[: 2 - solved]]
    if count:
        wide = guesses[0][1] if guesses else scales
        drawn = random_guesses(model, wide, members, near.horizon, turning, count, seed).curves(model)
        starts += [
            rough.start(pair, (STIFF, SOFT)[number % 2], wide) for number, pair in enumerate(drawn.split(2 * len(near)))
        ]
    rounds = raced(rough, Iterate.join(starts), near.cost if solved else torch.full_like(near.cost, math.inf))
    return rough, rounds if solved else _by_a_longer_way(rough, rounds, len(near))


def raced(solver: MemberSolver, rounds: Iterate, known: Tensor) -> Iterate:
    """Once a member has a cost, its other trials get only so much longer, unless they are on to a lower one."""
    while True:
        best = torch.where(rounds.converged, rounds.optimal_cost, math.inf).view(-1, len(known)).amin(0).minimum(known)
        cheaper = (rounds.cost.view(-1, len(known)) < best - DISTINCT * best.abs()).flatten() & (
            rounds.violation < NEARLY_TRUE
        )
        unsolved = best.isinf().repeat(len(rounds) // len(known))
        if not (goes_on := rounds.running & ((rounds.steps < PATIENT_STEPS) | cheaper | unsolved)).any():
            return rounds
        solver.minimise(rounds, goes_on.nonzero()[:, 0], updates=True)


def _by_a_longer_way(solver: MemberSolver, rounds: Iterate, members: int) -> Iterate:
    """For those of `members` that no round has solved, the first round gets a solve from a long horizon.

    A short horizon shrinks every defect, so Newton may end at one that is merely the least infeasible. From a
    horizon that is long enough, it comes down along feasible paths.
    """
    model = solver.model
    for factor in LONGER if model.free else ():
        if not len(rows := (~rounds.converged.view(-1, members).any(0)).nonzero()[:, 0]):
            break
        held, high = copy.copy(model), model.horizon_limits[1]
        held.horizon_limits = min(factor * model.horizon, (model.horizon + 4 * high) / 5), high
        horizon = rounds.cost.new_full(rows.shape, held.horizon_limits[0])
        guesses = other_guesses(model, rounds.members[rows], horizon, resting_control(model), solver.scales.state)
        long = replace(solver, model=held).with_steps(RESTART_STEPS)
        first = long.finish(Iterate.join([long.start(guess.curves(model), STIFF) for guess in guesses]))
        ranking, best = long.ranking(first).view(-1, len(rows)).min(0)
        if (solved := ranking.isfinite()).any():
            # Under a softer penalty it would slide off the feasible paths again.
            found = solver.solve(long.curves(first[rows_of(best)[solved]]), SMOOTH)
            rounds = rounds.with_rows(rows[solved], found)
        if factor * model.horizon > high:
            break
    return rounds


def credible_costs(solver: MemberSolver, rounds: Iterate, members: int, wanted: Tensor | bool = True) -> Tensor:
    """[rounds, members], infinite where not solved or not `wanted`. A cost that a coarse mesh made low must not win."""
    model, scales, solved = solver.model, solver.scales, rounds.converged & wanted
    claimed = torch.where(solved, rounds.optimal_cost, math.inf).view(-1, members)
    costs, flown = claimed.clone(), torch.full_like(claimed, math.inf)
    spread, distinct = claimed.nan_to_num(posinf=-math.inf).amax(0) - claimed.amin(0), DISTINCT * claimed.amin(0).abs()
    if not (contested := spread > distinct).any():
        return claimed
    costs.view(-1)[solved] += Solved.of(solver, rounds[solved]).residuals.cost_defect.sum(1).clamp(max=1e100)
    best, leaders = costs.min(0)

    def fly(rows: Tensor) -> None:
        if len(rows) and model.closed_loop:
            # An unstable plant follows no plan in open loop, but a true optimum keeps its cost on a finer mesh.
            finer = solver.with_grid(holding(solver.grid, rounds.cost.new_tensor([model.horizon]), 1, CONFIRMING_PARTS))
            again = finer.with_steps(LESSON_STEPS).solve(solver.curves(rounds[rows]), MOVED)
            moved = (again.optimal_cost - claimed.view(-1)[rows]).abs()
            flown.view(-1)[rows] = torch.where(again.converged, again.optimal_cost + moved, math.inf)
        elif len(rows):
            flown.view(-1)[rows] = simulate(model, scales, solver.curves(rounds[rows]), 1e-3).cost

    # Small errors may add up to a path that cannot be, such as a negative population. Wild paths are slow to fly, so
    # the others are flown only where the leader does not hold up.
    fly(rows_of(leaders)[contested])
    contested &= ~((flown.amin(0) - best).abs() < distinct / 2)
    fly((solved & contested.repeat(len(claimed))).nonzero()[:, 0])
    followed = contested & ((flown - claimed).abs() < spread / 10).any(0)
    return torch.where(followed & solved.view_as(costs), torch.maximum(costs, flown.clamp(max=1e100)), costs)


def winners(solver: MemberSolver, rounds: Iterate, members: int, wanted: Tensor | bool = True) -> Tensor:
    """The best row of each member that has a solved one."""
    costs, best = credible_costs(solver, rounds, members, wanted).min(0)
    return rows_of(best)[costs.isfinite()]
