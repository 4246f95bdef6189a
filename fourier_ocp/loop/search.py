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
    STEP_WORK,
    SUSPECTS,
)
from fourier_ocp.verify.causes import WHERE, Cause
from fourier_ocp.verify.exam import sample_size
from fourier_ocp.verify.result import Result
from fourier_ocp.verify.samples import corner_members, member_work, unseen_members
from fourier_ocp.verify.status import Status
from fourier_ocp.verify.verdict import UNCHECKED, Verdict

UNSTABLE = (
    f"The closed loop is unstable{WHERE}: in a long flight its cost grows, on a finer mesh too. Lengthen the horizon, "
    "or add a terminal cost or constraint that stands for what comes after it. A shorter period may help too."
)
LOST = (
    f"The closed loop does not come to its end{WHERE}, on a finer mesh either: it is unstable, or leaves the range in "
    "which the methods are defined. Shorten the period, or bound the states."
)
RELAXED = (
    f"The closed loop cannot keep its constraints{WHERE}, on a finer mesh either: it comes to states from which no plan "
    "does. Narrow the ranges, loosen the constraints, shorten the period, or give a receding plan a longer horizon."
)
BETWEEN = (
    f"The closed loop breaks a constraint between two of its steps{WHERE}, on a finer mesh too. Shorten the period, or "
    "raise tol."
)
FAILED = f"Some of the controller's solves fail{WHERE}. Smooth the problem's methods, or bound the states."
COARSE = f"The closed loop is worse than that of a finer controller{WHERE}. Raise search.max_segments, or tol."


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
        metrics |= {f"controller_{key}": getattr(design, key) for key in ("period", "receding", "segments")}
        metrics["message"] = verdict.message(self.model.family, summary, remark=self.proof)
        found.record["patch_errors"] = [verdict.error] * len(found.atlas.patches)
        found.record.update(aim=self.asked.aim, check=verdict.sample | {"uniform": self.uniform, "proof": self.proof})
        return found

    def _choose_mesh(self, planner: Planner) -> None:
        family, seed, first = self.model.family, self.asked.seed, LoopExaminer(planner, self.design)
        most = max(min(first.periods, self.asked.search.max_segments), 2)
        parts = corner_members(family, LOOP_MEMBERS // 2, seed), unseen_members(family, LOOP_MEMBERS // 2, seed)
        members, errors = self.model.tensor(torch.cat(parts).unique(dim=0)), []
        finer: dict[int, Held] = {}
        for segments in [*(count for count in PLAN_SEGMENTS if count < most), most]:
            examiner = first.on(segments)
            if (count := examiner.finer.design.segments) not in finer:
                own, finer[count] = examiner.both(members)
            else:
                own = examiner.flown(members)
            check = examiner.compared(own, finer[count])
            typical = examiner.typical_cost(check.finer_cost)
            errors.append(float(check.error(typical).max()))
            # What a finer mesh does not mend needs only to be within tol.
            stuck = float(check.finer_miss.max()) > self.asked.aim / LOOP_SAFETY and not falls(errors, 1)
            last = segments == most or (stuck and len(errors) > 1) or not falls(errors, 2 * CHECK_PATIENCE)
            near = errors[-1] <= self.asked.aim / LOOP_SAFETY or (last and errors[-1] <= self.asked.tol)
            unstable = (
                self.design.receding and (near or last) and examiner.unstable(members[:: len(members) // 8 + 1]).any()
            )
            if unstable and (wild := examiner.finer.unstable(few := members[:: len(members) // 8 + 1])).any():
                self._judge(examiner, check, typical, UNSTABLE)
                self.verdict = replace(self.verdict, error=math.inf, suspects=few[wild])
                return
            if not near or unstable:
                self._judge(examiner, check, typical, COARSE if unstable else "", finished=False)
            elif self._examined(examiner, check, len(errors)).passed or last:
                return
            else:
                members, finer = torch.cat([members, self.verdict.suspects]), {}
            if last:
                return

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
        self._judge(examiner, check, examiner.typical_cost(check.finer_cost[:count]), "")
        if self.verdict.passed:
            self.proof, self.uniform = self._proof(examiner, count, listed), min(count, KEPT_MEMBERS)
        return self.verdict

    def _proof(self, examiner: LoopExaminer, count: int, listed: bool) -> str:
        sample = (
            f"None of {count:,} new random starts missed, so fewer than {300 / count:g}% of all starts miss tol, at 95% "
            f"confidence. Nor did {'any corner' if listed else 'the corners that were tried'}. "
        )
        flight = f" Each flight lasted {examiner.usual_duration:g}, and longer ones were stable." * self.design.receding
        return (
            f"{sample * bool(self.model.family.axes)}The controller plans on {self.design.segments} segments, and was "
            f"compared with one on {examiner.finer.design.segments}.{flight} A step takes about "
            f"{1e3 * self.figures['median_step_seconds']:.2g} ms."
        )

    def _judge(
        self, examiner: LoopExaminer, check: LoopCheck, typical: float, cause: str, finished: bool = True
    ) -> None:
        """Only a `finished` check can pass."""
        gap, error, tol = check.gap(typical), check.error(typical), self.asked.tol
        worst, failures = error.argsort(descending=True, stable=True), check.statuses[:, Step.FAILED]
        passed = finished and not cause and bool(error.max() <= tol)
        cause = cause or ("" if passed else _cause(check[worst[:1]], tol, bool(failures[worst[0]])))
        status = Status.CONVERGED if passed else Status.NOT_CONVERGED if cause in HOPELESS else Status.INACCURATE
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
        self.verdict, self.design, self.figures = verdict, examiner.design, _step_figures(examiner, check, worst[:1])


LOOP_FIGURES = "gap", "miss", "path_miss", "checked_members", "worst_violations"
HOPELESS = UNSTABLE, LOST, RELAXED, FAILED


def _cause(worst: LoopCheck, tol: float, failed: bool) -> str:
    if worst.finer_cost.isinf():
        return LOST
    if worst.finer_miss > tol:
        return FAILED if failed else RELAXED if worst.statuses[0, Step.RELAXED] else BETWEEN
    return FAILED if failed else COARSE


def _step_figures(examiner: LoopExaminer, check: LoopCheck, worst: Tensor) -> dict[str, Any]:
    """Times are those of plants on their own: the worst member, and the one with the longest step."""
    flights = [examiner.flown(check.members[row][None]) for row in {int(worst), int(check.most_steps.argmax())}]
    seconds, steps = (torch.cat([getattr(one, name)[0] for one in flights]) for name in ("seconds", "steps"))
    counts = check.statuses.sum(0).tolist()
    return {
        "median_step_seconds": float(seconds.median()),
        "worst_step_seconds": float(seconds.max()),
        "median_newton_steps": int(steps.median()),
        "worst_newton_steps": int(check.most_steps.max()),
        "step_statuses": {status.name.lower(): counts[status] for status in Step if status >= 0},
    }
