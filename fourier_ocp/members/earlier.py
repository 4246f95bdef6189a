"""Starts from an earlier solution, which may have other ranges and other problem settings."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.errors import InputError
from fourier_ocp.problems.chain import Chain
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.model import Model


def outline(family: Family) -> list[str]:
    """What the phases of two problems must share, for the curves of one to start the other."""
    spans = family.chain.spans if family.chain else ()
    moving = ", with Free lengths" * bool(family.chain and family.chain.free)
    return [f"of {', '.join(span.states + span.controls)}{moving}" for span in spans]


def warm_curves(atlas: Atlas, record: dict[str, Any], model: Model, members: Tensor) -> Curves:
    old, controls = atlas.family, record["controls"]
    if outline(old) != outline(model.family):
        then, now = (outline(family) or "one" for family in (old, model.family))
        raise InputError(
            f"warm_start has the phases {then}, but this problem has {now}. Start from a run of the same problem."
        )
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
        shares, floor = nearest[:, : old.given], old.low[0]
        excess = (shares - floor).clamp(min=1e-12)
        shares.copy_(floor + excess * (1 - old.given * floor) / excess.sum(1, keepdim=True))
    curves = atlas.curves(nearest)
    # What is chosen now starts from its earlier value, whether that was chosen or given.
    values = dict(zip(model.family.names, members.T, strict=True))
    earlier_values = zip(old.names, curves.members.T, strict=True)
    values |= {name: value for name, value in earlier_values if name in (*model.states, *model.family.free_names)}
    curves.members = torch.stack([values[name] for name in model.family.names], 1)
    # The knots keep their fractions when the horizon is clamped.
    if curves.mesh.last_pin:
        plain = Mesh.even(len(curves.mesh), curves.mesh.period)
        curves.mesh, curves.shifts = plain, curves.knots - plain.fractions(curves.horizon)
    if old.chain and model.chain and old.chain.free:
        curves.state = _restretched(curves, old.chain, model.chain)
    curves.horizon = curves.horizon.clamp(*model.horizon_limits)
    return with_own_multipliers(curves, model).moved_to(model.family, members)


def with_own_multipliers(curves: Curves, model: Model) -> Curves:
    if curves.terminal_multipliers.shape[1] == model.terminal_count:
        return curves
    return replace(curves, terminal_multipliers=curves.cost.new_zeros(len(curves), model.terminal_count))


def _restretched(curves: Curves, old: Chain, new: Chain) -> Tensor:
    """The states, with each phase as long as it was, though its guess may have changed."""
    ratios = [then.length[0] / now.length[0] for then, now in zip(old.spans, new.spans, strict=True)]
    phases = ((curves.knots[..., 1:] + curves.knots[..., :-1]) / 2 * len(old)).long().clamp(max=len(old) - 1)
    state = curves.state.unflatten(-1, (len(curves.mesh), -1)).clone()
    state[:, old.stretch] *= state.new_tensor(ratios)[phases][..., None]
    return state.flatten(2)
