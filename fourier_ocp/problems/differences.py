"""Slopes by finite differences, for guesses, scales and the check. They take one call, and trust no gradient."""

from collections.abc import Callable

import torch
from torch import Tensor

from fourier_ocp.problems.model import Model

STEP = 1e-7


def slopes(function: Callable[[Tensor], Tensor], point: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """`function` maps [copies, ..., variables] to [copies, ..., values]. Returns those and [..., values, variables]."""
    count = point.shape[-1]
    steps = (point + STEP * sizes + 1e-12 * point.abs()) - point
    picks = torch.eye(count + 1, count, dtype=point.dtype, device=point.device)
    # With each variable in one piece, torch can vectorise.
    moved = torch.addcmul(
        point.movedim(-1, 0).contiguous()[:, None],
        picks.T.reshape(count, count + 1, *[1] * (point.dim() - 1)),
        steps.movedim(-1, 0).contiguous()[:, None],
    )
    values = function(moved.movedim(0, -1))
    return values[-1], ((values[:-1] - values[-1]).movedim(0, -1) / steps[..., None, :]).nan_to_num(0, 0, 0)


def alike(leading: Tensor, t: Tensor, *others: Tensor) -> list[Tensor]:
    """`t` and the other arguments of a method, with the leading shape of `leading` [..., components]."""
    shape = leading.shape[:-1]
    return [t.expand(shape), *(other.expand(*shape, other.shape[-1]) for other in others)]


def state_slopes(model: Model, t: Tensor, x: Tensor, u: Tensor, p: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The dynamics and their Jacobian by the states."""

    def dynamics(moved: Tensor) -> Tensor:
        times, controls, parameters = alike(moved, t, u, p)
        return model.dynamics(times, moved, controls, parameters)

    return slopes(dynamics, x, sizes)


def closed_loop_slopes(
    model: Model, t: Tensor, x: Tensor, u: Tensor, p: Tensor, gain: Tensor, sizes: Tensor
) -> tuple[Tensor, Tensor]:
    """The same where the control follows the states, by `gain` [..., controls, states]."""

    def dynamics(moved: Tensor) -> Tensor:
        times, parameters = alike(moved, t, p)
        return model.dynamics(times, moved, u + torch.einsum("...ij,c...j->c...i", gain, moved - x), parameters)

    return slopes(dynamics, x, sizes)


def end_slopes(
    model: Model, function: Callable[..., Tensor], horizon: Tensor, members: Tensor, x: Tensor, sizes: Tensor
) -> tuple[Tensor, Tensor]:
    """`function(t, x0, x, p)`, and its changes over the `sizes` of x and the choices, and over a free horizon.

    `x` may have the states of several phases side by side.
    """
    n, family, (states, choices) = x.shape[-1], model.family, model.split(sizes)

    def values(moved: Tensor) -> Tensor:
        x0, p = model.split(family.with_choices(members, moved[..., n:-1]))
        return function(moved[..., -1], x0, moved[..., :n], p)

    sizes = torch.cat([states.repeat(n // len(states)), choices, horizon.mean()[None] * model.free])
    found, jacobian = slopes(values, torch.cat([x, family.choices(members), horizon[:, None]], 1), sizes)
    return found, jacobian * sizes
