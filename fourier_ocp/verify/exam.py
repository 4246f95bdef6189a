"""The last check, which an answer must pass to be `converged`, and what its sample proves."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from fourier_ocp.members.rollout import even_grid
from fourier_ocp.members.scan import require_true_gradients_along
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import (
    CLIMB_SHARE,
    CLIMBERS,
    CLIMBS,
    CORNER_CLIMBS,
    EXAM_WORK,
    EXTREME_PLACES,
    EXTREME_TIMES,
    GUESS_EXAM,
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

NO_BETTER = "No other first guess led to a better optimum."


class Exam(NamedTuple):
    check: Check
    uniform: int  # its first members are a fresh uniform sample of this many
    proof: str  # if it is passed
    rugged: bool


def sample_size(work: float) -> int:
    """A statement that is worth making gets more work than a finer one."""
    fitting = (size for size in SAMPLE_SIZES if size * work <= (EXAM_WORK if size > USUAL_SAMPLE else MOST_EXAM_WORK))
    return next(fitting, SAMPLE_SIZES[-1])


def sample_proof(count: int) -> str:
    """No miss among n uniform members leaves a share of 3/n at most, at 95% confidence."""
    return (
        f"None of {count:,} new random starts missed, so fewer than {300 / count:g}% of all starts miss tol, at 95% "
        "confidence."
    )


def examined(examiner: Examiner, settings: Settings, known: Check) -> Exam:
    """It goes on from the check of some `known` members. An answer of one piece is left once it has failed."""
    model, family, scales = examiner.model, examiner.model.family, examiner.solver.scales
    central = next(examiner.plans(model.tensor(family.centre())))[1]
    require_true_gradients_along(model, scales, central)
    guesses = "With starts=1, no other first guess was tried." if settings.starts == 1 else NO_BETTER
    if not family.axes:
        found = known[torch.arange(1, device=model.device)].relative_to(slice(1), scales)
        found, rugged = challenged(examiner.relative_to(found), found, settings.starts)
        return Exam(found, 1, guesses, rugged)

    def goes_on(found: Check) -> bool:
        patched = len(examiner.atlas.patches) > 1
        return bool(found.within(settings.tol).all()) or (patched and not (found.jumps or found.conflicts))

    work = member_work(examiner.finer_solver(central)) * (1 if settings.controller.period is None else GUESS_EXAM)
    count = max(sample_size(work), USUAL_SAMPLE if examiner.law else 0)
    listed = len(family.axes) <= LISTED_AXES and 2 ** len(family.axes) * work <= MOST_CORNER_WORK
    uniform = model.tensor(family.sample(count, torch.Generator().manual_seed(examiner.seed + 3)))
    corners = model.tensor(corner_members(family, 2**LISTED_AXES if listed else count // 8, examiner.seed))
    likely = torch.cat([corners, _extremes(examiner, uniform), *_borders(examiner)]).unique(dim=0)
    if not goes_on(found := Check.join([known, replace(examiner, closely=examiner.law is None)(likely)])):
        return Exam(found, 0, "", False)
    found = Check.join([examiner(uniform), found]).relative_to(slice(count), scales)
    examiner = replace(examiner.relative_to(found), closely=False, sought=True)
    for reach in (1.0,) * (0 if listed else CORNER_CLIMBS) + CLIMBS:
        found = _uphill(examiner, found, reach, count) if goes_on(found) else found
    found, rugged = challenged(examiner, found, settings.starts) if goes_on(found) else (found, False)
    corners_tried = "any corner" if listed else "the worst corners"
    proof = f"{sample_proof(count)} Nor did {corners_tried}, or a climb to larger errors. {guesses}"
    return Exam(found, count, proof, rugged)


def _borders(examiner: Examiner) -> list[Tensor]:
    """A jump that has crossed a border takes a corner of the patch beyond it."""
    regions = examiner.atlas.regions if examiner.facts.rugged and len(examiner.atlas.patches) > 1 else []
    corners = (inwards(region, corner_members(region, PATCH_CORNERS, examiner.seed)) for region in regions)
    return [*map(examiner.model.tensor, corners)]


def _extremes(examiner: Examiner, uniform: Tensor) -> Tensor:
    """Where the answer's states and controls, and then its nearness to each limit, are largest.

    A limit may be reached only there, and no error nearby shows the way.
    """
    model, family, most = examiner.model, examiner.model.family, len(uniform)
    places = even_grid(model, EXTREME_PLACES).expand(CLIMBERS, len(varying(family)), -1)
    tops = climbed(family, uniform[:1], places[:1], partial(_peaks, examiner))
    tops = tops[:: math.ceil(len(tops) / most)]
    if not (limits := len(model.inequality_names()) + model.terminal_inequality_count):
        return tops

    def nearness(members: Tensor) -> Tensor:
        return _peaks(examiner, members)[:, -limits:]

    # The axes need not add, so the climb goes on from the members that come nearest to a limit.
    tried = torch.cat([tops, uniform])
    seeds = tried[nearness(tried).argmax(0).unique()[:CLIMBERS]]
    nearer = climbed(family, seeds, places[: len(seeds)], nearness)
    return torch.cat([tops, seeds, nearer[:: math.ceil(len(nearer) / most)]])


def _peaks(examiner: Examiner, members: Tensor) -> Tensor:
    """[members, peaks]: both ways of each state and control, and then of each inequality."""
    model, rows, found = examiner.model, [], []
    fractions = even_grid(model, EXTREME_TIMES)[1:]
    for own, curves in examiner.plans(members, rough=True):
        (x, u, _), (x0, p), t = curves.at(fractions), model.split(curves.members), curves.horizon[:, None] * fractions
        path = model.inequalities(t, x, u, p[:, None].expand(*t.shape, -1), t[:, -1:].expand_as(t))
        ends = model.end_constraints(curves.horizon, x0, curves.state_at(model.end_fractions).flatten(1), p)[
            :, : model.terminal_inequality_count
        ]
        rows.append(own)
        found.append(torch.cat([torch.cat([x, -x, u, -u, path], -1).amax(1), ends], 1))
    return torch.cat(found)[torch.cat(rows).argsort()]


def _uphill(examiner: Examiner, found: Check, reach: float, count: int) -> Check:
    """The worst members move by `reach` of each range, axis by axis, and then along all axes that raised the error."""
    family, parts = examiner.model.family, [found]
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
