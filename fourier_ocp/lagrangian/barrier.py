"""What bounded controls add to the Lagrangian, in scaled units.

With the control u = S(w) of `soft_clip`, the cost below has the slope c·(above − below)·S′, so an optimum has
w = u − H_u/c. Where c is the Hamiltonian's curvature H_uu, w is the control that would be best without bounds, which
is smooth. A control that enters linearly is given the curvature that it lacks. Both terms fade with the smoothing κ,
and move the optimal cost by about κ.

Where a control is saturated, S′ is almost zero, and the drive would be free to wander from member to member. So Newton
also pulls it weakly towards u − H_u/c, its anchor.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fourier_ocp.bases.saturation import soft_clip
from fourier_ocp.lagrangian.scales import Scales

# The least curvature is this times √(κ·leverage), so that its effect on the cost, c²/leverage, is near κ.
LEAST_CURVATURE = 3.0
# The anchor's weight is c times this times √κ, and at most c times the limit.
ANCHOR, ANCHOR_LIMIT = 3.0, 0.03
# An infeasible problem's multipliers grow without end, and the anchors must not follow them.
FARTHEST = 1e5


class Clipped(NamedTuple):
    """Each is [members, controls, nodes]."""

    control: Tensor
    cost: Tensor
    slope: Tensor  # S′
    bend: Tensor  # S″
    force: Tensor  # the cost's derivative by u
    stiffness: Tensor  # the derivative of `force` by w


def strength(scales: Scales, smoothing: Tensor) -> Tensor:
    """c: [..., controls], for `smoothing` [...]."""
    return torch.maximum(scales.curvature, LEAST_CURVATURE * (smoothing[..., None] * scales.leverage).sqrt())


def widths_squared(scales: Scales, smoothing: Tensor) -> Tensor:
    return smoothing[..., None] * scales.leverage / strength(scales, smoothing)


def anchor_share(smoothing: Tensor) -> Tensor:
    return (ANCHOR * smoothing.sqrt()).clamp(max=ANCHOR_LIMIT)


def clip(drive: Tensor, limits: list[list[float]], scales: Scales, smoothing: Tensor, slopes: bool) -> list[Tensor]:
    """The fields of `Clipped` for `drive` [members, controls, nodes] and `smoothing` [members]: two, or all."""
    columns = []
    strengths = strength(scales, smoothing).T[..., None]
    widths = widths_squared(scales, smoothing).T[..., None]
    for w, (low, high), own, c, width_squared in zip(
        drive.unbind(1), limits, scales.curvature, strengths, widths, strict=True
    ):
        if low == -math.inf and high == math.inf:
            zero = torch.zeros_like(w)
            columns.append([w, zero, zero + 1, zero, zero, zero] if slopes else [w, zero])
            continue
        added = c - own
        u, below, above = soft_clip(w, low, high, width_squared)
        sides = [(-1, below)] * (low > -math.inf) + [(1, above)] * (high < math.inf)
        cost = c * (below * above + width_squared * sum(reach.log() for _, reach in sides)) + added / 2 * u**2
        columns.append([u, cost])
        if slopes:
            shares = [reach**2 / (reach**2 + width_squared) for _, reach in sides]
            slope = (1 - sum(shares, torch.zeros_like(w))).clamp(min=0)
            bend = sum(
                (-sign * 2 * width_squared / (reach + width_squared / reach) ** 3 for sign, reach in sides),
                torch.zeros_like(w),
            )
            columns[-1] += [slope, bend, c * (above - below) + added * u, c * (1 - slope) + added * slope]
    return [torch.stack(parts, 1) for parts in zip(*columns, strict=True)]
