"""What every step of the search works with: the problem, the settings, and the facts as they stand."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.members import matched_members
from fourier_ocp.bases.segment import Grid
from fourier_ocp.errors import InputError
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.meshing import coarse_grid
from fourier_ocp.members.plan import Orders, Plan, require_room
from fourier_ocp.members.stage import Trained
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.model import Model
from fourier_ocp.search.state import Barred, Patch
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import (
    BRANCH_STEPS,
    BRIEF_STEPS,
    COARSEST_MESH,
    FEWEST_GUESS_MEMBERS,
    FIRST_ORDER_PENALTIES,
    FIRST_ORDER_SHARE,
    GUESS_WORK,
    HEADROOM,
    MESH_SHARE,
    MOST_GUESS_MEMBERS,
    PART_STEPS,
    PATCH_CORNERS,
    PATCH_SAFETY,
)
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.samples import corner_members, member_work, unseen_members
from fourier_ocp.verify.status import SAFETY


@dataclass
class Context:
    """A step that learns something sets `facts`, which the search keeps once the step is done."""

    plan: Plan
    settings: Settings
    facts: Facts
    checks: int = 0  # so far, which gives the next its own random draws
    trained: Trained | None = None  # the stage that has just ended

    @property
    def model(self) -> Model:
        return self.plan.model

    @property
    def scales(self) -> Scales:
        return self.facts.scales

    def basis(self, region: Family, orders: Orders) -> FamilyBasis:
        return orders.basis(region, self.settings.basis.period)

    def members(self, basis: FamilyBasis) -> Tensor:
        return self.model.tensor(matched_members(basis) if self.plan.members is None else self.plan.members)

    def guess_members(self, basis: FamilyBasis) -> Tensor:
        """For a first guess, and for a mesh that suits all members: more than it has functions, from all over."""
        region, model = basis.family, self.model
        work = member_work(self.facts.solver(model, coarse_grid(model, model.tensor([self.facts.horizon])), 1.0))
        most = MOST_GUESS_MEMBERS if region == model.family else FEWEST_GUESS_MEMBERS
        count = max(min(int(GUESS_WORK / work), most), FEWEST_GUESS_MEMBERS, 2 * len(basis))
        if self.plan.members is not None or not region.axes or not self.settings.newton:
            return self.members(basis)
        parts = region.centre(), unseen_members(region, count, 0), corner_members(region, PATCH_CORNERS, 0)
        return self.model.tensor(torch.cat(parts))

    def guess_grid(self, grid: Grid) -> Grid:
        """Between the steps of a forecast the best control is often constant, which takes a query far less work."""
        in_steps = (
            len(self.model.breaks) >= self.model.phases
            and len(grid.mesh) > 1
            and grid.order == 1
            and self.settings.chooses_mesh
        )
        return Grid(grid.mesh, 0, 0) if in_steps else grid

    @property
    def first_goal(self) -> float:
        """The estimate is cautious, and over a family a finer mesh is dear. There the check decides."""
        return self.settings.aim / (1 if self.model.family.axes else HEADROOM)

    def goal(self, patch: Patch) -> float:
        """A part's mesh need not yet be much finer than its error across the family."""
        last = () if patch.whole or patch.polished else (patch.ancestors + patch.errors)[-1:]
        return max(patch.goal, min(MESH_SHARE * sum(last), COARSEST_MESH))

    def target(self, patch: Patch) -> float:
        return self.settings.aim / SAFETY if patch.whole else self.settings.tol / PATCH_SAFETY

    def solver(self, patch: Patch, grid: Grid) -> MemberSolver:
        settings, al = self.settings, self.settings.al
        solver = self.facts.solver(self.model, grid, min(settings.aim, HEADROOM * patch.goal))
        if settings.newton:
            steps = solver.rule.max_steps if patch.whole else BRANCH_STEPS if len(patch.branches) > 1 else PART_STEPS
            steps = BRIEF_STEPS if self.facts.network else steps
            rule = replace(solver.rule, gain=settings.optimizer.tolerance or solver.rule.gain, max_steps=steps)
        else:
            loose, stiffest = FIRST_ORDER_SHARE * settings.aim, FIRST_ORDER_PENALTIES[settings.optimizer.name]
            rule = replace(solver.rule, tolerance=loose, gain=loose, max_penalty=stiffest)
        rule = replace(
            rule,
            tolerance=al.tau or rule.tolerance,
            reduction=al.reduction,
            penalty_factor=al.penalty_factor,
            max_penalty=al.max_penalty or max(rule.max_penalty, al.penalty or 0),
        )
        return replace(solver, rule=rule, max_iter=settings.optimizer.max_iter)

    def require_room(self, grid: Grid, orders: Orders) -> None:
        try:
            require_room(self.model, self.settings, len(grid.mesh), grid.order, orders, self.plan.members)
        except InputError:
            raise Barred("the next stage would not fit in memory") from None

    def examiner(self, patch: Patch, atlas: Atlas) -> Examiner:
        solver = self.facts.solver(self.model, patch.branches[0].grid, self.settings.aim)
        return Examiner.of_run(solver, self.settings, self.facts, atlas, None, self.checks)

    def learn(self, **facts: Any) -> None:
        self.facts = replace(self.facts, **facts)
