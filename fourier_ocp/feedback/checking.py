"""Flies a feedback law from starts that it was not fitted on, against their optima, and gives the verdict."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.feedback.mesh import places
from fourier_ocp.feedback.starts import drawn_count, first_checked
from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.rollout import even_grid, flight_of
from fourier_ocp.members.simulation import simulate
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import (
    EXTREME_TIMES,
    FLIGHT_EXACTNESS,
    KEPT_MEMBERS,
    OPEN_LOOP_MEMBERS,
    PLAINLY_OFF,
    ROUGH_SURFACES,
    SETBACK,
    WHOLE_UNSEEN,
)
from fourier_ocp.verify.evidence import Check
from fourier_ocp.verify.exam import examined
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.result import Result, surfaces_through
from fourier_ocp.verify.verdict import Verdict


@dataclass(frozen=True, eq=False)
class LawAnswer:
    law: Law | None
    surfaces: Surfaces  # a first guess in open loop
    verdict: Verdict
    metrics: dict[str, Any] = field(default_factory=dict)
    uniform: int = 0  # of the first members of the verdict's sample
    summary: str = ""
    remark: str = ""  # what the sample proves, or else how much of it is good
    failing_part: str = ""

    def outdoes(self, best: "LawAnswer | None", tol: float) -> bool:
        """A later law has more members behind it, so it is kept unless its median gap nears `tol` and is much worse."""
        if best is None or self.verdict.passed or best.verdict.passed:
            return best is None or self.verdict.merit <= best.verdict.merit
        return bool(self.metrics["median_gap"] <= SETBACK * max(best.metrics["median_gap"], tol / 4))

    def result(self, model: Model, settings: Settings, facts: Facts) -> Result:
        verdict, law, mesh = self.verdict, self.law, self.surfaces.mesh
        summary = self.summary or verdict.summary(settings.tol)
        M = self.surfaces.coefficients["drive"].shape[-1] // len(mesh) // 2
        metrics = self.metrics | {"message": verdict.message(model.family, summary, self.failing_part, self.remark)}
        if law is not None:
            metrics |= {
                "law_functions": len(law.monomials),
                "law_degree": law.monomials.degree,
                "law_segments": law.segments,
            }
        result = Result.of(model, settings, facts, Atlas.of(self.surfaces), Grid(mesh, M, M), verdict, **metrics)
        result.record["check"] |= {"uniform": min(self.uniform, KEPT_MEMBERS), "proof": self.remark * verdict.passed}
        return replace(result, law=law)


def checked_law(examiner: Examiner, settings: Settings, known: Tensor) -> tuple[LawAnswer, Check]:
    """A law that fails on a few dozen starts, or on the `known` hard ones, does not get the last check."""
    model, tol, proof = examiner.model, settings.tol, ""
    drawn, uniform = model.tensor(first_checked(model.family, examiner.seed)), max(1, drawn_count(model.family) // 2)
    found = replace(examiner, closely=not model.family.axes)(drawn).relative_to(slice(uniform), examiner.solver.scales)
    found = Check.join([found, replace(examiner.relative_to(found), closely=False, sought=True)(known)])
    if found.within(tol).all():
        exam = examined(examiner.relative_to(found), settings, found)
        found, uniform, proof = exam.check, exam.uniform or uniform, exam.proof
    known_optima = found.reference
    verdict = Verdict.of(examiner, settings, found, Outcome.CONVERGED, float(known_optima.doubt.max()))
    # The worst gap is a bound, with its doubt. The others describe the law, and are as they were measured.
    usual = torch.where(known_optima.trusted, found.gap - known_optima.doubt, math.inf)[:uniform].clamp(min=0)
    surfaces, metrics = _open_loop(examiner, found, verdict.passed)
    metrics |= {
        "gap": verdict.error,
        "median_gap": float(usual.median()),
        "cost": float(known_optima.cost[:uniform].mean()),
    }
    worst_gap = f"a worst cost gap {verdict.error:.1e} and " if math.isfinite(verdict.error) else ""
    summary = (
        f"In closed loop, from {len(found):,} start{'s' * (len(found) > 1)}, the feedback law has {worst_gap}a median "
        f"cost gap {metrics['median_gap']:.1e}, against tol={tol:g}."
    )
    if verdict.passed and examiner.law:
        _cover(model, examiner.law, known_optima.curves)
    elif uniform > 1:
        proof = f"Of {uniform:,} that were drawn uniformly, {int((usual <= tol).sum()):,} are within it."
    return LawAnswer(examiner.law, surfaces, verdict, metrics, uniform, summary, proof), found


def _cover(model: Model, law: Law, curves: Curves) -> None:
    """A law may pass far beyond its lessons, and need not warn where it has."""
    at = places(law.knots / model.horizon)
    points = torch.cat([curves.state_at(at.flatten()), model.parameters_along(curves.members, at.numel())], -1)
    law.cover(points[..., model.family.inputs].unflatten(1, at.shape))


def _open_loop(examiner: Examiner, found: Check, promising: bool) -> tuple[Surfaces, dict[str, Any]]:
    """Surfaces through the optima that the check found, and their errors on some that they were not fitted to."""
    model, scales, typical = examiner.model, examiner.solver.scales, found.reference.typical_cost
    if not len(solved := found.reference.trusted.nonzero()[:, 0]):
        return examiner.atlas.central, {"open_loop_gap": math.inf}
    held_out = min(len(solved) // 6, WHOLE_UNSEEN)
    surfaces = surfaces_through(
        model, found.reference.curves[solved[held_out :: math.ceil(len(solved) / OPEN_LOOP_MEMBERS)]]
    )
    reference, fractions = found[solved[: max(1, held_out)]].reference, even_grid(model, EXTREME_TIMES)
    curves = surfaces.curves(reference.curves.members)

    def distance(others: Curves) -> float:
        return float(((others.state_at(fractions) - reference.curves.state_at(fractions)) / scales.state).abs().max())

    gap, off = math.inf, distance(curves)
    if promising and off < ROUGH_SURFACES:
        # An unstable plant is slow to fly exactly, and a rough flight gives it away.
        rough = flight_of(model, curves).curves(model)
        if distance(rough) < PLAINLY_OFF:
            flown = simulate(model, scales, curves, min(examiner.aim, 1e-2) / FLIGHT_EXACTNESS, typical, brief=True)
            gap = float(Check(curves, flown, reference, [], []).gap.max())
    cost_error = float((curves.cost - reference.cost).abs().max()) / typical
    return surfaces, {"open_loop_gap": gap, "cost_error": cost_error, "state_error": off}
