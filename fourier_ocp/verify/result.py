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
from fourier_ocp.verify.causes import RAN_AWAY, Cause, kinks
from fourier_ocp.verify.described import Described
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.samples import unseen_members
from fourier_ocp.verify.status import Status
from fourier_ocp.verify.verdict import UNCHECKED, UNFINISHED, Verdict


@dataclass(frozen=True)
class Result(Described):
    atlas: Atlas
    record: dict[str, Any]
    law: Law | None = None

    @classmethod
    def of(
        cls, model: Model, settings: Settings, facts: Facts, atlas: Atlas, grid: Grid, verdict: Verdict, **metrics: Any
    ) -> "Result":
        """`metrics` are those that the search knows better."""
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
            "N": [(degree + 1) // 2 for degree in atlas.branches[0].basis.degrees],
            "polished_share": 0.0,
            "members": 1,
            "cost": math.inf,
            "violations": {},
            "status": verdict.status,
            "message": verdict.message(model.family, verdict.summary(settings.tol)),
        }
        if model.chain is not None:
            described["phases"] = [span.name for span in model.chain.spans]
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


def unstarted(model: Model, settings: Settings) -> Result:
    """What a run has before its first stage: to stand still."""
    state, control = (model.tensor([1.0] * len(names)) for names in (model.states, model.controls))
    facts = Facts.of(model, Scales(state, control, model.tensor(1.0), control, model.choice_sizes))
    atlas = Atlas.of(surfaces_through(model, standing_still(model, model.tensor(model.family.centre()))))
    return Result.of(model, settings, facts, atlas, Grid(Mesh(), 1, 1), Verdict.unchecked(model, UNCHECKED))


def unfinished(settings: Settings, facts: Facts, trained: Trained, checks: bool) -> Result:
    """What a run has before its first check, which `checks` measures roughly."""
    solver, surfaces, (cost, named) = trained.stage.solver, trained.answer(), trained.report()
    model, atlas = solver.model, Atlas.of(surfaces.finite())
    metrics: dict[str, Any] = {"members": len(trained.stage.start)}
    # Before its first iteration, a stage has evaluated nothing.
    if trained.outer_iterations:
        metrics |= {"cost": cost, "violations": {name: constraint.violation for name, constraint in named.items()}}
    verdict = Verdict.unchecked(model, f"{UNCHECKED} {kinks(facts.kinked)}".strip())
    if ran_away(trained.outcome(), surfaces):
        verdict = Verdict.unchecked(model, RAN_AWAY, Status.DIVERGED)
    elif checks:
        verdict = glanced(Examiner.of_run(solver, settings, facts, atlas, None, 0), settings)
    return Result.of(model, settings, facts, atlas, solver.grid, verdict, **metrics)


def glanced(examiner: Examiner, settings: Settings) -> Verdict:
    """The figures of an answer that the solver meant to go on from."""
    members = examiner.model.tensor(unseen_members(examiner.model.family, 2 * FEW_UNSEEN, examiner.seed))
    found = replace(examiner, brief=True)(members).relative_to(slice(FEW_UNSEEN), examiner.solver.scales)
    verdict = Verdict.of(examiner, settings, found, Outcome.RUNNING, float(found.error.max()))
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
