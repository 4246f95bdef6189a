"""Builds each stage from what the run has learnt: its scales, its breaks and the last stage's curves."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from fourier_ocp.adapt.first_order import FirstOrderObjective
from fourier_ocp.adapt.guess import first_guess
from fourier_ocp.adapt.meshing import breaks_within, coarse_grid, grid_with_breaks, is_cheap
from fourier_ocp.adapt.objectives import MemberObjective, Objective, PatchObjective
from fourier_ocp.adapt.paper import PaperObjective
from fourier_ocp.adapt.plan import given_grid
from fourier_ocp.adapt.progress import EXAM, FAMILY, LESSON, PATCHES, PILOT, SCOUTS, TRIALS, Progress
from fourier_ocp.adapt.restarts import ROUGH, filled_in, from_nearest
from fourier_ocp.adapt.rollout import Rollout
from fourier_ocp.adapt.scaling import solved_scales, typical_cost
from fourier_ocp.adapt.trials import Trials, first_iterate, trial_members
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.family import FamilyBasis, count_functions
from fourier_ocp.bases.members import matched_members
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.series import DEFAULT_PERIOD
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.check.scan import with_found_breaks
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.optim.members import MOVED, STIFF, WARM, MemberSolver, Style
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings

# The pilot's answer need be no better than its interpolation across the family.
PILOT_RULE, PILOT_STYLE = UpdateRule(tolerance=2e-2, barrier=1e-3, gain=1e-2, max_steps=20), (2e3, 1e-3)
# The scouts are a sixth of the family, within these limits.
FEWEST_SCOUTS, MOST_SCOUTS = 10, 35
# A large penalty slows first-order optimizers down more than it helps them.
MAX_PENALTIES = {"lbfgs": 2e4, "cg": 2e4, "gd": 1e3, "adam": 1e3}
# A law's flight is so good a guess that a member which needs more steps than this is better started from another.
ROUND_STEPS = 30
# The scales are taken from at most this many members.
MEASURED = 2048


@dataclass
class Stages:
    model: Model
    settings: Settings
    progress: Progress
    members: Tensor | None  # where the settings list them
    functions: int  # of the first basis across the family

    @cached_property
    def scout_basis(self) -> FamilyBasis:
        if self.settings.feedback:
            return self.constant_basis
        axes, most = len(self.model.family.axes), min(max(self.functions / 6, FEWEST_SCOUTS), MOST_SCOUTS)
        degree = max(d for d in (1, 2, 3, 4) if d == 1 or count_functions([d] * axes, False) <= most)
        return FamilyBasis.of(self.model.family, [degree] * axes)

    @cached_property
    def constant_basis(self) -> FamilyBasis:
        return FamilyBasis.of(self.model.family, [0] * len(self.model.family.axes), period=DEFAULT_PERIOD)

    @cached_property
    def scouts(self) -> Tensor:
        family = self.model.family
        centre, drawn = family.centre(), family.sample(1, torch.Generator().manual_seed(0))
        if self.settings.feedback:
            # A law reaches the other members better than any guess does. At the centre itself, nothing may move.
            return self.model.tensor(torch.lerp(centre, drawn, 0.25))
        # The last member is the one that is probed, and so should be typical.
        typical = [torch.lerp(centre, drawn, 0.8)] * bool(family.axes)
        return self.model.tensor(torch.cat([matched_members(self.scout_basis), *typical]))

    @cached_property
    def guess(self) -> tuple[Rollout, Tensor]:
        """For the scouts; and the controls' sizes."""
        return first_guess(self.model, self.scouts)

    @property
    def scales(self) -> Scales:
        return Scales.from_lists(self.model, self.progress.scales)

    def measure(self, curves: Curves) -> tuple[float, float]:
        """Take the scales from solved `curves`. Returns the most that any grew, and that any shrank, as factors."""
        progress, old = self.progress, self.scales
        some = curves[:: math.ceil(len(curves) / MEASURED)] if len(curves) > MEASURED else curves
        new = solved_scales(self.model, some, Scales.from_lists(self.model, progress.guessed_scales))
        progress.scales, progress.typical_cost = new.as_lists(), typical_cost(curves.cost, new)
        progress.horizon = float(curves.horizon.mean())
        factors = torch.cat([new.state / old.state, new.control / old.control, (new.cost / old.cost)[None]])
        return float(factors.max()), float(1 / factors.min())

    def scan(self, curves: Curves) -> None:
        self.model.breaks = self.progress.breaks = with_found_breaks(self.model, self.scales, curves)

    def segments(self, curves: Curves) -> Grid:
        return coarse_grid(self.model, curves.horizon, self.settings.search.max_segments)

    def with_breaks(self, grid: Grid, curves: Curves) -> Grid:
        most = self.settings.search.max_segments
        return grid_with_breaks(self.model, grid, curves.horizon, most) if self.settings.chooses_mesh else grid

    def pilot(self) -> Objective:
        model, guess = self.model, self.guess[0]
        wanted = given_grid(model, self.settings, guess.horizon)
        order = max(4, min(4 + 2 * (wanted.order - 4) // 3, 16))
        grid = Grid(Mesh(), order, order)
        if len(wanted.mesh) > 1 or breaks_within(model, guess.horizon) or not is_cheap(model, wanted):
            grid = coarse_grid(model, guess.horizon)
        objective = self.empty(PILOT, grid)
        objective.begin(guess.curves(model), PILOT_STYLE)
        return objective

    def trials(self) -> Objective:
        (guess, sizes), settings = self.guess, self.settings
        self.progress.tried, self.progress.scales = True, self.progress.guessed_scales
        self._enter(TRIALS, coarse_grid(self.model, guess.horizon))
        iterate = first_iterate(
            self._solver(), guess[trial_members(self.scouts)], sizes, settings.starts, settings.seed
        )
        objective = Trials(self._solver(), self.constant_basis, iterate.members, settings)
        objective.take(iterate)
        return objective

    def scouts_from(self, donors: Curves, grid: Grid, style: Style) -> Objective:
        objective = self.empty(SCOUTS if self.model.family.axes or self.settings.feedback else FAMILY, grid)
        return self.begun(objective, from_nearest(self.model.family, donors, objective.members), style)

    def family_from(self, scouts: Curves, grid: Grid, style: Style) -> Objective:
        """By interpolation, if the scouts are all there and on one branch."""
        if not self.settings.newton:
            return self.family_from_guess(grid)
        objective = self.empty(FAMILY, grid)
        if len(scouts) < len(self.scouts) or self.progress.rugged:
            return self.begun(objective, from_nearest(self.model.family, scouts, objective.members), MOVED)
        surfaces = Surfaces.through(self.scout_basis, scouts, self.model.horizon_limits)
        return self.begun(objective, surfaces.curves(objective.members), style)

    def family_from_guess(self, grid: Grid) -> Objective:
        """For the other optimizers: a start from Newton's answer would hide what they can do."""
        objective, guess = self.empty(FAMILY, grid), self.guess[0].curves(self.model)
        return self.begun(objective, from_nearest(self.model.family, guess, objective.members), None)

    def again(self, objective: MemberObjective, grid: Grid, usable: Tensor | None = None) -> Objective:
        """The same members on `grid`, and in the latest scales. Those that failed start from a neighbour."""
        usable = objective.iterate.converged if usable is None else usable
        family, curves = self.model.family, objective.solver.curves(objective.iterate)
        following = self.empty(self.progress.kind, grid, objective.members)
        if usable.any():
            return self.begun(following, filled_in(family, curves, usable), WARM)
        return self.begun(following, filled_in(family, curves, objective.shown()).without_multipliers(), STIFF)

    def empty(self, kind: str, grid: Grid, members: Tensor | None = None) -> Objective:
        """A stage that has yet to `begin`, or to be restored."""
        self._enter(kind, grid)
        settings, solver = self.settings, self._solver()
        if kind == TRIALS:
            assert members is not None
            return Trials(solver, self.constant_basis, members, settings)
        if kind in (LESSON, EXAM):
            assert members is not None
            return MemberObjective(solver, self.constant_basis, members, settings)
        if kind != FAMILY:
            return MemberObjective(solver, self.scout_basis, self.scouts, settings)
        basis = self.progress.current_orders.basis(self.model.family, settings.basis.period)
        if members is None:
            members = self.model.tensor(matched_members(basis) if self.members is None else self.members)
        objective: Objective
        if settings.method == "paper":
            objective = PaperObjective(solver, basis, members, settings, self.progress.horizon)
        else:
            objective = (MemberObjective if settings.newton else FirstOrderObjective)(solver, basis, members, settings)
        epochs = settings.trainer.get("max_epochs") or -1
        objective.most_outer_iterations = min(settings.al.ell, epochs) if epochs > 0 else settings.al.ell
        return objective

    def for_sheets(self, grid: Grid, bases: list[FamilyBasis], members: Tensor, steps: int) -> PatchObjective:
        self._enter(PATCHES, grid)
        solver = self._solver().with_steps(steps)
        return PatchObjective(replace(solver, max_iter=min(solver.max_iter, steps // 2)), bases, members, self.settings)

    def begun(self, objective: Objective, curves: Curves, style: Style | None) -> Objective:
        objective.begin(curves, style)
        if self.settings.al.penalty and self.progress.kind == FAMILY and isinstance(objective, MemberObjective):
            objective.iterate.penalty.fill_(self.settings.al.penalty)
        return objective

    def _enter(self, kind: str, grid: Grid) -> None:
        if kind != self.progress.kind:
            self.progress.estimates, self.progress.costs = [], []
        self.progress.kind, self.progress.grid = kind, asdict(grid)

    def _solver(self) -> MemberSolver:
        progress, scales = self.progress, self.scales
        share = progress.typical_cost / float(scales.cost)
        rule = UpdateRule.aiming_at(min(self.settings.aim, 3 * progress.goal), share)
        solver = MemberSolver(self.model, progress.current_grid, scales, rule)
        if progress.kind == PILOT:
            return replace(solver, rule=PILOT_RULE, max_iter=PILOT_RULE.max_steps)
        if progress.kind in (FAMILY, PATCHES):
            return replace(solver, rule=self._configured(rule), max_iter=self.settings.optimizer.max_iter)
        if progress.kind in (LESSON, EXAM):
            # The multipliers make up for what is left of the rows, and the sweep is one more Newton step.
            loose = min(self.settings.aim, 1e-3) / 30 * min(share, 1.0)
            rule = replace(rule, tolerance=max(rule.tolerance, loose / 3), gain=max(rule.gain, loose))
            return replace(solver, rule=rule).with_steps(ROUND_STEPS)
        return solver if progress.kind == SCOUTS else replace(solver, rule=ROUGH)

    def _configured(self, rule: UpdateRule) -> UpdateRule:
        settings, al = self.settings, self.settings.al
        if settings.newton:
            rule = replace(rule, gain=settings.optimizer.tolerance or rule.gain)
        else:
            # Each digit costs these optimizers as much as the first.
            loose = 1e-2 * settings.aim
            rule = replace(rule, tolerance=loose, gain=loose, max_penalty=MAX_PENALTIES[settings.optimizer.name])
        return replace(
            rule,
            tolerance=al.tau or rule.tolerance,
            reduction=al.reduction,
            penalty_factor=al.penalty_factor,
            max_penalty=al.max_penalty or max(rule.max_penalty, al.penalty or 0),
        )
