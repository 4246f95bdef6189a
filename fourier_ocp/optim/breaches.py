"""The worst breaches along a path, each over how much its constraint changes at that very point."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.mesh import locate
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.problems.differences import alike, slopes
from fourier_ocp.problems.model import Model

# Each zoom narrows the time of a peak fourfold.
ZOOMS = 5
ZOOM_PLACES = (-0.75, -0.5, -0.25, 0.0, 0.25, 0.5, 0.75)


class Breaches(NamedTuple):
    """Each is [members, pieces, constraints], or at the end of a path [members, constraints]."""

    size: Tensor  # in the constraint's own units
    scaled: Tensor
    time: Tensor


def scaled_breach(values: Tensor, changes: Tensor, own: int) -> Tensor:
    """Over the first `own` of the `changes` [..., variables], or else over the rest. At most 1, where it has none."""
    first, rest = (part.abs().sum(-1) for part in changes.tensor_split([own], -1))
    return torch.where(values == 0, 0, values / (torch.where(first > 0, first, rest) + values))


def worst_breaches(
    model: Model,
    scales: Scales,
    curves: Curves,
    state_at: Callable[[Tensor], Tensor],
    knots: Tensor,
    per_piece: int,
    samples: int = 0,
) -> Breaches:
    """Of each inequality between each two `knots` [members, knots], from `per_piece` times and `samples` even ones."""
    horizon, n, count = curves.horizon[:, None], len(model.states), len(model.inequality_names())
    first, last = knots[:, :-1, None] + model.inset, knots[:, 1:, None] - model.inset
    own = n + len(model.controls)
    if not count:
        return Breaches(*[first[..., :0]] * 3)

    def constraints(fractions: Tensor, variables: Tensor) -> Tensor:
        (t,), (x, u, choices) = alike(variables, fractions * horizon), variables.tensor_split([n, own], -1)
        p = model.split(model.family.with_choices(curves.members[:, None], choices))[1]
        return model.inequalities(t, x, u, p, horizon.expand_as(t))

    def variables(fractions: Tensor) -> Tensor:
        choices = model.family.choices(curves.members)[:, None].expand(-1, fractions.shape[1], -1)
        return torch.cat([state_at(fractions), curves.control_at(fractions), choices], -1)

    def along(fractions: Tensor) -> Tensor:
        values = constraints(fractions.flatten(1), variables(fractions.flatten(1)))
        return values.nan_to_num(nan=math.inf).unflatten(1, fractions.shape[1:])

    places = torch.lerp(first, last, torch.linspace(0, 1, per_piece, dtype=knots.dtype, device=knots.device))
    highest, index = along(places).max(2)
    peaks, spacing = places.gather(2, index), ((last - first) / (per_piece - 1)).expand_as(highest)
    if samples:
        count_within = math.ceil(samples * float((knots[:, -1] - knots[:, 0]).max()))
        shares = (torch.arange(count_within, device=knots.device).double() + 0.5) / count_within
        even = torch.lerp(knots[:, :1], knots[:, -1:], shares)
        values, pieces = along(even), locate(knots, even)[0][..., None].expand(-1, -1, count)
        higher = highest.scatter_reduce(1, pieces, values, "amax")
        winners = torch.where(values == higher.gather(1, pieces), even[..., None], 0)
        peaks = torch.where(higher > highest, torch.zeros_like(peaks).scatter_reduce(1, pieces, winners, "amax"), peaks)
        spacing = spacing.clamp(max=1 / samples)
    for _ in range(ZOOMS):
        places = peaks[..., None] + spacing[..., None] * knots.new_tensor(ZOOM_PLACES)
        places = places.clamp(first[..., None], last[..., None])
        best = along(places).diagonal(dim1=2, dim2=4).argmax(2)
        peaks, spacing = places.gather(3, best[..., None])[..., 0], spacing / 4

    sizes, flat = torch.cat([scales.state, scales.control, scales.choice]), peaks.flatten(1)
    values, jacobian = slopes(lambda moved: constraints(flat, moved), variables(flat), sizes)
    size, scaled = (
        part.unflatten(1, peaks.shape[1:]).diagonal(dim1=2, dim2=3)
        for part in (values.clamp(min=0), scaled_breach(values.clamp(min=0), jacobian * sizes, own))
    )
    return Breaches(size, scaled, peaks * horizon[..., None])
