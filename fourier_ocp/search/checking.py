"""Gives a patch its verdict, and the patches together their last check."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.nearness import distances, separation
from fourier_ocp.members.scan import require_true_gradients_along
from fourier_ocp.problems.model import Model
from fourier_ocp.search.context import Context
from fourier_ocp.search.decision import Action
from fourier_ocp.search.state import Answer, Branch, Patch, SearchState
from fourier_ocp.tuning import (
    CHECK_WORK,
    DEEPEST_CUT,
    FEW_UNSEEN,
    LENIENCE,
    OTHER_PATH,
    PART_UNSEEN,
    PATCH_CORNERS,
    SUSPECTS,
    WHOLE_UNSEEN,
)
from fourier_ocp.verify.causes import RAN_AWAY, Diagnosis
from fourier_ocp.verify.exam import examined
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.result import ran_away
from fourier_ocp.verify.rivals import challenged
from fourier_ocp.verify.samples import at_jumps, corner_members, member_work, unseen_members
from fourier_ocp.verify.status import Status
from fourier_ocp.verify.verdict import Verdict


def atlas_of(model: Model, answers: Sequence[Answer]) -> Atlas:
    """Those of a lower order are its first functions."""
    indices = max((answer.sheets[0].basis.indices for answer in answers), key=len)
    return Atlas(model.family, tuple(tuple(sheet.widened(indices) for sheet in answer.sheets) for answer in answers))


def diagnosis(context: Context, patch: Patch) -> Diagnosis:
    """A part's members that ran out of iterations have only failed."""
    solves = [branch.last for branch in patch.branches]
    outcome = (
        Outcome(solves[0].outcome)
        if patch.whole
        else Outcome.CONVERGED
        if patch.optima.isfinite().all()
        else Outcome.STUCK
    )
    return Diagnosis(outcome, context.facts.unbounded, any(solve.false_minimum for solve in solves))


def checked(context: Context, patch: Patch, number: int) -> tuple[Facts, Patch]:
    model, settings, facts, seen = context.model, context.settings, context.facts, diagnosis(context, patch)
    sheets = tuple(branch.fit.finite() for branch in patch.branches)
    if patch.whole and ran_away(seen.outcome, patch.branches[0].fit):
        return facts, with_verdict(context, patch, sheets, Verdict.unchecked(model, Status.DIVERGED, RAN_AWAY), [])
    examiner = context.examiner(patch, Atlas(patch.region, (sheets,)), number)
    failed = not patch.optima.isfinite().all()
    examiner = replace(examiner, closely=patch.whole, brief=examiner.brief or (failed and bool(facts.kinked)))
    unseen, trained = _members(context, patch, examiner, few=patch.whole and (failed or examiner.brief))
    found = examiner(torch.cat([unseen, trained]))
    if patch.whole:
        require_true_gradients_along(model, facts.scales, found.curves)
        found = found.relative_to(slice(max(1, len(unseen) // 3)), facts.scales)
        facts = replace(facts, typical_cost=found.reference.typical_cost)
        # The last check does this too, but a family should not be split on a poor branch first.
        first_failure = not (patch.errors or found.within(settings.aim).all() or found.jumps or facts.kinked)
        if first_failure and settings.newton and model.family.axes and not examiner.brief:
            found, rugged = challenged(replace(examiner, typical_cost=facts.typical_cost), found, settings.starts)
            facts = replace(facts, rugged=facts.rugged or rugged)
    in_time = float(torch.maximum(found.gap, found.miss)[len(unseen) :].max())
    if not patch.whole and (len(sheets) > 1 or failed):
        in_time = max(_error_in_time(examiner, branch, branch.optima <= patch.optima) for branch in patch.branches)
    verdict = Verdict.of(examiner.solver, settings, seen, found, in_time, len(trained))
    return facts, with_verdict(replace(context, facts=facts), patch, sheets, verdict, found.rivals)


def _error_in_time(examiner: Examiner, branch: Branch, wins: Tensor) -> float:
    """A branch that is carried on past its end misses its own members on any mesh, so their solves are flown."""
    if not len(solved := branch.curves[wins & branch.last.solved]):
        return 0.0
    flown = examiner.flown(solved, examiner.solver.scales)
    return float(torch.maximum((flown.cost - solved.cost).abs() / examiner.typical_cost, flown.miss).max())


def _members(context: Context, patch: Patch, examiner: Examiner, few: bool) -> tuple[Tensor, Tensor]:
    """Unseen ones, of which the first third is uniform; and some that were trained on, which show the error in time."""
    model, region, trained = (
        context.model,
        patch.region,
        context.model.family.with_guesses(patch.branches[0].curves.members),
    )
    if not region.axes:
        return trained[:0], trained[:1]
    # The error has about as many peaks as there are training members.
    count = WHOLE_UNSEEN if patch.whole else max(PART_UNSEEN * (1 + len(region.axes)), len(trained) // 4)
    count = max(FEW_UNSEEN, min(count, int(CHECK_WORK / member_work(examiner.solver))) * (not few))
    drawn = model.tensor(unseen_members(region, count, examiner.seed))
    corners = model.tensor(corner_members(region, min(PATCH_CORNERS, count // 2), examiner.seed))
    suspects = drawn[:0] if patch.suspects is None else patch.suspects[: count // 4]
    lost = trained[~patch.optima.isfinite()][: count // 4]
    jumps = at_jumps(examiner.atlas, drawn) if len(patch.branches) > 1 else drawn[:0]
    roughest, spread = patch.branches[0].last.roughest, torch.linspace(0, len(trained) - 1, count // 12 + 1).long()
    rows = torch.cat([distances(region, suspects[:1], trained).argmin(1), spread.to(trained.device)])
    rows = (rows if roughest is None else torch.cat([rows, roughest])).unique()
    return torch.cat([drawn, corners[: len(corners) * (len(region.axes) > 1)], suspects, lost, jumps]), trained[rows]


def with_verdict(
    context: Context, patch: Patch, sheets: tuple[Surfaces, ...], verdict: Verdict, rivals: list[Curves]
) -> Patch:
    """The patch keeps its best answer, unless that one's verdict did not know what this one does."""
    solves, family = [branch.last for branch in patch.branches], context.model.family
    violations = {name: max(solve.violations[name] for solve in solves) for name in solves[0].violations}
    grid = max((branch.grid for branch in patch.branches), key=lambda grid: grid.order)
    answer, old = (
        Answer(sheets, grid, {"members": patch.members, "cost": solves[0].cost, "violations": violations}, verdict),
        patch.answer,
    )
    if old and old.region == patch.region and old.verdict.merit < verdict.merit:
        outdated = rivals or patch.last == Action.ADD_BRANCH or context.facts.unbounded or patch.verdict
        answer = answer if outdated else old

    def is_new(rival: Curves) -> bool:
        own = (sheet.curves(family.with_guesses(rival.members)) for sheet in sheets if len(sheets) > 1)
        return all(separation(family, rival, curves, context.scales) > OTHER_PATH for curves in own)

    goal, in_time, target = patch.goal, verdict.figures["time_error"], context.target(patch)
    measured = not (rivals or any(solve.strained for solve in solves)) and 0 < in_time < math.inf
    if measured and (estimate := max(branch.estimates[-1:] for branch in patch.branches)):
        # The check tells how hopeful or how cautious the estimate is.
        enough = max(target / (2 * in_time), DEEPEST_CUT) * estimate[0]
        goal = (
            max(min(enough, estimate[0] / 2), 1e-14)
            if in_time > target / 2
            else max(goal, min(enough, LENIENCE * target))
        )
    errors = (*patch.errors[: -1 if patch.verdict else None], verdict.error)
    rivals = [rival for rival in rivals if verdict.error > target and is_new(rival)][:1]
    return replace(
        patch,
        goal=goal,
        errors=errors,
        verdict=verdict,
        suspects=verdict.suspects,
        rivals=tuple(rivals),
        answer=answer,
    )


def after_exam(context: Context, state: SearchState) -> SearchState:
    """Of patches that have all passed their own checks. Those in which it finds a fault are opened again."""
    model, settings, patches = context.model, context.settings, state.patches
    examiner = context.examiner(patches[0], atlas := atlas_of(model, state.answers), state.checks)
    worst = sorted(state.answers, key=lambda answer: -answer.verdict.error)[:SUSPECTS]
    exam = examined(
        examiner, torch.cat([answer.verdict.suspects[:2] for answer in worst]), settings.tol, settings.starts
    )
    found, facts = (
        exam.check,
        replace(state.facts, rugged=state.facts.rugged or exam.rugged, typical_cost=exam.check.reference.typical_cost),
    )
    state, owners = replace(state, facts=facts, checks=state.checks + 1), atlas.tree.locate(found.members)
    if (within := found.within(settings.tol)).all():
        verdict = Verdict.of(examiner.solver, settings, Diagnosis(Outcome.CONVERGED), found, 0.0)
        errors = found.error.new_zeros(len(atlas.patches)).scatter_reduce(0, owners, found.error, "amax").tolist()
        return replace(state, exam=replace(verdict, sample=verdict.sample | {"patch_errors": errors}), proof=exam.proof)
    failed, reopened = {atlas.regions[owner]: owner for owner in owners[~within].unique().tolist()}, []
    for patch in (patch for patch in patches if patch.region in failed and patch.answer):
        assert patch.answer is not None
        own, in_time = found[owners == failed[patch.region]], patch.answer.verdict.figures["time_error"]
        verdict = Verdict.of(
            examiner.solver,
            settings,
            diagnosis(context, patch),
            own,
            in_time if patch.region.axes else float(own.error.max()),
        )
        rivals = [rival for rival in found.rivals if atlas.tree.locate(rival.members) == failed[patch.region]]
        reopened.append(with_verdict(replace(context, facts=facts), patch, patch.answer.sheets, verdict, rivals))
    return replace(state, queue=tuple(reopened), closed=tuple(patch for patch in patches if patch.region not in failed))
