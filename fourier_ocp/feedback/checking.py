"""Flies a feedback law from starts that it was not fitted on, against their optima, and gives the verdict."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.segment import Grid
from fourier_ocp.feedback.mesh import places
from fourier_ocp.feedback.starts import drawn_count, first_checked
from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.rollout import even_grid, flight
from fourier_ocp.members.simulation import simulate
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import (
    CLIMBERS,
    FEW_UNSEEN,
    FLIGHT_EXACTNESS,
    KEPT_MEMBERS,
    OPEN_LOOP_MEMBERS,
    PLAINLY_OFF,
    ROUGH_SURFACES,
)
from fourier_ocp.verify.causes import Diagnosis
from fourier_ocp.verify.evidence import Check, Reference
from fourier_ocp.verify.exam import examined
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.result import Result, surfaces_through
from fourier_ocp.verify.verdict import Verdict


class LawCheck(NamedTuple):
    check: Check
    verdict: Verdict
    result: Result
    uniform: int  # of its first members


def checked_law(examiner: Examiner, settings: Settings, facts: Facts, known: Tensor, members: int) -> LawCheck:
    """A law that fails on a few dozen starts, or on the `known` hard ones, does not get the last check."""
    solver, family = examiner.solver, examiner.solver.model.family
    drawn, uniform = solver.model.tensor(first_checked(family, examiner.seed)), max(1, drawn_count(family) // 2)
    found, proof = (
        replace(examiner, closely=False)(torch.cat([drawn, known])).relative_to(slice(uniform), solver.scales),
        "",
    )
    if found.within(settings.tol).all():
        worst = found.members[found.error.topk(min(CLIMBERS, len(found))).indices]
        exam = examined(
            replace(examiner, typical_cost=found.reference.typical_cost), worst, settings.tol, settings.starts
        )
        parts = [exam.check, found] if exam.uniform else [found, exam.check]
        found, uniform, proof = Check.join(parts), exam.uniform or uniform, exam.proof
    verdict = Verdict.of(solver, settings, Diagnosis(Outcome.CONVERGED), found, float(found.reference.doubt.max()))
    if (solved := found.reference.trusted.nonzero()[:, 0]).numel():
        # The open-loop surfaces come from these members, less some on which they are only tested.
        fitted = solved[len(solved) // 6 :][:: math.ceil(len(solved) / OPEN_LOOP_MEMBERS)]
        examiner = replace(examiner, atlas=Atlas.of(surfaces_through(solver.model, found.reference.curves[fitted])))
    if verdict.passed:
        _cover(solver.model, examiner.law, found.reference.curves)
    return LawCheck(
        found, verdict, law_result(examiner, settings, facts, members, verdict, found, uniform, proof), uniform
    )


def law_result(
    examiner: Examiner,
    settings: Settings,
    facts: Facts,
    members: int,
    verdict: Verdict,
    found: Check | None = None,
    uniform: int = 0,
    proof: str = "",
) -> Result:
    model, law, surfaces = examiner.solver.model, examiner.law, examiner.atlas.central
    assert law is not None
    metrics: dict[str, Any] = {
        "law_functions": len(law.monomials),
        "law_degree": law.monomials.degree,
        "law_segments": law.segments,
        "members": max(1, members),
    }
    summary = verdict.summary(settings.tol)
    if found is not None:
        # The worst gap is a bound, with its doubt. The others describe the law, and are as they were measured.
        usual = torch.where(found.reference.trusted, found.gap - found.reference.doubt, math.inf)[:uniform].clamp(min=0)
        metrics |= {"median_gap": float(usual.median()), "cost": float(found.reference.cost[:uniform].mean())}
        metrics |= {"gap": verdict.error} | _open_loop(
            examiner,
            found[torch.arange(min(len(found), max(1, len(found) // 6), FEW_UNSEEN * 4))].reference,
            verdict.passed,
        )
        worst = f"a worst cost gap {verdict.error:.1e} and " * math.isfinite(verdict.error)
        summary = (
            f"In closed loop, from {len(found):,} start{'s' * (len(found) > 1)}, the feedback law has {worst}a median "
            f"cost gap {metrics['median_gap']:.1e}, against tol={settings.tol:g}."
        )
        if not verdict.passed:
            proof = (
                f"Of {uniform:,} that were drawn uniformly, {int((usual <= settings.tol).sum()):,} are within it."
                * (uniform > 1)
            )
    M, grid = surfaces.coefficients["drive"].shape[-1] // len(surfaces.mesh) // 2, examiner.solver.grid
    message = verdict.message(model.family, summary, proof=proof)
    result = Result.of(
        model, settings, facts, examiner.atlas, Grid(surfaces.mesh, M, min(M, grid.M_cos)), verdict, message, **metrics
    )
    result.record["check"] |= {"uniform": min(uniform, KEPT_MEMBERS), "proof": proof * verdict.passed}
    return replace(result, law=law)


def _cover(model: Model, law: Law | None, curves: Curves) -> None:
    """A law may pass far beyond its lessons, and need not warn where it has."""
    assert law is not None
    at = places(law.knots / model.horizon)
    points = torch.cat([curves.state_at(at.flatten()), model.parameters_along(curves.members, at.numel())], -1)
    law.cover(points[..., model.family.inputs].unflatten(1, at.shape))


def _open_loop(examiner: Examiner, reference: Reference, promising: bool) -> dict[str, Any]:
    """The errors of the surfaces over the initial state. They are flown only where they might meet `tol`."""
    model, scales, optimal, typical = (
        examiner.solver.model,
        examiner.solver.scales,
        reference.curves,
        reference.typical_cost,
    )
    curves, fractions = examiner.atlas.curves(optimal.members), even_grid(model, 33)

    def distance(others: Curves) -> float:
        return float(((others.state_at(fractions) - optimal.state_at(fractions)) / scales.state).abs().max())

    gap, off = math.inf, distance(curves)
    # An unstable plant is slow to fly exactly, and a rough flight gives it away.
    if (
        promising
        and off < ROUGH_SURFACES
        and distance(flight(model, curves.members, curves.control_at, curves.horizon).curves(model)) < PLAINLY_OFF
    ):
        flown = simulate(model, scales, curves, min(examiner.aim, 1e-2) / FLIGHT_EXACTNESS, typical, brief=True)
        gap = float(Check(curves, flown, reference, [], []).gap.max())
    return {
        "open_loop_gap": gap,
        "cost_error": float((curves.cost - reference.cost).abs().max()) / typical,
        "state_error": off,
    }
