"""How a loss on solved members answers to a push on their conditions of optimality.

In the letters of newton.py, and for the loss's gradients g by the unknowns and h by the multipliers, it solves

    [ W + GᵀΣG   0   Jᵀ ] [ w ]     [ g ]
    [ 0          Σ   I  ] [ σ ] = − [ 0 ]
    [ J          I   0  ] [ η ]     [ h ]

Newton's matrix has −1/D in place of the last zero, and a few substitutions with it make up for that.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Rows
from fourier_ocp.lagrangian.barrier import Barrier
from fourier_ocp.lagrangian.derivatives import derivatives
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.optim.newton import newton_system

SUBSTITUTIONS = 3


@dataclass
class Adjoint(Rows):
    unknowns: Tensor  # w [members, segments, unknowns]
    multipliers: Tensor  # η [members, segments, rows]
    residuals: Tensor  # what is left of the last row
    distances: Tensor  # [G·w, σ] [members, segments, limits]
    forces: Tensor  # Σ times those
    shift: Tensor  # [members]: what the matrix needed to be positive definite


def adjoint(barrier: Barrier, iterate: Iterate, on_unknowns: Tensor, on_multipliers: Tensor) -> Adjoint:
    stiffness, found = barrier.transcription.stiffness(iterate), derivatives(barrier.transcription, iterate)
    sigma = iterate.duals / barrier.distances(iterate.unknowns, iterate.slacks, barrier.floors(iterate))
    system, shift = newton_system(barrier, iterate, found, stiffness, sigma, found.cost.isfinite())
    multipliers = torch.zeros_like(on_multipliers)
    for _ in range(SUBSTITUTIONS):
        step = system.step(multipliers + stiffness * on_multipliers, on_unknowns)
        multipliers = multipliers + stiffness * (residuals := step.residuals + on_multipliers)
    return Adjoint(step.unknowns, multipliers, residuals, step.distances, sigma * step.distances, shift)
