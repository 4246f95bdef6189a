"""Solves the sheets that wait in a list of patches. Those that share a mesh are one stage, in the same batches."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fourier_ocp.adapt.assessment import failure
from fourier_ocp.adapt.drive import with_drives
from fourier_ocp.adapt.holding import strained
from fourier_ocp.adapt.kinds import distance
from fourier_ocp.adapt.meshing import Mesher
from fourier_ocp.adapt.objectives import PatchObjective
from fourier_ocp.adapt.progress import HEADROOM, falls
from fourier_ocp.adapt.reference import BRANCH_STEPS
from fourier_ocp.adapt.restarts import filled_in, from_nearest
from fourier_ocp.adapt.sheets import Patch, Sheet
from fourier_ocp.adapt.splitting import allowed_in_time
from fourier_ocp.adapt.stages import Stages
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.segment import Grid
from fourier_ocp.check.residuals import residuals
from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.lagrangian.report import constraints
from fourier_ocp.optim.members import CLOSE, MOVED, MemberSolver

# Beyond this many members, a stage's mesh would be fine in too many places.
STAGE_MEMBERS = 1024
# A sheet starts near its answer, so a member that takes more steps is better off with another start.
SHEET_STEPS, RESCUES = 120, 2
# Refining ends after this many meshes without progress, and aims at most this far below the first estimate and `tol`.
PATIENCE, MOST_CUT = 2, 30.0

Place = tuple[Patch, int]


def solved_sheets(stages: Stages, solver: MemberSolver, iterate: Iterate, sheets: list[Sheet]) -> list[Sheet]:
    """`sheets` with the answers in `iterate`, which holds their members one after another."""
    curves, good, found = solver.curves(iterate), iterate.converged, []
    if good.any():
        curves[good] = with_drives(solver, iterate[good])
    other_arcs = strained(solver, iterate, stages.progress.typical_cost, stages.settings.tol / HEADROOM) & good
    sound = iterate.outcome != Outcome.NON_FINITE
    named = constraints(solver.barrier, iterate[good] if good.any() else iterate)
    violations = {name: constraint.violation for name, constraint in named.items()}
    for sheet, rows in zip(sheets, _rows(iterate, len(sheets)), strict=True):
        own = filled_in(sheet.basis.family, curves[rows], good[rows] if good[rows].any() else sound[rows])
        found.append(
            replace(
                sheet,
                curves=own,
                style=None,
                solved=good[rows],
                moves=distance(own, sheet.curves, solver.scales),
                strained=bool(other_arcs[rows].any()),
                failure=("", []) if good[rows].all() else failure(solver, iterate[rows]),
                violations=violations,
            )
        )
    return found


def _rows(iterate: Iterate, sheets: int) -> Tensor:
    """[sheets, members of each]."""
    return torch.arange(len(iterate), device=iterate.members.device).view(sheets, -1)


def present(patches: list[Patch]) -> list[Place]:
    """The sheets of the present stage: the first that waits, and those that are like it."""

    def kind(place: Place) -> object:
        sheet = place[0].sheets[place[1]]
        return sheet.curves.mesh, sheet.curves.drive.shape, len(place[0].sheets) > 1

    waiting = [(patch, index) for patch in patches for index, sheet in enumerate(patch.sheets) if sheet.style]
    if not waiting:
        return []
    first = kind(waiting[0])
    return [place for place in waiting if kind(place) == first][
        : max(1, STAGE_MEMBERS // len(waiting[0][0].sheets[0].basis))
    ]


@dataclass(frozen=True)
class SheetStage:
    stages: Stages
    mesher: Mesher
    places: list[Place]

    @property
    def sheets(self) -> list[Sheet]:
        return [patch.sheets[index] for patch, index in self.places]

    @property
    def contested(self) -> bool:
        """Whether the patches have other branches, so that a sheet need not exist at every member."""
        return len(self.places[0][0].sheets) > 1

    def empty(self, grid: Grid, members: Tensor) -> PatchObjective:
        bases = [sheet.basis for sheet in self.sheets]
        return self.stages.for_sheets(grid, bases, members, BRANCH_STEPS if self.contested else SHEET_STEPS)

    def begun(self, solver: MemberSolver) -> PatchObjective:
        sheets, start = self.sheets, Curves.join([sheet.curves for sheet in self.sheets])
        objective = self.empty(solver.on(start).grid, self.stages.model.family.with_guesses(start.members))
        objective.begin(start, CLOSE)
        for sheet, rows in zip(sheets, _rows(objective.iterate, len(sheets)), strict=True):
            if sheet.style and sheet.style != CLOSE:
                objective.iterate[rows] = objective.solver.start(sheet.curves, sheet.style)
            if sheet.tried is not None:
                objective.iterate.outcome[rows[~sheet.tried]] = Outcome.STUCK
        return objective

    def finish(self, objective: PatchObjective) -> None:
        """Put each answer in its patch, or else a start on a finer mesh."""
        if not self.contested:
            self._rescue(objective)
        solver, iterate, rows = objective.solver, objective.iterate, _rows(objective.iterate, len(self.places))
        sheets, coarse, grid = self._estimated(objective)
        done = [index for index in range(len(sheets)) if index not in coarse]
        if done:
            answers = solved_sheets(self.stages, solver, iterate[rows[done].flatten()], [sheets[i] for i in done])
            for index, sheet in zip(done, answers, strict=True):
                sheets[index] = sheet
        finer = replace(solver, grid=grid)
        for index in coarse:
            own = iterate[rows[index]]
            start = filled_in(sheets[index].basis.family, solver.curves(own), own.converged)
            sheets[index] = replace(sheets[index], curves=finer.resampled(start), style=CLOSE)
        for (patch, place), sheet in zip(self.places, sheets, strict=True):
            patch.sheets[place] = sheet

    def _rescue(self, objective: PatchObjective) -> None:
        """Members that failed start again from the nearest one of their own sheet."""
        solver, iterate = objective.solver, objective.iterate
        for _ in range(RESCUES):
            solved = iterate.converged
            pairs = [(rows[solved[rows]], rows[~solved[rows]]) for rows in _rows(objective.iterate, len(self.places))]
            if not (pairs := [(good, lost) for good, lost in pairs if len(good) and len(lost)]):
                break
            family = solver.model.family
            starts = [from_nearest(family, solver.curves(iterate[good]), iterate.members[lost]) for good, lost in pairs]
            iterate[torch.cat([lost for _, lost in pairs])] = again = solver.solve(Curves.join(starts), MOVED)
            if not again.converged.any():
                break

    def _estimated(self, objective: PatchObjective) -> tuple[list[Sheet], list[int], Grid]:
        """The sheets with their estimated errors, those that need a finer grid, and that grid."""
        typical, tol, solver = self.stages.progress.typical_cost, self.stages.settings.tol, objective.solver
        iterate, sheets = objective.iterate, self.sheets
        if not len(rows := (iterate.converged & ~strained(solver, iterate, typical, tol / HEADROOM)).nonzero()[:, 0]):
            return sheets, [], solver.grid
        curves, owners = solver.curves(iterate[rows]), rows // len(objective.basis)
        found = residuals(solver.model, solver.scales, solver.grid, curves)
        # The other parts of the estimate are cautious, and may reach `tol`. A breach is a miss as it stands.
        found.breach *= HEADROOM
        errors = curves.cost.new_zeros(len(sheets)).scatter_reduce(0, owners, found.error(typical), "amax").tolist()
        goals = {}
        for index, ((patch, _), sheet, error) in enumerate(zip(self.places, self.sheets, errors, strict=True)):
            estimates, goal = [*sheet.estimates, error], allowed_in_time(patch, tol)
            sheets[index] = replace(sheet, estimates=estimates)
            if sheet.coarseness > 1:
                # A check has measured the mesh's error, which says how far the estimate must fall.
                goal = min(goal, max(estimates[0] / min(1.5 * sheet.coarseness, MOST_CUT), tol / MOST_CUT))
            if error > goal and falls(estimates, PATIENCE):
                goals[index] = goal
        if not goals:
            return sheets, [], solver.grid
        chosen = torch.isin(owners, owners.new_tensor(list(goals)))
        # Other members will fall elsewhere between the knots, so the mesh aims lower.
        goal, smooth = min(goals.values()) / 2, solver.is_smooth(iterate[rows[chosen]])
        grid = self.mesher.refined(solver.grid, curves[chosen], solver.scales, found[chosen], typical, goal, smooth)[0]
        return sheets, list(goals) * (grid != solver.grid), grid
