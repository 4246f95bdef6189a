"""What the search takes over from an earlier solution: its grid, its orders and its patches."""

from dataclasses import replace

from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.members.earlier import with_own_multipliers
from fourier_ocp.members.meshing import plain_mesh
from fourier_ocp.members.plan import Orders, with_family_orders
from fourier_ocp.optim.members import WARM
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.region import Region
from fourier_ocp.search.context import Context
from fourier_ocp.search.state import Answer, Branch, Patch
from fourier_ocp.settings import Settings
from fourier_ocp.verify.result import Result
from fourier_ocp.verify.verdict import Verdict


def warm_grid(earlier: Result, grid: Grid, settings: Settings) -> Grid:
    """What is left to the search goes on from where the earlier run's ended."""
    mesh, M = plain_mesh(earlier.atlas.central.curves(earlier.atlas.family.centre())), earlier.metrics["M"]
    if settings.basis.M is not None or settings.search.max_M < M:
        return grid
    if settings.chooses_mesh and 1 < len(mesh) <= settings.search.max_segments:
        return Grid(mesh, M, M)
    return Grid(grid.mesh, M, M) if len(mesh) == len(grid.mesh) and M > grid.M else grid


def warm_orders(earlier: Result, orders: Orders, family: Family, settings: Settings) -> Orders:
    N = tuple(earlier.metrics["N"])
    listed = settings.data.grid is not None or settings.data.points is not None
    if settings.basis.N is not None or listed or len(N) != len(orders.N):
        return orders
    wider = with_family_orders(orders, N, family, settings)
    return wider if wider.functions <= settings.most_members else orders


def warm_patches(context: Context, earlier: Result) -> list[Patch]:
    """The earlier patches and branches, if there are any and they fit this problem's ranges and times."""
    atlas, model, settings = earlier.atlas, context.model, context.settings
    same = (atlas.family, atlas.branches[0].horizon_limits, earlier.record.get("breaks")) == (
        model.family,
        model.horizon_limits,
        model.breaks,
    )
    if len(atlas.branches) == 1 or all(atlas.polished) or not (same and settings.may_split and settings.chooses_mesh):
        return []
    patches = []
    unchecked = Verdict.unchecked(model, "A part of this answer is the earlier one, and has not been checked.")
    for known, old in zip(atlas.patches, atlas.regions, strict=True):
        degree = int(known[0].basis.indices[known[0].used_functions - 1].sum())
        region = Region.of(model.family, old.low, old.high)
        orders = Orders((max(1, (degree + 1) // 2),) * len(old.axes), False)
        members, branches = context.members(basis := context.basis(region, orders)), []
        for surfaces in known:
            curves = replace(
                with_own_multipliers(surfaces.curves(members), model), saturation=Saturation.plain(model.control_limits)
            )
            branches.append(Branch(curves, Grid(curves.mesh, curves.order, curves.order), WARM, arcs_read=True))
        fits = tuple(Surfaces.through(basis, branch.curves, model.horizon_limits) for branch in branches)
        answer = Answer(fits, branches[0].grid, {"members": len(members) * len(fits), "violations": {}}, unchecked)
        patches.append(Patch(region, orders, tuple(branches), settings.tol, answer=answer))
    return patches if sum(patch.members for patch in patches) <= settings.most_members_in_all else []
