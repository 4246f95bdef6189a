"""Checks a trained stage, and wraps its surfaces and their evidence as a solution."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.lagrangian.multipliers import Outcome
from fourier_ocp.solution.solution import Solution
from fourier_ocp.solution.surfaces import Surfaces
from fourier_ocp.solver.check import Check, check, suspect_members, unseen_members
from fourier_ocp.solver.members import MemberSolver
from fourier_ocp.training import verdict
from fourier_ocp.training.objectives import Objective
from fourier_ocp.training.progress import Progress

# How many unseen members the check solves again: half as many where inequalities make that slow, and few after a
# failure, which they only have to describe.
UNSEEN, FEW_UNSEEN = 96, 16
RUGGED_STARTS = 5


def assess(
    objective: Objective, surfaces: Surfaces, progress: Progress, spec: dict[str, Any] | None
) -> tuple[Solution, Outcome, Check | None]:
    """There is no check of a stage that diverged."""
    settings, outcome, model = objective.settings, objective.outcome(), objective.solver.model
    if not all(tensor.isfinite().all() for tensor in surfaces.coefficients.values()):
        finite = {name: tensor.nan_to_num(0, 0, 0) for name, tensor in surfaces.coefficients.items()}
        outcome, surfaces = Outcome.NON_FINITE, replace(surfaces, coefficients=finite)
    record = _record(objective, progress, spec)
    solution = Solution(surfaces, record, model.problem)
    if outcome == Outcome.NON_FINITE:
        record["metrics"] |= verdict.DIVERGED
        return solution, outcome, None

    solver = replace(objective.solver, max_iter=MemberSolver.max_iter)
    members, uniform, trained = _members_to_check(objective, surfaces, outcome)
    curves = surfaces.curves(members)
    starts = RUGGED_STARTS * (progress.rugged and outcome == Outcome.CONVERGED and settings.starts != 1)
    evidence = check(solver, curves, settings.aim, starts=starts, seed=settings.seed, uniform=uniform)
    measured = verdict.figures(evidence, curves, solver.scales, trained)
    violations = verdict.worst_violations(solver, curves, evidence)
    status, message = verdict.judge(solver, settings, outcome, curves, evidence, measured, violations)
    record["metrics"] |= {"status": status.value, "message": message, **measured, "worst_violations": violations}
    record["check"] = {"members": members.tolist(), "gap": evidence.gap.tolist(), "miss": evidence.miss.tolist()}
    return solution, outcome, evidence


def _members_to_check(objective: Objective, surfaces: Surfaces, outcome: Outcome) -> tuple[Tensor, int, int]:
    """The members, how many of the first are uniform, and how many of the last were trained on."""
    solver, seed, trained = objective.solver, objective.settings.seed, objective.members
    if not solver.model.family.axes:
        return trained[:1], 1, 1
    count = FEW_UNSEEN if outcome == Outcome.STUCK else UNSEEN // 2 if solver.constrained else UNSEEN
    parts = [solver.model.tensor(unseen_members(solver.model.family, count, seed))]
    if outcome == Outcome.CONVERGED:
        parts.append(suspect_members(solver, surfaces.curves, seed))
    picks = torch.linspace(0, len(trained) - 1, min(count // 4, len(trained))).long()
    return torch.cat([*parts, trained[picks]]), count // 2, len(picks)


def _record(objective: Objective, progress: Progress, spec: dict[str, Any] | None) -> dict[str, Any]:
    settings, solver, (cost, constraints) = objective.settings, objective.solver, objective.report()
    return {
        "name": solver.model.name,
        "problem": spec,
        "controls": list(solver.model.controls),
        "shares": solver.model.shares,
        "aim": settings.aim,
        "scales": progress.scales,
        "constrained": progress.constrained,
        "reaches_path_limits": progress.reaches_path_limits,
        "rugged": progress.rugged,
        "metrics": {
            "tol": settings.tol,
            "method": settings.method,
            "optimizer": settings.optimizer.name,
            "ell": settings.al.ell,
            "M": solver.M,
            "M_cos": solver.M_cos,
            "N": list(progress.orders["N"]),
            "members": len(objective.members),
            "cost": cost,
            "violations": {name: constraint.violation for name, constraint in constraints.items()},
        },
    }
