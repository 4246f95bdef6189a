"""A start from an earlier solution, which may have other orders, other ranges and other problem settings."""

import torch
from torch import Tensor

from fourier_ocp.adapt.assessment import Result
from fourier_ocp.adapt.plan import Orders, with_family_orders
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.errors import InputError
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings


def _unpinned(earlier: Result) -> Mesh:
    """Its mesh in plain fractions, which suit any other horizon."""
    surfaces = earlier.surfaces
    (horizon,) = surfaces.at(surfaces.basis.family.centre(), "horizon")
    return Mesh.at(surfaces.mesh.fractions(horizon).flatten().tolist(), surfaces.mesh.period)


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
    return wider if wider.functions <= settings.search.max_members else orders


def warm_curves(earlier: Result, model: Model, members: Tensor) -> Curves:
    old, controls = earlier.surfaces.basis.family, earlier.record["controls"]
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
    curves = earlier.surfaces.curves(nearest)
    # What is chosen now starts from its earlier value, whether that was chosen or given.
    values = dict(zip(model.family.names, members.T, strict=True))
    earlier_values = zip(old.names, curves.members.T, strict=True)
    values |= {name: value for name, value in earlier_values if name in (*model.states, *model.family.free_names)}
    curves.members = torch.stack([values[name] for name in model.family.names], 1)
    if curves.terminal_multipliers.shape[1] != model.terminal_count:
        curves.terminal_multipliers = members.new_zeros(len(members), model.terminal_count)
    curves.mesh = _unpinned(earlier)
    curves.horizon = curves.horizon.clamp(*model.horizon_limits)
    return curves.moved_to(model.family, members)
