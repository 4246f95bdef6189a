"""Tells the branches of one patch apart, by the kind of path that each member takes."""

import math
from dataclasses import replace
from functools import partial
from itertools import permutations

import torch
from torch import Tensor

from fourier_ocp.adapt.restarts import distances, from_nearest, rows_of
from fourier_ocp.adapt.sheets import Patch, Sheet
from fourier_ocp.bases.curves import Curves
from fourier_ocp.check.simulation import simulate
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.optim.members import WARM
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.model import Model

# Paths fall into two kinds when one gap is this share of their spread.
GAP = 0.4
# Paths are the same within this many sizes, and may be of different kinds beyond the second.
SAME, APART = 0.01, 0.03
TIMES = 24
# The ridge expects the terms of a fit to fall by this for each degree.
DECAY, RIDGES = 0.15, (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
LOSER_WEIGHTS = (1.0, 3e-2, 1e-3)


def paths(curves: Curves, scales: Scales) -> Tensor:
    """[members, numbers], whose distances are in sizes."""
    fractions = torch.linspace(0, 1, TIMES, dtype=torch.float64, device=curves.cost.device)
    states = (curves.state_at(fractions) / scales.state).flatten(1) / math.sqrt(TIMES)
    return torch.cat([states, curves.horizon.log()[:, None]], 1).nan_to_num(0, 0, 0)


def distance(curves: Curves, others: Curves, scales: Scales) -> Tensor:
    return (paths(curves, scales) - paths(others, scales)).norm(dim=1)


def two_kinds(curves: Curves, scales: Scales) -> Tensor | None:
    """[members]: who is of the second kind, if the paths lie in two clusters, as they do across a jump."""
    if len(curves) < 4:
        return None
    points = paths(curves, scales)
    left, sizes, _ = torch.linalg.svd(points - points.mean(0), full_matrices=False)
    places = left[:, 0] * sizes[0]
    ranked = places.sort().values
    gap, before = ranked.diff().max(0)
    if gap < max(GAP * float(ranked[-1] - ranked[0]), APART):
        return None
    # The sign of a singular vector is arbitrary.
    return (places > ranked[before]) != (places[0] > ranked[before])


def near(family: Family, members: Tensor, others: Tensor, marked: Tensor, count: int) -> Tensor:
    """[members]: who has a `marked` one among the `count` nearest of `others`."""
    return marked[distances(family, members, others).topk(min(count, len(others)), largest=False).indices].any(1)


def further(sheet: Sheet, scales: Scales) -> list[Sheet]:
    """What a solved sheet becomes: a start for each kind of its paths, a start at more members, or itself.

    A branch is carried only a little way past its own members at first, since a solve beyond its end is slow.
    """
    family, members, exists = sheet.basis.family, sheet.curves.members, sheet.costs.isfinite()

    def start(own: Tensor, tried: Tensor | None) -> Sheet:
        curves = from_nearest(family, sheet.curves[own], members)
        return Sheet(sheet.basis, curves, sheet.horizon_limits, WARM, sheet.coarseness, True, tried)

    if not sheet.parted and (found := two_kinds(sheet.curves[exists], scales)) is not None:
        second = exists.masked_scatter(exists, found)
        count = 1 + 2 * len(family.axes)
        return [start(own, near(family, members, members, own, count)) for own in (exists & ~second, second)]
    if sheet.tried is not None and not sheet.tried.all() and torch.equal(exists, sheet.tried):
        return [replace(start(exists, None), parted=sheet.parted)]
    return [sheet]


def settled(sheets: list[Sheet], scales: Scales, margin: float) -> list[Sheet]:
    """Each where it exists, and only those that are somewhere cheaper than the rest by `margin`.

    Beyond its end, a branch's start falls onto another. Such an answer belongs to the sheet that started nearer to it.
    """
    exists = [sheet.costs.isfinite() for sheet in sheets]
    for (first, one), (second, other) in permutations(enumerate(sheets), 2):
        assert one.moves is not None and other.moves is not None
        farther = one.moves >= other.moves if first > second else one.moves > other.moves
        exists[first] &= ~(other.costs.isfinite() & farther & (distance(one.curves, other.curves, scales) < SAME))
    kept = [replace(sheet, solved=own) for sheet, own in zip(sheets, exists, strict=True)]
    for sheet in sorted(kept, key=lambda sheet: int(sheet.costs.isfinite().sum())):
        others = [other.costs for other in kept if other is not sheet]
        if others and not (sheet.costs < torch.stack(others).amin(0) - margin).any():
            kept.remove(sheet)
    return kept


def merged(sheets: list[Sheet]) -> list[Sheet]:
    """One sheet, if no member has two optima: a slope that was too steep for a patch may suit its parts."""
    exists, first = torch.stack([sheet.costs.isfinite() for sheet in sheets]), sheets[0]
    shapes = {(sheet.curves.mesh, sheet.curves.drive.shape) for sheet in sheets}
    if len(sheets) == 1 or len(shapes) > 1 or exists.sum(0).max() > 1:
        return sheets
    rows = rows_of(exists.int().argmax(0))
    curves, strained = Curves.join([sheet.curves for sheet in sheets])[rows], any(sheet.strained for sheet in sheets)
    return [replace(first, curves=curves, solved=exists.any(0), fitted=None, strained=strained)]


def carried_on(model: Model, scales: Scales, patches: list[Patch], tol: float) -> None:
    """Fit each branch where it is the best, and let it go on smoothly, at the cost that its control truly has."""
    alike: dict[object, list[tuple[Patch, int, Curves]]] = {}
    for patch in patches:
        best = patch.costs
        for index, sheet in enumerate(patch.sheets):
            exists = sheet.costs.isfinite()
            wins = exists & (sheet.costs <= best)
            if wins.any() and not wins.all():
                fitted = _smoothed(model, scales, sheet, exists, wins)
                fitted.cost = torch.where(exists | ~best.isfinite(), fitted.cost, best + (fitted.cost - best).abs())
                alike.setdefault((fitted.mesh, fitted.drive.shape), []).append((patch, index, fitted))
    for group in alike.values():
        flown = simulate(model, scales, Curves.join([fitted for _, _, fitted in group]), tol / 5)
        costs, misses = (part.view(len(group), -1) for part in (flown.cost, flown.miss))
        for (patch, index, fitted), cost, miss in zip(group, costs, misses, strict=True):
            # A control that misses a constraint may seem cheap, and so keeps its fitted cost.
            fitted.cost = cost if miss.max() <= tol / 100 else fitted.cost
            patch.sheets[index] = replace(patch.sheets[index], fitted=fitted)


def _smoothed(model: Model, scales: Scales, sheet: Sheet, exists: Tensor, wins: Tensor) -> Curves:
    """At all members, by ridge regression. Near its end a branch turns steep, so members where it loses may count less.

    The ridge and their weight are those that best predict a winning member that is left out.
    """
    members, known, wins = sheet.curves.members, sheet.curves[exists], wins[exists]
    values = sheet.basis(members) * DECAY ** sheet.basis.indices.sum(1).to(members)
    weights = torch.where(wins, 1.0, model.tensor(LOSER_WEIGHTS)[:, None])
    shares = (weights.square() / weights.square().sum(1, keepdim=True))[:, None]
    # The mean is fitted without a ridge.
    values = values - shares @ values[exists]
    left, sizes, right = torch.linalg.svd(weights[..., None] * values[:, exists], full_matrices=False)
    gains = sizes / (sizes.square() + model.tensor(RIDGES)[:, None, None].square())
    maps = (values @ right.mT * gains[:, :, None]) @ (left.mT * weights[:, None])
    # [choices, members, known members]
    maps = (maps + (1 - maps.sum(-1, keepdim=True)) * shares).flatten(0, 1)
    points, own = paths(known, scales), maps[:, exists]
    left_out = (points - own @ points) / (1 - own.diagonal(dim1=1, dim2=2)).clamp(min=1e-12)[..., None]
    fitted = known.map(partial(torch.tensordot, maps[left_out[:, wins].square().sum((1, 2)).argmin()], dims=1))
    fitted.members = model.family.with_choices(members, model.family.choices(fitted.members))
    fitted.horizon = fitted.horizon.clamp(min=float(known.horizon.min()) / 2).clamp(*model.horizon_limits)
    return fitted
