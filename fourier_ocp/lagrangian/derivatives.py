"""The first and second derivatives of each segment's cost and rows.

A problem's methods act on each point alone, so one backward pass over the whole batch gives one row of every point's
second derivatives. Matrix products then carry those to the unknowns.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from fourier_ocp.bases.segment import over_points
from fourier_ocp.cores import between_polls
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.lagrangian.transcription import Terms, Transcription
from fourier_ocp.modes import ordinary

# One operation of torch has about the overhead of this many numbers. Below it, copies of the batch save passes.
OVERHEAD = 3000


class Derivatives(NamedTuple):
    cost: Tensor  # [members]
    rows: Tensor  # [members, segments, rows], without the slacks
    gradient: Tensor  # of the cost: [members, segments, unknowns]
    jacobian: Tensor  # [members, segments, rows, unknowns]
    hessian: Tensor  # of cost + estimate·rows: [members, segments, unknowns, unknowns]


def _backward(outputs: list[Tensor], seeds: list[Tensor], leaves: list[Tensor], create_graph: bool) -> list[Tensor]:
    live = [index for index, output in enumerate(outputs) if output.requires_grad and output.numel()]
    if not live:
        return [torch.zeros_like(leaf) for leaf in leaves]
    chosen, chosen_seeds = [outputs[index] for index in live], [seeds[index] for index in live]
    found = torch.autograd.grad(chosen, leaves, chosen_seeds, True, create_graph, allow_unused=True)
    return [torch.zeros_like(leaf) if slope is None else slope for slope, leaf in zip(found, leaves, strict=True)]


def _weights(transcription: Transcription, estimate: Tensor) -> Terms:
    """Each term's weight in the Lagrangian."""
    model, radau, (count, segments, _) = transcription.model, transcription.radau, estimate.shape
    on_nodes = count, segments, radau.count
    dynamics = estimate[..., transcription.dynamics_rows].view(*on_nodes, -1)
    weights = {"rate": over_points(-radau.integration.T, dynamics)}
    if "running_cost" in model.methods:
        weights["running_cost"] = radau.weights.expand(on_nodes)
    if model.equality_count:
        weights["equalities"] = (estimate[..., transcription.equality_rows] @ transcription.collocation).view(
            *on_nodes, -1
        )
    if model.path_count:
        weights["path"] = estimate[..., transcription.path_rows].view(count, segments, -1, model.path_count)
    if "terminal_cost" in model.methods:
        weights["terminal_cost"] = estimate.new_ones(count, model.phases)
    if model.terminal_count:
        weights["terminal"] = estimate[:, transcription.lasts, transcription.end_rows]
    return weights


def pointwise(
    function: Callable[[Tensor], Terms],
    variables: Tensor,
    weigh: Callable[[int], Terms],
    poll: Callable[[], None] = lambda: None,
) -> tuple[Terms, Terms, Tensor]:
    """The terms that `function` gives, their slopes, and the curvature of their weighted sum.

    `variables` is [variables, members, segments, points], and `function` gets copies of the members one after another.
    `weigh` gets their count. The derivatives have the variables along a further last axis.
    """
    d, count = variables.shape[:2]
    passes = math.ceil(d / min(max(math.sqrt(OVERHEAD * d * d / variables.numel()), 1), d))
    copies = math.ceil(d / passes)
    with ordinary(grad=True):
        leaf = torch.cat([variables] * copies, 1).requires_grad_()
        terms = function(leaf)
        # Differentiating by the weights as well yields the slopes in the same passes.
        named = weigh(copies)
        weights = [named[name].detach().requires_grad_() for name in terms]
        (first,) = _backward(list(terms.values()), weights, [leaf], create_graph=True)
        first = first.unflatten(1, (copies, count))
        seeds = torch.eye(d, passes * copies, dtype=leaf.dtype, device=leaf.device).view(d, passes, copies, 1, 1, 1)
        found = []
        for seed in seeds.unbind(1):
            poll()
            found.append(_backward([first], [seed.expand_as(first)], [leaf, *weights], False))

    def by_variable(parts: list[Tensor]) -> Tensor:
        # At a cusp, such as a norm's at zero, any finite slope will do.
        return torch.cat(parts).unflatten(0, (passes * copies, count))[:d].nan_to_num_(0, 0, 0).movedim(0, -1)

    second = by_variable([parts[0].movedim(0, -1) for parts in found])
    slopes = {name: by_variable([parts[index] for parts in found]) for index, name in enumerate(terms, 1)}
    return {name: term.detach()[:count] for name, term in terms.items()}, slopes, second


def _by_unknowns(slopes: Tensor, pick: Tensor, poll: Callable[[], None]) -> Tensor:
    """[members, segments, points, outputs, variables] -> [points, members, segments, outputs, unknowns]."""
    count, segments, points, outputs, d = slopes.shape
    by_point = slopes.permute(2, 0, 1, 3, 4).reshape(points, -1, d)
    found = by_point.new_empty(*by_point.shape[:2], pick.shape[-1])
    for some in between_polls(points, 2 * by_point.numel() * pick.shape[-1], poll):
        torch.bmm(by_point[some], pick[some], out=found[some])
    return found.view(points, count, segments, outputs, -1)


def _hessian(transcription: Transcription, second: Tensor) -> Tensor:
    """pickᵀ·second·pick. Most rows of the first factor only choose a row of the rest."""
    n, m, K = transcription.states, transcription.controls, transcription.radau.count
    half = _by_unknowns(second, transcription.pick, transcription.model.keep_time)
    transcription.model.keep_time()
    states, controls, border, starts = half.split_with_sizes([n, m, transcription.shared, transcription.starts], 3)
    hessian = half.new_empty(*half.shape[1:3], half.shape[-1], half.shape[-1])
    inner, coefficients, end, shared, start = transcription.parts(hessian, 2)
    inner.unflatten(2, (K - 1, n)).copy_(states[-K:-1].permute(1, 2, 0, 3, 4))
    transcription.model.keep_time()
    values = transcription.rule.values[-len(half) :].T
    mixed = (values @ controls.flatten(1)).view(len(values), *controls.shape[1:])
    coefficients.unflatten(2, (len(values), m)).copy_(mixed.permute(1, 2, 0, 3, 4))
    end.copy_(states[-1])
    if len(half) > K:
        start.copy_(states[0])
    else:
        start.zero_()
    if transcription.starts:
        start += starts.sum(0)
        states = torch.cat([states, starts])
    if transcription.shared:
        shared.copy_(border.sum(0))
        if transcription.model.family.free:
            shared += transcription.moves_start @ states.sum(0)
    return hessian


def derivatives(transcription: Transcription, iterate: Iterate) -> Derivatives:
    terms, slopes, second = pointwise(
        lambda leaf: transcription.terms(torch.cat([iterate.members] * (leaf.shape[1] // len(iterate))), leaf),
        transcription.variables(iterate.members, iterate.unknowns),
        lambda copies: _weights(transcription, torch.cat([iterate.estimate] * copies)),
        transcription.model.keep_time,
    )
    radau, pick, poll = transcription.radau, transcription.pick, transcription.model.keep_time
    at_nodes, at_end = pick[-radau.count :], pick[-1]

    if "running_cost" in terms:
        gradient = (slopes["running_cost"] * radau.weights.unsqueeze(1)).flatten(2) @ at_nodes.flatten(0, 1)
    else:
        gradient = torch.zeros_like(iterate.unknowns)
    if "terminal_cost" in terms:
        gradient[:, transcription.lasts] += slopes["terminal_cost"] @ at_end
    jacobian = gradient.new_empty(*gradient.shape[:2], transcription.rows, transcription.unknowns)
    rates = _by_unknowns(slopes["rate"], at_nodes, poll)
    poll()
    integrals = (radau.integration @ rates.flatten(1)).view_as(rates).permute(1, 2, 0, 3, 4)
    poll()
    changes = transcription.pick_changes.view(integrals.shape[2:])
    torch.sub(changes, integrals, out=jacobian[:, :, transcription.dynamics_rows].unflatten(2, changes.shape[:2]))
    if "equalities" in terms:
        on_nodes = _by_unknowns(slopes["equalities"], at_nodes, poll).permute(1, 2, 0, 3, 4).flatten(2, 3)
        jacobian[:, :, transcription.equality_rows] = transcription.collocation @ on_nodes
    if "path" in terms:
        on_points = _by_unknowns(slopes["path"], pick, poll).permute(1, 2, 0, 3, 4)
        jacobian[:, :, transcription.path_rows].unflatten(2, on_points.shape[2:4]).copy_(on_points)
    if "terminal" in terms:
        jacobian[:, :, transcription.end_rows] = 0
        jacobian[:, transcription.lasts, transcription.end_rows] = slopes["terminal"] @ at_end
    hessian = _hessian(transcription, second)
    return Derivatives(*transcription.combine(iterate.unknowns, terms), gradient, jacobian, hessian)


def row_sizes(transcription: Transcription, iterate: Iterate, found: Derivatives) -> Tensor:
    """How much each row changes, where it stands, when the unknowns move by their sizes."""
    slopes, dynamics = found.jacobian.abs() * iterate.sizes[:, :, None], transcription.dynamics_rows
    # A constraint may have no slope where it stands, and then its own value is all that there is.
    sizes = slopes.sum(-1) + found.rows.abs()
    own = iterate.sizes[..., : transcription.states].repeat(1, 1, transcription.radau.count)
    sizes[..., dynamics] = torch.maximum(slopes[:, :, dynamics].amax(-1), own)
    return torch.where(sizes > 1e-100, sizes, 1.0)
