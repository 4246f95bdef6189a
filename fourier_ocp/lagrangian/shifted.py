"""The default method's Lagrangian for first-order optimizers.

A barrier needs Newton, so each inequality c ≤ 0 is the equality max(c, −λ/D) = 0 here: a shifted penalty. The bounds
count as further rows, and their multipliers are kept in the iterate's duals.
"""

from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.barrier import Barrier
from fourier_ocp.lagrangian.derivatives import derivatives, row_sizes
from fourier_ocp.lagrangian.iterate import Iterate, Outcome, each
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.update import UpdateRule

MEASURED_MEMBERS = 16


def shifted_start(barrier: Barrier, curves: Curves, scales: Scales, penalty: float, final: float) -> Iterate:
    transcription = barrier.transcription
    iterate = transcription.start(curves, scales, penalty, final)
    iterate.duals = iterate.unknowns.new_zeros(*iterate.unknowns.shape[:2], len(barrier))
    some = iterate[:: max(1, len(iterate) // MEASURED_MEMBERS)]
    # Rows of one size for all members keep the multipliers within the span of the family's functions.
    iterate.row_sizes[:] = row_sizes(transcription, some, derivatives(transcription, some)).mean(0)
    return iterate


def with_bounds(barrier: Barrier, iterate: Iterate, unknowns: Tensor) -> tuple[Iterate, Tensor]:
    """`iterate` at `unknowns`, with the bounds among its rows; and D."""
    transcription = barrier.transcription
    cost, rows = transcription.evaluate(iterate.members, unknowns)
    sizes = barrier.bound_sizes(iterate).expand(-1, transcription.segments, -1)
    on_bounds = each(iterate.penalty * iterate.cost_size) * transcription.point_weight / sizes.square()
    stiffness = torch.cat([transcription.stiffness(iterate), on_bounds], -1)
    multipliers = torch.cat([iterate.multipliers, iterate.duals[..., : len(barrier.matrix)]], -1)
    rows = torch.cat([rows, barrier.floors(iterate) - unknowns @ barrier.matrix.T], -1)
    one_sided = torch.zeros_like(rows[0, 0], dtype=torch.bool)
    one_sided[transcription.slack_rows] = one_sided[transcription.rows :] = True
    residuals = torch.where(one_sided, torch.maximum(rows, -multipliers / stiffness), rows)
    widened = {"multipliers": multipliers, "row_sizes": torch.cat([iterate.row_sizes, sizes], -1)}
    return replace(iterate, unknowns=unknowns, cost=cost, residuals=residuals, **widened), stiffness


def shifted_update(
    barrier: Barrier, rule: UpdateRule, iterate: Iterate, unknowns: Tensor, functions: Tensor, gradient_norm: float
) -> Iterate:
    """After a minimisation that ended at `unknowns`. `functions` [members, functions] has orthonormal columns."""
    rows, slack_rows = barrier.transcription.rows, barrier.transcription.slack_rows
    at, stiffness = with_bounds(barrier, iterate, unknowns)
    # With more members than functions, only the projection of the equalities can vanish.
    projected = torch.tensordot(functions, torch.tensordot(functions.T, at.residuals, 1), 1)
    for equalities in (slice(slack_rows.start), slice(slack_rows.stop, rows)):
        at.residuals[..., equalities] = projected[..., equalities]
    at.estimate = torch.addcmul(at.multipliers, stiffness, at.residuals)
    # A step moves every member, so none is finished until all are.
    at.gain = torch.full_like(at.gain, gradient_norm**2 / len(at))
    at.outcome, at.setbacks = torch.zeros_like(at.outcome), torch.zeros_like(at.setbacks)
    rule(at, always=True)
    at.penalty.fill_(at.penalty.max())
    if not at.converged.all():
        at.outcome[at.converged] = Outcome.RUNNING
    at.duals[..., : at.multipliers.shape[-1] - rows] = at.multipliers[..., rows:]
    names = "multipliers", "estimate", "residuals", "row_sizes"
    return replace(at, **{name: getattr(at, name)[..., :rows] for name in names})
