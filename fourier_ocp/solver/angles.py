"""Controls that are angles. Every needless turn is a local optimum, and members may differ by whole turns."""

import math
from dataclasses import replace

import numpy as np
import torch

from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.multipliers import Iterate
from fourier_ocp.solver.members import MemberSolver

DIRECTIONS = 48


def unwound(solver: MemberSolver, iterate: Iterate) -> Curves:
    """The curves with each angle at the Hamiltonian's minimum, turning the short way from node to node."""
    model, time, curves = solver.model, solver.transcription.time, solver.curves(iterate)
    x, u, costate = (at(time.fractions) for at in (curves.state_at, curves.control_at, curves.costate_at))
    t, p = curves.horizon[:, None] * time.fractions, model.parameters_along(curves.members, len(time.fractions))
    drive = curves.drive.clone()
    for control, turn in model.angles.items():
        angles, hamiltonians = np.arange(DIRECTIONS) * turn / DIRECTIONS, []
        for angle in angles:
            trial = u.clone()
            trial[..., control] = angle
            hamiltonians.append(model.running_cost(t, x, trial, p) + (costate * model.dynamics(t, x, trial, p)).sum(-1))
        best = torch.stack(hamiltonians).nan_to_num(nan=math.inf).argmin(0).cpu().numpy()
        # At the ends the costate may vanish, and then says nothing.
        best[:, 0], best[:, -1] = best[:, 1], best[:, -2]
        u[..., control] = model.tensor(np.unwrap(angles[best], period=turn))
        drive[:, control] = u[..., control] @ time.projection @ time.mixing.T
    return replace(curves, drive=drive)


def align_turns(solver: MemberSolver, iterate: Iterate) -> None:
    """Add whole turns, in place, so that all members' angles lie near the same mean."""
    scales, transcription = solver.scales, solver.transcription
    for control, turn in solver.model.angles.items():
        constants = transcription.series(iterate.unknowns)[:, transcription.states + control, 0]
        turns = (scales.control_offset[control] + scales.control[control] * constants) / turn
        mean = torch.atan2((2 * math.pi * turns).sin().nansum(), (2 * math.pi * turns).cos().nansum()) / (2 * math.pi)
        constants -= (turns - mean).round() * turn / scales.control[control]
