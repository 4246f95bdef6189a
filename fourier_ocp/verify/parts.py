"""Names the part of a family that fails, by the ranges of the axes that matter."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.members.rollout import even_grid
from fourier_ocp.problems.family import Family
from fourier_ocp.tuning import PART_DEPTH, PART_MEMBERS, PART_PLACES
from fourier_ocp.verify.evidence import Check
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.samples import along_axes, unseen_members, varying


def ranges_text(family: Family, low: Sequence[float], high: Sequence[float]) -> str:
    """Of the columns that are narrower than the family's."""
    ranges = []
    for name, first, last, least, most in zip(family.names, low, high, family.low, family.high, strict=True):
        if last - first < (most - least) * (1 - 1e-9):
            # Enough digits to tell the ends apart, and none that rounding left of a zero.
            digits = min(15, 3 + int(math.log10(1 + max(abs(first), abs(last)) / (last - first + 1e-300))))
            first, last = (end * (abs(end) > 1e-12 * (most - least)) + 0.0 for end in (first, last))
            ranges.append(f"{name} in [{first:.{digits}g}, {last:.{digits}g}]")
    return ", ".join(ranges)


def failing_part(examiner: Examiner, suspect: Tensor, tol: float) -> str:
    """Around the member `suspect`: those without an optimum if it has none, and else those that miss `tol`."""
    model, examiner = examiner.model, replace(examiner, closely=False, guesses=0)
    family, axes = model.family, varying(model.family)
    members = torch.cat(
        [suspect[None], model.tensor(torch.cat([family.centre(), unseen_members(family, PART_PLACES, 0)]))]
    )
    first = examiner(members)

    def failed(found: Check) -> Tensor:
        return ~found.within(tol) if first.reference.trusted[0] else ~found.reference.trusted

    if not (fails := failed(first))[0]:
        return ""
    if fails.all():
        return "all over the family"
    good, bad = members[~fails][0], suspect
    for _ in range(2):
        line = torch.lerp(good, bad, even_grid(model, PART_PLACES)[:, None])
        last_good = max((~failed(examiner(line))[:-1]).nonzero()[:, 0].tolist(), default=0)
        good, bad = line[last_good], line[last_good + 1]
    # On the very edge the slightest influence would count, so a member a little further in is tried first.
    for inner in (torch.lerp(bad, suspect, PART_DEPTH), bad):
        own = family.fractions(inner)[axes, None]
        places = even_grid(model, max(5, PART_MEMBERS // len(axes) | 1)).expand(len(axes), -1)
        passes = ~failed(examiner(along_axes(family, inner[None], places[None]).flatten(0, 2))).view_as(places)
        ends = inner.new_tensor([0, 1])[:, None].repeat(1, len(inner))
        ends[0, axes] = torch.where(passes & (places < own), places, 0).amax(1)
        ends[1, axes] = torch.where(passes & (places > own), places, 1).amin(1)
        if text := ranges_text(family, *family.at(ends).tolist()):
            return f"for {text}"
    return ""
