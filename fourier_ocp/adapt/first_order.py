"""The default method's Lagrangian for first-order optimizers, which step the surfaces' coefficients themselves.

A barrier needs Newton, so each inequality c ≤ 0 is the equality max(c, −λ/D) = 0 here: a shifted penalty. The bounds
count as further rows, and their multipliers are kept in the iterate's duals.
"""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from fourier_ocp.adapt.coefficients import CoefficientObjective
from fourier_ocp.adapt.objectives import MemberObjective
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.fitting import Fitting
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.lagrangian.derivatives import derivatives, row_sizes
from fourier_ocp.lagrangian.iterate import Iterate, Outcome, augmented_lagrangian, each
from fourier_ocp.optim.members import MemberSolver, Style
from fourier_ocp.settings import Settings

FIRST_PENALTY = 2e3
MEASURED_MEMBERS = 16
# The surfaces count in this share of a size, which suits these optimizers' default steps.
UNIT = 0.3


class FirstOrderObjective(CoefficientObjective, MemberObjective):
    """It works on one segment, which has no junctions."""

    def __init__(self, solver: MemberSolver, basis: FamilyBasis, members: Tensor, settings: Settings) -> None:
        super().__init__(solver, basis, members, settings)
        transcription, scales = self.transcription, solver.scales
        self.functions = transcription.radau.count, transcription.rule.size
        # These optimizers are far quicker with functions that are orthonormal on the members.
        self.family_values = torch.linalg.qr(basis(members)).Q
        # In these units a step of the same length changes a state as much as a control.
        self._state_unit = UNIT * scales.state * math.sqrt(transcription.radau.count)
        self._control_unit, self._choice_unit = UNIT * scales.control, UNIT * scales.choice

    @cached_property
    def fitting(self) -> Fitting:
        return Fitting(self.basis(self.members))

    def begin(self, curves: Curves, style: Style | None) -> None:
        solver, transcription = self.solver, self.transcription
        penalty = min(style[0] if style else FIRST_PENALTY, solver.rule.max_penalty)
        iterate = self.iterate = transcription.start(curves, solver.scales, penalty, solver.rule.barrier)
        iterate.duals = iterate.unknowns.new_zeros(*iterate.unknowns.shape[:2], len(solver.barrier))
        some = iterate[:: max(1, len(iterate) // MEASURED_MEMBERS)]
        # Rows of one size for all members keep the multipliers within the span of the family's functions.
        iterate.row_sizes[:] = row_sizes(transcription, some, derivatives(transcription, some)).mean(0)
        self.make_surfaces(self.family_values.T @ self._values(iterate.unknowns))

    def _values(self, unknowns: Tensor) -> Tensor:
        """From z to the surfaces' values [members, unknowns]."""
        transcription, model = self.transcription, self.solver.model
        states = transcription.changes(unknowns)[:, 0, 1:] / self._state_unit
        controls = transcription.control_coefficients(unknowns)[:, 0] / self._control_unit
        parts = [part.mT.flatten(1) for part in (states, controls)]
        parts += [(transcription.horizon(unknowns) / model.horizon).log()[:, None]] * model.free
        return torch.cat([*parts, transcription.offsets(unknowns) / self._choice_unit], 1).nan_to_num(0, 0, 0)

    def on_segments(self, values: Tensor) -> Tensor:
        """The inverse of `_values`."""
        transcription, model = self.transcription, self.solver.model
        *parts, stretch, offsets = values.split(self.widths, 1)
        shapes = zip((transcription.states, transcription.controls), self.functions, strict=True)
        states, controls = (part.unflatten(1, shape).mT[:, None] for part, shape in zip(parts, shapes, strict=True))
        horizon = model.horizon * stretch.sum(1).exp()
        border = transcription.border_of(horizon, offsets * self._choice_unit, offsets[:, :0])
        return transcription.pack(states * self._state_unit, controls * self._control_unit, border)

    def _with_bounds(self, iterate: Iterate, unknowns: Tensor) -> tuple[Iterate, Tensor]:
        """`iterate` at `unknowns`, with the bounds among its rows; and D."""
        transcription, barrier = self.transcription, self.solver.barrier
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

    def sums(self, rows: Tensor, unknowns: Tensor) -> Tensor:
        at, stiffness = self._with_bounds(self.iterate[rows], self.on_segments(unknowns))
        return (augmented_lagrangian(at.cost, at.residuals, at.multipliers, stiffness) / at.cost_size).sum()[None]

    def lagrangian(self, rows: Tensor, unknowns: Tensor) -> Tensor:
        return self.sums(rows, unknowns)[0] * self.iterate.cost_size[0] / len(rows)

    def update(self, gradient_norm: float) -> None:
        values, rows, slack_rows = self.family_values, self.transcription.rows, self.transcription.slack_rows
        at, stiffness = self._with_bounds(self.iterate, self.on_segments(values @ self.coefficients))
        # With more members than functions, only the projection of the equalities can vanish.
        projected = torch.tensordot(values, torch.tensordot(values.T, at.residuals, 1), 1)
        for equalities in (slice(slack_rows.start), slice(slack_rows.stop, rows)):
            at.residuals[..., equalities] = projected[..., equalities]
        at.estimate = torch.addcmul(at.multipliers, stiffness, at.residuals)
        # A step moves every member, so none is finished until all are.
        at.gain = torch.full_like(at.gain, gradient_norm**2 / len(at))
        at.outcome, at.setbacks = torch.zeros_like(at.outcome), torch.zeros_like(at.setbacks)
        self.solver.rule(at, always=True)
        at.penalty.fill_(at.penalty.max())
        if not at.converged.all():
            at.outcome[at.converged] = Outcome.RUNNING
        at.duals[..., : at.multipliers.shape[-1] - rows] = at.multipliers[..., rows:]
        names = "multipliers", "estimate", "residuals", "row_sizes"
        self.iterate = replace(at, **{name: getattr(at, name)[..., :rows] for name in names})

    def answer(self) -> Surfaces:
        self.iterate.unknowns = self.on_segments(self.family_values @ self.coefficients)
        return self._as_surfaces(self._coefficients())
