"""The members at which an answer is checked. They follow from the seed alone."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.family import Family
from fourier_ocp.tuning import BORDER_NUDGE, CHECKED_JUMPS, CUBIC_UNKNOWNS, EQUALITY_WORK, JUMP_BISECTIONS, SEGMENT_WORK


def unseen_members(family: Family, count: int, seed: int) -> Tensor:
    """The first half is uniform. The rest is on or near the boundary, where the worst members usually are."""
    if not family.axes:
        return family.centre()
    generator = torch.Generator().manual_seed(seed + 1)
    uniform, near = family.sample(count // 2, generator), family.sample(count // 4, generator, near_boundary=True)
    return torch.cat([uniform, near, family.sample_boundary(count - len(uniform) - len(near), generator)])


def corner_members(family: Family, most: int, seed: int) -> Tensor:
    """All, or that many at random."""
    if 2 ** len(family.axes) <= most:
        return family.corners()
    return family.sample_boundary(most, torch.Generator().manual_seed(seed + 2), corners=True).unique(dim=0)


def inwards(region: Family, members: Tensor) -> Tensor:
    """Off the borders, so that the patch itself answers."""
    return torch.lerp(members, region.centre().to(members), BORDER_NUDGE)


def at_jumps(atlas: Atlas, members: Tensor) -> Tensor:
    """Both sides of some places between `members` of one patch at which another branch takes over."""
    branches = atlas.branch_of(members)
    pairs = (branches != branches.roll(1)).nonzero()[:CHECKED_JUMPS, 0]
    first, last = members[pairs], members[pairs - 1]
    for _ in range(JUMP_BISECTIONS if len(pairs) else 0):
        middle = (first + last) / 2
        same = (atlas.branch_of(middle) == branches[pairs])[:, None]
        first, last = torch.where(same, middle, first), torch.where(same, last, middle)
    return torch.cat([first, last])


def member_work(solver: MemberSolver) -> float:
    """About what a solve and its check cost, in numbers of the Newton matrices. No choice may rest on the clock."""
    model, grid = solver.model, solver.grid
    unknowns = grid.unknowns(len(model.states), len(model.controls))
    # Pontryagin's test moves each control that it tries onto the path equalities.
    tested = SEGMENT_WORK * (1 + model.path_count + EQUALITY_WORK * model.equality_count * len(model.controls))
    return len(grid.mesh) * (unknowns**2 * (1 + unknowns / CUBIC_UNKNOWNS) + tested * grid.nodes / 5)


def along_axes(family: Family, seeds: Tensor, places: Tensor) -> Tensor:
    """[seeds, axes, places, columns]: each seed with one axis moved to the fractions `places` [seeds, axes, places]."""
    fractions = family.fractions(seeds)[:, None, None].repeat(1, *places.shape[1:], 1)
    columns = torch.tensor(varying(family), device=seeds.device)[:, None, None].expand(*places.shape, 1)
    return family.nearest_at(fractions.scatter_(3, columns, places[..., None]))


def varying(family: Family) -> list[int]:
    """The axes, and with them the last share of a simplex."""
    return [column for column, (low, high) in enumerate(zip(family.low, family.high, strict=True)) if low < high]


def climbed(family: Family, seeds: Tensor, places: Tensor, heights: Callable[[Tensor], Tensor]) -> Tensor:
    """For each seed, and each of the `heights` [members, heights], the member with every axis at its best place.

    That is the top of a height to which the axes add, such as a load that many sources share.
    """
    found = heights(along_axes(family, seeds, places).flatten(0, 2)).nan_to_num(nan=math.inf).unflatten(0, places.shape)
    fractions = family.fractions(seeds)[:, None].repeat(1, found.shape[-1], 1)
    fractions[..., varying(family)] = places.gather(2, found.argmax(2)).mT
    return family.nearest_at(fractions.flatten(0, 1)).unique(dim=0)
