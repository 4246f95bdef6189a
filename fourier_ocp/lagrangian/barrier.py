"""Bounds and slacks, as distances d > 0 that a logarithmic barrier keeps positive.

The distances of a segment are G·z − limit for the bounds on states, controls and the border, for the lengths of the
arcs between junctions, and then its slacks.
"""

import math
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from fourier_ocp.lagrangian.hold import PULL, Hold
from fourier_ocp.lagrangian.iterate import Iterate, each
from fourier_ocp.lagrangian.transcription import Transcription
from fourier_ocp.modes import ordinary
from fourier_ocp.problems.model import bound_name

# A state may have to start or end on its bound, so that bound gives way by this share of the state's size.
RELAXATION = 1e-9
# The barrier turns upwards this many sizes from a bound, or it would push a free variable away without end.
FARTHEST = 100.0
# A start keeps at most this share of a size from each bound.
LARGEST_PUSH = 1e-2
# A member this many sizes from every bound does not feel the barrier.
CLEARANCE = 0.02


def _with_slacks(on_bounds: Tensor, slacks: Tensor) -> Tensor:
    return torch.cat([on_bounds, slacks], -1) if slacks.shape[-1] else on_bounds


class Barrier:
    @ordinary()
    def __init__(self, transcription: Transcription, final: float = 0.0) -> None:
        """`final` is the last κ, which tells how much cost is too little to matter."""
        self.transcription, model, mesh = transcription, transcription.model, transcription.mesh
        n, m = transcription.states, transcription.controls
        controls = torch.tensordot(transcription.rule.bounded, transcription.pick_coefficients, 1)
        picks = [*transcription.pick_states[1:].unbind(1), *controls.unbind(1), *transcription.pick_border[:, None]]
        horizon = (max(model.horizon_limits[0], transcription.mesh.last_pin), model.horizon_limits[1])
        limits = [*model.state_limits, *model.control_limits, *[horizon] * model.free, *model.choice_limits]
        limits += [(-math.inf, math.inf)] * transcription.junctions
        self.low, self.high = model.tensor(limits).T
        bounds = [
            (column, sign, limit)
            for column, pair in enumerate(limits)
            for sign, limit in zip((1.0, -1.0), pair, strict=True)
            if math.isfinite(limit)
        ]
        self.matrix = torch.cat([picks[0][:0], *(sign * picks[column] for column, sign, _ in bounds)])  # G
        names = (*model.states, *model.controls, *["horizon"] * model.free, *model.choice_names)
        self.names = [bound_name(names[column], sign < 0) for column, sign, _ in bounds]
        self.counts = [len(picks[column]) for column, _, _ in bounds]
        columns, signs, values = model.tensor([row for row in bounds for _ in picks[row[0]]]).view(-1, 3).T
        self.limits, self.relaxed = signs * values, RELAXATION * (columns < n)
        self.origin = signs * (columns == torch.arange(len(limits), device=model.device)[:, None])
        # Where in z each variable's size is found.
        places = [*range(n), *range(transcription.coefficients.start, transcription.coefficients.start + m)]
        places += range(transcription.interior + n, transcription.unknowns - n)
        self._all_places = torch.tensor(places, device=model.device)
        self.places = self._all_places[columns.long()]
        self.arcs, self.rest = self._arc_lengths()
        if count := len(self.arcs):
            self.matrix = torch.cat([self.matrix, self.arcs @ transcription.pick_border])
            self.limits, self.relaxed = torch.cat([self.limits, -self.rest]), pad(self.relaxed, (0, count))
            self.origin = pad(self.origin, (0, count))
            self.places = torch.cat([self.places, self._all_places[-1:].expand(count)])
        # The bounds on controls alone touch only a few of the unknowns.
        on_controls = not count and all(n <= column < n + m for column, _, _ in bounds)
        self.columns = transcription.coefficients if on_controls else slice(transcription.unknowns)
        described = [(column, sign < 0, len(picks[column])) for column, sign, _ in bounds]
        self.hold = Hold(transcription, described, count, final) if mesh.held else None

    def _arc_lengths(self) -> tuple[Tensor, Tensor]:
        """[arcs, border] and [arcs]: the lengths that junctions change are this times the border, plus the rest."""
        transcription, model, mesh = self.transcription, self.transcription.model, self.transcription.mesh
        spans = [span for span in pairwise(transcription.anchors) if {*span} & {*mesh.junctions}]
        first, last = ([span[side] for span in spans] for side in (0, 1))
        knots = torch.cat([model.tensor([mesh.shares, mesh.offsets]), transcription.moves])
        lengths = knots[:, last] - knots[:, first]
        shares, offsets, moves = lengths[0], lengths[1], lengths[2:].T
        matrix = transcription.border_of(shares, moves.new_zeros(len(moves), len(model.family.free)), moves)
        return matrix, offsets + shares * (0 if model.free else model.horizon)

    def __len__(self) -> int:
        rows = self.transcription.slack_rows
        return len(self.matrix) + rows.stop - rows.start

    def bound_sizes(self, iterate: Iterate) -> Tensor:
        return iterate.sizes.index_select(2, self.places)

    def sizes(self, iterate: Iterate) -> Tensor:
        """[members, segments, limits]."""
        path = iterate.row_sizes[..., self.transcription.slack_rows]
        return _with_slacks(self.bound_sizes(iterate).expand(-1, path.shape[1], -1), path)

    def far(self, iterate: Iterate) -> Tensor:
        """[members, segments, limits]: the distances at which the barrier is lowest."""
        ratio = FARTHEST if self.hold is None else torch.where(self.hold.pulled, each(iterate.barrier) / PULL, FARTHEST)
        return ratio * self.sizes(iterate)

    def forced(self, iterate: Iterate) -> Tensor:
        """See `Hold.forced`."""
        assert self.hold is not None
        pull = self.strength(iterate) * PULL / (each(iterate.barrier) * self.sizes(iterate))
        return self.hold.forced(iterate.duals / pull)

    def shortest_arc(self, iterate: Iterate) -> Tensor:
        """[members]: as a share of the horizon."""
        lengths = self.transcription.border(iterate.unknowns) @ self.arcs.T + self.rest
        return lengths.amin(1) / self.transcription.horizon(iterate.unknowns)

    def floors(self, iterate: Iterate) -> Tensor:
        """[members, 1, bounds]: what G·z must stay above."""
        shifted = self.limits - self.transcription.origin(iterate.members) @ self.origin
        return shifted[:, None] - self.relaxed * self.bound_sizes(iterate)

    def near_bounds(self, iterate: Iterate) -> Tensor:
        distances = iterate.unknowns @ self.matrix.T - self.floors(iterate)
        return (distances < CLEARANCE * self.bound_sizes(iterate)).flatten(1).any(1)

    def is_clear(self, iterate: Iterate) -> bool:
        """Whether no member comes near an inequality's limit."""
        sizes = iterate.row_sizes[..., self.transcription.slack_rows]
        return not (self.near_bounds(iterate).any() or (iterate.slacks < CLEARANCE * sizes).any())

    def distances(self, unknowns: Tensor, slacks: Tensor, floors: Tensor) -> Tensor:
        return _with_slacks(linear(unknowns, self.matrix) - floors, slacks)

    def strength(self, iterate: Iterate) -> Tensor:
        """[members, 1, 1]: the barrier is this times Σ d/far − log d."""
        return each(iterate.barrier * iterate.cost_size) * self.transcription.point_weight

    def push(self, iterate: Iterate) -> Tensor:
        return iterate.barrier.clamp(max=LARGEST_PUSH)

    def move_inside(self, iterate: Iterate) -> None:
        """Move the unknowns, in place, to a little way inside their bounds."""
        transcription, unknowns = self.transcription, iterate.unknowns
        iterate.duals = unknowns.new_zeros(*unknowns.shape[:2], len(self))
        if not len(self.matrix):
            return
        rule, counts = transcription.rule, [transcription.states, transcription.controls, transcription.shared]
        margin = self.push(iterate)[:, None] * iterate.sizes[:, 0, self._all_places]
        margin, origin = torch.minimum(margin, (self.high - self.low) / 4), transcription.origin(iterate.members)
        ends = ((end - origin).split(counts, 1) for end in (self.low + margin, self.high - margin))
        of_states, of_controls, of_border = zip(*ends, strict=True)
        border = transcription.border(unknowns).clamp(*of_border)
        if transcription.junctions:
            # The shifts shrink until each arc has some of the length that it has without them.
            shifts = border[:, -transcription.junctions :]
            changes = shifts @ self.arcs[:, -transcription.junctions :].T
            room = (border @ self.arcs.T + self.rest - changes) * (1 - self.push(iterate)[:, None])
            shifts /= (-changes / room).amax(1, keepdim=True).clamp(min=1)
        moved = border @ transcription.moves_start
        changes = transcription.changes(unknowns)[:, :, 1:].clamp(*((end - moved)[:, None, None] for end in of_states))
        coefficients = transcription.control_coefficients(unknowns)
        low, high = (e[:, None, None] for e in of_controls)
        if rule.bernstein:
            coefficients = coefficients.clamp(low, high)
        else:
            # The first function is the constant, and the others shrink until they fit around it.
            mean, ripple = coefficients[:, :, :1].clamp(low, high), rule.bounded[:, 1:] @ coefficients[:, :, 1:]
            room = (torch.where(ripple > 0, high - mean, mean - low) / ripple.abs()).nan_to_num(nan=1.0)
            coefficients = torch.cat([mean, coefficients[:, :, 1:] * room.amin(2, keepdim=True).clamp(max=1)], 2)
        iterate.unknowns = transcription.pack(changes, coefficients, border)
