"""The plant's own oscillations. A control at resonance may gain much, and a coarser mesh cannot hold one."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.segment import Grid
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.problems.differences import state_slopes
from fourier_ocp.problems.model import Model
from fourier_ocp.tuning import LIGHTLY_DAMPED, MOST_OSCILLATION_SEGMENTS, OSCILLATION_POINTS, OSCILLATION_WORK


def turnings(model: Model, scales: Scales, curves: Curves) -> Tensor:
    """The angles through which its lightly damped modes would turn over the horizon, at some points of `curves`."""
    count = max(2, min(OSCILLATION_POINTS, int(OSCILLATION_WORK / len(model.states) ** 3)))
    some = curves[torch.linspace(0, len(curves) - 1, count).long()]
    fractions = (model.tensor(range(count))[:, None] * 0.618 + 0.05) % 1
    x, u, _ = (part[:, 0] for part in some.at(fractions))
    jacobian = state_slopes(model, fractions[:, 0] * some.horizon, x, u, model.split(some.members)[1], scales.state)[1]
    modes = torch.linalg.eigvals((jacobian * some.horizon[:, None, None]).nan_to_num(0, 0, 0).cpu()).flatten()
    return model.tensor(modes.imag[modes.imag > (LIGHTLY_DAMPED * modes.real.abs()).clamp(min=math.pi)])


def segments_to_hold(turning: Tensor) -> int:
    """Of order 1. Each lasts a quarter of the shortest period, since a plant may also be pumped at twice its rate."""
    return math.ceil(2 * float(turning.max()) / math.pi) if len(turning) else 1


def holding(grid: Grid, horizons: Tensor, segments: int, least_parts: int = 1) -> Grid:
    """`grid`, split where it is coarser than that many even `segments` of order 1."""
    parts = grid.mesh.widths(horizons) * (min(segments, MOST_OSCILLATION_SEGMENTS) / max(grid.order, 1))
    return replace(grid, mesh=grid.mesh.split((parts - 1e-6).ceil().clamp(min=least_parts).int().tolist()))
