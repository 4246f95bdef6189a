"""Solves members as accurately as is asked: on finer and finer meshes, and free of arcs that are not theirs."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.members.meshing import Mesher
from fourier_ocp.members.residuals import Residuals, residuals
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.settings import SearchSettings
from fourier_ocp.tuning import GONE, MESH_ROUNDS, POOR


class Solved(NamedTuple):
    solver: MemberSolver
    iterate: Iterate
    residuals: Residuals

    @classmethod
    def of(cls, solver: MemberSolver, iterate: Iterate) -> "Solved":
        return cls(solver, iterate, residuals(solver.model, solver.scales, solver.grid, solver.curves(iterate)))

    @property
    def curves(self) -> Curves:
        return self.solver.curves(self.iterate)

    def errors(self, typical_cost: float) -> Tensor:
        """[members]: as estimated, and infinite for one that is not solved."""
        return torch.where(self.iterate.converged, self.residuals.error(typical_cost), math.inf)

    def resolved(self, typical_cost: float) -> Tensor:
        """[members]. A mesh that is far too coarse has optima of its own, and its estimated gap bounds nothing."""
        return self.residuals.gap(typical_cost) < POOR * (self.iterate.cost / typical_cost).abs().clamp(min=1)

    def only(self, rows: Tensor) -> "Solved":
        return Solved(self.solver, self.iterate[rows], self.residuals[rows])

    def refined(self, typical_cost: float, goal: float, rounds: int = MESH_ROUNDS) -> "Solved":
        """Until the solved members' estimated errors are within `goal`."""
        solver, iterate, found = self
        most = 2 * max(len(solver.grid.mesh) - len(solver.model.breaks), SearchSettings.max_segments)
        mesher, solved = Mesher(solver.model, True, True, SearchSettings.max_M, most), iterate.converged
        if not (rounds and solved.any()) or found.error(typical_cost)[solved].max() <= goal:
            return self
        curves, smooth = self.curves, solver.is_smooth(iterate)
        finer = solver.with_grid(mesher.refined(solver, curves[solved], found[solved], typical_cost, goal, smooth)[0])
        if finer is solver or not (following := finer.accepting(finer.solve(curves))).converged[solved].all():
            return self
        return Solved.of(finer, following).refined(typical_cost, goal, rounds - 1)


def strained(solver: MemberSolver, iterate: Iterate, typical: float, goal: float) -> Tensor:
    """[members]: those that have other arcs than the mesh, which no refinement mends."""
    if not solver.grid.mesh.held:
        return torch.zeros_like(iterate.converged)
    forced, other = solver.barrier.forced(iterate), solver.barrier.shortest_arc(iterate) < GONE
    # Duals alone mislead where a bound on a state holds the control too.
    if (doubtful := forced.any(1) & iterate.converged & ~other).any():
        found = Solved.of(solver, iterate[doubtful]).residuals
        other[doubtful] = (found.gain * forced[doubtful]).sum(1) > goal * typical
    return other


def solved_freely(solver: MemberSolver, start: Curves, typical: float, goal: float) -> tuple[MemberSolver, Iterate]:
    """The solver with no arc held, and its answer. Held arcs settle much sooner, so they serve where they are right."""
    iterate, mesh = solver.solve(start), solver.grid.mesh
    if not mesh.held:
        return solver, iterate
    free = solver.with_grid(replace(solver.grid, mesh=replace(mesh, held=())))
    wrong = strained(solver, iterate, typical, goal) | ~iterate.converged
    return free, iterate.with_rows(wrong, free.solve(start[wrong])) if wrong.any() else iterate
