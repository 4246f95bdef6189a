"""Finds the size at which each control matters, by trying constant controls of every magnitude."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.members.rollout import Rollout
from fourier_ocp.problems.model import Model
from fourier_ocp.tuning import DECADES, NOTICEABLE


def _magnitudes(model: Model) -> Tensor:
    return torch.logspace(-DECADES, DECADES, 4 * DECADES + 1, dtype=torch.float64, device=model.device)


def _units(model: Model, rest: Tensor) -> Tensor:
    """Magnitudes count in the way to a control's farther bound, so that they follow a change of its unit."""
    room = torch.maximum(model.control_high - rest, rest - model.control_low)
    # A very distant one may be a formality, and gives only its leading digits.
    return torch.where(room < 10.0 ** (DECADES / 2), room, (room / 10 ** room.log10().floor()).nan_to_num(1.0))


def probing_controls(model: Model, rest: Tensor) -> Tensor:
    """[directions · signs · magnitudes, controls]: each alone, then all at once, as one may act through another."""
    m = len(model.controls)
    directions = torch.cat([torch.eye(m), torch.ones(int(m > 1), m)]).to(rest) * _units(model, rest)
    changes = directions[:, None, None] * (rest.new_tensor([[1], [-1]]) * _magnitudes(model))[..., None]
    return (rest + changes).clamp(model.control_low, model.control_high).flatten(0, 2)


def control_sizes(
    model: Model, rest: Tensor, base: Rollout, base_cost: Tensor, probed: Rollout, costs: Tensor
) -> Tensor:
    """The least magnitude at which each control matters, short of where its effect stops growing; or infinity."""
    magnitudes, m = _magnitudes(model), len(model.controls)
    shape = (len(costs) // (2 * len(magnitudes)), 2, len(magnitudes))

    def first(reached: Tensor) -> Tensor:
        """[directions, signs, magnitudes, ...] -> [directions, ...]: infinite where it never happens."""
        hit = reached.any(1).movedim(1, -1)
        return torch.where(hit.any(-1), magnitudes[hit.int().argmax(-1)], math.inf)

    costs = costs.view(shape)
    changes = (costs - base_cost).abs().nan_to_num(0, 0, 0)
    size = first((changes > NOTICEABLE * base_cost.abs()) & (base_cost != 0))
    lowest, place = costs.amin(1).min(1)
    clearly_better = (base_cost - lowest > 1e-3 * base_cost.abs()) & (place < len(magnitudes) - 1) & lowest.isfinite()
    best = first(costs <= lowest[:, None, None])
    size = torch.where(clearly_better, torch.maximum(size.nan_to_num(posinf=0.0), best), size)

    if model.terminal_count:
        # The whole path counts, since an oscillator can return to where it would have been.
        def along(rollout: Rollout) -> Tensor:
            x = rollout.x[:, model.phases > 1 :].unflatten(1, (model.phases, -1)).transpose(1, 2).flatten(2)
            t, p = rollout.horizon[:, None].expand(x.shape[:2]), model.parameters_along(rollout.members, x.shape[1])
            return model.end_constraints(t, base.x[:, :1].expand(*t.shape, -1), x, p)

        resting = along(base)
        missed = model.end_misses(resting[0, -1]).abs()
        rounding = (along(replace(base, x=base.x * (1 + 1e-12))) - resting)[0, -1].abs()
        moved = (along(probed) - resting).abs().amax(1).view(*shape, -1)
        needed = first((moved > NOTICEABLE * missed) & moved.isfinite() & (missed > rounding))
        typical = torch.where(needed.isfinite(), needed, math.nan).log().nanmean(1).exp()
        size = torch.where(typical.isfinite(), typical, size)

    # An angle, for one, has no more effect beyond a few radians.
    effect = (probed.x - base.x).abs().amax(1).view(*shape, -1).amax(1)
    effect = effect.nan_to_num(0, 0, 0).cummax(1).values
    grows = (effect[:, 2:] > 2 * effect[:, :-2]).any(-1)
    # Rounding may hide the growth at small magnitudes, so the last growth counts.
    ended = grows.flip(1).cumsum(1).flip(1) == 0
    called_for, most = size.isfinite(), first((ended & grows.any(1, keepdim=True))[:, None])
    size = torch.minimum(size, most)

    # A control that nothing calls for is as large as it can be for what the others cost.
    spent = (changes * ((magnitudes <= size[:, None]) & called_for[:, None])[:, None])[:m].max()
    size = torch.where(called_for | (spent == 0), size, first(changes > NOTICEABLE * spent).minimum(most))
    return torch.where(size[:m].isfinite(), size[:m], size[-1]) * _units(model, rest)
