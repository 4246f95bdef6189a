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
    OTHER_PATH,
    PART_UNSEEN,
    PATCH_CORNERS,
    PROGRESS,
    SUSPECTS,
    WHOLE_UNSEEN,
)
from fourier_ocp.verify.causes import RAN_AWAY
from fourier_ocp.verify.evidence import Check
from fourier_ocp.verify.exam import examined
from fourier_ocp.verify.parts import failing_part
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.result import ran_away
from fourier_ocp.verify.rivals import challenged
from fourier_ocp.verify.samples import at_jumps, corner_members, member_work, unseen_members
from fourier_ocp.verify.status import Status
from fourier_ocp.verify.verdict import Verdict


def atlas_of(model: Model, answers: Sequence[Answer]) -> Atlas:
    """Those of a lower order are its first functions."""
    indices = max((answer.fits[0].basis.indices for answer in answers), key=len)
    return Atlas(model.family, tuple(tuple(each.widened(indices) for each in answer.fits) for answer in answers))


def _outcome(patch: Patch) -> Outcome:
    """A part's members that ran out of iterations have only failed."""
    if patch.whole and len(patch.branches) == 1:
        return Outcome(patch.branches[0].last.outcome)
    return Outcome.CONVERGED if patch.optima.isfinite().all() else Outcome.STUCK


def checked(context: Context, patch: Patch) -> Patch:
    model, settings, outcome = context.model, context.settings, _outcome(patch)
    fits, failed = tuple(branch.fit.finite() for branch in patch.branches), not patch.optima.isfinite().all()
    if patch.polished:
        aim = settings.aim * min(1.0, context.facts.typical_cost / float(context.scales.cost))
        fits = tuple(replace(fit, polish=aim) for fit in fits)
    if patch.whole and ran_away(outcome, patch.branches[0].fit):
        return _judged(context, patch, fits, Verdict.unchecked(model, RAN_AWAY, Status.DIVERGED), [])
    examiner = context.examiner(patch, Atlas(patch.region, (fits,)))
    brief = examiner.brief or (failed and bool(context.facts.kinked))
    examiner = replace(examiner, closely=patch.whole, brief=brief)
    unseen, trained = _members(patch, examiner, few=patch.whole and (failed or brief))
    found = examiner(torch.cat([unseen, trained]))
    if patch.whole:
        require_true_gradients_along(model, context.scales, found.curves)
        found = found.relative_to(slice(max(1, len(unseen) // 3)), context.scales)
        context.learn(typical_cost=found.reference.typical_cost)
        # The last check does this too, but a family should not be split on a poor branch first.
        first_failure = not (patch.errors or found.within(settings.aim).all() or found.jumps or context.facts.kinked)
        if first_failure and settings.newton and model.family.axes and not brief:
            found, rugged = challenged(examiner.relative_to(found), found, settings.starts)
            context.learn(rugged=context.facts.rugged or rugged)
    in_time = float(torch.maximum(found.gap, found.miss)[len(unseen) :].max())
    if patch.polished:
        in_time = _polished_error(found)
    elif not patch.whole and (len(fits) > 1 or failed):
        in_time = max(_error_in_time(examiner, branch, branch.optima <= patch.optima) for branch in patch.branches)
    context.checks += 1
    verdict = Verdict.of(examiner, settings, found, outcome, in_time, len(trained))
    return _judged(context, patch, fits, verdict, found.rivals)


def _polished_error(found: Check) -> float:
    """A member that is polished in the right valley errs by its mesh alone."""
    return float((found.answered_error.nan_to_num(posinf=0) * ~found.reference.other_branch).max())


def _error_in_time(examiner: Examiner, branch: Branch, wins: Tensor) -> float:
    """A branch that is carried on past its end misses its own members on any mesh, so their solves are flown."""
    if not len(solved := branch.curves[wins & branch.last.solved]):
        return 0.0
    flown = examiner.flown(solved, examiner.solver.scales)
    return float(torch.maximum((flown.cost - solved.cost).abs() / examiner.typical_cost, flown.miss).max())


def _members(patch: Patch, examiner: Examiner, few: bool) -> tuple[Tensor, Tensor]:
    """Unseen ones, of which the first third is uniform; and some that were trained on, which show the error in time."""
    model, region, first = examiner.model, patch.region, patch.branches[0]
    trained = model.family.with_guesses(first.curves.members)
    if not region.axes:
        return trained[:0], trained[:1]
    # The error has about as many peaks as there are training members.
    count = WHOLE_UNSEEN if patch.whole else max(PART_UNSEEN * (1 + len(region.axes)), len(trained) // 4)
    count = FEW_UNSEEN if few else max(FEW_UNSEEN, min(count, int(CHECK_WORK / member_work(examiner.solver))))
    unseen = [
        model.tensor(unseen_members(region, count, examiner.seed)),
        trained[~patch.optima.isfinite()][: count // 4],
    ]
    rows = torch.linspace(0, len(trained) - 1, count // 12 + 1, device=trained.device).long()
    if len(region.axes) > 1:
        unseen.append(model.tensor(corner_members(region, min(PATCH_CORNERS, count // 2), examiner.seed)))
    if len(patch.branches) > 1:
        unseen.append(at_jumps(examiner.atlas, unseen[0]))
    if patch.suspects is not None:
        unseen.append(patch.suspects[: count // 4])
        rows = torch.cat([rows, distances(region, patch.suspects[:1], trained).argmin(1)])
    return torch.cat(unseen), trained[rows.unique()]


def _judged(
    context: Context, patch: Patch, fits: tuple[Surfaces, ...], verdict: Verdict, rivals: list[Curves]
) -> Patch:
    """The patch keeps its best answer, unless that one's verdict did not know what this one does."""
    family, solves = context.model.family, [branch.last for branch in patch.branches]
    violations = {name: max(solve.violations[name] for solve in solves) for name in solves[0].violations}
    metrics = {"members": patch.members, "cost": solves[0].cost, "violations": violations}
    answer = Answer(fits, max((each.grid for each in patch.branches), key=lambda grid: grid.order), metrics, verdict)
    outdated = rivals or patch.last == Action.ADD_BRANCH or context.facts.unbounded or patch.verdict
    if (old := patch.answer) and old.region == patch.region and old.verdict.merit < verdict.merit and not outdated:
        answer = old

    def is_new(rival: Curves) -> bool:
        own = (fit.curves(family.with_guesses(rival.members)) for fit in fits if len(fits) > 1)
        return all(separation(family, rival, curves, context.scales) > OTHER_PATH for curves in own)

    rival = next(filter(is_new, rivals), None) if verdict.error > context.target(patch) else None
    goal = patch.goal if rivals else _goal(context, patch, verdict.figures["time_error"])
    # The last check replaces the verdict on the same answer.
    errors = (*patch.errors[: -1 if patch.verdict else None], verdict.error)
    return replace(
        patch, goal=goal, errors=errors, verdict=verdict, suspects=verdict.suspects, rival=rival, answer=answer
    )


def _goal(context: Context, patch: Patch, in_time: float) -> float:
    """The check's error in time tells how hopeful the estimate is."""
    target, estimates = context.target(patch), max(branch.estimates[-1:] for branch in patch.branches)
    if not (estimates and target / 2 < in_time < math.inf) or any(branch.last.strained for branch in patch.branches):
        return patch.goal
    if patch.polished and len(patch.errors) < 3:
        # The members that it missed will join those of the estimate.
        return patch.goal * (PROGRESS if in_time > target else 1)
    return max(min(max(target / (2 * in_time), DEEPEST_CUT), 0.5) * estimates[0], 1e-14)


def after_exam(context: Context, state: SearchState) -> SearchState:
    """Of patches that have all passed their own checks. Those in which it finds a fault are opened again."""
    settings, answers = context.settings, state.answers
    examiner = context.examiner(state.patches[0], atlas := atlas_of(context.model, answers))
    worst = sorted(answers, key=lambda answer: -answer.verdict.error)[:SUSPECTS]
    known = examiner(torch.cat([each.verdict.suspects[:2] for each in worst]))
    found, _, proof, rugged = examined(examiner, settings, known)
    context.learn(rugged=state.facts.rugged or rugged, typical_cost=found.reference.typical_cost)
    state, owners = replace(state, facts=context.facts, checks=state.checks + 1), atlas.tree.locate(found.members)
    if (within := found.within(settings.tol)).all():
        errors = found.error.new_zeros(len(answers)).scatter_reduce(0, owners, found.error, "amax").tolist()
        verdict = Verdict.of(examiner, settings, found, Outcome.CONVERGED, 0.0)
        return replace(state, exam=verdict, exam_errors=errors, proof=proof)
    patches, reopened = {patch.region: patch for patch in state.patches}, []
    for owner in owners[~within].unique().tolist():
        answer, own = answers[owner], found[owners == owner]
        patch = patches.pop(answer.region)
        in_time = answer.verdict.figures["time_error"] if patch.region.axes else float(own.error.max())
        in_time = _polished_error(own) if answer.fits[0].polish else in_time
        verdict = Verdict.of(examiner, settings, own, _outcome(patch), in_time)
        rivals = [rival for rival in found.rivals if atlas.tree.locate(rival.members) == owner]
        reopened.append(_judged(context, patch, answer.fits, verdict, rivals))
    return replace(state, queue=tuple(reopened), closed=tuple(patches.values()))


def with_failing_part(context: Context, state: SearchState) -> SearchState:
    """That of the worst verdict. Patches that only miss `tol` name their own ranges."""
    worst, answers = max(state.verdicts, key=lambda verdict: verdict.merit), state.answers
    if not (worst.cause.local and context.model.family.axes and (len(answers) == 1 or worst.error == math.inf)):
        return state
    examiner = context.examiner(state.patches[0], atlas_of(context.model, answers))
    return replace(state, failing_part=failing_part(examiner, worst.suspects[0], context.settings.tol))
