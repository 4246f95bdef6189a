"""The gradient and the Hessian block of each member's Lagrangian.

A problem's methods act on each node alone, so one backward pass over the whole batch gives one row of every node's
second derivatives. Two matrix products then carry those to the coefficients.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from fourier_ocp.lagrangian import barrier
from fourier_ocp.lagrangian.multipliers import Iterate, next_inequality_multipliers, next_multipliers
from fourier_ocp.lagrangian.transcription import Terms, Transcription, Value


class Quadratic(NamedTuple):
    value: Value
    gradient: Tensor  # [members, unknowns]
    hessian: Tensor  # [members, unknowns, unknowns]
    jacobian: Tensor  # [members, equalities, unknowns]


def _backward(outputs: list[Tensor], seeds: list[Tensor], leaves: list[Tensor], create_graph: bool) -> list[Tensor]:
    live = [index for index, output in enumerate(outputs) if output.requires_grad and output.numel()]
    if not live:
        return [torch.zeros_like(leaf) for leaf in leaves]
    chosen, chosen_seeds = [outputs[index] for index in live], [seeds[index] for index in live]
    found = torch.autograd.grad(chosen, leaves, chosen_seeds, True, create_graph, allow_unused=True)
    return [torch.zeros_like(leaf) if slope is None else slope for slope, leaf in zip(found, leaves, strict=True)]


def _by_component(values: Tensor) -> Tensor:
    """The same [members, nodes, components], with each component in one piece, which torch can vectorise."""
    return values.movedim(-1, 0).contiguous().movedim(0, -1)


def _blocks(pointwise: Tensor, pairs: Tensor, size: int) -> Tensor:
    """[members, rows, columns, nodes] -> [members, rows, size, columns, size], as a view."""
    return (pointwise @ pairs).unflatten(-1, (size, size)).transpose(2, 3)


def quadratic_model(
    transcription: Transcription, iterate: Iterate, estimate: Tensor, renew: Tensor | None = None
) -> Quadratic:
    """The equalities' curvature is weighted with the multipliers `estimate`; λ + μc would give the true Hessian.

    Newton passes `renew` [members], which says whose anchors to move. Negative curvature from the rounded corners
    of control bounds is then mostly left out.
    """
    time, scales, free = transcription.time, transcription.scales, transcription.model.free
    n, m, d, size = transcription.states, transcription.controls, transcription.components, time.size
    count, nodes, unknowns = len(iterate), len(time.weights), transcription.unknowns
    x, u, horizon, clipped = transcription.at_nodes(iterate.unknowns, iterate.smoothing, slopes=True)
    variables = [_by_component(part) for part in (x, u, horizon[..., None])[: 2 + free]]

    with torch.enable_grad():
        leaves = [variable.detach().requires_grad_() for variable in variables]
        terms = transcription.terms(iterate.members, leaves[0], leaves[1], leaves[2][..., 0] if free else horizon)
    values = Terms(*(term.detach() for term in terms))
    value = transcription.combine(iterate, iterate.unknowns, values, clipped)

    # The weight of each term in the Lagrangian. Differentiating by these yields the Jacobians in the same passes.
    dynamics_estimate = estimate[:, : n * size].unflatten(1, (n, size))
    rate_weight = _by_component((dynamics_estimate @ time.integration.T / -scales.state[:, None]).mT)
    inequality_weight = terms.inequalities.detach()
    if transcription.inequalities:
        pressure = next_inequality_multipliers(iterate, value.inequalities)
        inequality_weight = (pressure * transcription.inequality_weights / scales.inequality[:, None]).mT
    weights = [w.requires_grad_() for w in (rate_weight, estimate[:, n * size :] / scales.terminal, inequality_weight)]
    cost_weights = [(time.weights / scales.cost).expand(count, -1), (1 / scales.cost).expand(count)]

    second = x.new_empty(count, d, d, nodes)
    rate_slopes = x.new_empty(count, n, d, nodes)
    terminal_slopes = x.new_empty(count, len(scales.terminal), d)
    inequality_slopes = x.new_empty(count, transcription.inequalities, d, nodes)
    with torch.enable_grad():
        slopes = _backward(list(terms), [weights[0], *cost_weights, *weights[1:]], leaves, create_graph=True)
    column = 0
    for slope in slopes:
        for seed in torch.eye(slope.shape[-1], dtype=x.dtype, device=x.device):
            *row, by_rate, by_terminal, by_inequality = _backward(
                [slope], [seed.expand_as(slope)], leaves + weights, False
            )
            for part, start in zip(row, (0, n, n + m), strict=False):
                second[:, column, start : start + part.shape[-1]] = part.mT
            rate_slopes[:, :, column] = by_rate.mT
            terminal_slopes[:, :, column] = by_terminal
            inequality_slopes[:, :, column] = by_inequality.mT
            column += 1

    # From physical values to scaled unknowns. At a cusp, such as a norm's at zero, any finite slope will do.
    sizes = torch.cat([scales.state, scales.control, scales.horizon[None]][: 2 + free])
    chain = sizes[None, :, None]
    first = torch.cat([slope.detach().mT for slope in slopes], 1).nan_to_num(0, 0, 0) * chain
    bend = None
    if clipped or free:
        inner, bend = torch.ones_like(first), torch.zeros_like(first)
        if clipped:
            clip = barrier.Clipped(*clipped)
            first[:, n : n + m] += time.weights * clip.force
            inner[:, n : n + m] = clip.slope
            drives = transcription.series(iterate.unknowns)[:, n:] @ time.values.T
            if renew is not None:
                strength = barrier.strength(scales, iterate.smoothing)
                anchor = drives - first[:, n : n + m] / (time.weights * strength[..., None])
                iterate.anchor = torch.where(
                    renew[:, None, None], anchor.clamp(-barrier.FARTHEST, barrier.FARTHEST), iterate.anchor
                )
                iterate.anchor_weight = transcription.anchor_weights(iterate)
                value = transcription.combine(iterate, iterate.unknowns, values, clipped)
            held = iterate.anchor_weight[..., None] * time.weights
            firm, corner = time.weights * clip.stiffness * clip.slope, first[:, n : n + m] * clip.bend
            bend[:, n : n + m] = held + firm + (corner if renew is None else torch.maximum(corner, -firm / 2))
        if free:
            inner[:, -1] = horizon / scales.horizon
            bend[:, -1] = first[:, -1] * inner[:, -1]
        first, chain = first * inner, chain * inner
        if clipped:
            first[:, n : n + m] += held * (drives - iterate.anchor)
    second.nan_to_num_(0, 0, 0).mul_(chain[:, :, None] * chain[:, None])
    if bend is not None:
        second.diagonal(dim1=1, dim2=2).add_(bend.mT)
    if transcription.inequalities:
        inequality_slopes.nan_to_num_(0, 0, 0).mul_(chain[:, None] / scales.inequality[:, None, None])
        penalty, smoothing = iterate.penalty[:, None, None], iterate.smoothing[:, None, None]
        stiffness = transcription.inequality_weights * penalty * pressure**2 / (pressure**2 + penalty * smoothing)
        for row_slopes, row_stiffness in zip(inequality_slopes.unbind(1), stiffness.unbind(1), strict=True):
            second.addcmul_((row_slopes * row_stiffness[:, None])[:, :, None], row_slopes[:, None])
    rate_slopes.nan_to_num_(0, 0, 0).mul_(chain[:, None] / -scales.state[:, None, None])
    terminal_slopes.nan_to_num_(0, 0, 0).mul_(chain[:, None, :, -1] / scales.terminal[:, None])

    # A free horizon is the last component, of whose series only the constant is an unknown.
    jacobian = x.new_empty(count, transcription.equalities, d * size)
    jacobian[:, : n * size].view(count, n, size, d, size).copy_(_blocks(rate_slopes, time.integral_pairs, size))
    jacobian[:, : n * size].diagonal(dim1=1, dim2=2).add_(1)
    jacobian[:, n * size :] = (terminal_slopes[..., None] * time.values[-1]).flatten(2)
    jacobian = jacobian[..., :unknowns]
    hessian = _blocks(second, time.value_pairs, size).reshape(count, d * size, d * size)[:, :unknowns, :unknowns]
    hessian = hessian.contiguous().baddbmm_(jacobian.mT, jacobian * iterate.penalty[:, None, None])

    gradient = (first @ time.values).flatten(1)[:, :unknowns]
    gradient[:, : n * size] += estimate[:, : n * size]
    gradient += ((next_multipliers(iterate, value.residuals) - estimate)[:, None] @ jacobian)[:, 0]
    for control in range(n, n + m):
        block = slice(control * size, (control + 1) * size)
        hessian[:, block, block].addcmul_(iterate.roughness[:, None, None], time.slope_products)
        gradient[:, block].addcmul_(iterate.roughness[:, None], iterate.unknowns[:, block] @ time.slope_products)
    return Quadratic(value, gradient, hessian, jacobian)
