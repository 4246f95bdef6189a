"""What a law is fitted to: samples of the optimal law along the paths of solved members."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fourier_ocp.bases.segment import Grid
from fourier_ocp.feedback.mesh import places
from fourier_ocp.members.earlier import warm_curves
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.meshing import Mesher, coarse_grid, given_grid
from fourier_ocp.members.nearness import distances
from fourier_ocp.members.opening import guessed_facts, opening
from fourier_ocp.members.plan import Plan
from fourier_ocp.members.refining import Solved
from fourier_ocp.members.restarts import from_afar
from fourier_ocp.optim.engine import engine_of
from fourier_ocp.optim.members import WARM
from fourier_ocp.optim.riccati import Samples
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import (
    FEWEST_SEGMENTS,
    FIRST_SEGMENTS,
    JUNCTION_ROUNDS,
    POOR,
    SHARING_LESSON,
    USUAL_MEMBERS,
)
from fourier_ocp.verify.described import Described


@dataclass(frozen=True, eq=False)
class Learnt:
    knots: Tensor  # of the law's segments, as fractions of the horizon
    members: Tensor  # the most central first
    samples: Samples  # at the places of the `knots`
    doubts: Tensor  # each one's estimated gap, on the mesh that it was sampled on
    emphasis: Tensor  # each one's weight in the fit

    def finer_knots(self, row: int, sizes: Tensor) -> Tensor:
        """With the segment halved in which that member's state moves farthest from one sample to the next."""
        moves = (self.samples.inputs[row, ..., : len(sizes)] / sizes).diff(dim=1).abs().amax((1, 2))
        return torch.cat([self.knots, self.knots.unfold(0, 2, 1)[moves.argmax()].mean()[None]]).sort().values


def with_lesson(known: Learnt | None, solved: Solved, knots: Tensor, facts: Facts, bar: float) -> Learnt | None:
    """Each member is sampled on a mesh on which its estimated gap is within `bar`, in place of any earlier sample."""
    model, typical, family = solved.solver.model, facts.typical_cost, solved.solver.model.family
    parts = [(known.members, known.doubts, known.samples)] if known and torch.equal(known.knots, knots) else []
    rough = solved.residuals.gap(typical) > bar
    groups = [solved.only(rows).refined(typical, bar) for rows in rough.nonzero()[:, 0].split(SHARING_LESSON)]
    for group in (group for group in (solved.only(~rough), *groups) if len(group.iterate)):
        new, doubts = engine_of(model).sweep(facts.scales, group.curves, places(knots)), group.residuals.gap(typical)
        sound = torch.stack([part.flatten(1).isfinite().all(1) for part in new.tensors().values()]).all(0)
        sound &= doubts < POOR * (group.iterate.cost / typical).abs().clamp(min=1)
        parts.append((group.iterate.members[sound], doubts[sound], new[sound]))
    every, all_doubts, samples = zip(*parts, strict=True)
    members, owners = torch.cat(every).unique(dim=0, return_inverse=True)
    if not len(members):
        return known
    latest = owners.new_zeros(len(members)).scatter_reduce(0, owners, torch.arange(len(owners)).to(owners), "amax")
    order = distances(family, members, model.tensor(family.centre()))[:, 0].argsort(stable=True)
    members, rows, emphasis = members[order], latest[order], members.new_ones(len(order))
    if known is not None:
        apart, nearest = distances(family, members, known.members).min(1)
        emphasis = torch.where(apart == 0, known.emphasis[nearest], 1)
    return Learnt(knots, members, Samples.join(samples)[rows], torch.cat(all_doubts)[rows], emphasis)


def usual_grid(solved: Solved, mesher: Mesher, typical: float, goal: float) -> Grid:
    """One that serves most members like these."""
    doubt = solved.residuals.gap(typical)
    usual = solved.only(doubt <= doubt.clamp(max=1e100).quantile(USUAL_MEMBERS))
    if usual.residuals.gap(typical).max() <= goal:
        return solved.solver.grid
    smooth = solved.solver.is_smooth(usual.iterate)
    return mesher.refined(solved.solver, usual.curves, usual.residuals, typical, goal, smooth)[0]


def solved_scout(plan: Plan, settings: Settings, earlier: Described | None, goal: float) -> tuple[Facts, Solved]:
    """One member near the centre, where nothing may move. Hundreds will share its mesh, so that starts small."""
    model, family = plan.model, plan.model.family
    scout = model.tensor(torch.lerp(family.centre(), family.sample(1, torch.Generator().manual_seed(0)), 0.25))
    if earlier is None:
        facts, start, style = (found := opening(model, settings, scout)).facts, found.curves, found.style
    else:
        start, style = warm_curves(earlier.atlas, earlier.record, model, scout), WARM
        facts = guessed_facts(model, scout)[0].measured(model, start).with_breaks(model, start)
    grids = [coarse_grid(model, start.horizon, most) for most in (FEWEST_SEGMENTS, FIRST_SEGMENTS)]
    for grid in grids if settings.chooses_mesh else [given_grid(model, settings, start.horizon)]:
        solver, rounds = facts.solver(model, grid, goal), JUNCTION_ROUNDS if settings.chooses_mesh else 0
        solved = Solved.of(solver, solver.solve(start, style)).refined(facts.typical_cost, goal, rounds)
        if solved.errors(facts.typical_cost) <= goal:
            break
    if guesses := facts.random_guesses(settings):
        # A law can only follow the branch that it starts on.
        only = torch.arange(1, device=model.device)
        solved = Solved.of(solved.solver, from_afar(solved.solver, solved.iterate, only, guesses, settings.seed))
    return facts.measured(model, solved.curves) if solved.iterate.converged.all() else facts, solved
