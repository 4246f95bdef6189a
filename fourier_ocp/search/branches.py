"""A patch's branches: adds one, tells two apart, drops those that win nowhere, and carries each on past its end."""

import math
from dataclasses import replace
from functools import partial
from itertools import permutations

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.members.meshing import coarse_grid, given_grid, grid_with_breaks, plain_mesh
from fourier_ocp.members.nearness import from_nearest, paths, separation
from fourier_ocp.members.oscillation import holding, segments_to_hold, turnings
from fourier_ocp.members.scaling import solved_scales
from fourier_ocp.members.simulation import simulate
from fourier_ocp.members.trials import rows_of
from fourier_ocp.optim.members import MOVED, WARM
from fourier_ocp.problems.model import Model
from fourier_ocp.search.context import Context
from fourier_ocp.search.state import Branch, Patch
from fourier_ocp.tuning import CLUSTER_GAP, LOSER_WEIGHTS, OTHER_PATH, RIDGES, SAME_PATH, TERM_DECAY


def with_rival(context: Context, patch: Patch) -> Patch:
    assert patch.rival is not None
    own = solved_scales(context.model, patch.rival, context.facts.guessed)
    context.learn(scales=context.scales.at_least(own), rugged=True)
    return replace(
        patch, branches=(*patch.branches, from_rival(context, patch.rival, patch.branches[0].curves.members))
    )


def from_rival(context: Context, rival: Curves, members: Tensor) -> Branch:
    """A start at `members` from one member's better optimum, on that one's mesh if the search chooses meshes."""
    model, settings, order = context.model, context.settings, rival.order
    grid, most = given_grid(model, settings, rival.horizon), settings.search.max_segments
    if settings.chooses_mesh:
        # The rival's own knots were for its own corners, and for a check's accuracy.
        needed = min(segments_to_hold(turnings(model, context.scales, rival)), most)
        own = len(members) == 1 and len(rival.mesh) <= most + len(model.breaks)
        grid = (
            Grid(plain_mesh(rival), order, order)
            if own
            else holding(coarse_grid(model, rival.horizon, most), rival.horizon, needed)
        )
        grid = grid_with_breaks(model, grid, rival.horizon, most)
    return Branch(from_nearest(model.family, rival, members), grid, MOVED if len(members) > 1 else WARM)


def two_kinds(context: Context, branch: Branch) -> Tensor | None:
    """[members]: who is of the second kind, if the solved paths lie in two clusters, as they do across a jump."""
    if branch.parted or (solved := branch.last.solved).sum() < 4:
        return None
    points = paths(context.model.family, branch.curves[solved], context.scales)
    left, sizes, _ = torch.linalg.svd(points - points.mean(0), full_matrices=False)
    places = left[:, 0] * sizes[0]
    ranked = places.sort().values
    gap, before = ranked.diff().max(0)
    if gap < max(CLUSTER_GAP * float(ranked[-1] - ranked[0]), OTHER_PATH):
        return None
    # The sign of a singular vector is arbitrary.
    return solved.masked_scatter(solved, (places > ranked[before]) != (places[0] > ranked[before]))


def with_kinds_parted(context: Context, patch: Patch) -> Patch:
    """Each kind of path gets a start at all members."""
    branches = []
    for branch in patch.branches:
        second = two_kinds(context, branch)
        kinds = [] if second is None else [branch.last.solved & ~second, second]
        starts = [from_nearest(patch.region, branch.curves[kind], branch.curves.members) for kind in kinds]
        branches += [Branch(start, branch.grid, WARM, arcs_read=True, parted=True) for start in starts] or [branch]
    context.learn(rugged=True)
    return replace(patch, branches=tuple(branches))


def with_surfaces(context: Context, patch: Patch) -> Patch:
    """For the branch that has just been trained. With the last one, the branches are compared."""
    assert context.trained is not None
    patch = patch.with_open(replace(patch.open_branch, surfaces=context.trained.answer()))
    return _settled(context, patch) if patch.fitted else patch


def _settled(context: Context, patch: Patch) -> Patch:
    """Each branch where it exists, and only those that are somewhere the cheapest.

    Beyond its end, a branch's start falls onto another. Such an answer belongs to the one that started nearer to it.
    """
    family, branches = context.model.family, patch.branches
    exists = [branch.last.solved.clone() for branch in branches]
    for (first, one), (second, other) in permutations(enumerate(branches), 2):
        farther = one.last.moves >= other.last.moves if first > second else one.last.moves > other.last.moves
        exists[first] &= ~(
            other.last.solved & farther & (separation(family, one.curves, other.curves, context.scales) < SAME_PATH)
        )
    optima = torch.stack([torch.where(own, each.optima, math.inf) for each, own in zip(branches, exists, strict=True)])
    kept, margin = list(range(len(branches))), context.target(patch) / 10 * context.facts.typical_cost
    for index in sorted(kept, key=lambda index: int(exists[index].sum())):
        others = [other for other in kept if other != index]
        kept = others if others and not (optima[index] < optima[others].amin(0) - margin).any() else kept
    if len(kept) == 1 or not context.settings.may_split:
        # What it shared with the others is its own again.
        left = [min((branches[index] for index in kept), key=_failures_and_cost)]
    else:
        left = [replace(branches[index], solve=replace(branches[index].last, solved=exists[index])) for index in kept]
    patch = replace(patch, branches=tuple(left))
    if patch.whole and not patch.polished:
        return patch
    return replace(patch, branches=tuple(_carried_on(context, patch, each) for each in left))


def _failures_and_cost(branch: Branch) -> tuple[int, float]:
    return int((~branch.last.solved).sum()), float(branch.curves.cost.mean())


def merged(branches: tuple[Branch, ...]) -> tuple[Branch, ...]:
    """One, if no member has two optima: a slope that was too steep for a patch may suit its parts."""
    exists, first = torch.stack([branch.last.solved for branch in branches]), branches[0]
    if len(branches) == 1 or len({branch.grid for branch in branches}) > 1 or exists.sum(0).max() > 1:
        return branches
    curves = Curves.join([branch.curves for branch in branches])[rows_of(exists.int().argmax(0))]
    solve = replace(first.last, solved=exists.any(0), strained=any(branch.last.strained for branch in branches))
    surfaces = Surfaces.through(first.fit.basis, curves, first.fit.horizon_limits)
    return (replace(first, curves=curves, solve=solve, surfaces=surfaces),)


def _carried_on(context: Context, patch: Patch, branch: Branch) -> Branch:
    """Fitted where it is the best, and going on smoothly, at the cost that its control truly has."""
    model, tol, best, exists = context.model, context.settings.tol, patch.optima, branch.last.solved
    if not (wins := exists & (branch.optima <= best)).any() or wins.all():
        return branch
    # Surfaces go through the drives, which the solved curves lack. A first guess has none, and goes through no member.
    known = branch.curves[exists] if patch.polished else branch.fit.curves(branch.curves.members[exists])
    fitted = _smoothed(model, context.scales, branch, known, exists, wins)
    flown = simulate(model, context.scales, fitted, tol / 5)
    # A control that misses a constraint may seem cheap. It keeps its fitted cost, and is no bargain past its end.
    dearer = torch.where(exists | ~best.isfinite(), fitted.cost, best + (fitted.cost - best).abs())
    fitted.cost = flown.cost if flown.miss.max() <= tol / 100 else dearer
    return replace(branch, surfaces=Surfaces.through(branch.fit.basis, fitted, model.horizon_limits).finite())


def _smoothed(model: Model, scales: Scales, branch: Branch, known: Curves, exists: Tensor, wins: Tensor) -> Curves:
    """At all members, by ridge regression. Near its end a branch turns steep, so members where it loses may count less.

    The ridge and their weight are those that best predict a winning member that is left out.
    """
    basis, members, wins = branch.fit.basis, branch.curves.members, wins[exists]
    values = basis(members) * TERM_DECAY ** basis.indices.sum(1).to(members)
    weights = torch.where(wins, 1.0, model.tensor(LOSER_WEIGHTS)[:, None])
    shares = (weights.square() / weights.square().sum(1, keepdim=True))[:, None]
    # The mean is fitted without a ridge.
    values = values - shares @ values[exists]
    left, sizes, right = torch.linalg.svd(weights[..., None] * values[:, exists], full_matrices=False)
    gains = sizes / (sizes.square() + model.tensor(RIDGES)[:, None, None].square())
    maps = (values @ right.mT * gains[:, :, None]) @ (left.mT * weights[:, None])
    # [choices, members, known members]
    maps = (maps + (1 - maps.sum(-1, keepdim=True)) * shares).flatten(0, 1)
    points, own = paths(model.family, known, scales), maps[:, exists]
    left_out = (points - own @ points) / (1 - own.diagonal(dim1=1, dim2=2)).clamp(min=1e-12)[..., None]
    fitted = known.map(partial(torch.tensordot, maps[left_out[:, wins].square().sum((1, 2)).argmin()], dims=1))
    fitted.members = model.family.with_choices(members, model.family.choices(fitted.members))
    fitted.horizon = fitted.horizon.clamp(min=float(known.horizon.min()) / 2).clamp(*model.horizon_limits)
    return fitted
