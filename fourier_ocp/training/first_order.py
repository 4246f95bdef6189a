"""The default method for first-order optimizers, which step the surfaces' coefficients themselves."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.lagrangian.iterate import augmented_lagrangian
from fourier_ocp.lagrangian.shifted import shifted_start, shifted_update, with_bounds
from fourier_ocp.members.stage import Stage
from fourier_ocp.settings import Settings
from fourier_ocp.training.coefficients import CoefficientObjective
from fourier_ocp.training.objectives import MemberObjective

FIRST_PENALTY = 2e3
# The surfaces count in this share of a size, which suits these optimizers' default steps.
UNIT = 0.3


class FirstOrderObjective(CoefficientObjective, MemberObjective):
    """It works on one segment, which has no junctions."""

    def __init__(self, stage: Stage, settings: Settings) -> None:
        super().__init__(stage, settings)
        solver, scales = self.solver, self.solver.scales
        transcription = self.transcription = solver.transcription
        self.functions = transcription.radau.count, transcription.rule.size
        # These optimizers are far quicker with functions that are orthonormal on the members.
        self.family_values = torch.linalg.qr(self.basis(self.members)).Q
        # In these units a step of the same length changes a state as much as a control.
        self._state_unit = UNIT * scales.state * math.sqrt(transcription.radau.count)
        self._control_unit, self._choice_unit = UNIT * scales.control, UNIT * scales.choice
        penalty = min(stage.style[0] if stage.style else FIRST_PENALTY, solver.rule.max_penalty)
        self.take(shifted_start(solver.barrier, stage.start, scales, penalty, solver.rule.barrier))
        self.make_surfaces(self.family_values.T @ self._values(self.iterate.unknowns))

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

    def sums(self, rows: Tensor, unknowns: Tensor) -> Tensor:
        at, stiffness = with_bounds(self.solver.barrier, self.iterate[rows], self.on_segments(unknowns))
        return (augmented_lagrangian(at.cost, at.residuals, at.multipliers, stiffness) / at.cost_size).sum()[None]

    def lagrangian(self, rows: Tensor, unknowns: Tensor) -> Tensor:
        return self.sums(rows, unknowns)[0] * self.iterate.cost_size[0] / len(rows)

    def update(self, gradient_norm: float) -> None:
        solver, values = self.solver, self.family_values
        unknowns = self.on_segments(values @ self.coefficients)
        self.take(shifted_update(solver.barrier, solver.rule, self.iterate, unknowns, values, gradient_norm))

    def answer(self) -> Surfaces:
        return self.fitted_surfaces(
            replace(self.iterate, unknowns=self.on_segments(self.family_values @ self.coefficients))
        )

    def load_state_dict(self, state: dict[str, Tensor], modules: dict[str, Tensor]) -> None:
        super().load_state_dict(state, modules)
        self.load_modules(modules)
