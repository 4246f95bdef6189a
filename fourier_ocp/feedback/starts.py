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
    NEARBY,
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
    count = math.ceil(min(EACH_FUNCTION * functions, MOST_TAUGHT) * min(1, CHEAP_INPUTS / len(family.inputs)) ** 2)
    corners = family.sample_boundary(count // 4, generator, corners=True)
    boundary = torch.cat([family.sample_boundary(count, generator), corners]).unique(dim=0)
    around = worst.cpu().repeat(math.ceil(AROUND * count / len(worst)), 1)
    shares = NEARBY * torch.rand(len(around), 1, generator=generator, dtype=torch.float64)
    return torch.cat([boundary, torch.lerp(around, family.sample_boundary(len(around), generator), shares)])


def _mixed(seed: int, number: int) -> int:
    """Far from the seeds of the checks, so that none repeats a lesson."""
    return 100_003 * (seed + 1) + 1000 * number + 500
