"""The breaches at the end of a path."""

import math

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.optim.breaches import Breaches, scaled_breach
from fourier_ocp.problems.differences import end_slopes
from fourier_ocp.problems.methods import END
from fourier_ocp.problems.model import Model, bound_name


def _start_limits(model: Model) -> list[tuple[int, int, float]]:
    """The column, whether it is an upper one, and the limit. Unlike a parameter, a free start is not clamped."""
    starts = (entry for entry in model.family.free if entry[0] < len(model.states))
    return [(column, upper, end) for column, *ends in starts for upper, end in enumerate(ends) if math.isfinite(end)]


def end_names(model: Model) -> list[str]:
    """Of `end_breaches`."""
    limits = (bound_name(f"{model.states[column]}_start", upper) for column, upper, _ in _start_limits(model))
    return [*model.names(END), *limits]


def end_breaches(model: Model, scales: Scales, curves: Curves, x: Tensor) -> Breaches:
    """For the final states `x` of each phase."""

    def constraints(t: Tensor, x0: Tensor, x: Tensor, p: Tensor) -> Tensor:
        limits = ((2 * upper - 1) * (x0[..., column, None] - end) for column, upper, end in _start_limits(model))
        return torch.cat([model.end_constraints(t, x0, x, p), *limits], -1)

    sizes, count = torch.cat([scales.state, scales.choice]), model.terminal_count
    values, changes = end_slopes(model, constraints, curves.horizon, curves.members, x, sizes)
    values = torch.cat([model.end_misses(values[:, :count]).abs(), values[:, count:].clamp(min=0)], 1)
    phases = [end.phase for end in model.ends] + [-1] * (values.shape[1] - count)
    times = curves.horizon[:, None] * model.end_fractions[phases]
    return Breaches(values, scaled_breach(values, changes, x.shape[1]), times)
