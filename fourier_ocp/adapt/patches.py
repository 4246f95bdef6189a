"""The search once one surface has failed. Each round splits the patches that miss, and solves and checks the parts."""

import math
from typing import Any

from torch import Tensor

from fourier_ocp.adapt.arcs import read_arcs
from fourier_ocp.adapt.assessment import Result
from fourier_ocp.adapt.holding import strained
from fourier_ocp.adapt.kinds import carried_on, further, settled, two_kinds
from fourier_ocp.adapt.meshing import Mesher
from fourier_ocp.adapt.objectives import MemberObjective, PatchObjective
from fourier_ocp.adapt.patch_check import PatchCheck
from fourier_ocp.adapt.patch_result import patched_result
from fourier_ocp.adapt.plan import first_patch_order
from fourier_ocp.adapt.progress import HEADROOM, POOR, falls
from fourier_ocp.adapt.restarts import adopt
from fourier_ocp.adapt.sheet_stages import SheetStage, present, solved_sheets
from fourier_ocp.adapt.sheets import Patch, Sheet
from fourier_ocp.adapt.splitting import Splitter
from fourier_ocp.adapt.stages import Stages
from fourier_ocp.check.evidence import Check
from fourier_ocp.check.status import SAFETY, Status
from fourier_ocp.memory import memory_limit
from fourier_ocp.optim.members import WARM, MemberSolver
from fourier_ocp.problems.region import Region

# The worst of many patches' small samples needs more to spare than one large sample.
PATCH_SAFETY = 2.0
# A patch is given up after this many rounds without progress, or at this share of the family's width.
PATIENCE, NARROWEST = 4, 1e-9
# A member's numbers are held this often: as curves, as surfaces, padded to the highest order, and in a checkpoint.
COPIES = 10
# Where limits bend the optimum, higher orders come before patches only over more axes, or within this many times `tol`.
FEW_AXES, NEARLY = 2, 3.0


class Patchwork:
    def __init__(self, stages: Stages, mesher: Mesher) -> None:
        self.stages, self.model, self.settings, self.mesher = stages, stages.model, stages.settings, mesher
        self.target = self.settings.tol / PATCH_SAFETY
        self.patches: list[Patch] = []
        self.limit = ""  # what kept a patch that misses from being split

    def could_help(self) -> bool:
        """Whether the last check's error lies across the family, and the family may be split."""
        last = self.stages.progress.stages[-1]
        across = last["family_error"] > max(self.settings.tol / SAFETY, 2 * last["time_error"])
        return self.settings.may_split and bool(self.model.family.axes) and across

    def is_due(self, objective: MemberObjective, evidence: Check) -> bool:
        """Whether the family has kinks or jumps, against which higher orders do little."""
        model, progress, solver, iterate = self.model, self.stages.progress, objective.solver, objective.iterate
        if not (self.settings.may_split and model.family.axes) or progress.kinked:
            return False
        if progress.stages[-1]["status"] == Status.CONVERGED:
            return False
        curves, errors = solver.curves(iterate), [stage["family_error"] for stage in progress.stages]
        if moving := bool(solver.grid.mesh.junctions):
            other_arcs = strained(solver, iterate, progress.typical_cost, progress.goal) | ~iterate.converged
            if other_arcs.any() or len({arcs.limits for arcs in read_arcs(model, solver.scales, curves)}) > 1:
                return True
        if not iterate.converged.all():
            return False
        if evidence.reference.other_branch.any() or (progress.rugged and two_kinds(curves, solver.scales) is not None):
            return progress.tried
        stuck = len(errors) > 1 and errors[-1] > max(POOR, min(errors[:-1]) / 3)
        bent = not (moving or solver.is_smooth(iterate)) and len(model.family.axes) <= FEW_AXES
        return self.could_help() and (stuck or (bent and errors[-1] > NEARLY * self.settings.tol))

    def begin(self, objective: MemberObjective, evidence: Check) -> PatchObjective | None:
        """From the whole family's stage, and its check."""
        progress, reference, solver = self.stages.progress, evidence.reference, objective.solver
        better = reference.curves[reference.other_branch & (evidence.gap > self.target)]
        progress.rugged |= len(adopt(solver, objective.iterate, better)) > 0
        progress.typical_cost = reference.typical_cost
        whole = Sheet(objective.basis, solver.curves(objective.iterate), self.model.horizon_limits, WARM)
        error = (
            float(evidence.error.max()) if reference.trusted.all() and objective.iterate.converged.all() else math.inf
        )
        sheets = solved_sheets(self.stages, solver, objective.iterate, [whole])
        order = first_patch_order(self.model.family, self.settings)
        self.patches = [Patch(Region.of(self.model.family), order, sheets, [error], progress.stages[-1]["time_error"])]
        return self.next_round(solver)

    def next_stage(self, solver: MemberSolver) -> PatchObjective | None:
        return self._stage().begun(solver) if present(self.patches) else None

    def after(self, objective: PatchObjective) -> PatchObjective | None:
        """The next stage of this round, if there is one."""
        self._stage().finish(objective)
        if not present(self.patches):
            scales, margin = self.stages.scales, self.target / 10 * self.stages.progress.typical_cost
            for patch in self._new():
                needed = settled(patch.sheets, scales, margin)
                patch.sheets = [part for sheet in needed for part in further(sheet, scales)]
        return self.next_stage(objective.solver)

    def checked(self, solver: MemberSolver) -> Result:
        """End a round."""
        progress = self.stages.progress
        carried_on(self.model, self.stages.scales, self._new(), self.settings.tol)
        progress.rugged |= any(len(patch.sheets) > 1 for patch in self.patches)
        PatchCheck(solver, self.settings, progress, self.patches, self.target).run()
        return patched_result(self.model, self.settings, progress, self.patches)

    def next_round(self, solver: MemberSolver) -> PatchObjective | None:
        settings, typical = self.settings, self.stages.progress.typical_cost
        splitter, plans = Splitter(solver, settings, typical, self.target, settings.tol / HEADROOM), {}
        room = settings.most_members_in_all - sum(patch.members * len(patch.sheets) for patch in self.patches)
        short, self.limit = [patch for patch in self.patches if patch.errors[-1] > self.target], ""
        # The largest first: if the budget ends, little of the family is left short.
        for patch in sorted(short, key=lambda patch: -math.prod(patch.region.widths)):
            if patch.hopeless or not falls(patch.errors, PATIENCE) or min(patch.region.widths) < NARROWEST:
                self.limit = self.limit or "smaller patches did not help"
                continue
            children, sources = splitter.plan(patch), len(patch.sheets) + len(patch.rivals)
            if (more := sum(child.members for child in children) * sources - patch.members * len(patch.sheets)) > room:
                self.limit = f"search.max_members={settings.most_members_in_all} was reached"
                continue
            numbers = max(sum(part[0].numel() for part in s.curves.tensors().values()) for s in patch.sheets)
            if COPIES * 8 * numbers * (settings.most_members_in_all - room + more) > memory_limit(settings):
                self.limit = "the next round would not fit in memory"
                continue
            plans[patch], room = children, room - more
        splitter.start(plans)
        self.patches = [new for patch in self.patches for new in plans.get(patch, [patch])]
        return self.next_stage(solver)

    def state(self) -> list[dict[str, Any]]:
        return [patch.state() for patch in self.patches]

    def restored(self, state: list[dict[str, Any]], members: Tensor) -> PatchObjective:
        self.patches = [Patch.restored(patch, self.model, self.settings) for patch in state]
        return self._stage().empty(self.stages.progress.current_grid, members)

    def _stage(self) -> SheetStage:
        return SheetStage(self.stages, self.mesher, present(self.patches))

    def _new(self) -> list[Patch]:
        return [patch for patch in self.patches if patch.verdict is None]
