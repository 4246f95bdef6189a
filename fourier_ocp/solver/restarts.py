"""Protection from local optima: members are restarted from elsewhere, and keep the better result."""

from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.multipliers import Iterate
from fourier_ocp.problems.family import Family
from fourier_ocp.solver.angles import align_turns, unwound
from fourier_ocp.solver.guess import random_guesses
from fourier_ocp.solver.members import SPURIOUS, MemberSolver

NEIGHBOURS = 4
ROUNDS = 8
RESTART_STEPS = 75
# The first penalty and roughness of a restart. A soft penalty lets it travel to another basin, and a stiff one keeps a
# sensitive problem near true trajectories. Roughness stops an angle from winding up.
STYLES = ((1e2, 1e-3), (1e6, 0.0), (1e3, 1e-3), (1e2, 0.0), (1e4, 1e-3))


def distances(family: Family, members: Tensor, others: Tensor) -> Tensor:
    low, high = members.new_tensor([family.low, family.high])
    widths = torch.where(high > low, high - low, 1)
    return torch.cdist(members / widths, others / widths, compute_mode="donot_use_mm_for_euclid_dist")


def from_nearest(family: Family, donors: Curves, members: Tensor) -> Curves:
    return donors[distances(family, members, donors.members).argmin(1)].moved_to(members)


def keep_better(solver: MemberSolver, iterate: Iterate, rows: Tensor, candidates: Iterate) -> Tensor:
    """Put the best of `candidates`, rounds of the members `rows`, in place where it is better. Returns those rows."""
    field = Iterate.join([iterate[rows], candidates])
    ranking = solver.ranking(field).view(-1, len(rows))
    disputed = (ranking.isfinite() & (ranking > ranking.amin(0) + SPURIOUS)).any(0)
    if disputed.any():
        doubted = (disputed & ranking.isfinite()).flatten().nonzero()[:, 0]
        spurious = torch.zeros_like(ranking, dtype=torch.bool)
        spurious.view(-1)[doubted] = solver.spurious(field[doubted])
        ranking[spurious & (ranking.isfinite() & ~spurious).any(0)] = torch.inf
    better = ranking[0] > ranking.amin(0) + solver.margin
    winners = ranking.argmin(0) * len(rows) + torch.arange(len(rows), device=rows.device)
    iterate[rows[better]] = field[winners[better]]
    align_turns(solver, iterate)
    return rows[better]


def fresh_solves(solver: MemberSolver, members: Tensor, count: int, seed: int) -> Iterate:
    """`count` rounds of `members`, each from another random control."""
    guesses = random_guesses(solver.model, solver.scales, members, count, seed)
    return varied_solves(solver, guesses.curves(solver.model, len(solver.scales.terminal)), count)


def varied_solves(solver: MemberSolver, guesses: Curves, rounds: int) -> Iterate:
    candidates = solver.start(guesses, cold=True)
    styles = solver.model.tensor([STYLES[index % len(STYLES)] for index in range(rounds)])
    candidates.penalty, candidates.roughness = styles.repeat_interleave(len(guesses) // rounds, 0).T.contiguous()
    solver = replace(solver, max_iter=30, max_steps=RESTART_STEPS)
    if solver.model.angles:
        # A few steps give a costate, and that tells the angles far better than more steps would.
        for steps in (25, 15):
            rough = replace(solver, max_steps=steps, max_iter=steps).finish(candidates)
            candidates = solver.start(unwound(solver, rough), cold=False)
    return solver.finish(candidates)


def restart_randomly(solver: MemberSolver, iterate: Iterate, rows: Tensor, count: int, seed: int) -> Tensor:
    if not len(rows) or count < 1:
        return rows[:0]
    return keep_better(solver, iterate, rows, fresh_solves(solver, iterate.members[rows], count, seed))


def spread_best(solver: MemberSolver, iterate: Iterate, suspects: Tensor, donors: Tensor | None = None) -> None:
    """Restart `suspects` from their solved neighbours, then the neighbours of those that gained, until none does."""
    family = solver.model.family
    for _ in range(ROUNDS):
        solved = solver.solved(iterate).nonzero()[:, 0] if donors is None else donors
        if not len(suspects) or not len(solved) or len(iterate) == 1:
            break
        gaps = distances(family, iterate.members[suspects], iterate.members[solved])
        gaps[suspects[:, None] == solved] = torch.inf
        nearest = solved[gaps.topk(min(NEIGHBOURS if donors is None else 1, len(solved)), largest=False).indices]
        starts = solver.curves(iterate[nearest.T.flatten()]).moved_to(
            iterate.members[suspects].repeat(nearest.shape[1], 1)
        )
        donors = keep_better(solver, iterate, suspects, replace(solver, max_steps=RESTART_STEPS).solve(starts))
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


def misfits(family_values: Tensor, iterate: Iterate, factor: float) -> Tensor:
    """[members]: who misses the fit by the orthonormal columns `family_values` by `factor` typical misfits."""
    unknowns = iterate.unknowns.nan_to_num(0, 0, 0)
    misfit = (unknowns - family_values @ (family_values.T @ unknowns)).norm(dim=1)
    # A member with much say in the fit pulls it towards itself.
    misfit = misfit / (1 - family_values.square().sum(1)).clamp(min=1e-2).sqrt()
    return (misfit > factor * misfit.median()) & (misfit > 0.05)
