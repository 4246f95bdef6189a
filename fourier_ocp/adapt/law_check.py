"""Flies a feedback law from starts that it was not fitted on, against their optima, and gives the verdict."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.adapt.assessment import Result, checked_members
from fourier_ocp.adapt.law_mesh import places
from fourier_ocp.adapt.optima import Optima
from fourier_ocp.adapt.reference import Effort, check
from fourier_ocp.adapt.restarts import far_apart
from fourier_ocp.adapt.rollout import even_grid, flight
from fourier_ocp.adapt.stages import Stages
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.law import Law
from fourier_ocp.check import verdict
from fourier_ocp.check.evidence import PLAINLY_OFF, Check, Reference
from fourier_ocp.check.scan import require_true_gradients_along
from fourier_ocp.check.simulation import simulate
from fourier_ocp.check.status import SAFETY, Status
from fourier_ocp.check.tables import extrapolations
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.model import Model

# This many uniform members are flown first, with a quarter as many of those that are expected to be worst.
FEW = 16
# Beyond this estimate of its gap a member is not flown.
WILD = 0.1
# A flight is this many times more exact than the gap that it measures.
EXACTNESS = 20.0
# Of an exam that would pass, this many of the worst members, and as many far apart, get the full check.
CONFIRMED = 4
# With more states and controls than this, fewer of them start afresh in search of other optima.
CHEAP_VARIABLES = 8
# Surfaces whose states are further than this many sizes from the optimal ones are not worth flying.
ROUGH = 0.02
# A later law has more members behind it, so it is kept unless its median gap nears tol and is this much worse.
SETBACK = 2.0


def outdoes(result: Result, best: Result) -> bool:
    if Status.CONVERGED in (result.metrics["status"], best.metrics["status"]):
        return result.merit <= best.merit
    # A checkpoint stores an infinite figure as None.
    median = best.metrics["median_gap"]
    return median is None or result.metrics["median_gap"] <= SETBACK * max(median, best.metrics["tol"] / 4)


def expected_gaps(model: Model, law: Law, optimal: Curves, curvature: Tensor) -> Tensor:
    """[members], in units of cost: from the law's errors along the paths, and a typical H_uu. It is no evidence."""
    # The law errs most between the times at which it was fitted.
    ends = places(law.knots / model.horizon)
    fractions, curvature = (ends[:, 1:] + ends[:, :-1]) / 2, (curvature[:, 1:] + curvature[:, :-1]) / 2
    t, p = model.horizon * fractions.flatten(), model.parameters_along(optimal.members, fractions.numel())
    x, u = optimal.state_at(fractions.flatten()), optimal.control_at(fractions.flatten())
    rates = (curvature.flatten(0, 1) * (law(t.expand(len(x), -1), x, p) - u).square() / 2).sum(-1)
    return (model.horizon * rates @ ends.diff().flatten()).nan_to_num(nan=math.inf)


@dataclass
class Exam:
    """The first `uniform` members are a uniform sample, and those after the first `unseen` were known before."""

    solver: MemberSolver
    stages: Stages
    result: Result
    optima: Optima
    uniform: int
    unseen: int
    unsolved: Tensor  # members that had no optimum before, and for which this exam had no room
    trusted: bool = False  # whether all members have an optimum
    final: bool = False  # whether the law is good enough, or no other could be

    @classmethod
    def of(
        cls,
        solver: MemberSolver,
        stages: Stages,
        pending: Result,
        optima: Optima,
        uniform: int,
        unseen: int,
        unsolved: Tensor,
    ) -> "Exam":
        result = replace(pending, record=pending.record | {"metrics": dict(pending.metrics)})
        exam = cls(solver, stages, result, optima, uniform, unseen, unsolved)
        exam._judge(*exam._evidence())
        return exam

    def _evidence(self) -> tuple[Check, Tensor]:
        """And the rows that it is about. A law that fails on a few members is not flown on the rest."""
        tol, expected = self.stages.settings.tol, self.optima.expected
        everyone, tame = torch.arange(len(expected), device=expected.device), ~self._wild
        worst = torch.where(tame, expected, -1).topk(min(FEW // 4, len(expected))).indices
        rows = torch.cat([everyone[: min(FEW, self.uniform)], worst]).unique()
        rows = rows[tame[rows]] if tame.any() else expected.argmin()[None]
        evidence, rest = self._flown(rows), everyone[~torch.isin(everyone, rows)]
        if len(rest) and tame.all() and self._passes(evidence, rows, tol, hopeful=True):
            evidence, rows = Check.join([evidence, self._flown(rest)])[torch.cat([rows, rest]).argsort()], everyone
        if len(rows) == len(everyone) and self._passes(evidence, rows, tol, hopeful=True):
            self._confirm(evidence)
        return evidence, rows

    @property
    def _wild(self) -> Tensor:
        """[members]: those that fail for sure. A flight that blows up takes long, and would add nothing."""
        return self.optima.expected > max(WILD, 10 * self.stages.settings.tol)

    def _flown(self, rows: Tensor) -> Check:
        """A flight is only as exact as the expected gaps need, and what it may be off by counts as doubt."""
        solver, optima, aim = self.solver, self.optima.reference, self.stages.settings.aim
        tolerance = max(min(aim, 1e-2), min(float(self.optima.expected[rows].median()), 0.1)) / EXACTNESS
        optima = replace(optima[rows], curves=optima.curves[rows], doubt=optima.doubt[rows] + tolerance)
        law, typical = self.result.law, optima.typical_cost
        flown = simulate(solver.model, solver.scales, optima.curves, tolerance, typical, law=law, brief=True)
        return Check(optima.curves, flown, optima, [])

    def _passes(self, evidence: Check, rows: Tensor, tol: float, hopeful: bool = False) -> bool:
        """Only a sample has to vouch for other members. `hopeful` leaves out the doubt, which a full check lowers."""
        error = evidence.error - hopeful * evidence.reference.doubt
        within = (torch.where(rows < self.unseen, SAFETY, 1.0) * error <= tol) & evidence.reference.trusted
        return bool(within.all() and not evidence.jumps and not len(self.unsolved))

    def _confirm(self, evidence: Check) -> None:
        """Put the findings of a finer solve, of a search for other optima and of a closer flight into `evidence`."""
        solver, settings, progress = self.solver, self.stages.settings, self.stages.progress
        reference, count = evidence.reference, min(CONFIRMED, len(evidence.curves))
        far = far_apart(solver.model.family, evidence.curves.members, count)
        rows = torch.cat([evidence.gap.topk(count).indices, far]).unique()
        curves, searches = evidence.curves[rows], settings.starts != 1 and (progress.rugged or progress.troubled)
        require_true_gradients_along(solver.model, solver.scales, curves)
        variables = len(solver.model.states) + len(solver.model.controls)
        share = min(1.0, CHEAP_VARIABLES / variables)
        effort = Effort(math.inf if searches else 0.0, settings.seed, chatters=progress.chatters, share=share)
        found = check(solver, curves, settings.aim, reference.typical_cost, 0, effort, self.result.law)
        reference[rows], evidence.simulation[rows], evidence.jumps = found.reference, found.simulation, found.jumps

    def _judge(self, evidence: Check, rows: Tensor) -> None:
        model, settings, result, optima = self.solver.model, self.stages.settings, self.result, self.optima.reference
        reference, tol = evidence.reference, settings.tol
        failed = (part.curves.members[~part.trusted] for part in (optima, reference))
        lost = torch.cat([*failed, self.unsolved]).unique(dim=0)
        self.trusted, gap = not len(lost), torch.where(reference.trusted, evidence.gap, math.inf)
        passed = len(rows) == len(optima) and self._passes(evidence, rows, tol)
        gaps = torch.where(self._wild, self.optima.expected, math.nan).index_copy(0, rows, gap)
        largest, row = gaps.nan_to_num(0, math.inf).max(0)
        # The worst gap is a bound, with its doubt. The others describe the law, and are as they were measured.
        found = torch.where(gap.isfinite(), gap - reference.doubt, math.inf).clamp(min=0)
        gaps[rows] = found
        worst, usual = float(largest), gaps[: self.uniform if len(rows) == len(optima) else min(FEW, self.uniform)]
        hopeless = bool(evidence.jumps or (reference.other_branch.any() and not passed))
        self.final = hopeless or (passed and self._passes(evidence, rows, settings.aim))

        measured = verdict.figures(model, evidence, 0) | self._open_loop(reference, passed)
        measured.update(gap=worst, median_gap=float(usual.median()), cost=float(optima.cost[: self.uniform].mean()))
        measured.update(family_error=worst, time_error=float(reference.doubt.max()))
        estimated = " (by an estimate)" * bool(self._wild[row] and not len(lost))
        message = (
            f"In closed loop, from {len(gap)} start{'s' * (len(gap) > 1)}, the feedback law has a worst cost gap "
            f"{worst:.1e}{estimated} and a median one of {measured['median_gap']:.1e}, against tol={tol:g}."
        )
        if not passed:
            within = f"Of {len(usual)} that were drawn uniformly, {int((usual <= tol).sum())} are within it."
            cause = _cause(model, evidence, lost, optima.curves.members[row], worst, tol)
            message = " ".join([message, *[within] * (len(usual) > 1), cause])
        beyond = extrapolations(model, evidence.curves[reference.trusted], tol) if reference.trusted.any() else []
        if passed:
            self._cover(reference.curves)
        status = Status.CONVERGED if passed else Status.INACCURATE if self.trusted else Status.NOT_CONVERGED
        result.metrics.update(
            measured, status=status.value, message="\n".join([message, *beyond]), extrapolations=beyond
        )
        result.record["patch_errors"] = [math.inf if evidence.jumps else worst]
        result.record["check"] = checked_members(evidence) | {
            "gap": found.tolist(),
            "uniform": int((rows < self.uniform).sum()),
        }

    def _cover(self, curves: Curves) -> None:
        """A law may pass far beyond its lessons, and need not warn where it has."""
        model, law = self.solver.model, self.result.law
        assert law is not None
        at = places(law.knots / model.horizon)
        points = torch.cat([curves.state_at(at.flatten()), model.parameters_along(curves.members, at.numel())], -1)
        law.cover(points[..., model.family.inputs].unflatten(1, at.shape))

    def _open_loop(self, reference: Reference, promising: bool) -> dict[str, Any]:
        """The errors of the surfaces over the initial state. They are flown only where they might meet `tol`."""
        model, scales, optimal = self.solver.model, self.solver.scales, reference.curves
        typical, tolerance = reference.typical_cost, min(self.stages.settings.tol, 1e-2) / EXACTNESS
        curves, fractions = self.result.surfaces.curves(optimal.members), even_grid(model, 33)

        def distance(others: Curves) -> float:
            return float(((others.state_at(fractions) - optimal.state_at(fractions)) / scales.state).abs().max())

        gap, off = math.inf, distance(curves)
        if promising and off < ROUGH:
            # An unstable plant is slow to fly exactly, and a rough flight gives it away.
            rough = flight(model, curves.members, curves.control_at, curves.horizon).curves(model)
            if distance(rough) < PLAINLY_OFF:
                flown = simulate(model, scales, curves, tolerance, typical, brief=True)
                gap = float(Check(curves, flown, reference, []).gap.max())
        cost_error = float((curves.cost - reference.cost).abs().max()) / typical
        return {"open_loop_gap": gap, "cost_error": cost_error, "state_error": off}


def _cause(model: Model, evidence: Check, lost: Tensor, member: Tensor, gap: float, tol: float) -> str:
    """The worst `member` has the `gap`."""
    family, members, reference = model.family, evidence.curves.members, evidence.reference
    if evidence.jumps:
        return verdict.crossed(evidence.jumps)
    if len(lost):
        return (
            f"No optimum was found for {len(lost)} of the starts, such as {family.describe(lost[0])}. Perhaps no "
            "control can hold the plant there. Narrow the family, or give the controls more room."
        )
    if reference.other_branch.any():
        return (
            f"A better optimum lies on another branch at {family.describe(members[reference.other_branch][0])}, so "
            "the best control may jump within the family, which a law cannot. Narrow the family, or give a `guess`."
        )
    if gap == math.inf:
        return (
            f"From {family.describe(member)} the state blows up, or leaves the range in which the methods are defined. "
            "Narrow the family."
        )
    if gap <= tol:
        return f"To vouch for other starts it must be {SAFETY:g} times below tol. Raise the limit that was reached."
    return (
        f"The worst start is {family.describe(member)}, where the best control may change steeply or jump. "
        "Narrow the family, raise tol, or raise the limit that was reached."
    )
