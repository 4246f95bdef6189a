"""Halves the patches that missed the target, or raises their order, and gives what they become a start."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fourier_ocp.adapt.arcs import meets_sharp_limits, read_arcs
from fourier_ocp.adapt.junctions import with_junctions
from fourier_ocp.adapt.kinds import merged, near
from fourier_ocp.adapt.meshing import coarse_grid
from fourier_ocp.adapt.orders import axis_tails, term_sizes
from fourier_ocp.adapt.plan import PATCH_MEMBERS, first_patch_order, patch_basis
from fourier_ocp.adapt.progress import POOR, falls
from fourier_ocp.adapt.restarts import from_nearest
from fourier_ocp.adapt.sheets import Patch, Sheet
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.family import count_functions
from fourier_ocp.bases.members import matched_members
from fourier_ocp.optim.members import CLOSE, MOVED, WARM, MemberSolver, Style
from fourier_ocp.problems.region import Region
from fourier_ocp.settings import Settings

# Each halving is expected to cut an error at a kink by this factor.
GAIN = 4.0
MOST_HALVINGS = 3
# A higher order aims this far below the target.
SPARE = 1.2
# A mesh need not yet be finer than this share of the error across the family.
MESH_SHARE = 0.01
# A branch is looked for at a member if it is the best at one of this many of the nearest before the split.
NEAREST = 3


def allowed_in_time(patch: Patch, final: float) -> float:
    return max(final, min(MESH_SHARE * sum(patch.errors[-1:]), POOR / 20))


@dataclass(frozen=True)
class Splitter:
    solver: MemberSolver
    settings: Settings
    typical: float
    target: float
    goal: float  # for the error that the residuals estimate

    def plan(self, patch: Patch) -> list[Patch]:
        """What it becomes, as yet without sheets."""
        error, progressed = patch.errors[-1], falls(patch.errors, 1)
        sound = math.isfinite(error) and not (patch.rivals or any(sheet.strained for sheet in patch.sheets))
        if sound and progressed and error < 2 * patch.time_error:
            # The mesh is to blame.
            regions, order = [patch.region], patch.order
        elif sound and progressed and (higher := self._higher_order(patch)):
            regions, order = [patch.region], higher
        else:
            first = first_patch_order(patch.region, self.settings)
            regions, order = self._halves(patch), patch.order if progressed else first
        return [Patch(region, order, [], [*patch.errors]) for region in regions]

    def _higher_order(self, patch: Patch) -> int | None:
        """One that should do even at a kink. Over several axes that costs less than the many patches along it."""
        if patch.verdict is None or len(patch.sheets) > 1 or (axes := len(patch.region.axes)) == 1:
            return None
        if len(patch.errors) < 2 or patch.errors[-1] > patch.errors[-2] / GAIN:
            # A jump, or a kink in the control itself.
            return None
        # At a corner of the control a miss falls with the order squared, and a gap with the square of that.
        gap, miss = (SPARE * patch.verdict["figures"][key] / self.target for key in ("gap", "miss"))
        order = math.ceil(patch.order * max(gap**0.25, miss**0.5))
        return order if count_functions([2 * order] * axes, False) <= PATCH_MEMBERS else None

    def _halves(self, patch: Patch) -> list[Region]:
        """Far above the target it is halved again at once, since a round costs more than a few patches."""
        tails, regions, error = self._tails(patch), [patch.region], patch.errors[-1]
        if not falls(patch.errors, 1):
            # The last cut missed what is wrong, so the widest axes are cut.
            tails, error = patch.region.widths, max(error, GAIN * self.target)
        for _ in range(MOST_HALVINGS if len(tails) == 1 else MOST_HALVINGS - 1):
            axis = tails.index(max(tails))
            regions = [half for region in regions for half in region.halves(patch.region.axes[axis])]
            tails[axis], error = tails[axis] / GAIN, error / GAIN
            if error < self.target:
                break
        return regions

    def start(self, plans: dict[Patch, list[Patch]]) -> None:
        """Give sheets to the patches that each one becomes."""
        doubtful: dict[object, list[tuple[Patch, int]]] = {}
        for parent, children in plans.items():
            known = [sheet.curves[sheet.costs.isfinite() & (sheet.costs <= parent.costs)] for sheet in parent.sheets]
            for child in children:
                within = (part[child.region.holds(part.members)] for part in (*known, *parent.known))
                child.known = [part for part in within if len(part)]
            sheets = merged(parent.sheets)
            sources: list[Sheet | Curves] = [*sheets, *parent.rivals]
            bases = [patch_basis(child.region, child.order, self.settings) for child in children]
            members = [self.solver.model.tensor(matched_members(basis)) for basis in bases]
            for source in sources:
                unsure = self._may_change_arcs(source)
                coarseness = self._coarseness(parent) if isinstance(source, Sheet) and not unsure else 0.0
                for child, basis, own in zip(children, bases, members, strict=True):
                    tried = None
                    if isinstance(source, Sheet) and len(sheets) > 1:
                        tried = near(parent.region, own, source.curves.members, source.costs <= parent.costs, NEAREST)
                        if not tried.any():
                            continue
                    start, style = self._start(source, own)
                    child.sheets.append(
                        Sheet(basis, start, self.solver.model.horizon_limits, style, coarseness, tried=tried)
                    )
                    if unsure:
                        doubtful.setdefault((start.mesh, start.drive.shape), []).append((child, len(child.sheets) - 1))
        for places in doubtful.values():
            self._read_again(places)

    def _coarseness(self, patch: Patch) -> float:
        if not math.isfinite(patch.errors[-1]):
            return 0.0
        # Where nothing else has helped, the mesh is suspect whatever the one training member showed.
        return max(patch.time_error / allowed_in_time(patch, self.target / 2), 0 if falls(patch.errors, 2) else 2)

    def _tails(self, patch: Patch) -> list[float]:
        first, scales = patch.sheets[0], self.solver.scales
        if len(patch.sheets) == 1:
            return axis_tails(first.basis, term_sizes(first.surfaces, scales))
        # Branches end a little way past the jump, so it is the width across the jump that must shrink.
        one, other = sorted(patch.sheets, key=lambda sheet: int((sheet.costs <= patch.costs).sum()))[-2:]
        members = first.curves.members
        lead = one.surfaces.at(members, "cost")[0] - other.surfaces.at(members, "cost")[0]
        places = patch.region.coordinates(members)
        return (torch.linalg.pinv(places - places.mean(0)) @ lead).square().tolist()

    def _start(self, source: Sheet | Curves, members: Tensor) -> tuple[Curves, Style]:
        if isinstance(source, Curves):
            return from_nearest(self.solver.model.family, source, members), MOVED
        solved, sizes = source.costs.isfinite(), term_sizes(source.surfaces, self.solver.scales)
        if solved.all() and (tail := max(axis_tails(source.basis, sizes)) / len(source.curves.mesh) ** 0.5) < POOR:
            return source.surfaces.curves(members), CLOSE if tail < POOR / 10 else WARM
        donors = source.curves[solved] if solved.any() else source.curves.without_multipliers()
        return from_nearest(source.basis.family, donors, members), MOVED

    def _may_change_arcs(self, source: Sheet | Curves) -> bool:
        model, scales = self.solver.model, self.solver.scales
        curves = source.curves if isinstance(source, Sheet) else source
        if not (self.settings.chooses_mesh and meets_sharp_limits(model, scales, curves)):
            return False
        if (
            not (isinstance(source, Sheet) and curves.mesh.junctions)
            or source.strained
            or not source.costs.isfinite().all()
        ):
            return True
        return len({arcs.limits for arcs in read_arcs(model, scales, curves)}) > 1

    def _read_again(self, places: list[tuple[Patch, int]]) -> None:
        """Each of these sheets takes the arcs of its centre."""
        model, sheets = self.solver.model, [patch.sheets[index] for patch, index in places]
        regions = [(sheet.basis.family, sheet.curves) for sheet in sheets]
        centres = Curves.join([from_nearest(region, own, model.tensor(region.centre())) for region, own in regions])
        solver = self.solver.on(centres)
        found = with_junctions(solver, centres, self.typical, self.goal, self.settings.search.max_segments)
        for (patch, index), sheet, centre in zip(places, sheets, found, strict=True):
            if centre is not None:
                start = from_nearest(patch.region, centre, sheet.curves.members)
                patch.sheets[index] = replace(sheet, curves=start, style=MOVED)
            elif centres.mesh.junctions:
                patch.sheets[index] = replace(sheet, curves=on_coarse_grid(solver, sheet.curves, centres))


def on_coarse_grid(solver: MemberSolver, curves: Curves, like: Curves) -> Curves:
    """`like` gives the horizons that the grid must suit."""
    return replace(solver, grid=coarse_grid(solver.model, like.horizon)).resampled(curves)
