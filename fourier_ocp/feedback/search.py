"""Trains a feedback law in *lessons*.

A lesson solves members where the law is likely to be poor, each from the law's own flight. The law is then fitted to
all that is known, and checked. The members of a failed check join the next lesson.
"""

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.monomials import Monomials
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.series import DEFAULT_PERIOD
from fourier_ocp.feedback.checking import LawAnswer, checked_law
from fourier_ocp.feedback.fit import LawFit
from fourier_ocp.feedback.gaps import finer_knots
from fourier_ocp.feedback.lessons import Learnt, solved_scout, usual_grid, with_lesson
from fourier_ocp.feedback.mesh import law_knots, places
from fourier_ocp.feedback.starts import first_lesson, lesson
from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.meshing import Mesher
from fourier_ocp.members.nearness import distances
from fourier_ocp.members.plan import Plan
from fourier_ocp.members.refining import Solved
from fourier_ocp.members.restarts import rescued
from fourier_ocp.members.rollout import steered
from fourier_ocp.members.stage import Stage, Trained, falls, stage_title
from fourier_ocp.optim.engine import engine_of
from fourier_ocp.optim.members import CLOSE, MemberSolver
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import (
    CLIMBERS,
    KNOT_MEMBERS,
    LAW_PATIENCE,
    LESSON_SHARE,
    LESSON_STEPS,
    MOST_DRAWN,
    MOST_LAW_SEGMENTS,
    POOR,
    RETRIED,
    SUSPECTS,
    WORST_FITTED,
)
from fourier_ocp.verify.causes import Cause
from fourier_ocp.verify.evidence import Check
from fourier_ocp.verify.parts import failing_part
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.result import Result, glanced, surfaces_through
from fourier_ocp.verify.status import SAFETY, Status
from fourier_ocp.verify.verdict import UNCHECKED, Verdict

RECORDED = ("M", "segments", "N", "patches", "members", "median_gap", "law_functions", "law_degree")


@dataclass(frozen=True, eq=False)
class LawState:
    facts: Facts
    grid: Grid  # that serves most members
    latest: LawAnswer
    lesson: Tensor  # the members to solve next
    lost: Tensor  # members for which no optimum has been found yet
    knots: Tensor | None = None  # for the next law
    learnt: Learnt | None = None
    best: LawAnswer | None = None  # of the laws that were checked
    records: tuple[dict[str, Any], ...] = ()  # of each check


class LawSearch:
    state: LawState  # from the scout on
    fitted_at = 0.0  # on the clock, for the metrics alone

    def __init__(self, plan: Plan, settings: Settings) -> None:
        self.plan, self.model, self.settings = plan, plan.model, settings
        self.goal = min(settings.aim, 1e-2) / 10  # what the members' own errors may add to a gap
        self.limit = ""  # what kept the search from going on

    def first(self, earlier: Result | None) -> Stage | None:
        """From the linear law around one scout's path."""
        model, family, settings = self.model, self.model.family, self.settings
        facts, scout = solved_scout(self.plan, settings, earlier, self.goal)
        curves, members = scout.curves, model.tensor(first_lesson(family, settings.seed))
        answer = LawAnswer(None, surfaces_through(model, curves).finite(), Verdict.unchecked(model, UNCHECKED))
        self.state = LawState(facts, scout.solver.grid, answer, members, members[:0])
        if facts.unbounded or not scout.iterate.converged.all():
            examiner = Examiner.of_run(scout.solver, settings, facts, Atlas.of(answer.surfaces), None, 0)
            verdict = Verdict.of(examiner, settings, examiner(curves.members), Outcome.STUCK, math.inf)
            cause = Cause(
                f"No feedback law was fitted, as a start near the centre was not solved. {verdict.cause.text}"
            )
            verdict = replace(verdict, status=Status.NOT_CONVERGED.value, cause=cause)
            self.state = replace(self.state, best=replace(answer, verdict=verdict))
            return None
        knots = law_knots(model, facts.scales, curves, POOR**2)
        samples = engine_of(model).sweep(facts.scales, curves, places(knots), bounded=False)
        fit = LawFit(model, facts, settings.aim, knots, samples)
        law = fit.fitted(Monomials.including(len(family.inputs))).law
        self.state = replace(self.state, latest=replace(answer, law=law))
        return self.stage()

    def stage(self) -> Stage:
        state, model = self.state, self.model
        assert state.latest.law is not None
        start = steered(model, state.latest.law, state.lesson, state.grid.mesh, state.facts.scales.state)
        title, solver = f"a feedback law's lesson, {stage_title(state.grid, len(start))}", self._solver(state)
        basis = FamilyBasis.of(model.family, [0] * len(model.family.axes), period=DEFAULT_PERIOD)
        return Stage(title, solver, basis, start, CLOSE, partial(rescued, solver, count=0, seed=0))

    def after(self, trained: Trained) -> Stage | None:
        iterate, settings = trained.member_state(), self.settings
        assert iterate is not None
        state = self._with_lesson(self.state, trained.stage.solver, iterate)
        if (learnt := state.learnt) is None:
            self.limit = "no optimum was found near the family's centre"
            return None
        self.state, gaps = self._refitted(state, learnt)
        self.fitted_at = time.perf_counter()
        worst = learnt.members[gaps.argsort(descending=True)[:CLIMBERS]]
        examiner = self._examiner(len(state.records) + 1)
        # No verdict may pass over what the run has seen of a law's faults.
        answer, found = checked_law(examiner, settings, torch.cat([worst, state.lost[:RETRIED]]))
        self.state = state = self._with_check(self.state, answer, found)
        verdict = state.latest.verdict
        if verdict.passed and found.within(settings.aim).all():
            return None
        self.limit = self._limit()
        if self.limit or found.jumps or (found.rivals and not verdict.passed):
            if state.best is state.latest and verdict.cause.local and self.model.family.axes:
                part = failing_part(examiner, verdict.suspects[0], settings.tol)
                self.state = replace(state, best=replace(state.latest, failing_part=part))
            return None
        self.state = self._with_next_lesson(state, found, gaps)
        return self.stage()

    def result(self, trained: Trained | None, checks: bool = False) -> Result:
        """The best law that has been checked, or else the latest, which `checks` measures roughly."""
        answer = self.state.best or self.state.latest
        if checks and self.state.best is None:
            answer = replace(answer, verdict=glanced(self._examiner(0), self.settings))
        return answer.result(self.model, self.settings, self.state.facts)

    def _with_lesson(self, state: LawState, solver: MemberSolver, iterate: Iterate) -> LawState:
        model, facts, law, new = self.model, state.facts, state.latest.law, iterate.converged
        assert law is not None
        state = replace(state, lost=torch.cat([state.lost, iterate.members[~new]]))
        if not new.any():
            return state
        solved = Solved.of(solver, iterate[new])
        if len(state.records) < 2:
            # The second lesson is the first to reach the boundary, which is not typical of the cost.
            measured = facts.measured(model, solved.curves)
            facts = replace(facts, scales=measured.scales) if state.records else measured
        grid = usual_grid(solved, Mesher.of(model, self.settings), facts.typical_cost, self.goal)
        few = solved.curves[:: max(1, len(solved.iterate) // KNOT_MEMBERS)]
        knots = law_knots(model, facts.scales, few, self.settings.aim) if state.knots is None else state.knots
        learnt = with_lesson(state.learnt, solved, knots, facts, self._bar(state), law)
        return replace(state, facts=facts, grid=grid, knots=knots, learnt=learnt)

    def _bar(self, state: LawState) -> float:
        """For the estimated gaps of the next lesson's members. They need only be more exact than the law."""
        last = state.records[-1] if state.records else {"gap": 0.0}
        # One start without an optimum leaves the gap unknown.
        gap = last["gap"] if math.isfinite(last["gap"]) else last["family_error"]
        return max(self.goal, min(gap / LESSON_SHARE, POOR / 3))

    def _refitted(self, state: LawState, learnt: Learnt) -> tuple[LawState, Tensor]:
        """And the gap that the fit leaves each member with."""
        assert state.latest.law is not None
        given = 2 * float(torch.tensor(self.settings.basis.N or math.inf).max())
        # The first lesson is too near the centre to tell higher degrees apart.
        highest = given if state.records else min(given, 2)
        fit = LawFit(self.model, state.facts, self.settings.aim, learnt.knots, learnt.samples)
        # After a halving, it was the segments that stood in the way.
        stalled = not self._gains(LAW_PATIENCE // 2) and len(learnt.knots) == len(state.latest.law.knots)
        (law, _, gaps), emphasis = fit.improved(state.latest.law.monomials, learnt.emphasis, highest, stalled)
        latest = LawAnswer(law, state.latest.surfaces, Verdict.unchecked(self.model, UNCHECKED), {"members": len(gaps)})
        return replace(state, latest=latest, learnt=replace(learnt, emphasis=emphasis)), gaps

    def _with_next_lesson(self, state: LawState, found: Check, gaps: Tensor) -> LawState:
        assert state.learnt is not None and state.latest.law is not None
        learnt, family, target, number = state.learnt, self.model.family, self.settings.aim / SAFETY, len(state.records)
        flown = torch.where(found.reference.trusted, found.gap - found.reference.doubt, 0)
        missed, functions = found.members[flown.argsort(descending=True)], state.records[-1]["law_functions"]
        around = torch.cat([learnt.members[gaps.argsort(descending=True)[:WORST_FITTED]], missed[:SUSPECTS]])
        new = [missed[:MOST_DRAWN], lesson(family, self.settings.seed, number, functions, around)]
        new += [self.plan.members] if self.plan.members is not None and number == 1 else []
        # A member that is fitted well and yet flies badly needs samples at more times.
        fitted_well = (distances(family, found.members, learnt.members[gaps < target / 2]) == 0).any(1)
        unseen = flown * fitted_well
        if finer := unseen.max() > target and len(learnt.knots) <= MOST_LAW_SEGMENTS:
            optimum = found.reference.curves[unseen.argmax()[None]]
            state = replace(state, knots=finer_knots(self.model, state.facts, learnt.knots, optimum, state.latest.law))
        # What was exact enough for a rough law would spoil a better one.
        new += [learnt.members[(learnt.doubts > self._bar(state)) | finer]]
        return replace(state, lesson=torch.cat([*map(self.model.tensor, new)]))

    def _with_check(self, state: LawState, answer: LawAnswer, found: Check) -> LawState:
        lost = torch.cat([found.members[~found.reference.trusted][:RETRIED], state.lost[RETRIED:]])
        answer = replace(answer, metrics=state.latest.metrics | answer.metrics)
        facts = replace(state.facts, typical_cost=found.reference.typical_cost)
        if answer.verdict.passed and len(lost):
            cause = Cause(f"No optimum has been found yet for {len(lost)} starts.")
            answer = replace(answer, verdict=replace(answer.verdict, status=Status.NOT_CONVERGED.value, cause=cause))
        metrics = answer.result(self.model, self.settings, facts).metrics
        records = (*state.records, {key: metrics[key] for key in (*answer.verdict.record(), *RECORDED)})
        best = answer if answer.outdoes(state.best, self.settings.tol) else state.best
        return replace(state, facts=facts, latest=answer, lost=lost, best=best, records=records)

    def _limit(self) -> str:
        records, stages, most = self.state.records, self.settings.search.stages, self.settings.most_members_in_all
        if len(records) >= stages:
            return f"search.stages={stages} was reached"
        if records[-1]["members"] >= most:
            return f"search.max_members={most} was reached"
        return "" if self._gains(LAW_PATIENCE) else "more members and higher degrees did not help"

    def _gains(self, checks: int) -> bool:
        return any(falls([record[key] for record in self.state.records], checks) for key in ("gap", "median_gap"))

    def _solver(self, state: LawState) -> MemberSolver:
        """The multipliers make up for what is left of the rows, and the sweep is one more Newton step."""
        facts, aim = state.facts, self.settings.aim
        solver = facts.solver(self.model, state.grid, aim).with_steps(LESSON_STEPS)
        loose, rule = min(aim, 1e-3) / 30 * min(facts.typical_cost / float(facts.scales.cost), 1.0), solver.rule
        return replace(solver, rule=replace(rule, tolerance=max(rule.tolerance, loose / 3), gain=max(rule.gain, loose)))

    def _examiner(self, number: int) -> Examiner:
        state, atlas = self.state, Atlas.of(self.state.latest.surfaces)
        return Examiner.of_run(self._solver(state), self.settings, state.facts, atlas, state.latest.law, number)
