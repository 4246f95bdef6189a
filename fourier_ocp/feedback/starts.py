"""The starts from which a feedback law is taught and examined. They follow from the seed and the round alone."""

import math

import torch
from torch import Tensor

from fourier_ocp.problems.family import Family
from fourier_ocp.tuning import (
    AROUND,
    CHEAP_INPUTS,
    EACH_AXIS,
    EACH_FUNCTION,
    FIRST_LESSON,
    FIRST_REACH,
    LEAST_DRAWN,
    MOST_DRAWN,
    MOST_TAUGHT,
    MOVED_AXES,
)
from fourier_ocp.verify.samples import corner_members, unseen_members


def drawn_count(family: Family) -> int:
    """Of a law's first check, without its corners. The first half of them is uniform."""
    return min(max(EACH_AXIS * len(family.axes), LEAST_DRAWN), MOST_DRAWN) if family.axes else 1


def first_lesson(family: Family, seed: int) -> Tensor:
    """The centre comes first."""
    others = torch.lerp(family.centre(), unseen_members(family, FIRST_LESSON, _mixed(seed, 0)), FIRST_REACH)
    return torch.cat([family.centre(), others[: FIRST_LESSON * bool(family.axes)]])


def first_checked(family: Family, seed: int) -> Tensor:
    count = drawn_count(family)
    return torch.cat([unseen_members(family, count, seed), corner_members(family, count // 4, seed)[: count // 4]])


def lesson(family: Family, seed: int, number: int, functions: int, worst: Tensor) -> Tensor:
    """A polynomial errs most on the boundary, and needs most of its samples there."""
    generator = torch.Generator().manual_seed(_mixed(seed, number) + 4)
    count = math.ceil(_drawn(functions) * min(1, CHEAP_INPUTS / len(family.inputs)) ** 2)
    corners = family.sample_boundary(count // 4, generator, corners=True)
    boundary = torch.cat([family.sample_boundary(count, generator), corners]).unique(dim=0)
    around = worst.cpu().repeat(math.ceil(AROUND * count / len(worst)), 1)
    # The axes that do not move keep a member on the faces where the errors are.
    own, others = family.fractions(around), family.fractions(family.sample_boundary(len(around), generator))
    moved, shares = torch.rand(2, *own.shape, generator=generator, dtype=torch.float64)
    nearby = family.nearest_at(torch.lerp(own, others, shares * (moved < MOVED_AXES)))
    return torch.cat([boundary, nearby.unique(dim=0)])


def kept_share(functions: int) -> float:
    """Of a lesson's new members. To fit a large law to a member costs far more than to solve it."""
    return min(1.0, MOST_TAUGHT / _drawn(functions))


def _drawn(functions: int) -> float:
    """The work of a fit grows with the square of its functions, and so may the search for members that it needs."""
    return EACH_FUNCTION * functions * max(1.0, functions / MOST_TAUGHT)


def _mixed(seed: int, number: int) -> int:
    """Far from the seeds of the checks, so that none repeats a lesson."""
    return 100_003 * (seed + 1) + 1000 * number + 500
