"""The search for a controller: surfaces as its first guess, and then the coarsest mesh whose loop meets `tol`."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.loop.checking import LoopCheck, LoopExaminer
from fourier_ocp.loop.flying import Held
from fourier_ocp.loop.planner import Design, Planner
from fourier_ocp.members.plan import Plan
from fourier_ocp.members.stage import Stage, Trained, falls
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.optim.stepping import Step
from fourier_ocp.search.search import Search
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import (
    CHECK_PATIENCE,
    GUESS_TOL,
    KEPT_MEMBERS,
    LISTED_AXES,
    LOOP_MEMBERS,
    LOOP_SAFETY,
    PATCH_CORNERS,
    PLAN_SEGMENTS,
    SHARPER,
    STABILITY_MEMBERS,
    STEP_WORK,
    SUSPECTS,
)
from fourier_ocp.verify.causes import WHERE, Cause
from fourier_ocp.verify.exam import sample_proof, sample_size
from fourier_ocp.verify.result import Result
from fourier_ocp.verify.samples import corner_members, member_work, unseen_members
from fourier_ocp.verify.status import Status
from fourier_ocp.verify.verdict import UNCHECKED, UNFINISHED, Verdict

UNSTABLE = (
    f"The closed loop is unstable{WHERE}: in a long flight its cost grows, on a finer mesh too. Lengthen the horizon, "
    "or add a terminal cost or constraint that stands for what comes after it. A shorter period may help too."
)
LOST = (
    f"The closed loop does not come to its end{WHERE}, on a finer mesh either: it is unstable, or leaves the range in "
    "which the methods are defined. Shorten the period, or bound the states."
)
RELAXED = (
    f"The closed loop cannot keep its constraints{WHERE}, on a finer mesh either: it comes to states from which no "
    "plan does. Narrow the ranges, loosen the constraints, shorten the period, or give a receding plan a longer "
    "horizon."
)
BETWEEN = (
    f"The closed loop breaks a constraint between two of its steps{WHERE}, on a finer mesh too. Shorten the period, or "
    "raise tol."
)
FAILED = f"Some of the controller's solves fail{WHERE}. Smooth the problem's methods, or bound the states."
COARSE = f"The closed loop is worse than that of a finer controller{WHERE}. Raise tol or search.max_segments."


def guess_settings(settings: Settings) -> Settings:
    """A controller's surfaces are only its first guess."""
    tol = max(settings.tol, GUESS_TOL)
    return replace(settings, tol=tol, search=replace(settings.search, aim=None))


class LoopSearch(Search):
    def __init__(self, plan: Plan, settings: Settings) -> None:
        super().__init__(plan, guess_settings(settings))
        self.asked = settings
        assert settings.controller.period is not None
        self.design = Design(settings.controller.period, settings.controller.receding, PLAN_SEGMENTS[0], settings.aim)
        self.verdict, self.proof, self.uniform = Verdict.unchecked(self.model, UNCHECKED), "", 0
        self.figures: dict[str, Any] = {}

    @property
    def limit(self) -> str:
        """That of the first guess says nothing of the loop."""
        return ""

    def _advance(self, trained: Trained | None) -> Stage | None:
        if (stage := super()._advance(trained)) is None:
            self._choose_mesh(Planner(self.model, self.state.facts.scales, super().result(trained).atlas))
        return stage

    def result(self, trained: Trained | None, checks: bool = False) -> Result:
        """The status and the errors are the loop's. The open loop's error says whether its queries are any good."""
        found, verdict, tol = super().result(trained, checks), self.verdict, self.asked.tol
        metrics, design = found.metrics, self.design
        summary = verdict.summary(tol).replace("by simulation", "in closed loop")
        kept = {key: value for key, value in verdict.figures.items() if key in LOOP_FIGURES}
        open_loop = max(metrics["gap"], metrics["miss"]) if found.status == Status.CONVERGED else math.inf
        metrics |= kept | self.figures | {"tol": tol, "open_loop_gap": open_loop, "status": verdict.status}
        metrics |= {f"controller_{key}": getattr(design, key) for key in ("period", "receding", "segments", "aim")}
        pace = f" A step takes about {1e3 * metrics['median_step_seconds']:.2g} ms." if self.figures else ""
        metrics["message"] = verdict.message(self.model.family, summary, remark=(self.proof + pace).strip())
        found.record["patch_errors"] = [verdict.error] * len(found.atlas.patches)
        found.record.update(aim=self.asked.aim, check=verdict.sample | {"uniform": self.uniform, "proof": self.proof})
        return found

    def _choose_mesh(self, planner: Planner) -> None:
        family, seed, first = self.model.family, self.asked.seed, LoopExaminer(planner, self.design)
        most, target = max(min(first.periods, self.asked.search.max_segments), 2), self.asked.aim / LOOP_SAFETY
        parts = corner_members(family, LOOP_MEMBERS // 2, seed), unseen_members(family, LOOP_MEMBERS // 2, seed)
        members, errors, segments = self.model.tensor(torch.cat(parts).unique(dim=0)), [], min(PLAN_SEGMENTS[0], most)
        finer: dict[int, Held] = {}
        while True:
            check = _compared(examiner := first.on(segments), members, finer, target, final=segments == most)
            errors.append(error := float(check.error(examiner.typical_cost(check.finer_cost)).max()))
            # What no finer mesh mends needs only to be within tol.
            stuck = float(check.finer_miss.max()) > target and len(errors) > 1 and not falls(errors, 1)
            sharpens = segments == most and first.design.aim == self.asked.aim
            last = (segments == most and not sharpens) or stuck or not falls(errors, 2 * CHECK_PATIENCE)
            near = error <= (self.asked.tol if last else target)
            self._judge(examiner, check, examiner.typical_cost(check.finer_cost), finished=False)
            if (near or last) and not self._is_stable(examiner, check):
                last |= self.verdict.cause.text == UNSTABLE
            elif near:
                last |= self._examined(examiner, check, len(errors)).passed
                members, finer = torch.cat([members, self.verdict.suspects]), {}
            if last:
                self.figures = _step_figures(examiner, self.check, self.verdict.suspects[:1])
                return
            if sharpens:
                # On the finest mesh, what is left may be the solver's own.
                first, finer = replace(first, design=replace(first.design, aim=first.design.aim / SHARPER**2)), {}
            # An error falls with the fourth power of the segments at best.
            least = segments * min(error / target, 16) ** 0.25
            segments = min([count for count in PLAN_SEGMENTS if count > segments and count >= least] + [most])

    def _is_stable(self, examiner: LoopExaminer, check: LoopCheck) -> bool:
        """If not, the verdict says so, or blames the mesh where a finer one is."""
        few = check.members[:: math.ceil(len(check) / STABILITY_MEMBERS)]
        if not (self.design.receding and (wild := examiner.unstable(few)).any()):
            return True
        everywhere = examiner.finer.unstable(few[wild]).any()
        status, cause = (Status.NOT_CONVERGED, UNSTABLE) if everywhere else (Status.INACCURATE, COARSE)
        self.verdict = replace(
            self.verdict, status=status.value, cause=Cause(cause), error=math.inf, suspects=few[wild]
        )
        return False

    def _examined(self, examiner: LoopExaminer, known: LoopCheck, attempt: int) -> Verdict:
        planner, family, seed = examiner.planner, self.model.family, self.asked.seed + 100 * attempt
        grids = (Grid(Mesh.even(one.design.segments), 0, 0) for one in (examiner, examiner.finer))
        rule, periods = planner.loop(examiner.design).rule, int(known.statuses.sum(1).max())
        work = sum(member_work(MemberSolver(planner.planning, grid, planner.planning_scales, rule)) for grid in grids)
        count = sample_size(STEP_WORK * periods * work) if family.axes else 1
        listed = len(family.axes) <= LISTED_AXES and 2 ** len(family.axes) <= max(count, PATCH_CORNERS)
        uniform = family.sample(count, torch.Generator().manual_seed(seed + 3))
        members = self.model.tensor(
            torch.cat([uniform, corner_members(family, 2**LISTED_AXES if listed else count // 4, seed)])
        )
        check = LoopCheck.join([examiner.compared(*examiner.both(members)), known]) if family.axes else known
        self._judge(examiner, check, examiner.typical_cost(check.finer_cost[:count]))
        if self.verdict.passed:
            self.proof, self.uniform = self._proof(examiner, count, listed), min(count, KEPT_MEMBERS)
        return self.verdict

    def _proof(self, examiner: LoopExaminer, count: int, listed: bool) -> str:
        sample = f"{sample_proof(count)} Nor did {'any corner' if listed else 'the corners that were tried'}. "
        flight = f" Each flight lasted {examiner.usual_duration:g}, and longer ones were stable." * self.design.receding
        return (
            f"{sample * bool(self.model.family.axes)}The controller plans on {self.design.segments} segments, and was "
            f"compared with one on {examiner.finer.design.segments}.{flight}"
        )

    def _judge(self, examiner: LoopExaminer, check: LoopCheck, typical: float, finished: bool = True) -> None:
        """Only a `finished` check can pass."""
        gap, error, tol = check.gap(typical), check.error(typical), self.asked.tol
        worst, within = error.argsort(descending=True, stable=True), bool(error.max() <= tol)
        cause = UNFINISHED * (not finished) if within else _cause(check[worst[:1]], tol)
        status = Status.NOT_CONVERGED if cause in UNUSABLE else Status.INACCURATE if cause else Status.CONVERGED
        figures = {
            "gap": float(gap.max()),
            "miss": float(check.miss.max()),
            "path_miss": float(
                torch.cat([check.scaled[:, self.model.terminal_count :].flatten(), gap.new_zeros(1)]).max()
            ),
            "checked_members": len(check),
            "worst_violations": examiner.worst_violations(check),
            "extrapolations": [],
        }
        kept = torch.cat(
            [worst[:SUSPECTS], worst[worst < KEPT_MEMBERS], worst[worst >= len(check) - LOOP_MEMBERS]]
        ).unique()
        sample = {"members": check.members[kept].tolist(), "gap": gap[kept].tolist(), "miss": check.miss[kept].tolist()}
        verdict = Verdict(
            status.value, figures, float(error.max()), Cause(cause), check.members[worst[:SUSPECTS]], sample
        )
        self.verdict, self.design, self.check = verdict, examiner.design, check


LOOP_FIGURES = "gap", "miss", "path_miss", "checked_members", "worst_violations"
UNUSABLE = UNFINISHED, LOST, RELAXED, FAILED


def _compared(examiner: LoopExaminer, members: Tensor, finer: dict[int, Held], target: float, final: bool) -> LoopCheck:
    """`finer` keeps flights by their segments. One that is less fine than is due can still show a mesh too coarse."""
    due, own = examiner.finer.design.segments, None
    if finer and max(finer) < due and not final:
        check = examiner.compared(own := examiner.flown(members), finer[max(finer)])
        if check.gap(examiner.typical_cost(check.finer_cost)).max() > target and check.finer_miss.max() <= target:
            return check
    if due not in finer:
        own, finer[due] = examiner.both(members) if own is None else (own, examiner.finer.flown(members))
    return examiner.compared(examiner.flown(members) if own is None else own, finer[due])


def _cause(worst: LoopCheck, tol: float) -> str:
    failed = worst.statuses[0, Step.FAILED] > 0
    if worst.finer_cost.isinf():
        return LOST
    if worst.finer_miss > tol:
        return FAILED if failed else RELAXED if worst.statuses[0, Step.RELAXED] else BETWEEN
    return FAILED if failed else COARSE


def _step_figures(examiner: LoopExaminer, check: LoopCheck, worst: Tensor) -> dict[str, Any]:
    """Times are those of plants on their own: the worst member, and the one with the longest step."""
    flights = [examiner.flown(member) for member in (worst, check.members[check.most_steps.argmax()][None])]
    seconds, steps = (torch.cat([getattr(one, name)[0] for one in flights]) for name in ("seconds", "steps"))
    counts = check.statuses.sum(0).tolist()
    return {
        "median_step_seconds": float(seconds.median()),
        "worst_step_seconds": float(seconds.max()),
        "median_newton_steps": int(steps.median()),
        "worst_newton_steps": int(check.most_steps.max()),
        "step_statuses": {status.name.lower(): counts[status] for status in Step if status >= 0},
    }
