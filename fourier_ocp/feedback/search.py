"""Trains a feedback law in *lessons*.

A lesson solves members where the law is likely to be poor, each from the law's own flight. The law is then fitted to
all that is known, and checked. The members of a failed check join the next lesson.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.monomials import Monomials
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.series import DEFAULT_PERIOD
from fourier_ocp.feedback.checking import checked_law, law_result
from fourier_ocp.feedback.fit import LawFit
from fourier_ocp.feedback.mesh import law_knots, places
from fourier_ocp.feedback.starts import first_lesson, lesson
from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.members.earlier import warm_curves
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.meshing import Mesher, coarse_grid, given_grid
from fourier_ocp.members.nearness import distances
from fourier_ocp.members.opening import guessed_facts, opening
from fourier_ocp.members.plan import Plan
from fourier_ocp.members.refining import Solved
from fourier_ocp.members.restarts import from_afar, rescued
from fourier_ocp.members.rollout import steered
from fourier_ocp.members.stage import Stage, Trained, falls, stage_title
from fourier_ocp.optim.engine import engine_of
from fourier_ocp.optim.members import CLOSE, WARM, MemberSolver
from fourier_ocp.optim.riccati import Samples
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import (
    CLIMBERS,
    FEWEST_SEGMENTS,
    FIRST_SEGMENTS,
    JUNCTION_ROUNDS,
    KNOT_MEMBERS,
    LAW_PATIENCE,
    LESSON_SHARE,
    LESSON_STEPS,
    MOST_DRAWN,
    POOR,
    RETRIED,
    SETBACK,
    SHARING_LESSON,
    SUSPECTS,
    USUAL_MEMBERS,
)
from fourier_ocp.verify.causes import Diagnosis
from fourier_ocp.verify.parts import failing_part
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.result import Result, glanced, surfaces_through, unfinished
from fourier_ocp.verify.status import SAFETY, Status
from fourier_ocp.verify.verdict import Verdict


@dataclass(frozen=True, eq=False)
class LawState:
    facts: Facts
    grid: Grid  # that serves most members
    pending: Result  # with the latest law
    lesson: Tensor  # the members to solve next
    members: Tensor  # all that have been learnt
    emphasis: Tensor  # their weights
    lost: Tensor  # members for which no optimum has been found yet
    knots: Tensor | None = None  # of the law's segments
    samples: Samples | None = None  # of the `members`, at the places of the `knots`
    best: Result | None = None  # of the laws that were checked
    records: tuple[dict[str, Any], ...] = ()  # of each check
    limit: str = ""


class LawSearch:
    def __init__(self, plan: Plan, settings: Settings) -> None:
        self.plan, self.model, self.settings = plan, plan.model, settings
        self.state: LawState | None = None
        # What the members' own errors may add to a gap.
        self.goal = min(settings.aim, 1e-2) / 10

    @property
    def known(self) -> LawState:
        assert self.state is not None
        return self.state

    @property
    def limit(self) -> str:
        return self.known.limit

    def first(self, earlier: Result | None) -> Stage | None:
        """From the linear law around one scout's path. At the centre itself, nothing may move."""
        model, family, settings = self.model, self.model.family, self.settings
        scout = model.tensor(torch.lerp(family.centre(), family.sample(1, torch.Generator().manual_seed(0)), 0.25))
        facts, solved = self._scout(scout, earlier)
        curves, grid, nobody = solved.curves, solved.solver.grid, scout[:0]
        atlas, lesson = (
            Atlas.of(surfaces_through(model, curves).finite()),
            model.tensor(first_lesson(family, settings.seed)),
        )
        if facts.unbounded or not solved.iterate.converged.all():
            examiner = Examiner.of_run(solved.solver, settings, facts, atlas, None, 0)
            verdict = Verdict.of(
                solved.solver, settings, Diagnosis(Outcome.STUCK, facts.unbounded), examiner(scout), math.inf
            )
            message = (
                f"No feedback law was fitted, as a start near the centre was not solved. {verdict.message(family, '')}"
            )
            result = Result.of(
                model, settings, facts, atlas, grid, replace(verdict, status=Status.NOT_CONVERGED.value), message
            )
            self.state = LawState(facts, grid, result, nobody, nobody, nobody[:, 0], nobody, best=result)
            return None
        knots = law_knots(model, facts.scales, curves, POOR**2)
        samples = engine_of(model).sweep(facts.scales, curves, places(knots), bounded=False)
        law = self._fit(facts, knots, samples).fitted(Monomials.including(len(family.inputs))).law
        self.state = LawState(
            facts, grid, self._unchecked(facts, grid, atlas, law, 1), lesson, nobody, nobody[:, 0], nobody
        )
        return self.stage()

    def _scout(self, scout: Tensor, earlier: Result | None) -> tuple[Facts, Solved]:
        """Hundreds of members will be solved, so its mesh is refined from the fewest segments that it is solved on."""
        model, settings = self.model, self.settings
        if earlier is None:
            facts, start, style = (found := opening(model, settings, scout)).facts, found.curves, found.style
        else:
            start, style = warm_curves(earlier.atlas, earlier.record, model, scout), WARM
            facts = guessed_facts(model, scout)[0].measured(model, start).with_breaks(model, start)
        grids = [coarse_grid(model, start.horizon, most) for most in (FEWEST_SEGMENTS, FIRST_SEGMENTS)]
        for grid in grids if settings.chooses_mesh else [given_grid(model, settings, start.horizon)]:
            solver = facts.solver(model, grid, self.goal)
            solved = Solved.of(solver, solver.solve(start, style)).refined(
                facts.typical_cost, self.goal, JUNCTION_ROUNDS * settings.chooses_mesh
            )
            if solved.errors(facts.typical_cost) <= self.goal:
                break
        if guesses := facts.random_guesses(settings):
            # A law can only follow the branch that it starts on.
            solved = Solved.of(
                solved.solver,
                from_afar(solved.solver, solved.iterate, torch.arange(1, device=model.device), guesses, settings.seed),
            )
        return facts.measured(model, solved.curves) if solved.iterate.converged.all() else facts, solved

    def stage(self) -> Stage:
        state, family = self.known, self.model.family
        assert state.pending.law is not None
        solver, basis = (
            self._solver(state.facts, state.grid),
            FamilyBasis.of(family, [0] * len(family.axes), period=DEFAULT_PERIOD),
        )
        start = steered(self.model, state.pending.law, state.lesson, state.grid.mesh, state.facts.scales.state)
        title = f"a feedback law's lesson, {stage_title(state.grid, len(start))}"
        return Stage(title, solver, basis, start, CLOSE, partial(rescued, solver, count=0, seed=0))

    def after(self, trained: Trained) -> Stage | None:
        settings, family, iterate = self.settings, self.model.family, trained.member_state()
        assert iterate is not None
        state = self._learnt(self.known, trained.stage.solver, iterate)
        if state.samples is None or state.knots is None or state.pending.law is None:
            self.state = replace(state, limit="no optimum was found near the family's centre")
            return None
        # The first lesson is too near the centre to tell higher degrees apart.
        highest = min(
            math.inf if state.records else 2, 2 * max(torch.tensor(settings.basis.N or math.inf).flatten().tolist())
        )
        emphasis = pad(state.emphasis, (0, len(state.members) - len(state.emphasis)), value=1.0)
        law, gaps, emphasis = self._fit(state.facts, state.knots, state.samples).improved(
            state.pending.law.monomials, emphasis, highest
        )
        # A deadline may cut the check short, and a run that is resumed then takes this step again.
        self.state = replace(
            self.known, pending=self._unchecked(state.facts, state.grid, state.pending.atlas, law, len(state.members))
        )
        worst, number = state.members[gaps.argsort(descending=True)[:SUSPECTS]], len(state.records) + 1
        # No verdict may pass over what the run has seen of a law's faults.
        known = torch.cat([worst[: CLIMBERS * bool(family.axes)], state.lost[:RETRIED]])
        examiner = self._examiner(state.facts, state.grid, state.pending.atlas, law, number)
        found, verdict, result, _ = checked_law(examiner, settings, state.facts, known, len(state.members))
        lost = torch.cat([found.members[~found.reference.trusted][:RETRIED], state.lost[RETRIED:]])
        if verdict.passed and len(lost):
            result.metrics.update(
                status=Status.NOT_CONVERGED.value, message=f"No optimum has been found yet for {len(lost)} starts."
            )
        sizes = {
            key: result.metrics[key]
            for key in ("M", "segments", "N", "patches", "members", "median_gap", "law_functions", "law_degree")
        }
        records = (
            *state.records,
            verdict.record() | sizes | {"status": result.metrics["status"], "gap": verdict.error},
        )
        state = replace(
            state,
            facts=replace(state.facts, typical_cost=found.reference.typical_cost),
            pending=result,
            emphasis=emphasis,
            lost=lost,
            records=records,
        )
        state = replace(
            state,
            best=result if state.best is None or outdoes(result, state.best) else state.best,
            limit=self._limit(state),
        )
        done = verdict.passed and not len(lost) and SAFETY * verdict.error <= settings.aim
        if done or state.limit or found.jumps or (found.rivals and not verdict.passed):
            self.state = replace(state, limit="") if done else state
            self._locate_failure(examiner, verdict, result)
            return None
        errors = torch.where(found.reference.trusted, found.error, 0)
        missed = found.members[errors.argsort(descending=True)][: MOST_DRAWN if errors.max() > 0 else 0]
        listed = [self.model.tensor(self.plan.members)] if self.plan.members is not None and number == 1 else []
        new = lesson(family, settings.seed, number, len(law.monomials), torch.cat([worst, missed[:SUSPECTS]]))
        self.state = replace(state, lesson=torch.cat([missed, self.model.tensor(new), *listed]))
        return self.stage()

    def cut_short(self) -> None:
        """Training was stopped from outside. Unless a law has been checked, the latest is measured roughly."""
        if (state := self.known).best is None:
            examiner = self._examiner(state.facts, state.grid, state.pending.atlas, state.pending.law, 0)
            self.state = replace(
                state,
                best=law_result(
                    examiner, self.settings, state.facts, len(state.members), glanced(examiner, self.settings)
                ),
            )

    def result(self, trained: Trained | None, checks: bool = False) -> Result:
        return (
            unfinished(self.model, self.settings, None, None, False)
            if self.state is None
            else self.state.best or self.state.pending
        )

    def _learnt(self, state: LawState, solver: MemberSolver, iterate: Iterate) -> LawState:
        """With the samples of a lesson's members, each on a mesh that is as fine as the law's present error needs."""
        model, facts, grid, good = self.model, state.facts, state.grid, iterate.converged
        state = replace(state, lost=torch.cat([state.lost, iterate.members[~good]]))
        # Corners come up again and again.
        if not (good := good & (distances(model.family, iterate.members, state.members) > 0).all(1)).any():
            return state
        solved = Solved.of(solver, iterate[good])
        if len(state.records) < 2:
            facts = facts.measured(model, solved.curves)
        typical, knots = facts.typical_cost if not state.records else state.facts.typical_cost, state.knots
        if knots is None:
            knots = law_knots(
                model, facts.scales, solved.curves[:: max(1, len(solved.iterate) // KNOT_MEMBERS)], self.settings.aim
            )
        doubt = solved.residuals.gap(typical)
        if (doubt[usual := doubt <= doubt.clamp(max=1e100).quantile(USUAL_MEMBERS)] > self.goal).any():
            most = solved.only(usual)
            grid = Mesher.of(model, self.settings).refined(
                solver, most.curves, most.residuals, typical, self.goal, solver.is_smooth(most.iterate)
            )[0]
        bar = max(self.goal, min(state.records[-1]["gap"] / LESSON_SHARE, POOR / 3)) if state.records else self.goal
        groups = [(doubt <= bar).nonzero()[:, 0], *(doubt > bar).nonzero()[:, 0].split(SHARING_LESSON)]
        members, samples = [state.members], [] if state.samples is None else [state.samples]
        for group in (
            solved.only(rows).refined(typical, bar) if number else solved.only(rows)
            for number, rows in enumerate(groups)
            if len(rows)
        ):
            new = engine_of(model).sweep(facts.scales, group.curves, places(knots))
            sound = torch.stack([part.flatten(1).isfinite().all(1) for part in new.tensors().values()]).all(0)
            sound &= group.residuals.gap(typical) < POOR * (group.iterate.cost / typical).abs().clamp(min=1)
            members.append(group.iterate.members[sound])
            samples.append(new[sound])
        learnt, order = torch.cat(members), slice(None)
        if state.samples is None:
            # The first member's path is the centre of the law's polynomials.
            order = distances(model.family, learnt, model.tensor(model.family.centre()))[:, 0].argsort(stable=True)
        joined = Samples.join(samples)[order] if len(learnt) else None
        return replace(
            state,
            facts=replace(facts, typical_cost=typical),
            grid=grid,
            knots=knots,
            members=learnt[order],
            samples=joined,
        )

    def _limit(self, state: LawState) -> str:
        search, most = self.settings.search, self.settings.most_members_in_all
        if len(state.records) >= search.stages:
            return f"search.stages={search.stages} was reached"
        if len(state.members) >= most:
            return f"search.max_members={most} was reached"
        gains = any(falls([record[key] for record in state.records], LAW_PATIENCE) for key in ("gap", "median_gap"))
        return "" if gains else "more members and higher degrees did not help"

    def _locate_failure(self, examiner: Examiner, verdict: Verdict, result: Result) -> None:
        family = self.model.family
        if (
            verdict.cause.local
            and family.axes
            and result is self.known.best
            and (part := failing_part(examiner, verdict.suspects[0], self.settings.tol))
        ):
            result.metrics["message"] = result.metrics["message"].replace(
                f"at {family.describe(verdict.suspects[0], fixed=False)}", part
            )

    def _solver(self, facts: Facts, grid: Grid) -> MemberSolver:
        """The multipliers make up for what is left of the rows, and the sweep is one more Newton step."""
        solver = facts.solver(self.model, grid, self.settings.aim)
        rule, loose = (
            solver.rule,
            min(self.settings.aim, 1e-3) / 30 * min(facts.typical_cost / float(facts.scales.cost), 1.0),
        )
        return replace(
            solver,
            rule=replace(
                rule, tolerance=max(rule.tolerance, loose / 3), gain=max(rule.gain, loose), max_steps=LESSON_STEPS
            ),
        )

    def _examiner(self, facts: Facts, grid: Grid, atlas: Atlas, law: Law | None, number: int) -> Examiner:
        return Examiner.of_run(self._solver(facts, grid), self.settings, facts, atlas, law, number)

    def _unchecked(self, facts: Facts, grid: Grid, atlas: Atlas, law: Law, members: int) -> Result:
        verdict = Verdict.unchecked(self.model, Status.NOT_CONVERGED, "This answer has not been checked.")
        return law_result(self._examiner(facts, grid, atlas, law, 0), self.settings, facts, members, verdict)

    def _fit(self, facts: Facts, knots: Tensor, samples: Samples) -> LawFit:
        return LawFit(self.model, facts.scales, facts.typical_cost, self.settings.aim / SAFETY, knots, samples)


def outdoes(result: Result, best: Result) -> bool:
    """A later law has more members behind it, so it is kept unless its median gap nears `tol` and is much worse."""
    new, old = result.metrics, best.metrics
    if old["status"] == Status.CONVERGED:
        return new["status"] == Status.CONVERGED and new["gap"] <= old["gap"]
    # A checkpoint stores an infinite figure as None.
    return (
        new["status"] == Status.CONVERGED
        or old["median_gap"] is None
        or new["median_gap"] <= SETBACK * max(old["median_gap"], old["tol"] / 4)
    )
