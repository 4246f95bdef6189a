"""Protection from local optima: members are restarted from elsewhere, and keep the better result."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.adapt.angles import align_turns, unwrapped
from fourier_ocp.adapt.guess import random_guesses
from fourier_ocp.adapt.meshing import coarse_grid
from fourier_ocp.adapt.rollout import flight
from fourier_ocp.bases.curves import Curves
from fourier_ocp.check.hamiltonian import Points, sampled_gain
from fourier_ocp.check.residuals import SURPRISE, Residuals, residuals, sample
from fourier_ocp.check.scan import methods_with_kinks
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.optim.members import MOVED, SOFT, STIFF, WARM, MemberSolver
from fourier_ocp.problems.family import Family

NEIGHBOURS = 4
ROUNDS, PONTRYAGIN_ROUNDS = 8, 3
RESTART_STEPS = 75
# Enough to tell one optimum from another.
ROUGH = UpdateRule.aiming_at(1e-2)
# The factor on the square of a gain that only chattering could have. It is about three times what x″ = u³ shows.
CHATTER = 10 * SURPRISE
# The least share of the horizon that counts as an arc.
SHORTEST_ARC = 0.05


def distances(family: Family, members: Tensor, others: Tensor) -> Tensor:
    low, high = members.new_tensor([family.low, family.high])
    widths = torch.where(high > low, high - low, 1)
    return torch.cdist(members / widths, others / widths, compute_mode="donot_use_mm_for_euclid_dist")


def from_nearest(family: Family, donors: Curves, members: Tensor) -> Curves:
    return donors[distances(family, members, donors.members).argmin(1)].moved_to(members)


def filled_in(family: Family, curves: Curves, good: Tensor) -> Curves:
    """Each member that is not `good` gets the curves of the nearest one that is, if there is one."""
    return curves if good.all() or not good.any() else from_nearest(family, curves[good], curves.members)


def keep_better(solver: MemberSolver, iterate: Iterate, rows: Tensor, candidates: Iterate) -> Tensor:
    """Put the best of `candidates`, rounds of the members `rows`, in place where it is better. Returns those rows."""
    field = Iterate.join([iterate[rows], candidates])
    ranking = solver.ranking(field).view(-1, len(rows))
    if (ranking[1:] < ranking[0] - solver.margin).any():
        # A cost that is low only because the mesh cannot resolve the trajectory must not win.
        doubt = residuals(solver.model, solver.scales, solver.grid, solver.curves(field)).cost_defect.sum(1)
        better = (ranking + (doubt / solver.scales.cost).clamp(max=1e100).view_as(ranking)).min(0)
        gains = (better.indices > 0) & (ranking[0] > ranking.gather(0, better.indices[None])[0] + solver.margin)
        winners = better.indices * len(rows) + torch.arange(len(rows), device=rows.device)
        iterate[rows[gains]] = field[winners[gains]]
        align_turns(solver, iterate)
        return rows[gains]
    return rows[:0]


def restart_randomly(solver: MemberSolver, iterate: Iterate, rows: Tensor, count: int, seed: int) -> Tensor:
    """From `count` random controls, on a coarse grid. Each member's best result is then solved on the solver's."""
    if not len(rows) or count < 1:
        return rows[:0]
    model, horizon = solver.model, solver.transcription.horizon(iterate.unknowns)
    horizon = torch.where(iterate.converged, horizon, model.horizon)[rows]
    rough = replace(solver, grid=coarse_grid(model, horizon), rule=ROUGH).with_steps(RESTART_STEPS)
    guesses = random_guesses(model, solver.scales, iterate.members[rows], horizon, count, seed).curves(model)
    # Guesses come in mirrored pairs, and each pair has one style.
    pairs = torch.arange(len(guesses), device=rows.device).split(2 * len(rows))
    found = Iterate.join([rough.start(guesses[pair], (STIFF, SOFT)[index % 2]) for index, pair in enumerate(pairs)])
    costs, best = rough.ranking(rough.finish(found)).view(count, -1).min(0)
    if not (solved := costs.isfinite()).any():
        return rows[:0]
    winners = found[(best * len(rows) + torch.arange(len(rows), device=rows.device))[solved]]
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
            iterate.members[suspects].repeat(nearest.shape[1], 1)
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
    points = Points(*(part[:, :, 1:] for part in sample(model, curves, transcription.radau.count).points))
    gain, best = sampled_gain(model, solver.scales, points)
    starts = []
    for share in (0.0, 0.5, 0.8):
        u = torch.where((gain >= share * gain.amax((1, 2), keepdim=True))[..., None], best, points.u)
        for control, turn in model.angles.items():
            u[..., control] = turn * unwrapped(u[..., control] / turn)
        coefficients = transcription.rule.projection @ u
        start = replace(curves, drive=transcription.to_series(coefficients, transcription.rule.mixing))
        if share:
            # A rough flight shows only how the states change.
            new, old = (
                flight(model, one.members, one.control_at, one.horizon).curves(model) for one in (start, curves)
            )
            fractions = transcription.node_fractions(curves.horizon)
            change = (new.state_at(fractions) - old.state_at(fractions)).unflatten(1, (transcription.segments, -1))
            start.state = curves.state + transcription.to_series(
                change, transcription.radau.to_series(curves.mesh.period)
            )
        starts.append(solver.start(start, MOVED if share else WARM))
    return Iterate.join(starts)


def _in_arcs(found: Residuals, curves: Curves) -> Tensor:
    """[members, segments]: where a far control gains, in a run of at least three that makes up a real arc."""
    lengths = curves.mesh.fractions(curves.horizon).diff()
    density = (found.far_gain - SURPRISE * found.gain) / lengths
    marked = density > 1e-3 * density.amax(1, keepdim=True)
    padded = pad(marked, (1, 1))
    middles = pad(padded[:, :-2] & marked & padded[:, 2:], (1, 1))
    runs = middles[:, :-2] | middles[:, 1:-1] | middles[:, 2:]
    return runs & ((runs * lengths).sum(1, keepdim=True) > SHORTEST_ARC)


def escape_false_minima(
    solver: MemberSolver, iterate: Iterate, rows: Tensor, typical_cost: float, aim: float, samples: int = 0
) -> tuple[Residuals, bool]:
    """The residuals of `rows`, after restarting in place those that fail Pontryagin's test; and whether any gained."""
    model, scales, gained = solver.model, solver.scales, False
    for attempt in range(PONTRYAGIN_ROUNDS + 1):
        curves = solver.curves(iterate[rows])
        found = residuals(model, scales, solver.grid, curves, samples)
        false = found.false_minimum(aim * typical_cost) & iterate.converged[rows]
        if not false.any() or attempt == PONTRYAGIN_ROUNDS:
            break
        candidates = solver.with_steps(RESTART_STEPS).finish(_towards_lower_hamiltonian(solver, curves[false]))
        better = keep_better(solver, iterate, rows[false], candidates)
        if not len(better):
            # Along an arc only chattering can have the test's gain. That moves the costates until the gain is gone, and
            # so yields about its square. Over a short time the gain marks a misplaced switch, and stays as it is.
            if not methods_with_kinks(model, scales, curves):
                arcs = _in_arcs(found, curves) & false[:, None]
                share = (found.far_gain * arcs).sum(1, keepdim=True) / typical_cost
                found.far_gain = torch.where(arcs, found.far_gain * (CHATTER * share).clamp(max=1), found.far_gain)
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
