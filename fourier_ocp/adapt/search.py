"""Decides what follows each stage: other guesses, other scales, a finer mesh, higher orders, or the end."""

import math
from dataclasses import asdict
from itertools import pairwise

import torch

from fourier_ocp.adapt.angles import align_turns
from fourier_ocp.adapt.assessment import Result, assess, described, unchecked
from fourier_ocp.adapt.meshing import Mesher, coarse_grid, falls_quickly, fitting_series, with_breaks
from fourier_ocp.adapt.objectives import MemberObjective, Objective
from fourier_ocp.adapt.orders import wider_orders
from fourier_ocp.adapt.plan import Orders, given_grid, require_room
from fourier_ocp.adapt.progress import FAMILY, PILOT, SCOUTS, Progress
from fourier_ocp.adapt.restarts import adopt, escape_false_minima, filled_in, from_nearest
from fourier_ocp.adapt.rollout import standing_still
from fourier_ocp.adapt.scaling import guessed_scales, solved_scales, typical_cost
from fourier_ocp.adapt.stages import Stages
from fourier_ocp.adapt.trials import BENT_STEPS, Trials
from fourier_ocp.adapt.warm_start import warm_curves, warm_grid, warm_orders
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.check.evidence import Check
from fourier_ocp.check.residuals import SURPRISE, Residuals, residuals
from fourier_ocp.check.scan import methods_with_kinks, with_found_breaks
from fourier_ocp.check.status import SAFETY, Status
from fourier_ocp.errors import InputError
from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.optim.members import MOVED, SMOOTH, STIFF, WARM, Style

STAGE_FIGURES = ("M", "segments", "N", "members", "status", "gap", "miss", "path_miss", "time_error", "family_error")
# Refining ends after this many checks, or meshes, in a row that did not cut the error to this share.
PATIENCE, MESH_PATIENCE, PROGRESS = 3, 4, 0.7
# The residuals' estimate aims this far below the aim. Over a family it may be this much higher: the check decides.
HEADROOM, LENIENCE = 3.0, 10.0
ESTIMATED_MEMBERS = 128
# Above this error a surface is no better a start than the nearest member. Far above it the first guess is in doubt.
POOR, MISLED = 0.03, 0.3
RETRIES = 2
# A stage is solved again when its scales were wrong by this factor. Scales that grow this often have no limit.
RESCALED, RESCALINGS = 30.0, 4


class Search:
    def __init__(self, stages: Stages) -> None:
        self.stages, self.model, self.settings = stages, stages.model, stages.settings
        search, basis = self.settings.search, self.settings.basis
        self.mesher = Mesher(self.model, self.settings.chooses_mesh, basis.M is None, search.max_M, search.max_segments)
        self.best: Result | None = None  # of the stages that were checked
        self.limit = ""  # what kept the search from going on

    @property
    def progress(self) -> Progress:
        return self.stages.progress

    @property
    def scales(self) -> Scales:
        return Scales.from_lists(self.model, self.progress.scales)

    def first(self, earlier: Result | None = None) -> Objective:
        model, settings, progress, stages = self.model, self.settings, self.progress, self.stages
        progress.goal = settings.aim / HEADROOM
        guess, sizes = stages.guess
        progress.scales = progress.guessed_scales = guessed_scales(model, guess, sizes).as_lists()
        progress.typical_cost, progress.horizon = float(self.scales.cost), model.horizon
        if earlier is None:
            self.scan(guess.curves(model))
            return stages.trials() if model.angles or (settings.starts or 1) > 1 else stages.pilot()
        curves = warm_curves(earlier, model, stages.scouts)
        self._measure(curves)
        self.scan(curves)
        grid = given_grid(model, settings, curves.horizon)
        if settings.method != "paper":
            progress.orders = asdict(warm_orders(earlier, progress.current_orders, model.family, settings))
            progress.rugged, grid = bool(earlier.record.get("rugged")), warm_grid(earlier, grid, settings)
        objective = stages.empty(FAMILY, self._with_breaks(grid, curves))
        return stages.begun(objective, warm_curves(earlier, model, objective.members), WARM)

    def after(self, objective: Objective) -> Objective | None:
        """The stage that follows a finished one. Without one, `best` is the answer."""
        if isinstance(objective, Trials):
            return self._after_trials(objective)
        if not (isinstance(objective, MemberObjective) and objective.newton) or objective.outcome() == Outcome.RUNNING:
            return self._after_check(objective, None)
        return self._after_pilot(objective) if self.progress.kind == PILOT else self._after_solve(objective)

    def conclude(self, objective: Objective) -> Check | None:
        """Check a stage, and keep its result if it is the best so far. There is no check of one that diverged."""
        result = unchecked(objective, self.progress)
        evidence = None if result.metrics["status"] == Status.DIVERGED else assess(objective, self.progress, result)
        stage = {key: result.metrics[key] for key in STAGE_FIGURES} | {"outcome": objective.outcome().name.lower()}
        self.progress.stages.append(
            stage | {"trusted": evidence is not None and bool(evidence.reference.trusted.all())}
        )
        self.last = result
        if self.best is None or result.merit <= self.best.merit or self.progress.unbounded:
            self.best = result
        return evidence

    def so_far(self, objective: Objective | None) -> Result:
        """The best result without any more work. Before the first stage, that is to stand still."""
        if self.best is not None:
            return self.best
        if objective is not None:
            return unchecked(objective, self.progress)
        model, curves = self.model, standing_still(self.model)
        self.progress.scales = {"state": [1.0] * len(model.states), "control": [1.0] * len(model.controls), "cost": 1.0}
        surfaces = Surfaces.through(self.stages.constant_basis, curves, model.horizon_limits)
        return described(model, self.settings, self.progress, surfaces)

    def scan(self, curves: Curves) -> None:
        self.model.breaks = self.progress.breaks = with_found_breaks(self.model, self.scales, curves)

    def _measure(self, curves: Curves) -> torch.Tensor:
        """Take the scales from solved `curves`. Returns the factors by which they changed."""
        progress, before = self.progress, self.scales
        scales = solved_scales(self.model, curves, Scales.from_lists(self.model, progress.guessed_scales))
        progress.scales, progress.typical_cost = scales.as_lists(), typical_cost(curves.cost, scales)
        progress.horizon = float(curves.horizon.mean())
        return torch.cat(
            [scales.state / before.state, scales.control / before.control, (scales.cost / before.cost)[None]]
        )

    def _with_breaks(self, grid: Grid, curves: Curves) -> Grid:
        if not self.settings.chooses_mesh or (mesh := with_breaks(self.model, grid.mesh, curves.horizon)) == grid.mesh:
            return grid
        if len(mesh) > self.settings.search.max_segments:
            return grid
        return Grid(mesh, grid.M, grid.M_cos) if len(grid.mesh) > 1 else self._segments(curves)

    def _segments(self, curves: Curves) -> Grid:
        return coarse_grid(self.model, curves.horizon, self.settings.search.max_segments)

    def _after_pilot(self, objective: MemberObjective) -> Objective:
        solver, iterate = objective.solver, objective.iterate
        if not (iterate.converged.all() and iterate.bent_steps.max() <= BENT_STEPS and solver.is_smooth(iterate)):
            return self.stages.trials()
        curves = solver.curves(iterate)
        self._measure(curves)
        if self.model.free:
            self.scan(curves)
        if self.settings.chooses_mesh and not (len(curves.mesh) == 1 and falls_quickly(curves, self.scales)):
            return self._scouts(self._segments(curves), curves, WARM)
        return self._family(
            self._with_breaks(given_grid(self.model, self.settings, curves.horizon), curves), curves, SMOOTH
        )

    def _after_trials(self, trials: Trials) -> Objective | None:
        model, settings, progress, solver = self.model, self.settings, self.progress, trials.solver
        solved = len(rows := trials.winners()) > 0
        align_turns(solver, trials.iterate)
        if not solved:
            rows = trials.leaders()
            rows = rows[trials.iterate.outcome[rows] != Outcome.NON_FINITE]
        if not len(rows) and settings.newton:
            self.conclude(trials)
            return None
        if not len(rows):
            return self._family(given_grid(model, settings, self.stages.guess[0].horizon), None, STIFF)
        curves = solver.curves(trials.iterate[rows])
        progress.scales = progress.guessed_scales = trials.scales_of(int(rows[-1])).as_lists()
        if solved:
            self._measure(curves)
            self.scan(curves)
            progress.kinked = methods_with_kinks(model, self.scales, curves)
            progress.rugged |= trials.disagree(progress.typical_cost)
        else:
            curves.costate.zero_()
            curves.terminal_multipliers.zero_()
        grid = given_grid(model, settings, curves.horizon)
        if not settings.newton:
            return self._family(grid, None, STIFF)
        if settings.chooses_mesh:
            smooth = solved and not progress.false_minimum and solver.is_smooth(trials.iterate[rows])
            series = fitting_series(model, curves, self.scales, grid, settings.search.max_M) if smooth else None
            grid = series or self._segments(curves)
        return self._scouts(grid, curves, (MOVED if model.family.axes else WARM) if solved else STIFF)

    def _scouts(self, grid: Grid, donors: Curves, style: Style) -> Objective:
        objective = self.stages.empty(SCOUTS if self.model.family.axes else FAMILY, grid)
        return self.stages.begun(objective, from_nearest(self.model.family, donors, objective.members), style)

    def _family(self, grid: Grid, scouts: Curves | None, style: Style) -> Objective:
        """From the solved scouts: by interpolation, if they are all there and on one branch."""
        model, stages = self.model, self.stages
        objective = stages.empty(FAMILY, grid)
        if scouts is None or not self.settings.newton:
            # The scouts' answer came from Newton, and would hide what the chosen optimizer can do.
            return stages.begun(
                objective, from_nearest(model.family, stages.guess[0].curves(model), objective.members), None
            )
        if len(scouts) < len(stages.scouts) or self.progress.rugged:
            return stages.begun(objective, from_nearest(model.family, scouts, objective.members), MOVED)
        surfaces = Surfaces.through(stages.scout_basis, scouts, model.horizon_limits)
        return stages.begun(objective, surfaces.curves(objective.members), style)

    def _again(self, objective: MemberObjective, grid: Grid, usable: torch.Tensor | None = None) -> Objective:
        """The same members on `grid`, and in the latest scales."""
        solved = objective.iterate.converged if usable is None else usable
        curves = objective.solver.curves(objective.iterate)
        following = self.stages.empty(self.progress.kind, grid, objective.members)
        if not solved.any():
            curves = filled_in(self.model.family, curves, objective.shown())
            curves.costate.zero_()
            curves.terminal_multipliers.zero_()
        curves = filled_in(self.model.family, curves, solved)
        return self.stages.begun(following, curves, WARM if solved.any() else STIFF)

    def _after_solve(self, objective: MemberObjective) -> Objective | None:
        model, progress, solver, iterate = self.model, self.progress, objective.solver, objective.iterate
        grid, solved = solver.grid, iterate.converged
        # A member that is true to its dynamics, but far beyond its scales, is on its way and has not failed.
        reach = (iterate.unknowns / iterate.sizes).abs().amax((1, 2))
        usable = solved | ((iterate.outcome == Outcome.STUCK) & (reach > RESCALED) & (iterate.violation < 1e-6 * reach))
        if not usable.any():
            return self._after_failure(objective)
        curves = solver.curves(iterate[usable])
        factors = self._measure(curves)
        if factors.log().abs().max() > math.log(RESCALED):
            progress.rescalings += 1
            if progress.rescalings < RESCALINGS:
                return self._again(objective, grid, usable)
            progress.unbounded = bool(factors.max() > RESCALED)
        if not solved.any():
            return self._after_failure(objective)
        if not progress.estimates:
            progress.kinked = methods_with_kinks(model, self.scales, curves)
            if model.free:
                self.scan(curves)
        if (pinned := self._with_breaks(grid, curves)) != grid and progress.retries <= RETRIES:
            progress.retries += 1
            return self._again(objective, pinned)

        found = self._estimate(objective)
        progress.false_minimum = bool(found.false_minimum(SURPRISE * self.settings.aim * progress.typical_cost).any())
        if found.false_minimum(POOR * progress.typical_cost).any() and not progress.tried and self.settings.starts != 1:
            return self.stages.trials()
        goal = progress.goal * (LENIENCE if progress.kind == FAMILY and model.family.axes else 1)
        # At a kink, Newton's method crawls and the residuals stay up on any mesh.
        stalled = not _falls(progress.estimates, 1 if progress.kinked else MESH_PATIENCE)
        progress.unbounded |= _runs_down(progress.costs, self.settings.aim * progress.typical_cost)
        retry = not solved.all() and progress.retries < RETRIES and not progress.kinked
        if (progress.estimates[-1] > goal or retry) and not (stalled or progress.unbounded):
            progress.retries += not solved.all()
            finer = self._finer(objective, found, min(progress.goal, progress.estimates[-1] / 2))
            if finer != grid and self._has_room(finer, progress.current_orders):
                return self._again(objective, finer)
        if progress.kind == SCOUTS and not progress.unbounded:
            return self._family(grid, solver.curves(iterate[solved]), WARM if solver.is_smooth(iterate) else MOVED)
        return self._after_check(objective, found)

    def _after_failure(self, objective: MemberObjective) -> Objective | None:
        progress, grid = self.progress, objective.solver.grid
        if not (progress.tried or progress.unbounded):
            return self.stages.trials()
        if progress.retries < RETRIES and objective.outcome() == Outcome.STUCK and not progress.unbounded:
            progress.retries = RETRIES
            if (
                finer := self.mesher.doubled(grid, objective.solver.curves(objective.iterate[objective.shown()]))
            ) != grid:
                return self._again(objective, finer)
        self.conclude(objective)
        return None

    def _estimate(self, objective: MemberObjective) -> Residuals:
        """The residuals of some solved members, which leave their false minima on the way."""
        progress, solver, iterate = self.progress, objective.solver, objective.iterate
        rows = iterate.converged.nonzero()[:, 0]
        rows = rows[torch.linspace(0, len(rows) - 1, min(len(rows), ESTIMATED_MEMBERS)).long()]
        if self.settings.starts == 1 or not objective.newton:
            found = residuals(self.model, self.scales, solver.grid, solver.curves(iterate[rows]))
        else:
            found, gained = escape_false_minima(solver, iterate, rows, progress.typical_cost, self.settings.aim)
            if gained:
                progress.rugged, progress.estimates, progress.costs = True, [], []
                self._measure(solver.curves(iterate[rows]))
                objective.fit()
        progress.estimates.append(float(found.error(progress.typical_cost).max()))
        progress.costs.append(float(iterate.optimal_cost[rows].mean()))
        return found

    def _finer(self, objective: MemberObjective, found: Residuals, goal: float) -> Grid:
        solver, solved = objective.solver, objective.iterate[objective.iterate.converged]
        grid, self.limit = self.mesher.refined(
            solver.grid,
            solver.curves(solved),
            self.scales,
            found,
            self.progress.typical_cost,
            goal,
            solver.is_smooth(solved),
        )
        return grid

    def _has_room(self, grid: Grid, orders: Orders) -> bool:
        try:
            require_room(self.model, self.settings, len(grid.mesh), grid.order, orders, self.stages.members)
        except InputError:
            self.limit = "the next stage would not fit in memory"
            return False
        return True

    def _after_check(self, objective: Objective, found: Residuals | None) -> Objective | None:
        settings, progress, evidence = self.settings, self.progress, self.conclude(objective)
        last, target = progress.stages[-1], settings.aim / SAFETY
        if evidence is None or not isinstance(objective, MemberObjective) or progress.unbounded:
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
        if objective.newton:
            if (not solved or last["time_error"] > MISLED) and not progress.tried and settings.starts != 1:
                return self.stages.trials()
            reference = evidence.reference
            if len(
                adopt(
                    objective.solver,
                    objective.iterate,
                    reference.curves[reference.other_branch & (evidence.gap > target)],
                )
            ):
                progress.rugged = True
                return self._again(objective, objective.solver.grid)
        lost = not solved and len(errors) > 1 and progress.stages[-2]["outcome"] != "converged"
        jumps = len(errors) > 2 and min(errors[-2:]) > min(errors[:-2]) > 100 * max(last["time_error"], target)
        if lost or jumps or not _falls(errors, 1 if progress.kinked or progress.false_minimum else PATIENCE):
            self.limit = "finer meshes and higher orders did not help"
            return None
        return self._raised(objective, found or self._estimate(objective))

    def _raised(self, objective: MemberObjective, found: Residuals) -> Objective | None:
        """A stage that is finer in time, across the family or both, as the last check's errors ask."""
        settings, progress, surfaces = self.settings, self.progress, self.last.surfaces
        last, target = progress.stages[-1], settings.aim / SAFETY
        in_time, in_family, solved = last["time_error"], last["family_error"], last["outcome"] == "converged"
        grid, orders, self.limit = objective.solver.grid, progress.current_orders, ""
        across = solved and bool(orders.N) and in_family > max(target, 2 * in_time)
        if not across or in_time > max(target / 2, in_family / 30):
            # The estimate was too hopeful, by about the factor that the check found.
            progress.goal = min(
                progress.goal, progress.estimates[-1] * min(max(target / (2 * in_time + 1e-300), 0.03), 0.5)
            )
            progress.goal = max(progress.goal, 1e-14)
            grid = self._finer(objective, found, progress.goal)
        if across and settings.basis.N is None:
            far = in_family > 10 * target
            orders, self.limit = wider_orders(orders, surfaces, self.scales, settings, self.stages.members, far)
        if (grid, orders) == (objective.solver.grid, progress.current_orders) or not self._has_room(grid, orders):
            return None
        progress.estimates, progress.costs, self.limit = [], [], ""
        if orders == progress.current_orders and objective.newton:
            progress.estimates.append(float(found.error(progress.typical_cost).max()))
            return self._again(objective, grid)
        progress.orders = asdict(orders)
        following = self.stages.empty(FAMILY, grid)
        if in_family < max(POOR, 3 * in_time):
            return self.stages.begun(following, surfaces.curves(following.members), WARM)
        donors = objective.solver.curves(objective.iterate[objective.iterate.converged])
        return self.stages.begun(following, from_nearest(self.model.family, donors, following.members), MOVED)


def _falls(errors: list[float], patience: int) -> bool:
    return len(errors) <= patience or min(errors[-patience:]) < PROGRESS * min(errors[:-patience])


def _runs_down(costs: list[float], least: float) -> bool:
    """Whether the cost has fallen on each of the last meshes, by more than `least` and by no less each time."""
    drops = [earlier - later for earlier, later in pairwise(costs[-MESH_PATIENCE - 1 :])]
    return len(drops) == MESH_PATIENCE and drops[0] > least and all(b > 0.9 * a for a, b in pairwise(drops))
