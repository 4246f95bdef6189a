"""Holds each arc of a mesh to its limits, by a pull that stands in for the barrier's push there."""

import torch
from torch import Tensor

from fourier_ocp.lagrangian.iterate import Iterate, each
from fourier_ocp.lagrangian.transcription import Transcription

# The pull, in cost sizes for each size. It is finite, so that an arc gives way where it must.
PULL = 30.0
# A tilt of this times κ^(2/3) moves a corner by its square root, which costs a few κ.
TILT = 20.0


class Hold:
    def __init__(
        self, transcription: Transcription, bounds: list[tuple[int, bool, int]], arcs: int, final: float
    ) -> None:
        """`bounds` are the barrier's: each one's variable, whether it is an upper one, and its count of rows.

        `arcs` more rows follow them, and then the slacks. `final` is the last κ.
        """
        model, held, K = transcription.model, transcription.mesh.held, transcription.radau.count
        n, m = transcription.states, transcription.controls
        paths = range(2 * m, 2 * m + model.path_count)
        # Each distance's limit, as `Mesh.held` numbers them, and whether it is pulled. A curved limit cannot be met
        # at all points, and a pull at all of them would bend the answer to fit the series, so the ends must do.
        entries = []
        for variable, upper, rows in bounds:
            if variable < n:
                entries += [(paths.stop + variable + n * upper, row in (0, K - 1)) for row in range(rows)]
            else:
                entries += [(variable - n + m * upper if variable < n + m else -1, True)] * rows
        entries += [(-1, False)] * arcs + [(number, point in (0, K)) for point in range(K + 1) for number in paths]
        entries += [(-1, False)] * model.end_inequality_slots
        numbers, pulled = model.tensor(entries).T
        self._limits = (numbers[:, None] == numbers.unique()).double()
        self._held = model.tensor([[number in limits for number, _ in entries] for limits in held]).bool()
        self.pulled = self._held & pulled.bool()  # [segments, distances]

        ridden = model.tensor([sum(number in paths for number in limits) for limits in held])
        # [unknowns]: how each adds to the time that is spent on path constraints.
        riding = ridden @ transcription.length_moves[:, 0] @ transcription.pick_border[transcription.choices.stop :]
        self.slopes = -TILT * final ** (2 / 3) * riding / transcription.segments

    def tilt(self, iterate: Iterate) -> Tensor:
        """[members, 1, unknowns]: a slope of the merit that favours arcs on path constraints.

        A free arc can ride a constraint too, so nothing else would keep such a junction from creeping backwards.
        """
        return each(iterate.cost_size) * self.slopes / iterate.sizes

    def forced(self, duals: Tensor) -> Tensor:
        """[members, segments]: where only the pull seems to keep an arc on a limit. `duals` are over the pull."""
        return (torch.where(self._held, self.pulled.double() - duals, 0) @ self._limits > 0).any(-1)
