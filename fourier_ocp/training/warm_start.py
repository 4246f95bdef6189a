"""A start from an earlier solution, which may have other orders, other ranges and other problem settings."""

from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.errors import InputError
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings
from fourier_ocp.solution.solution import Solution
from fourier_ocp.training.plan import Orders, with_family_orders


def warm_orders(earlier: Solution, orders: Orders, family: Family, settings: Settings) -> Orders:
    """Orders that are left to the search go on from those of the earlier run."""
    M, N = earlier.metrics["M"], tuple(earlier.metrics["N"])
    if settings.basis.M is None and orders.M < M <= settings.search.max_M:
        orders = replace(orders, M=M, M_cos=M)
    listed = settings.data.grid is not None or settings.data.points is not None
    if settings.basis.N is not None or listed or len(N) != len(orders.N):
        return orders
    wider = with_family_orders(orders, N, family, settings)
    return wider if wider.functions <= settings.search.max_members else orders


def warm_curves(earlier: Solution, model: Model, members: Tensor, terminal_constraints: int) -> Curves:
    old = earlier.family
    if (old.states, earlier.controls) != (model.states, model.controls):
        raise InputError(
            f"warm_start has the states {list(old.states)} and controls {list(earlier.controls)}, but this problem has "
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
    curves.members = torch.cat([model.split(nearest)[0], model.split(members)[1]], 1)
    if curves.terminal_multipliers.shape[1] != terminal_constraints:
        curves.terminal_multipliers = members.new_zeros(len(members), terminal_constraints)
    curves.horizon = curves.horizon.clamp(*model.horizon_limits)
    return curves.moved_to(members)
