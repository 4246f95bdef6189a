"""Each constraint's figures by name, in scaled units, for the display and TensorBoard."""

from typing import NamedTuple

import torch

from fourier_ocp.lagrangian.barrier import Barrier
from fourier_ocp.lagrangian.iterate import Iterate, each
from fourier_ocp.problems.methods import PATH


class Constraint(NamedTuple):
    violation: float  # the worst over the members and the nodes
    multiplier: float  # the root mean square over the members
    penalty: float


def constraints(barrier: Barrier, iterate: Iterate) -> dict[str, Constraint]:
    transcription, model = barrier.transcription, barrier.transcription.model
    dynamics, unit = transcription.dynamics_rows, each(iterate.cost_size)
    violations = (iterate.residuals / iterate.row_sizes).abs()
    multipliers = iterate.estimate.abs() * iterate.row_sizes / unit
    costates = (
        transcription.costates(iterate.estimate).abs() * (iterate.sizes[..., : len(model.states)] / unit)[:, None]
    )
    # States are counted from the initial one, which so holds exactly. Its multiplier is the costate there.
    named = {
        "dynamics": (violations[..., dynamics], costates.mean((1, 2))[:, None]),
        "initial": (torch.zeros_like(unit), costates[:, :1, 0]),
    }
    for place, end in zip(transcription.end_places, model.ends, strict=True):
        named[end.name] = violations.flatten(1)[:, place, None, None], multipliers.flatten(1)[:, place, None, None]
    sizes = barrier.bound_sizes(iterate)
    breaches = ((barrier.floors(iterate) - iterate.unknowns @ barrier.matrix.T) / sizes).clamp(min=0)
    duals = iterate.duals[..., : len(barrier.matrix)] * sizes / unit
    if barrier.names:
        pairs = zip(
            *(part[..., : sum(barrier.counts)].split(barrier.counts, -1) for part in (breaches, duals)), strict=True
        )
        named |= dict(zip(barrier.names, pairs, strict=True))
    for equality, rows in ((False, transcription.path_rows), (True, transcription.equality_rows)):
        names = model.names(PATH, equality)
        for first, name in enumerate(names, rows.start):
            own = slice(first, rows.stop, len(names))
            named[name] = violations[..., own], multipliers[..., own]

    figures = [
        part for worst, pull in named.values() for part in (worst.max(), pull.sum((1, 2)).square().mean().sqrt())
    ]
    penalty, *rest = torch.stack([iterate.penalty.max(), *figures]).tolist()
    return {name: Constraint(rest[2 * index], rest[2 * index + 1], penalty) for index, name in enumerate(named)}
