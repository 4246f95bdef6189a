"""Decides what follows each stage in earnest: trials, other scales, a finer mesh, higher orders, or the end."""

import math
from dataclasses import asdict
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.adapt.assessment import Result, assess, assess_unfinished, described, unchecked
from fourier_ocp.adapt.coefficients import CoefficientObjective
from fourier_ocp.adapt.holding import strained
from fourier_ocp.adapt.junctions import onto_junctions
from fourier_ocp.adapt.law_check import outdoes
from fourier_ocp.adapt.meshing import Mesher
from fourier_ocp.adapt.objectives import MemberObjective, Objective, PatchObjective
from fourier_ocp.adapt.opening import after_pilot, after_trials, first_stage
from fourier_ocp.adapt.orders import wider_orders
from fourier_ocp.adapt.patch_result import atlas_of
from fourier_ocp.adapt.patches import Patchwork
from fourier_ocp.adapt.plan import Orders, require_room
from fourier_ocp.adapt.progress import (
    ESTIMATED_MEMBERS,
    EXAM,
    FAMILY,
    HEADROOM,
    LESSON,
    PILOT,
    POOR,
    SCOUTS,
    Progress,
    falls,
)
from fourier_ocp.adapt.restarts import adopt, escape_false_minima, from_nearest
from fourier_ocp.adapt.rollout import standing_still
from fourier_ocp.adapt.rounds import Rounds
from fourier_ocp.adapt.scaling import RESCALED
from fourier_ocp.adapt.stages import Stages
from fourier_ocp.adapt.trials import Trials
from fourier_ocp.adapt.warm_start import warm_patches
from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.check.evidence import Check
from fourier_ocp.check.residuals import Residuals, residuals
from fourier_ocp.check.scan import methods_with_kinks
from fourier_ocp.check.status import SAFETY, Status
from fourier_ocp.errors import InputError
from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.optim.members import MOVED, WARM

STAGE_FIGURES = (
    "M", "segments", "N", "patches", "members", "status", "gap", "miss", "path_miss", "time_error", "family_error",
)  # fmt: skip
LAW_FIGURES = ("median_gap", "law_functions", "law_degree")
# Refining ends after this many checks, or meshes, in a row without progress.
PATIENCE, MESH_PATIENCE = 3, 4
# Over a family the residuals' estimate may be this far above its goal: the check decides.
LENIENCE = 10.0
# Above this error in time, the first guess is in doubt.
MISLED = 0.3
RETRIES = 2
# Scales that were far too small this often have no limit.
RESCALINGS = 4


class Search:
    def __init__(self, stages: Stages) -> None:
        self.stages, self.model, self.settings = stages, stages.model, stages.settings
        search, basis = self.settings.search, self.settings.basis
        self.mesher = Mesher(self.model, self.settings.chooses_mesh, basis.M is None, search.max_M, search.max_segments)
        self.patchwork = Patchwork(stages, self.mesher)
        self.rounds = Rounds(stages, self.mesher)
        self.best: Result | None = None  # of the stages that were checked
        self.coarser: Result | None = None  # the last stage that was solved and then refined, without a check
        self.limit = ""  # what kept the search from going on

    @property
    def progress(self) -> Progress:
        return self.stages.progress

    def first(self, earlier: Result | None = None) -> Objective:
        self.progress.goal = self.settings.aim / HEADROOM
        objective = first_stage(self.stages, earlier)
        if (
            earlier is None
            or self.settings.feedback
            or not (patches := warm_patches(earlier, self.model, self.settings))
        ):
            return objective
        self.patchwork.patches, self.progress.tried = patches, True
        self.coarser = described(self.model, self.settings, self.progress, atlas_of(self.model, patches))
        return self.patchwork.next_stage(objective.solver) or objective

    def after(self, objective: Objective) -> Objective | None:
        """The stage that follows a finished one. Without one, `best` is the answer."""
        if isinstance(objective, PatchObjective):
            return self.patchwork.after(objective) or self._after_round(objective)
        if self.progress.kind in (LESSON, EXAM):
            assert isinstance(objective, MemberObjective)
            return self._after_law_stage(objective)
        if isinstance(objective, Trials):
            return after_trials(self.stages, objective) or self._after_check(objective, None)
        if not (isinstance(objective, MemberObjective) and objective.newton) or objective.outcome() == Outcome.RUNNING:
            return self._after_check(objective, None)
        return after_pilot(self.stages, objective) if self.progress.kind == PILOT else self._after_solve(objective)

    def restored(
        self, patches: list[dict[str, Any]], state: dict[str, Any], modules: dict[str, Tensor], outer_iterations: int
    ) -> Objective:
        progress, self.model.breaks = self.progress, self.progress.breaks
        objective: Objective
        if patches:
            objective = self.patchwork.restored(patches, state["members"])
        else:
            objective = self.stages.empty(progress.kind, progress.current_grid, state["members"])
        objective.load_state_dict(state)
        if isinstance(objective, CoefficientObjective):
            coefficients = torch.cat([surface.flatten(1) for surface in modules.values()], 1)
            if coefficients.shape != (len(objective.basis), sum(objective.widths)):
                raise ValueError("the surfaces differ")
            objective.make_surfaces(coefficients)
        objective.outer_iterations = outer_iterations
        return objective

    def conclude(self, objective: Objective) -> tuple[Result, Check | None]:
        """Check a stage, and keep its result if it is the best so far. There is no check of one that diverged."""
        result = unchecked(objective, self.progress)
        evidence = None if result.metrics["status"] == Status.DIVERGED else assess(objective, self.progress, result)
        if self.settings.feedback:
            message = (
                f"No feedback law was fitted, as a start near the centre was not solved. {result.metrics['message']}"
            )
            status = result.metrics["status"] if evidence is None else Status.NOT_CONVERGED.value
            result.metrics.update(status=status, message=message)
        self._note(result, objective, trusted=evidence is not None and bool(evidence.reference.trusted.all()))
        # An earlier verdict did not know of a better branch, or that there is no minimum.
        outdated = self.best is not None and self.best.metrics["status"] == Status.CONVERGED
        outdated &= evidence is not None and bool(evidence.reference.other_branch.any())
        if self.best is None or result.merit <= self.best.merit or outdated or self.progress.unbounded:
            self.best = result
        return result, evidence

    def cut_short(self, objective: Objective) -> None:
        """Training was stopped from outside. Unless an earlier stage was checked, check what there is."""
        if self.best is not None:
            return
        result = self.rounds.pending or (self.coarser if isinstance(objective, PatchObjective) else None)
        result = result or unchecked(objective, self.progress)
        if result.metrics["status"] != Status.DIVERGED:
            evidence = assess_unfinished(objective, self.progress, result)
            self._note(result, objective, trusted=bool(evidence.reference.trusted.all()))
        self.best = result

    def so_far(self, objective: Objective | None) -> Result:
        """The best result without any more work. Before the first stage, that is to stand still."""
        if (kept := self.best or self.rounds.pending or self.coarser) is not None:
            return kept
        if objective is not None:
            return unchecked(objective, self.progress)
        model, curves = self.model, standing_still(self.model)
        self.progress.scales = {"state": [1.0] * len(model.states), "control": [1.0] * len(model.controls), "cost": 1.0}
        surfaces = Surfaces.through(self.stages.constant_basis, curves, model.horizon_limits)
        return described(model, self.settings, self.progress, Atlas.of(surfaces))

    def _note(self, result: Result, objective: Objective, trusted: bool) -> None:
        stage = {key: result.metrics.get(key) for key in STAGE_FIGURES + LAW_FIGURES * (result.law is not None)}
        self.progress.stages.append(stage | {"outcome": objective.outcome().name.lower(), "trusted": trusted})

    def _after_round(self, objective: PatchObjective) -> Objective | None:
        result = self.patchwork.checked(objective.solver)
        errors = result.record["patch_errors"]
        self._note(result, objective, trusted=max(errors) < math.inf)
        # A part that is good counts for more than the worst error.
        if self.best is None or result.merit <= self.best.merit or min(errors) <= self.settings.tol / SAFETY:
            self.best = result
        following = self.patchwork.next_round(objective.solver)
        self.limit = self.patchwork.limit
        return following

    def _after_law_stage(self, objective: MemberObjective) -> Objective | None:
        if self.progress.kind == LESSON:
            following = self.rounds.after_lesson(objective)
        else:
            exam = self.rounds.examined(objective)
            self._note(exam.result, objective, exam.trusted)
            if self.best is None or outdoes(exam.result, self.best):
                self.best = exam.result
            following = self.rounds.after_exam(exam)
        self.limit = self.rounds.limit
        return following

    def _after_solve(self, objective: MemberObjective) -> Objective | None:
        model, progress, solver, iterate = self.model, self.progress, objective.solver, objective.iterate
        grid, solved = solver.grid, iterate.converged
        # A member that is true to its dynamics, but far beyond its scales, is on its way and has not failed.
        reach = (iterate.unknowns / iterate.sizes).abs().amax((1, 2))
        usable = solved | ((iterate.outcome == Outcome.STUCK) & (reach > RESCALED) & (iterate.violation < 1e-6 * reach))
        if not usable.any():
            return self._after_failure(objective)
        curves = solver.curves(iterate[usable])
        growth, shrinkage = self.stages.measure(curves)
        if max(growth, shrinkage) > RESCALED:
            progress.rescalings += 1
            if progress.rescalings < RESCALINGS:
                return self.stages.again(objective, grid, usable)
            progress.unbounded = growth > RESCALED
        if not solved.any():
            return self._after_failure(objective)
        if not progress.estimates:
            progress.kinked = methods_with_kinks(model, self.stages.scales, curves)
            if model.free:
                self.stages.scan(curves)
        if (pinned := self.stages.with_breaks(grid, curves)) != grid and progress.retries <= RETRIES:
            progress.retries += 1
            return self.stages.again(objective, pinned)

        found = self._estimate(objective)
        excess = float(found.far_excess(progress.typical_cost, chatters=True).max())
        progress.false_minimum = excess > self.settings.aim / SAFETY
        if excess > POOR and not progress.tried and self.settings.starts != 1:
            return self.stages.trials()
        if model.family.axes and not self.settings.feedback and (moving := onto_junctions(self.stages, objective)):
            return moving
        lenient = progress.kind == FAMILY and model.family.axes and progress.goal == self.settings.aim / HEADROOM
        goal = progress.goal * (LENIENCE if lenient else 1)
        # At a kink, Newton's method crawls and the residuals stay up on any mesh.
        stalled = not falls(progress.estimates, 1 if progress.kinked else MESH_PATIENCE)
        stalled |= bool(progress.kinked) and not solved.all()
        progress.unbounded |= stalled and _runs_down(progress.costs, self.settings.aim * progress.typical_cost)
        retry = not solved.all() and progress.retries < RETRIES
        if (progress.estimates[-1] > goal or retry) and not (stalled or progress.unbounded):
            progress.retries += not solved.all()
            finer = self._finer(objective, found, min(progress.goal, progress.estimates[-1] / 2))
            if finer != grid and self._has_room(finer, progress.current_orders):
                if solved.all():
                    self.coarser, progress.feasible = unchecked(objective, progress), progress.estimates[-1] < POOR
                return self.stages.again(objective, finer)
        if self.settings.feedback and not progress.unbounded:
            # The check of a scout that failed says nothing about the law.
            self.best, progress.stages = None, []
            return self.rounds.first(objective)
        if moving := onto_junctions(self.stages, objective):
            return moving
        if progress.kind == SCOUTS and not progress.unbounded:
            style = WARM if solver.is_smooth(iterate) else MOVED
            return self.stages.family_from(solver.curves(iterate[solved]), grid, style)
        return self._after_check(objective, found)

    def _after_failure(self, objective: MemberObjective) -> Objective | None:
        progress, grid = self.progress, objective.solver.grid
        if not (progress.tried or progress.unbounded):
            return self.stages.trials()
        if progress.retries < RETRIES and objective.outcome() == Outcome.STUCK and not progress.unbounded:
            progress.retries = RETRIES
            finer = self.mesher.doubled(grid, objective.solver.curves(objective.iterate[objective.shown()]))
            if finer != grid:
                return self.stages.again(objective, finer)
        self.conclude(objective)
        if self.coarser is None or progress.settled or progress.unbounded:
            return None
        progress.settled, (coarser, orders) = True, (self.coarser.surfaces, self.coarser.metrics)
        following = self.stages.empty(progress.kind, Grid(coarser.mesh, orders["M"], orders["M_cos"]))
        return self.stages.begun(following, coarser.curves(following.members), WARM)

    def _estimate(self, objective: MemberObjective) -> Residuals:
        """The residuals of some solved members, which leave their false minima on the way."""
        progress, solver, iterate = self.progress, objective.solver, objective.iterate
        fitting = iterate.converged & ~strained(solver, iterate, progress.typical_cost, progress.goal)
        rows = (fitting if fitting.any() else iterate.converged).nonzero()[:, 0]
        rows = rows[torch.linspace(0, len(rows) - 1, min(len(rows), ESTIMATED_MEMBERS)).long()]
        if self.settings.starts == 1 or not objective.newton:
            found = residuals(self.model, self.stages.scales, solver.grid, solver.curves(iterate[rows]))
        else:
            typical, aim = progress.typical_cost, self.settings.aim
            found, gained = escape_false_minima(solver, iterate, rows, typical, aim, progress.chatters)
            progress.chatters |= bool(found.arc_gain.sum(1).max() > aim * typical)
            if gained:
                progress.rugged, progress.estimates, progress.costs = True, [], []
                self.stages.measure(solver.curves(iterate[rows]))
                objective.fitted = False
        progress.estimates.append(float(found.error(progress.typical_cost).max()))
        progress.costs.append(float(iterate.optimal_cost[rows].mean()))
        return found

    def _finer(self, objective: MemberObjective, found: Residuals, goal: float) -> Grid:
        if self.progress.settled:
            self.limit = "the solver failed on a finer mesh"
            return objective.solver.grid
        solver, solved = objective.solver, objective.iterate[objective.iterate.converged]
        curves, typical = solver.curves(solved), self.progress.typical_cost
        smooth = solver.is_smooth(solved) and not self.progress.kinked
        grid, self.limit = self.mesher.refined(solver.grid, curves, self.stages.scales, found, typical, goal, smooth)
        return grid

    def _has_room(self, grid: Grid, orders: Orders) -> bool:
        try:
            require_room(self.model, self.settings, len(grid.mesh), grid.order, orders, self.stages.members)
        except InputError:
            self.limit = "the next stage would not fit in memory"
            return False
        return True

    def _after_check(self, objective: Objective, found: Residuals | None) -> Objective | None:
        settings, progress, (result, evidence) = self.settings, self.progress, self.conclude(objective)
        last, target = progress.stages[-1], settings.aim / SAFETY
        if evidence is None or not isinstance(objective, MemberObjective) or progress.unbounded or evidence.jumps:
            return None
        errors = [max(stage["gap"], stage["miss"]) for stage in progress.stages]
        solved = last["outcome"] == "converged"
        if not objective.iterate.converged.any() or last["outcome"] == "running":
            return None
        if solved and errors[-1] <= target and last["trusted"]:
            return None
        if len(errors) >= settings.search.stages:
            self.limit = f"search.stages={settings.search.stages} was reached"
            return None
        if self.patchwork.is_due(objective, evidence):
            return self._patches(objective, evidence)
        if objective.newton:
            if (not solved or last["time_error"] > MISLED) and not progress.tried and settings.starts != 1:
                return self.stages.trials()
            donors = evidence.reference.curves[evidence.reference.other_branch & (evidence.gap > target)]
            if len(adopt(objective.solver, objective.iterate, donors)):
                progress.rugged = True
                return self.stages.again(objective, objective.solver.grid)
        lost = not solved and (progress.kinked or (len(errors) > 1 and progress.stages[-2]["outcome"] != "converged"))
        jumps = len(errors) > 2 and min(errors[-2:]) > min(errors[:-2]) > 100 * max(last["time_error"], target)
        if lost or jumps or not falls(errors, 1 if progress.kinked or progress.false_minimum else PATIENCE):
            self.limit = "finer meshes and higher orders did not help"
        elif following := self._raised(objective, found or self._estimate(objective), result.surfaces):
            return following
        return self._patches(objective, evidence) if solved and self.patchwork.could_help() else None

    def _patches(self, objective: MemberObjective, evidence: Check) -> Objective | None:
        following = self.patchwork.begin(objective, evidence)
        self.limit = self.patchwork.limit or self.limit
        return following

    def _raised(self, objective: MemberObjective, found: Residuals, surfaces: Surfaces) -> Objective | None:
        """A stage that is finer in time, across the family or both, as the last check's errors ask."""
        settings, progress = self.settings, self.progress
        last, target = progress.stages[-1], settings.aim / SAFETY
        in_time, in_family, solved = last["time_error"], last["family_error"], last["outcome"] == "converged"
        grid, orders, self.limit = objective.solver.grid, progress.current_orders, ""
        across = solved and bool(orders.N) and in_family > max(target, 2 * in_time)
        if not across or in_time > max(target / 2, in_family / 30):
            # The estimate was too hopeful, by about the factor that the check found.
            share = min(max(target / (2 * in_time + 1e-300), 0.03), 0.5)
            progress.goal = max(min(progress.goal, share * progress.estimates[-1]), 1e-14)
            grid = self._finer(objective, found, progress.goal)
        if across and settings.basis.N is None:
            far = in_family > 10 * target
            orders, self.limit = wider_orders(orders, surfaces, self.stages.scales, settings, self.stages.members, far)
        if (grid, orders) == (objective.solver.grid, progress.current_orders) or not self._has_room(grid, orders):
            return None
        progress.estimates, progress.costs, self.limit = [], [], ""
        if orders == progress.current_orders and objective.newton:
            progress.estimates.append(float(found.error(progress.typical_cost).max()))
            return self.stages.again(objective, grid)
        progress.orders = asdict(orders)
        following = self.stages.empty(FAMILY, grid)
        if in_family < max(POOR, 3 * in_time):
            return self.stages.begun(following, surfaces.curves(following.members), WARM)
        donors = objective.solver.curves(objective.iterate[objective.iterate.converged])
        return self.stages.begun(following, from_nearest(self.model.family, donors, following.members), MOVED)


def _runs_down(costs: list[float], least: float) -> bool:
    """Whether the cost has fallen on each of the last meshes, by more than `least` and by no less each time."""
    drops = [earlier - later for earlier, later in pairwise(costs[-MESH_PATIENCE - 1 :])]
    return len(drops) == MESH_PATIENCE and drops[0] > least and all(b > 0.9 * a for a, b in pairwise(drops))
