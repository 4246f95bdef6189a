"""Solved members as a differentiable function of their starts, their parameters and the problem's own weights.

The optimum is where the conditions F(z, y, θ) = 0 hold, so its gradient by θ is the adjoint's product with ∂F/∂θ. The
barrier is among those conditions, and so the active limits need no list.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from fourier_ocp.bases.curves import Curves
from fourier_ocp.errors import ConvergenceWarning
from fourier_ocp.lagrangian.barrier import Barrier
from fourier_ocp.lagrangian.iterate import Iterate, each
from fourier_ocp.modes import ordinary, own_torch_modes
from fourier_ocp.optim.adjoint import Adjoint
from fourier_ocp.optim.engine import engine_of

# A stiffer penalty would lose digits to rounding, and a softer one would need more substitutions.
PENALTY = 1e8
# A limit is only just reached, or only just missed, where its scaled dual is below this times √κ. A gradient is in
# doubt once such limits carry this share of the curvature that it meets, or its rows miss by this share of its step.
WEAK, WEAK_SHARE, MISS = 10.0, 0.2, 1e-4


def differentiable(barrier: Barrier, iterate: Iterate, members: Tensor, weights: Sequence[Tensor] = ()) -> Curves:
    """The curves of an `iterate` that was solved for `members`. `weights` are leaves that the methods use."""
    iterate, members = iterate.map(torch.clone), barrier.transcription.model.family.with_guesses(members)
    unknowns, estimate, cost = _Optimum.apply(barrier, iterate, members, *weights)
    curves = barrier.transcription.curves(replace(iterate, members=members, unknowns=unknowns, estimate=estimate))
    return replace(curves, cost=cost)


class _Optimum(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, barrier: Barrier, iterate: Iterate, members: Tensor, *weights: Tensor) -> Any:
        context.barrier, context.iterate = barrier, iterate
        context.set_materialize_grads(False)
        # Torch then refuses weights that have changed since the solve.
        context.save_for_backward(*weights)
        return iterate.unknowns.clone(), iterate.estimate.clone(), iterate.optimal_cost

    @staticmethod
    @once_differentiable
    @own_torch_modes()
    @ordinary()
    def backward(context: Any, *given: Tensor | None) -> Any:
        barrier, iterate, weights = context.barrier, context.iterate, context.saved_tensors
        likes = iterate.unknowns, iterate.estimate, iterate.cost
        gradients = [torch.zeros_like(like) if part is None else part for part, like in zip(given, likes, strict=True)]
        on_members, rows = torch.zeros_like(iterate.members), iterate.converged
        if not rows.all():
            asked = torch.stack([(part != 0).reshape(len(part), -1).any(1) for part in gradients]).any(0)
            _warn(barrier, iterate, asked & ~rows, "were not solved", "It has no gradient, and counts as zero.")
            iterate, gradients = iterate[rows], [part[rows] for part in gradients]
        if not len(iterate):
            return None, None, on_members, *map(torch.zeros_like, weights)
        on_unknowns, on_estimate, on_cost = gradients
        on_members[rows], *on_weights = _pulled_back(barrier, iterate, on_unknowns, on_estimate, on_cost, weights)
        if not all(part.isfinite().all() for part in (on_members, *on_weights)):
            lost = ~on_members[rows].isfinite().all(1)
            advice = "The methods have no finite derivative along its path, or the loss has none."
            _warn(barrier, iterate, lost | ~lost.any(), "have a gradient that is not finite", advice)
        return None, None, on_members, *on_weights


def _adjoint(barrier: Barrier, iterate: Iterate, on_unknowns: Tensor, on_multipliers: Tensor) -> Adjoint:
    transcription, zeros = barrier.transcription, torch.zeros_like(iterate.shift)
    plain = replace(iterate.with_penalty(PENALTY), shift=zeros, damping=zeros)
    found = engine_of(transcription.model).adjoint(barrier, plain, on_unknowns, on_multipliers)
    weak = iterate.duals * barrier.sizes(iterate) < WEAK * barrier.strength(iterate) / each(iterate.barrier).sqrt()
    curvature = (on_unknowns * found.unknowns).sum((1, 2)).abs() + (on_multipliers * found.multipliers).sum(
        (1, 2)
    ).abs()
    step = (found.unknowns / iterate.sizes).abs().amax((1, 2)) + (on_multipliers / iterate.row_sizes).abs().amax((1, 2))
    # Where constraints pin all that the loss reads, both are rounding, and the step of a free member is the measure.
    free = (on_unknowns * iterate.sizes).abs().sum((1, 2)) / iterate.cost_size
    degenerate = (found.forces * found.distances * weak).sum((1, 2)) > WEAK_SHARE * curvature.maximum(
        MISS * free.square() * iterate.cost_size
    )
    degenerate |= (found.residuals / iterate.row_sizes).abs().amax((1, 2)) > MISS * step.maximum(MISS * free)
    advice = (
        "A limit is only just reached there, or the active limits depend on each other, or the optimum is not strict. "
        "The gradient may then differ from one side to the other."
    )
    _warn(barrier, iterate, degenerate | (found.shift > 0), "have a degenerate optimum", advice)
    return found


def _pulled_back(
    barrier: Barrier,
    iterate: Iterate,
    on_unknowns: Tensor,
    on_estimate: Tensor,
    on_cost: Tensor,
    weights: Sequence[Tensor],
) -> tuple[Tensor, ...]:
    """The gradients by the members and by the weights."""
    with torch.enable_grad():
        members, unknowns = iterate.members.detach().requires_grad_(), iterate.unknowns.detach().requires_grad_()
        cost, rows = barrier.transcription.evaluate(members, unknowns)
        total = (on_cost * cost).sum()
        if total.requires_grad and on_cost.any():
            on_unknowns = (
                on_unknowns + torch.autograd.grad(total, unknowns, retain_graph=True, materialize_grads=True)[0]
            )
        with torch.no_grad():
            pushed = _adjoint(barrier, iterate, on_unknowns, on_estimate)
        (slope,) = torch.autograd.grad(cost.sum() + (iterate.estimate * rows).sum(), unknowns, create_graph=True)
        floors = barrier.floors(replace(iterate, members=members))
        total = total + (slope * pushed.unknowns).sum() + (pushed.multipliers * rows).sum()
        total = total - (pushed.forces[..., : len(barrier.matrix)] * floors).sum()
        # A weight may reach the methods through a graph that the caller has made, and will use again.
        return torch.autograd.grad(total, [members, *weights], retain_graph=True, materialize_grads=True)


def _warn(barrier: Barrier, iterate: Iterate, faulty: Tensor, fault: str, advice: str) -> None:
    if faulty.any():
        first = barrier.transcription.model.family.describe(iterate.members[faulty][0])
        text = f"A gradient was asked of {int(faulty.sum())} member(s) that {fault}, such as {first}. {advice}"
        warnings.warn(text, ConvergenceWarning, stacklevel=2)
