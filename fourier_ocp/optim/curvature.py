"""Finds the direction in which a saddle falls, by inverse iteration on its shifted Newton matrix."""

from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.lagrangian.barrier import Barrier
from fourier_ocp.lagrangian.derivatives import derivatives
from fourier_ocp.lagrangian.iterate import Iterate, each
from fourier_ocp.optim.newton import newton_system

ITERATIONS = 30


def downhill(barrier: Barrier, iterate: Iterate) -> Tensor:
    """[members, segments, unknowns], at most one size long. The penalty keeps it along the constraints."""
    transcription = barrier.transcription
    # The least shift that makes the matrix definite sets the lowest direction apart most.
    iterate = replace(iterate, shift=torch.zeros_like(iterate.shift), damping=torch.zeros_like(iterate.damping))
    distances = barrier.distances(iterate.unknowns, iterate.slacks, barrier.floors(iterate))
    found, stiffness = derivatives(transcription, iterate), transcription.stiffness(iterate)
    system, _ = newton_system(barrier, iterate, found, stiffness, iterate.duals / distances, found.cost.isfinite())
    noise = torch.randn(iterate.unknowns.shape[1:], generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    direction = noise.to(iterate.sizes) * iterate.sizes
    for _ in range(ITERATIONS):
        direction = system.factors.solve(direction / iterate.sizes.square())
        direction = direction / each((direction / iterate.sizes).abs().amax((1, 2)))
    return direction.nan_to_num(0, 0, 0)
