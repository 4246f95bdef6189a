"""What a law is fitted to: samples of the optimal law along the paths of solved members."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fourier_ocp.bases.law import Law
from fourier_ocp.bases.segment import Grid
from fourier_ocp.feedback.gaps import law_gaps
from fourier_ocp.feedback.mesh import places
from fourier_ocp.feedback.starts import kept_share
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
    SHARING_LESSON,
    USUAL_MEMBERS,
)
from fourier_ocp.verify.described import Described

# While a lesson is merged, its samples exist this many times.
SAMPLE_COPIES = 3


@dataclass(frozen=True, eq=False)
class Learnt:
    knots: Tensor  # of the law's segments, as fractions of the horizon
    members: Tensor  # the most central first
    samples: Samples  # at the places of the `knots`
    doubts: Tensor  # each one's estimated gap, on the mesh that it was sampled on
    emphasis: Tensor  # each one's weight in the fit

    def emphasis_of(self, members: Tensor) -> Tensor:
        """Zero for one that is not known."""
        distinct, rows = torch.cat([self.members, members]).unique(dim=0, return_inverse=True)
        own, others = rows.tensor_split([len(self.members)])
        return members.new_zeros(len(distinct)).index_copy(0, own, self.emphasis)[others]


def with_lesson(
    known: Learnt | None, solved: Solved, knots: Tensor, facts: Facts, bar: float, law: Law
) -> Learnt | None:
    """Each member is sampled on a mesh on which its estimated gap is within `bar`, in place of any earlier sample.

    Of the new members, those are kept that the `law` so far suits least.
    """
    model, typical, family = solved.solver.model, facts.typical_cost, solved.solver.model.family
    parts = [(known.members, known.doubts, known.samples)] if known and torch.equal(known.knots, knots) else []
    numbers = places(knots).numel() * (len(family.inputs) + 2) * (len(model.controls) + 1)
    model.keep_room(8 * SAMPLE_COPIES * numbers * (len(solved.iterate) + sum(len(part[0]) for part in parts)))
    rough = solved.residuals.gap(typical) > bar
    groups = [solved.only(rows).refined(typical, bar) for rows in rough.nonzero()[:, 0].split(SHARING_LESSON)]
    for group in (group for group in (solved.only(~rough), *groups) if len(group.iterate)):
        new, doubts = engine_of(model).sweep(facts.scales, group.curves, places(knots)), group.residuals.gap(typical)
        sound = torch.stack([part.flatten(1).isfinite().all(1) for part in new.tensors().values()]).all(0)
        sound &= group.resolved(typical)
        parts.append((group.iterate.members[sound], doubts[sound], new[sound]))
    every, all_doubts, samples = zip(*parts, strict=True)
    members, owners = torch.cat(every).unique(dim=0, return_inverse=True)
    if not len(members):
        return known
    latest = owners.new_zeros(len(members)).scatter_reduce(0, owners, torch.arange(len(owners)).to(owners), "amax")
    order = distances(family, members, model.tensor(family.centre()))[:, 0].argsort(stable=True)
    members, rows, pool = members[order], latest[order], Samples.join(samples)
    emphasis = members.new_zeros(len(members)) if known is None else known.emphasis_of(members)
    kept, fresh = torch.ones_like(emphasis, dtype=torch.bool), (emphasis == 0).nonzero()[:, 0]
    if spare := int((1 - kept_share(len(law.monomials))) * len(fresh)):
        kept[fresh[law_gaps(model, facts, knots, pool[rows[fresh]], law).sum(1).argsort()[:spare]]] = False
    emphasis, rows = emphasis.index_fill(0, fresh, 1)[kept], rows[kept]
    return Learnt(knots, members[kept], pool[rows], torch.cat(all_doubts)[rows], emphasis)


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
