"""An answer with its record, from which a solution is made."""

import math
from dataclasses import dataclass, replace
from typing import Any

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.family import FamilyBasis, count_functions
from fourier_ocp.bases.fitting import can_fit
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.series import DEFAULT_PERIOD
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.rollout import standing_still
from fourier_ocp.members.stage import Trained
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import FEW_UNSEEN, HIGHEST_FITTED_DEGREE
from fourier_ocp.verify.causes import RAN_AWAY, Cause, Diagnosis, kinks
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.samples import unseen_members
from fourier_ocp.verify.status import Status
from fourier_ocp.verify.verdict import UNFINISHED, Verdict


@dataclass(frozen=True)
class Result:
    atlas: Atlas
    record: dict[str, Any]
    law: Law | None = None

    @property
    def metrics(self) -> dict[str, Any]:
        return self.record["metrics"]

    @classmethod
    def of(
        cls,
        model: Model,
        settings: Settings,
        facts: Facts,
        atlas: Atlas,
        grid: Grid,
        verdict: Verdict,
        message: str,
        **metrics: Any,
    ) -> "Result":
        described = {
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
            "status": verdict.status,
            "message": message,
        }
        record = {
            "name": model.name,
            "controls": list(model.controls),
            "shares": model.shares,
            "aim": settings.aim,
            "scales": facts.scales.as_lists(),
            "breaks": list(facts.breaks),
            "rugged": facts.rugged,
            "patch_errors": [verdict.error] * len(atlas.patches),
            "check": verdict.sample | {"uniform": 0},
            "metrics": described | verdict.figures | metrics,
        }
        return cls(atlas, record)


def unfinished(model: Model, settings: Settings, facts: Facts | None, trained: Trained | None, checks: bool) -> Result:
    """What a run has before its first check, which `checks` measures roughly. Before any stage, that is to stand still."""
    if facts is None or trained is None:
        ones = [model.tensor([1.0] * len(names)) for names in (model.states, model.controls)]
        facts = Facts.of(model, Scales(ones[0], ones[1], model.tensor(1.0), ones[1], model.choice_sizes))
        curves = standing_still(model, model.tensor(model.family.centre()))
        surfaces, grid, metrics = surfaces_through(model, curves), Grid(Mesh(), 1, 1), {}
    else:
        surfaces, grid, (cost, named) = trained.answer(), trained.stage.solver.grid, trained.report()
        violations = {name: constraint.violation for name, constraint in named.items()}
        # Before its first iteration, a stage has evaluated nothing.
        metrics = {"members": len(trained.stage.start)} | (
            {"cost": cost, "violations": violations} if trained.outer_iterations else {}
        )
    atlas, unchecked = Atlas.of(surfaces.finite()), f"This answer has not been checked. {kinks(facts.kinked)}".strip()
    verdict = Verdict.unchecked(model, Status.NOT_CONVERGED, unchecked)
    if trained is not None and ran_away(trained.outcome(), surfaces):
        verdict = Verdict.unchecked(model, Status.DIVERGED, RAN_AWAY)
    elif trained is not None and checks:
        verdict = glanced(Examiner.of_run(trained.stage.solver, settings, facts, atlas, None, 0), settings)
    return Result.of(
        model,
        settings,
        facts,
        atlas,
        grid,
        verdict,
        verdict.message(model.family, verdict.summary(settings.tol)),
        **metrics,
    )


def glanced(examiner: Examiner, settings: Settings) -> Verdict:
    """The figures of an answer that the solver meant to go on from."""
    solver = examiner.solver
    found = replace(examiner, brief=True)(
        solver.model.tensor(unseen_members(solver.model.family, 2 * FEW_UNSEEN, examiner.seed))
    )
    found = found.relative_to(slice(FEW_UNSEEN), solver.scales)
    verdict = Verdict.of(solver, settings, Diagnosis(Outcome.RUNNING), found, float(found.error.max()))
    return replace(verdict, cause=Cause(UNFINISHED))


def ran_away(outcome: Outcome, surfaces: Surfaces) -> bool:
    return outcome == Outcome.NON_FINITE or not all(part.isfinite().all() for part in surfaces.coefficients.values())


def surfaces_through(model: Model, curves: Curves) -> Surfaces:
    """Of the highest degree that the members of `curves` determine well."""
    axes = len(model.family.axes)
    degrees = ([degree] * axes for degree in range(HIGHEST_FITTED_DEGREE, 0, -1))
    bases = (FamilyBasis.of(model.family, each) for each in degrees if 3 * count_functions(each, False) <= len(curves))
    constant = FamilyBasis.of(model.family, [0] * axes, period=DEFAULT_PERIOD)
    return Surfaces.through(
        next((basis for basis in bases if can_fit(basis, curves.members)), constant), curves, model.horizon_limits
    )
