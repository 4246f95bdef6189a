"""Finds a jump in a method that a path crosses, or that a choice moves.

Moving such a jump changes the cost, but no derivative shows that. A finer solve is as blind to it as the first, so the
two would agree on an answer that is no optimum.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.problems.methods import METHODS, PATH
from fourier_ocp.problems.model import Model

MEMBERS, SAMPLES, SUSPECTS = 32, 512, 16
# Each zoom keeps the one of its pieces that changes most unlike the others.
ZOOMS, PIECES = 6, 16
# A choice moves by this share of its size.
MOVE = 0.03
# A smaller share of a method's range would change the cost by about its square.
LEAST_JUMP = 1e-3
# One in this many samples is also read off the path. This share of the change there may be rounding.
ASIDE, ROUNDED = 64, 1e-6


@torch.no_grad()
def crossed_jumps(model: Model, scales: Scales, curves: Curves) -> list[str]:
    """The methods that have one."""
    curves, family, n = curves[:: -(-len(curves) // MEMBERS)], model.family, len(model.states)
    # A path may begin or end on a jump without harm.
    fractions = (torch.arange(SAMPLES + 1, dtype=torch.float64, device=model.device) + 0.5) / (SAMPLES + 1)
    t, x, u = curves.horizon[:, None] * fractions, curves.state_at(fractions), curves.control_at(fractions)
    members = curves.members[:, None].expand(-1, len(fractions), -1)
    points = torch.cat([t[..., None], x, u, members], -1)
    here, ahead = points[:, :-1], points[:, :-1].clone()
    ahead[..., 1 : 1 + n] = x[:, 1:]
    others, aside = [ahead], here[:, ::ASIDE].clone()
    aside[..., 1 : 1 + n] += MOVE * scales.state * model.tensor(range(n)).cos()
    for index, column in enumerate(family.free_columns):
        for sign in (-1, 1) * (column >= n):
            others.append(moved := here.clone())
            choice = moved[..., column - len(family.names)]
            choice.add_(sign * MOVE * scales.choice[index]).clamp_(model.choice_low[index], model.choice_high[index])

    def jumps(name: str) -> bool:
        def values(at: Tensor) -> Tensor:
            time, *parts = at.split([1, n, len(model.controls), len(family.names)], -1)
            return model.call(name, model.point(time[..., 0], *parts))

        # An inequality may jump while it holds with room to spare.
        least = 0 if METHODS[name].label and not METHODS[name].equality else -math.inf
        # On these paths a value may be constant but for its rounding, so a step off them shows its size.
        noise = ROUNDED * (values(aside) - values(here[:, ::ASIDE])).nan_to_num(0, 0, 0).abs().amax((0, 1))
        return any(_jumps_between(values, least, noise, here, other) for other in others)

    return [name for name in METHODS if name in model.methods and METHODS[name].place == PATH and jumps(name)]


def _jumps_between(
    values: Callable[[Tensor], Tensor], least: float, noise: Tensor, first: Tensor, last: Tensor
) -> bool:
    """On the straight lines from `first` to `last` [members, times, variables]. Values below `least` do not count."""
    before, after = values(first), values(last)
    both = torch.cat([before, after]).nan_to_num(0, 0, 0).flatten(0, 1)
    sizes = both.amax(0) - both.amin(0) + 1e-9 * both.abs().amax(0) + noise + 1e-300
    changes = ((after.clamp(min=least) - before.clamp(min=least)) / sizes).nan_to_num(0, 0, 0)
    # Beside its neighbours in time, a line with a jump changes by more or by less.
    oddness = torch.nn.functional.pad(changes.diff(n=2, dim=1).abs(), (0, 0, 1, 1)).flatten()
    if not len(oddness) or oddness.max() < LEAST_JUMP:
        return False
    lines, outputs = torch.unravel_index(oddness.topk(SUSPECTS).indices, (first[..., 0].numel(), len(sizes)))
    first = first.flatten(0, 1)[lines]
    last = last.flatten(0, 1)[lines]
    rows = torch.arange(SUSPECTS, device=lines.device)
    shares = torch.linspace(0, 1, PIECES + 1, dtype=first.dtype, device=first.device)[:, None, None]
    for _ in range(ZOOMS):
        places = torch.lerp(first, last, shares)
        steps = (values(places)[:, rows, outputs].clamp(min=least).diff(dim=0) / sizes[outputs]).nan_to_num(0, 0, 0)
        largest, piece = (steps - steps.median(0).values).abs().max(0)
        if largest.max() < LEAST_JUMP:
            return False
        first, last = places[piece, rows], places[piece + 1, rows]
    return True
