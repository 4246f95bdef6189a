"""The last check, which an answer must pass to be `converged`, and what its sample proves."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fourier_ocp.members.rollout import even_grid
from fourier_ocp.members.scan import require_true_gradients_along
from fourier_ocp.problems.family import Family
from fourier_ocp.tuning import (
    CLIMB_SHARE,
    CLIMBERS,
    CLIMBS,
    CORNER_CLIMBS,
    EXAM_WORK,
    EXTREME_PLACES,
    EXTREME_TIMES,
    LISTED_AXES,
    MOST_CORNER_WORK,
    MOST_EXAM_WORK,
    PATCH_CORNERS,
    SAMPLE_SIZES,
    USUAL_SAMPLE,
)
from fourier_ocp.verify.evidence import Check
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.rivals import challenged
from fourier_ocp.verify.samples import climbed, corner_members, inwards, member_work, varying


@dataclass(frozen=True)
class Exam:
    check: Check
    uniform: int  # its first members are a fresh uniform sample of this many
    proof: str  # if it is passed
    rugged: bool


def sample_size(work: float) -> int:
    """A statement that is worth making gets more work than a finer one."""
    fitting = (size for size in SAMPLE_SIZES if size * work <= (EXAM_WORK if size > USUAL_SAMPLE else MOST_EXAM_WORK))
    return next(fitting, SAMPLE_SIZES[-1])


def examined(examiner: Examiner, known: Tensor, tol: float, starts: int | None) -> Exam:
    """`known` members have been hard before. An answer of one piece is not examined further once it has failed."""
    model, atlas, seed = examiner.solver.model, examiner.atlas, examiner.seed
    family, known = model.family, model.tensor(known)
    plans = next(examiner.plans(model.tensor(family.centre())))[1]
    require_true_gradients_along(model, examiner.solver.scales, plans)
    work = member_work(examiner.finer_solver(plans))
    count = max(sample_size(work), USUAL_SAMPLE * (examiner.law is not None)) if family.axes else 1
    listed = 0 < len(family.axes) <= LISTED_AXES and 2 ** len(family.axes) * work <= MOST_CORNER_WORK
    corners = model.tensor(corner_members(family, 2**LISTED_AXES if listed else count // 8, seed))
    uniform = model.tensor(family.sample(count, torch.Generator().manual_seed(seed + 3)))

    def goes_on() -> bool:
        return bool(found.within(tol).all()) or (len(atlas.patches) > 1 and not (found.jumps or found.conflicts))

    if not family.axes:
        found = examiner(uniform)
    else:
        # A jump that has crossed a border takes a corner of the patch beyond it.
        regions = atlas.regions if examiner.rugged and len(atlas.patches) > 1 else []
        borders = [model.tensor(inwards(region, corner_members(region, PATCH_CORNERS, seed))) for region in regions]
        found = replace(examiner, closely=examiner.law is None)(
            torch.cat([known, corners, _extremes(examiner, uniform, count), *borders]).unique(dim=0)
        )
        if not goes_on():
            return Exam(found, 0, "", False)
        found = Check.join([examiner(uniform), found])
    found = found.relative_to(slice(count), examiner.solver.scales)
    examiner = replace(examiner, typical_cost=found.reference.typical_cost, closely=False)
    for reach in ((1.0,) * (0 if listed else CORNER_CLIMBS) + CLIMBS) if family.axes else ():
        found = _uphill(examiner, found, reach, count) if goes_on() else found
    found, rugged = challenged(examiner, found, starts) if goes_on() else (found, False)
    return Exam(found, count, _proof(family, count, listed, starts), rugged)


def _extremes(examiner: Examiner, uniform: Tensor, most: int) -> Tensor:
    """Where the answer's states and controls, and then its nearness to each limit, are largest.

    A limit may be reached only there, and no error nearby shows the way.
    """
    model, family = examiner.solver.model, examiner.solver.model.family
    fractions, limits = even_grid(model, EXTREME_TIMES), len(model.inequality_names()) + model.terminal_inequality_count

    def peaks(members: Tensor) -> Tensor:
        """[members, peaks], of which the limits are the last."""
        rows, found = [], []
        for own, curves in examiner.plans(members):
            x, u, _ = curves.at(fractions)
            t, (x0, p) = curves.horizon[:, None] * fractions, model.split(curves.members)
            path = model.inequalities(t, x, u, p[:, None].expand(*t.shape, -1), t[:, -1:].expand_as(t))
            ends = model.end_constraints(curves.horizon, x0, x[:, -1], p)[:, : model.terminal_inequality_count]
            rows.append(own)
            found.append(
                torch.cat([torch.cat([x[:, 1:], -x[:, 1:], u[:, 1:], -u[:, 1:], path[:, 1:]], -1).amax(1), ends], 1)
            )
        return torch.cat(found)[torch.cat(rows).argsort()]

    places = even_grid(model, EXTREME_PLACES).expand(1, len(varying(family)), -1)
    tops = climbed(family, uniform[:1], places, peaks)
    tops = tops[:: math.ceil(len(tops) / most)]
    if not limits:
        return tops
    # The axes need not add, so the climb goes on from the members that come nearest to a limit.
    tried = torch.cat([tops, uniform])
    seeds = tried[peaks(tried)[:, -limits:].argmax(0).unique()[:CLIMBERS]]
    nearer = climbed(family, seeds, places.expand(len(seeds), -1, -1), lambda members: peaks(members)[:, -limits:])
    return torch.cat([tops, seeds, nearer[:: math.ceil(len(nearer) / most)]])


def _uphill(examiner: Examiner, found: Check, reach: float, count: int) -> Check:
    """The worst members move by `reach` of each range, axis by axis, and then along all axes that raised the error."""
    family, parts = examiner.solver.model.family, [found]
    axes = varying(family)
    worst = found.error.topk(min(max(count // (CLIMB_SHARE * len(axes)), 1), CLIMBERS, len(found))).indices
    seeds = family.with_guesses(found.members[worst])
    places = family.fractions(seeds)[:, axes, None] + seeds.new_tensor([0, -reach, reach])

    def errors(members: Tensor) -> Tensor:
        distinct, rows = members.unique(dim=0, return_inverse=True)
        parts.append(examiner(distinct))
        return parts[-1].error[rows, None]

    tops = climbed(family, seeds, places.clamp(0, 1), errors)
    return Check.join(parts + [examiner(tops) for _ in range(len(axes) > 1)])


def _proof(family: Family, count: int, listed: bool, starts: int | None) -> str:
    """No miss among n uniform members leaves a share of 3/n at most, at 95% confidence."""
    guesses = (
        "With starts=1, no other first guess was tried."
        if starts == 1
        else "No other first guess led to a better optimum."
    )
    if not family.axes:
        return guesses
    return (
        f"None of {count:,} new random starts missed, so fewer than {300 / count:g}% of all starts miss tol, at 95% "
        f"confidence. Nor did {'any corner' if listed else 'the worst corners'}, or a climb to larger errors. {guesses}"
    )
