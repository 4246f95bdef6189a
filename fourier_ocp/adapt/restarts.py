"""Protection from local optima: members are restarted from elsewhere, and keep the better result."""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.adapt.angles import align_turns, unwrapped
from fourier_ocp.adapt.guess import other_guesses, random_guesses, resting_control
from fourier_ocp.adapt.meshing import coarse_grid
from fourier_ocp.adapt.rollout import Rollout, flight
from fourier_ocp.bases.curves import Curves
from fourier_ocp.check.hamiltonian import sampled_gain
from fourier_ocp.check.residuals import Residuals, residuals, sample
from fourier_ocp.check.simulation import simulate
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.optim.members import MOVED, SOFT, STIFF, WARM, MemberSolver
from fourier_ocp.problems.family import Family

NEIGHBOURS = 4
ROUNDS, PONTRYAGIN_ROUNDS = 8, 3
RESTART_STEPS = 75
FINER, FINER_STEPS = 3, 30
# A free horizon that fails is first held to at least these multiples of its guess.
LONGER = (2.5, 8.0)
# Optima differ when their costs do by this share.
DISTINCT = 1e-2
# Enough to tell one optimum from another.
ROUGH = UpdateRule.aiming_at(1e-2)


def distances(family: Family, members: Tensor, others: Tensor) -> Tensor:
    low, high = members.new_tensor([family.low, family.high])
    widths = torch.where(high > low, high - low, math.inf)
    return torch.cdist(members / widths, others / widths, compute_mode="donot_use_mm_for_euclid_dist")


def far_apart(family: Family, members: Tensor, count: int) -> Tensor:
    """Rows of `members`, each the farthest from the centre and from those before it."""
    gaps, rows = distances(family, members, family.centre().to(members))[:, 0], []
    for _ in range(min(count, len(members))):
        rows.append(gaps.argmax())
        gaps = torch.minimum(gaps, distances(family, members, members[rows[-1]][None])[:, 0])
    return torch.stack(rows)


def from_nearest(family: Family, donors: Curves, members: Tensor) -> Curves:
    return donors[distances(family, members, donors.members).argmin(1)].moved_to(family, members)


def filled_in(family: Family, curves: Curves, good: Tensor) -> Curves:
    """Each member that is not `good` gets the curves of the nearest one that is, if there is one."""
    return curves if good.all() or not good.any() else from_nearest(family, curves[good], curves.members)


def credible_costs(solver: MemberSolver, rounds: Iterate, members: int) -> Tensor:
    """[rounds, members], infinite where not solved. A cost that is low only because the mesh is coarse must not win."""
    model, scales, solved = solver.model, solver.scales, rounds.converged
    claimed = torch.where(solved, rounds.optimal_cost, math.inf).view(-1, members)
    costs, flown = claimed.clone(), torch.full_like(claimed, math.inf)
    if solved.any():
        found = residuals(model, scales, solver.grid, solver.curves(rounds[solved]))
        costs.view(-1)[solved] += found.cost_defect.sum(1).clamp(max=1e100)
    best, leaders = costs.min(0)
    spread, distinct = claimed.nan_to_num(posinf=-math.inf).amax(0) - claimed.amin(0), DISTINCT * claimed.amin(0).abs()

    def fly(rows: Tensor) -> None:
        if len(rows) and model.closed_loop:
            # An unstable plant follows no plan in open loop, but a true optimum keeps its cost on a finer mesh.
            mesh = solver.grid.mesh
            finer = replace(solver, grid=replace(solver.grid, mesh=mesh.split([FINER] * len(mesh))))
            again = finer.with_steps(FINER_STEPS).solve(solver.curves(rounds[rows]), MOVED)
            moved = (again.optimal_cost - claimed.view(-1)[rows]).abs()
            flown.view(-1)[rows] = torch.where(again.converged, again.optimal_cost + moved, math.inf)
        elif len(rows):
            flown.view(-1)[rows] = simulate(model, scales, solver.curves(rounds[rows]), 1e-3).cost

    # Small errors may add up to a path that cannot be, such as a negative population. Wild paths are slow to fly, so
    # the others are flown only where the leader does not hold up.
    contested = spread > distinct
    fly(rows_of(leaders)[contested])
    contested &= ~((flown.amin(0) - best).abs() < distinct / 2)
    fly((solved & contested.repeat(len(claimed))).nonzero()[:, 0])
    followed = contested & ((flown - claimed).abs() < spread / 10).any(0)
    return torch.where(followed & solved.view_as(costs), torch.maximum(costs, flown.clamp(max=1e100)), costs)


def rows_of(rounds: Tensor) -> Tensor:
    """Where each member's own one of `rounds` [members] lies in a batch that is laid out as [rounds, members]."""
    return rounds * len(rounds) + torch.arange(len(rounds), device=rounds.device)


def keep_better(solver: MemberSolver, iterate: Iterate, rows: Tensor, candidates: Iterate) -> Tensor:
    """Put the best of `candidates`, rounds of the members `rows`, in place where it is better. Returns those rows."""
    field = Iterate.join([iterate[rows], candidates])
    ranking = solver.ranking(field).view(-1, len(rows))
    if not (ranking[1:] < ranking[0] - solver.margin).any():
        return rows[:0]
    best = credible_costs(solver, field, len(rows)).argmin(0)
    gains = ranking[0] > ranking.gather(0, best[None])[0] + solver.margin
    iterate[rows[gains]] = field[rows_of(best)[gains]]
    align_turns(solver, iterate)
    return rows[gains]


def random_starts(solver: MemberSolver, drawn: Rollout, members: int, scales: Scales | None = None) -> list[Iterate]:
    """Random guesses come in mirrored pairs, and each pair has one style."""
    curves, pairs = drawn.curves(solver.model), torch.arange(len(drawn), device=drawn.x.device).split(2 * members)
    return [solver.start(curves[pair], (STIFF, SOFT)[index % 2], scales) for index, pair in enumerate(pairs)]


def by_a_longer_way(solver: MemberSolver, rounds: Iterate, members: int) -> None:
    """For those of `members` that no round has solved, put a solve from a long horizon in the first round.

    A short horizon shrinks every defect, so Newton may end at one that is merely the least infeasible. From a
    horizon that is long enough, it comes down along feasible paths.
    """
    model = solver.model
    for factor in LONGER if model.free else ():
        if not len(rows := (~rounds.converged.view(-1, members).any(0)).nonzero()[:, 0]):
            return
        held, high = copy.copy(model), model.horizon_limits[1]
        held.horizon_limits = min(factor * model.horizon, (model.horizon + 4 * high) / 5), high
        horizon = rounds.cost.new_full(rows.shape, held.horizon_limits[0])
        guesses = other_guesses(model, rounds.members[rows], horizon, resting_control(model), solver.scales.state)
        long = replace(solver, model=held).with_steps(RESTART_STEPS)
        first = long.finish(Iterate.join([long.start(guess.curves(model), STIFF) for guess in guesses]))
        ranking, best = long.ranking(first).view(-1, len(rows)).min(0)
        if (solved := ranking.isfinite()).any():
            found = solver.solve(long.curves(first[rows_of(best)[solved]]))
            rounds[rows[solved][found.converged]] = found[found.converged]
        if factor * model.horizon > high:
            return


def restart_afresh(solver: MemberSolver, iterate: Iterate, rows: Tensor, count: int, seed: int) -> Tensor:
    """From the plain guesses and `count` random ones, on a coarse grid; each member's best is then solved."""
    if not len(rows) or count < 1:
        return rows[:0]
    model, members, horizon = solver.model, iterate.members[rows], solver.transcription.horizon(iterate.unknowns)
    horizon = torch.where(iterate.converged, horizon, model.horizon)[rows]
    rough = replace(solver, grid=coarse_grid(model, horizon), rule=ROUGH).with_steps(RESTART_STEPS)
    drawn = random_guesses(model, solver.scales, members, horizon, count, seed)
    plain = other_guesses(model, members, horizon, resting_control(model), solver.scales.state)
    starts = [rough.start(guess.curves(model), STIFF) for guess in plain] + random_starts(rough, drawn, len(rows))
    found = rough.finish(Iterate.join(starts))
    by_a_longer_way(rough, found, len(rows))
    costs, best = credible_costs(rough, found, len(rows)).min(0)
    if not (solved := costs.isfinite()).any():
        return rows[:0]
    winners = found[rows_of(best)[solved]]
    return keep_better(solver, iterate, rows[solved], solver.with_steps(RESTART_STEPS).solve(rough.curves(winners)))


def spread_best(solver: MemberSolver, iterate: Iterate, suspects: Tensor, donors: Tensor | None = None) -> None:
    """Restart `suspects` from their solved neighbours, then the neighbours of those that gained, until none does."""
    family = solver.model.family
    for _ in range(ROUNDS):
        solved = iterate.converged.nonzero()[:, 0] if donors is None else donors
        if not len(suspects) or not len(solved) or len(iterate) == 1:
            break
        gaps = distances(family, iterate.members[suspects], iterate.members[solved])
        gaps[suspects[:, None] == solved] = torch.inf
        nearest = solved[gaps.topk(min(NEIGHBOURS if donors is None else 1, len(solved)), largest=False).indices]
        starts = solver.curves(iterate[nearest.T.flatten()]).moved_to(
            family, iterate.members[suspects].repeat(nearest.shape[1], 1)
        )
        donors = keep_better(solver, iterate, suspects, solver.with_steps(RESTART_STEPS).solve(starts, MOVED))
        around = distances(family, iterate.members[donors], iterate.members)
        suspects = around.topk(min(2 * NEIGHBOURS, len(iterate)), largest=False).indices.unique()
        suspects = suspects[~torch.isin(suspects, donors)]


def adopt(solver: MemberSolver, iterate: Iterate, donors: Curves) -> Tensor:
    """Restart the members nearest to `donors`, solutions found elsewhere, and spread what that gains."""
    family = solver.model.family
    nearest = distances(family, donors.members, iterate.members).topk(min(NEIGHBOURS, len(iterate)), largest=False)
    rows = nearest.indices.unique()
    if not len(rows):
        return rows
    gained = keep_better(solver, iterate, rows, solver.solve(from_nearest(family, donors, iterate.members[rows])))
    spread_best(solver, iterate, torch.arange(len(iterate), device=rows.device), gained)
    return gained


def _towards_lower_hamiltonian(solver: MemberSolver, curves: Curves) -> Iterate:
    """Rounds of starts: the control with the lowest H at all times, and only where it gains most, flown from there."""
    model, transcription = solver.model, solver.transcription
    points = sample(model, curves, transcription.radau.count).at_nodes
    gain, best = sampled_gain(model, solver.scales, points)
    fractions = transcription.node_fractions(curves.horizon, transcription.shifts_of(curves))

    def flown(one: Curves) -> Tensor:
        """A rough flight, which shows only how the states change."""
        states = flight(model, one.members, one.control_at, one.horizon).curves(model).state_at(fractions)
        return states.unflatten(1, (transcription.segments, -1))

    starts, before, matrix = [], flown(curves), transcription.radau.to_series(curves.mesh.period)
    for share in (0.0, 0.5, 0.8):
        u = torch.where((gain >= share * gain.amax((1, 2), keepdim=True))[..., None], best, points.u)
        for control, turn in model.angles.items():
            u[..., control] = turn * unwrapped(u[..., control] / turn)
        coefficients = transcription.rule.projection @ u
        start = replace(curves, drive=transcription.to_series(coefficients, transcription.rule.mixing))
        if share:
            start.state = curves.state + transcription.to_series(flown(start) - before, matrix)
        starts.append(solver.start(start, MOVED if share else WARM))
    return Iterate.join(starts)


def escape_false_minima(
    solver: MemberSolver, iterate: Iterate, rows: Tensor, typical_cost: float, aim: float, chatters: bool
) -> tuple[Residuals, bool]:
    """The residuals of `rows`, after restarting in place those that fail Pontryagin's test; and whether any gained.

    `chatters` says that such restarts have failed before, so that a gain along an arc takes a chattering control.
    """
    model, scales, gained = solver.model, solver.scales, False
    for attempt in range(PONTRYAGIN_ROUNDS + 1):
        curves = solver.curves(iterate[rows])
        found = residuals(model, scales, solver.grid, curves)
        false = (found.far_excess(typical_cost, chatters) > aim) & iterate.converged[rows]
        if not false.any() or attempt == PONTRYAGIN_ROUNDS:
            break
        candidates = solver.with_steps(RESTART_STEPS).finish(_towards_lower_hamiltonian(solver, curves[false]))
        if not len(better := keep_better(solver, iterate, rows[false], candidates)):
            break
        spread_best(solver, iterate, torch.arange(len(iterate), device=rows.device), better)
        gained = True
    return found, gained


def misfits(family_values: Tensor, iterate: Iterate, factor: float) -> Tensor:
    """[members]: who misses the fit by the orthonormal columns `family_values` by `factor` typical misfits."""
    unknowns = (iterate.unknowns / iterate.sizes[:1]).flatten(1).nan_to_num(0, 0, 0)
    misfit = (unknowns - family_values @ (family_values.T @ unknowns)).square().mean(1).sqrt()
    # A member with much say in the fit pulls it towards itself.
    misfit = misfit / (1 - family_values.square().sum(1)).clamp(min=1e-2).sqrt()
    return (misfit > factor * misfit.median()) & (misfit > 0.02)
