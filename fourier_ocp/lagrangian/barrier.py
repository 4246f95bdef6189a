"""Bounds and slacks, as distances d > 0 that a logarithmic barrier keeps positive.

The distances of a segment are G·z − limit for the bounds on states, controls and the horizon, and then its slacks.
"""

import math

import torch
from torch import Tensor

from fourier_ocp.lagrangian.iterate import Iterate, each
from fourier_ocp.lagrangian.transcription import Transcription

# A state may have to start or end on its bound, so that bound gives way by this share of the state's size.
RELAXATION = 1e-9
# The barrier turns upwards this many sizes from a bound, or it would push a free variable away without end.
FARTHEST = 100.0
# A start keeps at most this share of a size from each bound.
LARGEST_PUSH = 1e-2


class Barrier:
    def __init__(self, transcription: Transcription) -> None:
        self.transcription, model = transcription, transcription.model
        n, m = transcription.states, transcription.controls
        controls = torch.tensordot(transcription.rule.bounded, transcription.pick_coefficients, 1)
        picks = [*transcription.pick_states[1:].unbind(1), *controls.unbind(1), transcription.pick_horizon]
        horizon = (max(model.horizon_limits[0], transcription.mesh.last_pin), model.horizon_limits[1])
        limits = [*model.state_limits, *model.control_limits, horizon if model.free else (-math.inf, math.inf)]
        self.low, self.high = model.tensor(limits).T
        bounds = [
            (column, sign, limit)
            for column, pair in enumerate(limits)
            for sign, limit in zip((1.0, -1.0), pair, strict=True)
            if math.isfinite(limit)
        ]
        self.matrix = torch.cat([picks[0][:0], *(sign * picks[column] for column, sign, _ in bounds)])  # G
        names = (*model.states, *model.controls, "horizon")
        self.names = [f"{names[column]}_{'lower' if sign > 0 else 'upper'}_bound" for column, sign, _ in bounds]
        self.counts = [len(picks[column]) for column, _, _ in bounds]
        columns, signs, values = model.tensor([row for row in bounds for _ in picks[row[0]]]).view(-1, 3).T
        self._limits, self._relaxed = signs * values, RELAXATION * (columns < n)
        self._origin = signs * (columns == torch.arange(n, device=model.device)[:, None])
        # Where in z each bounded variable's size is found.
        places = [*range(n), *range(transcription.coefficients.start, transcription.coefficients.start + m)]
        self._places = torch.tensor([*places, transcription.interior + n], device=model.device)[columns.long()]

    def __len__(self) -> int:
        rows = self.transcription.path_rows
        return len(self.matrix) + rows.stop - rows.start

    def bound_sizes(self, iterate: Iterate) -> Tensor:
        return iterate.sizes[..., self._places]

    def sizes(self, iterate: Iterate) -> Tensor:
        """[members, segments, limits]."""
        path = iterate.row_sizes[..., self.transcription.path_rows]
        return torch.cat([self.bound_sizes(iterate).expand(-1, path.shape[1], -1), path], -1)

    def floors(self, iterate: Iterate) -> Tensor:
        """[members, 1, bounds]: what G·z must stay above."""
        shifted = self._limits - iterate.members[:, : len(self._origin)] @ self._origin
        return shifted[:, None] - self._relaxed * self.bound_sizes(iterate)

    def distances(self, unknowns: Tensor, slacks: Tensor, floors: Tensor) -> Tensor:
        return torch.cat([unknowns @ self.matrix.T - floors, slacks], -1)

    def strength(self, iterate: Iterate) -> Tensor:
        """[members, 1, 1]: the barrier is this times Σ d/(FARTHEST·size) − log d."""
        return each(iterate.barrier * iterate.cost_size) * self.transcription.point_weight

    def push(self, iterate: Iterate) -> Tensor:
        return iterate.barrier.clamp(max=LARGEST_PUSH)

    def move_inside(self, iterate: Iterate) -> None:
        """Move the unknowns, in place, to a little way inside their bounds."""
        transcription, unknowns = self.transcription, iterate.unknowns
        iterate.duals = unknowns.new_zeros(*unknowns.shape[:2], len(self))
        if not len(self.matrix):
            return
        n, rule = transcription.states, transcription.rule
        coefficients, horizon = transcription.control_coefficients(unknowns), transcription.horizon(unknowns)
        sizes = [iterate.sizes[:, 0, :n], transcription.control_coefficients(iterate.sizes)[:, 0, 0], horizon[:, None]]
        margin = torch.minimum(self.push(iterate)[:, None] * torch.cat(sizes, 1), (self.high - self.low) / 4)
        origin = torch.nn.functional.pad(iterate.members[:, :n], (0, transcription.controls + 1))
        low, high = ((self.low - origin + margin)[:, None, None], (self.high - origin - margin)[:, None, None])
        changes = transcription.changes(unknowns)[:, :, 1:].clamp(low[..., :n], high[..., :n])
        horizon = horizon.clamp(low[:, 0, 0, -1], high[:, 0, 0, -1])
        low, high = low[..., n:-1], high[..., n:-1]
        if rule.bernstein:
            coefficients = coefficients.clamp(low, high)
        else:
            # The first function is the constant, and the others shrink until they fit around it.
            mean, ripple = coefficients[:, :, :1].clamp(low, high), rule.bounded[:, 1:] @ coefficients[:, :, 1:]
            room = (torch.where(ripple > 0, high - mean, mean - low) / ripple.abs()).nan_to_num(nan=1.0)
            coefficients = torch.cat([mean, coefficients[:, :, 1:] * room.amin(2, keepdim=True).clamp(max=1)], 2)
        iterate.unknowns = transcription.pack(changes, coefficients, horizon)
