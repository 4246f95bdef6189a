"""The first and second derivatives of each segment's cost and rows.

A problem's methods act on each point alone, so one backward pass over the whole batch gives one row of every point's
second derivatives. Matrix products then carry those to the unknowns.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.lagrangian.transcription import Terms, Transcription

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


def _weights(transcription: Transcription, estimate: Tensor, terms: Terms) -> list[Tensor]:
    """Each term's weight in the Lagrangian, for as many copies of the members as `terms` has."""
    radau, estimate = transcription.radau, estimate.repeat(len(terms.rate) // len(estimate), 1, 1)
    dynamics = estimate[..., transcription.dynamics_rows].reshape(terms.rate.shape)
    return [
        (-radau.integration.T @ dynamics).movedim(-1, 0).contiguous().movedim(0, -1),
        radau.weights.expand_as(terms.running_cost).clone(),
        (estimate[..., transcription.equality_rows] @ transcription.collocation).view(terms.equalities.shape),
        estimate[..., transcription.path_rows].reshape(terms.path.shape).clone(),
        torch.ones_like(terms.terminal_cost),
        estimate[:, -1, transcription.end_rows].clone(),
    ]


def pointwise(
    function: Callable[[Tensor], Sequence[Tensor]], variables: Tensor, weigh: Callable[[Any], list[Tensor]]
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """The terms that `function` gives, their slopes, and the curvature of their weighted sum.

    `variables` is [variables, members, segments, points], and `function` gets copies of the members one after another.
    The derivatives have the variables along a further last axis.
    """
    d, count = variables.shape[:2]
    passes = math.ceil(d / min(max(math.sqrt(OVERHEAD * d / variables[0].numel()), 1), d))
    copies = math.ceil(d / passes)
    with torch.enable_grad():
        leaf = variables.repeat(1, copies, 1, 1).requires_grad_()
        terms = function(leaf)
        # Differentiating by the weights as well yields the slopes in the same passes.
        weights = [weight.requires_grad_() for weight in weigh(terms)]
        (first,) = _backward(list(terms), weights, [leaf], create_graph=True)
        first = first.unflatten(1, (copies, count))
    seeds = torch.eye(d, passes * copies, dtype=leaf.dtype, device=leaf.device)[..., None, None, None]
    found = [_backward([first], [seed.expand_as(first)], [leaf, *weights], False) for seed in seeds.split(copies, 1)]

    def by_variable(parts: list[Tensor]) -> Tensor:
        # At a cusp, such as a norm's at zero, any finite slope will do.
        return torch.cat(parts).unflatten(0, (passes * copies, count))[:d].nan_to_num_(0, 0, 0).movedim(0, -1)

    second = by_variable([parts[0].movedim(0, -1) for parts in found])
    slopes = [by_variable([parts[index + 1] for parts in found]) for index in range(len(terms))]
    return [term.detach()[:count] for term in terms], slopes, second


def derivatives(transcription: Transcription, iterate: Iterate) -> Derivatives:
    values, changes, second = pointwise(
        lambda leaf: transcription.terms(iterate.members.repeat(leaf.shape[1] // len(iterate), 1), leaf),
        transcription.variables(iterate.members, iterate.unknowns),
        partial(_weights, transcription, iterate.estimate),
    )
    terms, slopes = Terms(*values), Terms(*changes)
    radau, pick = transcription.radau, transcription.pick
    at_nodes, at_end = pick[-radau.count :], pick[-1]

    gradient = (slopes.running_cost * radau.weights[:, None]).flatten(2) @ at_nodes.flatten(0, 1)
    gradient[:, -1] += slopes.terminal_cost @ at_end
    jacobian = gradient.new_zeros(*gradient.shape[:2], transcription.rows, transcription.unknowns)
    rates = torch.einsum("bskid,kdl->kbsil", slopes.rate, at_nodes)
    integrals = (radau.integration @ rates.flatten(1)).view_as(rates).permute(1, 2, 0, 3, 4)
    changes = transcription.pick_changes.view(integrals.shape[2:])
    torch.sub(changes, integrals, out=jacobian[:, :, transcription.dynamics_rows].unflatten(2, changes.shape[:2]))
    if transcription.model.equality_count:
        on_nodes = torch.einsum("bskid,kdl->bskil", slopes.equalities, at_nodes).flatten(2, 3)
        jacobian[:, :, transcription.equality_rows] = transcription.collocation @ on_nodes
    if transcription.model.path_count:
        jacobian[:, :, transcription.path_rows] = torch.einsum("bskid,kdl->bskil", slopes.path, pick).flatten(2, 3)
    jacobian[:, -1, transcription.end_rows] = slopes.terminal @ at_end
    hessian = torch.einsum("bskcd,kdl->bslkc", second, pick).flatten(3) @ pick.flatten(0, 1)
    return Derivatives(*transcription.combine(iterate.unknowns, terms), gradient, jacobian, hessian)


def row_sizes(transcription: Transcription, iterate: Iterate, found: Derivatives) -> Tensor:
    """How much each row changes, where it stands, when the unknowns move by their sizes."""
    slopes, dynamics = found.jacobian.abs() * iterate.sizes[:, :, None], transcription.dynamics_rows
    # A constraint may have no slope where it stands, and then its own value is all that there is.
    sizes = slopes.sum(-1) + found.rows.abs()
    own = iterate.sizes[..., : transcription.states].repeat(1, 1, transcription.radau.count)
    sizes[..., dynamics] = torch.maximum(slopes[:, :, dynamics].amax(-1), own)
    return torch.where(sizes > 1e-100, sizes, 1.0)
