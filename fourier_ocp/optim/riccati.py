"""Samples of the optimal feedback law along solved paths, by one backward sweep.

The inputs z are the states and the parameters that vary. Between two sample times, Radau's rule ties the changes δX
at the nodes to those of the controls there, δU, and to that of the start, δz:

    (I − h·A⊗f_x)·δX = δx + h·A·(f + f_u·δU + f_p·δp) − (X − x)

So each node's variables are linear in y = [δU, δz, 1], and the interval's cost is a quadratic form Q in y, with the
curvature of H. If the cost from the interval's end on is the form S in [δz, 1] = E·y, eliminating δU from Q + EᵀSE
gives S at its start. S holds the costate and its slopes, from which H_u = 0 gives the control and its slopes. This is
a Newton step too, so the samples are more accurate than the paths, and exact for a linear-quadratic problem.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.curves import Curves, Rows
from fourier_ocp.bases.segment import radau
from fourier_ocp.cores import spread
from fourier_ocp.lagrangian.derivatives import pointwise
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.transcription import Terms
from fourier_ocp.problems.model import Model

NODES = 3
PIECE_NUMBERS = 4e6
# The least curvature that a control is taken to have, in scaled units.
FLAT = 1e-9


@dataclass
class Samples(Rows):
    """Each is [members, segments, places, ...]."""

    inputs: Tensor  # [inputs]
    drive: Tensor  # [controls]: u − H_u/H_uu, which is the control itself where that is off its bounds
    gain: Tensor  # [controls, inputs]: the drive's slopes
    curvature: Tensor  # [controls]: the diagonal of H_uu, which prices an error in each control


def flattest(model: Model, scales: Scales) -> Tensor:
    return FLAT * scales.cost / model.horizon / scales.control**2


def sweep(model: Model, scales: Scales, curves: Curves, fractions: Tensor, bounded: bool) -> Samples:
    variables = len(model.family.inputs) + len(model.controls)
    size = max(1, int(PIECE_NUMBERS / (fractions.numel() * (NODES * variables) ** 2)))
    return Samples.join(spread(lambda piece: _sweep(model, scales, piece, fractions, bounded), curves.split(size)))


def _expansion(model: Model, curves: Curves, fractions: Tensor) -> tuple[Tensor, ...]:
    """At `fractions` [intervals, points]: [u, z], [λ, 1], [f, L] and their slopes, H's curvature, and the last S."""
    n, m, columns = len(model.states), len(model.controls), model.family.inputs
    u, x, costate = (
        at(fractions.flatten()).unflatten(1, fractions.shape)
        for at in (curves.control_at, curves.state_at, curves.costate_at)
    )
    variables = torch.cat([u, x, curves.members[:, None, None, columns[n:]].expand(*x.shape[:-1], -1)], -1)

    def terms(leaf: Tensor) -> Terms:
        u, z = leaf.movedim(0, -1).tensor_split([m], -1)
        (x, p), t = model.split_inputs(z), (model.horizon * fractions).expand(z.shape[:-1])
        return {"rates": model.rates(t, x, u, p)}

    def end(leaf: Tensor) -> Terms:
        z = leaf.movedim(0, -1)
        return {"cost": model.terminal_cost(z.new_full(z.shape[:-1], model.horizon), *model.split_inputs(z))}

    weights = pad(costate, (0, 1), value=1.0)
    values, slopes, curvature = pointwise(
        terms, variables.movedim(-1, 0), lambda copies: {"rates": weights.repeat(copies, 1, 1, 1)}
    )
    _, pull, bend = pointwise(
        end,
        variables[:, -1:, -1:, m:].movedim(-1, 0),
        lambda copies: {"cost": weights.new_ones(copies * len(curves), 1, 1)},
    )
    return variables, weights, values["rates"], slopes["rates"], curvature, _form(bend, pull["cost"])[:, 0, 0]


def _form(curvature: Tensor, slope: Tensor) -> Tensor:
    """The matrix of ½·vᵀ·curvature·v + slope·v as a form in [v, 1]."""
    return torch.cat([torch.cat([curvature, slope[..., None]], -1), pad(slope, (0, 1))[..., None, :]], -2)


def _sweep(model: Model, scales: Scales, curves: Curves, fractions: Tensor, bounded: bool) -> Samples:
    n, m, rule = len(model.states), len(model.controls), radau(NODES, model.device)
    starts, widths = fractions[:, :-1].reshape(-1, 1), fractions.diff().reshape(-1, 1)
    inset = model.inset * (1 - 2 * rule.points) * (rule.points % 1 == 0)
    at = starts + widths * rule.points + inset
    variables, weights, rates, slopes, curvature, last = _expansion(model, curves, at)
    u, lengths = variables[..., :m], (widths * model.horizon)[..., None]
    curvature.diagonal(dim1=-2, dim2=-1)[..., :m].clamp_(min=flattest(model, scales))
    stiffness = curvature.diagonal(dim1=-2, dim2=-1)[..., :m]

    drive = u - (weights[..., None] * slopes[..., :m]).sum(-2) / stiffness
    free = ((drive > model.control_low) & (drive < model.control_high) | (not bounded)).double()
    defects = (
        lengths * (rule.integration @ rates[:, :, 1:, :n]) - (variables[:, :, 1:] - variables[:, :, :1])[..., m : m + n]
    )
    nodes = _node_maps(slopes[:, :, 1:, :n] * lengths[..., None], defects, free[:, :, 1:], rule.integration)
    forms = _form(curvature[:, :, 1:], slopes[:, :, 1:, n]) * (lengths * rule.weights[:, None])[..., None]
    costs = nodes.flatten(2, 3).mT @ (forms @ nodes).flatten(2, 3)
    costs.diagonal(dim1=-2, dim2=-1)[..., : NODES * m] += 1 - free[:, :, 1:].flatten(2)

    values = [last]
    for cost, end in zip(costs.unbind(1)[::-1], nodes[:, :, -1, m:].unbind(1)[::-1], strict=True):
        upper, lower = torch.baddbmm(cost, end.mT, values[-1] @ end).tensor_split([NODES * m], 1)
        best = torch.linalg.solve_ex(*upper.tensor_split([NODES * m], 2)).result
        value = torch.baddbmm(lower[..., NODES * m :], lower[..., : NODES * m], best, alpha=-1)
        values.append((value + value.mT) / 2)

    # Each place but a segment's last is the start of an interval.
    intervals = torch.arange(len(starts), device=model.device).view(len(fractions), -1)
    intervals = torch.cat([intervals, intervals[:, -1:]], 1)
    points = torch.zeros_like(intervals)
    points[:, -1] = NODES
    variables, slopes, curvature, free = (part[:, intervals, points] for part in (variables, slopes, curvature, free))
    costates = torch.stack(values[::-1], 1)[:, intervals + (points > 0), :n]
    return _samples(model, variables, slopes, curvature[..., :m, :], costates, free)


def _node_maps(steps: Tensor, defects: Tensor, free: Tensor, integration: Tensor) -> Tensor:
    """[members, intervals, nodes, variables + 1, y]: from y to each node's [δu, δz, 1]. `steps` is h·∂f."""
    (n, variables), m = steps.shape[-2:], free.shape[-1]
    size = (NODES - 1) * m + variables + 1
    identity = torch.eye(size, dtype=steps.dtype, device=steps.device)
    controls = identity[: NODES * m].view(NODES, m, size) * free[..., None]
    # This holds the start's δx at every node, to which the changes since then are added.
    maps = torch.cat([controls, identity[NODES * m :].expand(*steps.shape[:3], -1, -1)], 3)
    right = (integration @ (steps @ maps[..., :-1, :]).flatten(3)).flatten(2).unflatten(2, (-1, size))
    right[..., -1] += defects.flatten(2)
    matrix = (
        -(integration[:, None, :, None] * steps[..., m : m + n].transpose(2, 3)[:, :, None]).flatten(4).flatten(2, 3)
    )
    matrix.diagonal(dim1=-2, dim2=-1).add_(1)
    maps[..., m : m + n, :] += torch.linalg.solve_ex(matrix, right).result.unflatten(2, (NODES, n))
    return maps


def _samples(
    model: Model, variables: Tensor, slopes: Tensor, curvature: Tensor, costates: Tensor, free: Tensor
) -> Samples:
    """From H's rows for the controls, and the `costates` [..., states, inputs + 1] as a map of [δz, 1]."""
    n, m = len(model.states), len(model.controls)
    on_controls, stiffness = curvature[..., :m], curvature.diagonal(dim1=-2, dim2=-1)
    pulls = torch.cat([curvature[..., m:], slopes[..., n, :m, None]], -1) + slopes[..., :n, :m].mT @ costates
    # A control on its bound does not move, so it has no say in the others' rows.
    matrix = on_controls * free[..., None, :] + torch.diag_embed(stiffness * (1 - free))
    change = -torch.linalg.solve_ex(matrix, pulls).result
    return Samples(
        variables[..., m:].clone(), variables[..., :m] + change[..., -1], change[..., :-1].clone(), stiffness.clone()
    )
