"""The starts from which a feedback law is taught and examined. They follow from the seed and the round alone."""

import math

import torch
from torch import Tensor

from fourier_ocp.check.evidence import unseen_members
from fourier_ocp.problems.family import Family

# The first lesson has this many members, this share of the way from the centre, where a linear law still works.
FIRST_MEMBERS, FIRST_REACH = 16, 0.5
# An exam draws this many for each axis, within these limits, and an eighth as many corners.
EACH_AXIS, LEAST_DRAWN, MOST_DRAWN = 16, 48, 96
# A lesson has this many members on the boundary for each function of the law, up to a limit. Both shrink with the
# square of the inputs beyond this many, as the work of a member grows.
EACH_FUNCTION, MOST_TAUGHT, CHEAP_INPUTS = 1.5, 700, 6
# It has this share more around the worst members, up to this share of the way to any other.
AROUND, NEARBY = 0.4, 0.4


def drawn_count(family: Family) -> int:
    """Of an exam, without its corners. The first half of them is uniform."""
    return min(max(EACH_AXIS * len(family.axes), LEAST_DRAWN), MOST_DRAWN) if family.axes else 1


def first_lesson(family: Family, seed: int) -> Tensor:
    """The centre comes first."""
    others = torch.lerp(family.centre(), unseen_members(family, FIRST_MEMBERS, _mixed(seed, 0)), FIRST_REACH)
    return torch.cat([family.centre(), others[: FIRST_MEMBERS * bool(family.axes)]])


def exam(family: Family, seed: int, number: int) -> Tensor:
    count, generator = drawn_count(family), torch.Generator().manual_seed(_mixed(seed, number) + 2)
    corners = family.sample_boundary(count // 8, generator, corners=True).unique(dim=0)
    return torch.cat([unseen_members(family, count, _mixed(seed, number) + 2), corners])


def lesson(family: Family, seed: int, number: int, functions: int, worst: Tensor) -> Tensor:
    """A polynomial errs most on the boundary, and needs most of its samples there."""
    generator = torch.Generator().manual_seed(_mixed(seed, number) + 4)
    count = math.ceil(min(EACH_FUNCTION * functions, MOST_TAUGHT) * min(1, CHEAP_INPUTS / len(family.inputs)) ** 2)
    corners = family.sample_boundary(count // 4, generator, corners=True)
    boundary = torch.cat([family.sample_boundary(count, generator), corners]).unique(dim=0)
    around = worst.cpu().repeat(math.ceil(AROUND * count / len(worst)), 1)
    shares = NEARBY * torch.rand(len(around), 1, generator=generator, dtype=torch.float64)
    return torch.cat([boundary, torch.lerp(around, family.sample_boundary(len(around), generator), shares)])


def _mixed(seed: int, number: int) -> int:
    """Far from the seeds of the other draws, so that no exam repeats a lesson."""
    return 100_003 * (seed + 1) + 10 * number
