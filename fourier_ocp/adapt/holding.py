"""Finds the members whose arcs are not those that a mesh holds them to, and lets them go."""

from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.adapt.arcs import GONE
from fourier_ocp.bases.curves import Curves
from fourier_ocp.check.residuals import residuals
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.optim.members import MemberSolver


def strained(solver: MemberSolver, iterate: Iterate, typical: float, goal: float) -> Tensor:
    """[members]: those that have other arcs than the mesh, which no refinement mends."""
    if not solver.grid.mesh.held:
        return torch.zeros_like(iterate.converged)
    forced, other = solver.barrier.forced(iterate), solver.barrier.shortest_arc(iterate) < GONE
    # Duals alone mislead where a bound on a state holds the control too.
    if (doubtful := forced.any(1) & iterate.converged & ~other).any():
        found = residuals(solver.model, solver.scales, solver.grid, solver.curves(iterate[doubtful]))
        other[doubtful] = (found.gain * forced[doubtful]).sum(1) > goal * typical
    return other


def solved_freely(solver: MemberSolver, start: Curves, typical: float, goal: float) -> tuple[MemberSolver, Iterate]:
    """The solver with no arc held, and its answer. Held arcs settle much sooner, so they serve where they are right."""
    iterate, mesh = solver.solve(start), solver.grid.mesh
    if not mesh.held:
        return solver, iterate
    free = replace(solver, grid=replace(solver.grid, mesh=replace(mesh, held=())))
    if (wrong := strained(solver, iterate, typical, goal) | ~iterate.converged).any():
        iterate[wrong] = free.solve(start[wrong])
    return free, iterate
