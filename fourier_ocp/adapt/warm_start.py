"""A start from an earlier solution, which may have other orders, other ranges and other problem settings."""

from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.adapt.assessment import Result
from fourier_ocp.adapt.kinds import near
from fourier_ocp.adapt.meshing import SHORTEST
from fourier_ocp.adapt.plan import Orders, patch_basis, with_family_orders
from fourier_ocp.adapt.sheets import Patch, Sheet
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.members import matched_members
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.segment import Grid
from fourier_ocp.errors import InputError
from fourier_ocp.optim.members import WARM
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.region import Region
from fourier_ocp.settings import Settings


def _unpinned(earlier: Result) -> Mesh:
    """The mesh of its centre in plain fractions, which suit any other horizon and any other arcs."""
    centre = earlier.surfaces.curves(earlier.atlas.family.centre())
    knots = centre.knots.flatten()
    return Mesh.at(
        [0.0, *knots[1:-1][(knots.diff()[:-1] > SHORTEST) & (knots[1:-1] < 1 - SHORTEST)].tolist(), 1.0],
        centre.mesh.period,
    )


def warm_grid(earlier: Result, grid: Grid, settings: Settings) -> Grid:
    """What is left to the search goes on from where the earlier run's ended."""
    mesh, M = _unpinned(earlier), earlier.metrics["M"]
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


def warm_curves(earlier: Result, model: Model, members: Tensor) -> Curves:
    old, controls = earlier.atlas.family, earlier.record["controls"]
    if (old.states, tuple(controls)) != (model.states, model.controls):
        raise InputError(
            f"warm_start has the states {list(old.states)} and controls {controls}, but this problem has "
            f"{list(model.states)} and {list(model.controls)}. Start from a run of the same problem."
        )
    # Each member starts from the nearest one in the earlier family, since the surfaces mean little outside it.
    nearest = model.tensor(old.centre()).repeat(len(members), 1)
    for column, name in enumerate(old.names):
        if name in model.family.names:
            nearest[:, column] = members[:, model.family.names.index(name)].clamp(old.low[column], old.high[column])
    if old.simplex:
        shares, floor = nearest[:, : len(old.states)], old.low[0]
        excess = (shares - floor).clamp(min=1e-12)
        shares.copy_(floor + excess * (1 - len(old.states) * floor) / excess.sum(1, keepdim=True))
    curves = earlier.atlas.curves(nearest)
    # What is chosen now starts from its earlier value, whether that was chosen or given.
    values = dict(zip(model.family.names, members.T, strict=True))
    earlier_values = zip(old.names, curves.members.T, strict=True)
    values |= {name: value for name, value in earlier_values if name in (*model.states, *model.family.free_names)}
    curves.members = torch.stack([values[name] for name in model.family.names], 1)
    # The knots keep their fractions when the horizon is clamped.
    if curves.mesh.last_pin:
        plain = Mesh.even(len(curves.mesh), curves.mesh.period)
        curves.mesh, curves.shifts = plain, curves.knots - plain.fractions(curves.horizon)
    curves.horizon = curves.horizon.clamp(*model.horizon_limits)
    return _with_own_multipliers(curves, model).moved_to(model.family, members)


def _with_own_multipliers(curves: Curves, model: Model) -> Curves:
    if curves.terminal_multipliers.shape[1] == model.terminal_count:
        return curves
    return replace(curves, terminal_multipliers=curves.cost.new_zeros(len(curves), model.terminal_count))


def warm_patches(earlier: Result, model: Model, settings: Settings) -> list[Patch]:
    """The earlier patches and branches, if there are any and they fit this problem's ranges and times."""
    atlas, chooses = earlier.atlas, settings.may_split and settings.chooses_mesh
    same = atlas.family, atlas.sheets[0].horizon_limits, earlier.record.get("breaks")
    if len(atlas.sheets) == 1 or not chooses or same != (model.family, model.horizon_limits, model.breaks):
        return []
    patches = []
    for sheets, old, first in zip(atlas.patches, atlas.regions, atlas.first_sheets.tolist(), strict=False):
        degree = int(sheets[0].basis.indices[sheets[0].used_functions - 1].sum())
        region, order = Region.of(model.family, old.low, old.high), max(1, (degree + 1) // 2)
        own = patch_basis(region, order, settings)
        members = model.tensor(matched_members(own))
        winners = atlas.sheet_of(torch.lerp(members, model.tensor(region.centre()), 1e-6)) - first
        starts = []
        for index in winners.unique().tolist():
            curves = _with_own_multipliers(sheets[index].curves(members), model)
            curves.saturation = Saturation.plain(model.control_limits)
            tried = near(region, members, members, winners == index, 1 + 2 * len(region.axes))
            starts.append(Sheet(own, curves, model.horizon_limits, WARM, tried=tried))
        patches.append(Patch(region, order, starts, []))
    return patches if sum(p.members * len(p.sheets) for p in patches) <= settings.most_members_in_all else []
