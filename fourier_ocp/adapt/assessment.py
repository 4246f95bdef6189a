"""Checks a trained stage, and puts its surfaces together with their evidence."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.adapt.objectives import MemberObjective, Objective
from fourier_ocp.adapt.progress import Progress
from fourier_ocp.adapt.reference import Effort, check, check_answer
from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.check import verdict
from fourier_ocp.check.evidence import Check, suspect_members, unseen_members
from fourier_ocp.check.scan import require_true_gradients_along
from fourier_ocp.check.status import Status
from fourier_ocp.check.tables import extrapolations
from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.lagrangian.report import constraints
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings

# How many unseen members the check solves again, and how many more it only simulates. One axis needs a quarter of
# them. A failure needs few, which only have to describe it.
UNSEEN, SCREENED, FEW_UNSEEN = 96, 1024, 12
# The counts shrink for members whose Newton matrices have more entries than this.
FULL_WORK = 3e4
# Constraints conflict when their scaled multipliers are above this.
STRAIN = 1e3


@dataclass
class Result:
    atlas: Atlas
    record: dict[str, Any]
    law: Law | None = None

    @property
    def surfaces(self) -> Surfaces:
        return self.atlas.central

    @property
    def metrics(self) -> dict[str, Any]:
        return self.record["metrics"]

    @property
    def error(self) -> float:
        return max(math.inf if self.metrics[key] is None else self.metrics[key] for key in ("gap", "miss"))

    @property
    def merit(self) -> tuple[int, float]:
        """Lower is better."""
        return list(Status).index(self.metrics["status"]), self.error


def described(model: Model, settings: Settings, progress: Progress, atlas: Atlas) -> Result:
    """With a record of what is known before any solving."""
    grid, message = progress.current_grid, ["This answer has not been checked.", *verdict.kinks(progress.kinked)]
    metrics = {
        "tol": settings.tol,
        "method": settings.method,
        "optimizer": settings.optimizer.name,
        "ell": settings.al.ell,
        "feedback": settings.feedback,
        "M": grid.M,
        "M_cos": grid.M_cos,
        "segments": atlas.most_segments,
        "patches": len(atlas.patches),
        "branches": atlas.most_branches,
        "N": [(degree + 1) // 2 for degree in atlas.sheets[0].basis.degrees],
        "members": 1,
        "cost": math.inf,
        "violations": {},
    }
    record = {
        "name": model.name,
        "controls": list(model.controls),
        "shares": model.shares,
        "aim": settings.aim,
        "scales": progress.scales,
        "breaks": progress.breaks,
        "rugged": progress.rugged,
        "patch_errors": [math.inf] * len(atlas.patches),
        "metrics": metrics | verdict.unchecked(Status.NOT_CONVERGED, " ".join(message)),
    }
    return Result(atlas, record)


def unchecked(objective: Objective, progress: Progress) -> Result:
    surfaces, (cost, named) = objective.answer(), objective.report()
    result = described(objective.solver.model, objective.settings, progress, Atlas.of(surfaces.finite()))
    violations = {name: constraint.violation for name, constraint in named.items()}
    result.metrics["members"] = len(objective.members)
    # Before its first iteration, an objective has evaluated nothing.
    if objective.outer_iterations:
        result.metrics.update(cost=cost, violations=violations)
    finite = all(tensor.isfinite().all() for tensor in surfaces.coefficients.values())
    if objective.outcome() == Outcome.NON_FINITE or not finite:
        result.metrics.update(verdict.unchecked(Status.DIVERGED, verdict.RAN_AWAY))
    return result


def assess(objective: Objective, progress: Progress, result: Result) -> Check:
    """Check the `unchecked` result of `objective`, and fill in its verdict."""
    settings, solver, diagnosis = objective.settings, objective.solver, _diagnosis(objective, progress)
    failed = diagnosis.outcome == Outcome.STUCK or diagnosis.unbounded
    solved = diagnosis.outcome == Outcome.CONVERGED and not failed
    members, uniform, trained = _members_to_check(objective, result.surfaces, solved, failed)
    brief = failed or bool(progress.kinked and progress.estimates[-1:] > [settings.tol])
    effort = Effort(
        _search_below(settings, progress, len(members)) if solved else 0.0, settings.seed, brief, progress.chatters
    )
    curves = result.surfaces.curves(members)
    require_true_gradients_along(solver.model, solver.scales, curves)
    evidence = check(solver, curves, settings.aim, progress.typical_cost, uniform, effort)
    measured = verdict.figures(solver.model, evidence, trained)
    status, cause = verdict.judge(solver.model, settings, solver.scales, diagnosis, evidence, measured)
    message = f"{verdict.summary(measured, settings.tol)} {cause}".strip()
    beyond = extrapolations(solver.model, curves, settings.tol)
    result.metrics.update(measured, status=status.value, message="\n".join([message, *beyond]), extrapolations=beyond)
    result.record["patch_errors"] = [known_error(evidence, diagnosis)]
    result.record["check"] = checked_members(evidence)
    return evidence


def assess_unfinished(objective: Objective, progress: Progress, result: Result) -> Check:
    """Measure an answer that the solver meant to go on from. It has not had all the tests that `converged` needs."""
    settings, solver, model = objective.settings, objective.solver, objective.solver.model
    members = model.tensor(unseen_members(model.family, 2 * FEW_UNSEEN, settings.seed))
    uniform, effort = max(1, len(members) // 2), Effort(brief=True)
    evidence = check_answer(
        solver, result.atlas, result.law, members, settings.aim, progress.typical_cost, uniform, effort
    )
    measured = verdict.figures(model, evidence, trained=0)
    sentences = [verdict.summary(measured, settings.tol), verdict.UNFINISHED]
    sentences += [verdict.NO_REFERENCE] * (not evidence.reference.trusted.all())
    sentences += ["No feedback law had been fitted yet."] * (settings.feedback and result.law is None)
    result.metrics.update(measured, status=Status.NOT_CONVERGED.value, message=" ".join(sentences))
    result.record["check"] = checked_members(evidence) | {"uniform": uniform}
    return evidence


def checked_members(evidence: Check) -> dict[str, list[Any]]:
    return {"members": evidence.curves.members.tolist(), "gap": evidence.gap.tolist(), "miss": evidence.miss.tolist()}


def known_error(evidence: Check, diagnosis: verdict.Diagnosis) -> float:
    """Infinite where the reference means nothing."""
    sound = evidence.reference.trusted.all() and not (evidence.jumps or diagnosis.unbounded)
    return float(evidence.error.max()) if sound else math.inf


def _search_below(settings: Settings, progress: Progress, members: int) -> float:
    """Other optima are looked for in the first check, and in a family also in any other that would pass."""
    if settings.starts == 1 or not (progress.rugged or (progress.troubled and members > 1)):
        return 0.0
    return math.inf if not progress.stages else settings.tol * (members > 1)


def _diagnosis(objective: Objective, progress: Progress) -> verdict.Diagnosis:
    diagnosis = verdict.Diagnosis(objective.outcome(), progress.unbounded, progress.false_minimum)
    if diagnosis.outcome == Outcome.STUCK and isinstance(objective, MemberObjective):
        diagnosis.failed, conflicting = failure(objective.solver, objective.iterate)
        diagnosis.conflicting = [] if progress.feasible else conflicting
    return diagnosis


def failure(solver: MemberSolver, iterate: Iterate) -> tuple[str, list[str]]:
    """The member that is farthest from being solved, and the constraints that conflict there."""
    worst = iterate[torch.where(iterate.converged, -1, iterate.violation.nan_to_num(0, 0, 0)).argmax()[None]]
    named = constraints(solver.barrier, worst)
    pulls = {name: named[name].multiplier for name in named.keys() - {"dynamics", "initial"}}
    least = max(STRAIN, max(pulls.values(), default=0) / STRAIN)
    conflicting = sorted(name for name, pull in pulls.items() if pull > least and worst.setbacks.any())
    return solver.model.family.describe(worst.members[0]), conflicting


def _members_to_check(objective: Objective, surfaces: Surfaces, solved: bool, failed: bool) -> tuple[Tensor, int, int]:
    """The members, how many of the first are uniform, and how many of the last were trained on."""
    solver, settings, trained = objective.solver, objective.settings, objective.members
    model, transcription = solver.model, solver.transcription
    if not model.family.axes:
        return trained[:1], 1, 1
    share = min(1.0, FULL_WORK / (transcription.segments * transcription.unknowns**2))
    share = min(share, 0.25 if len(model.family.axes) == 1 else 1.0)
    count = FEW_UNSEEN if failed else max(FEW_UNSEEN, int(UNSEEN * share / (1 + (transcription.segments > 1))))
    parts = [model.tensor(unseen_members(model.family, count, settings.seed))]
    if solved and (screened := int(SCREENED * share)) > count:
        parts.append(suspect_members(model, solver.scales, surfaces.curves, screened, settings.aim, settings.seed))
    picks = torch.linspace(0, len(trained) - 1, min(count // 4, len(trained))).long()
    return torch.cat([*parts, trained[picks]]), count // 2, len(picks)
