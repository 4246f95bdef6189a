"""Makes the solved members of a lesson or an exam fit to test a feedback law on, and to learn it from."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fourier_ocp.adapt.meshing import Mesher, coarse_grid
from fourier_ocp.adapt.progress import POOR
from fourier_ocp.adapt.reference import adapted
from fourier_ocp.adapt.restarts import from_nearest
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.segment import Grid
from fourier_ocp.check.evidence import Reference
from fourier_ocp.check.residuals import residuals
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.optim.engine import engine_of
from fourier_ocp.optim.members import MOVED, MemberSolver
from fourier_ocp.optim.riccati import Samples
from fourier_ocp.problems.model import Model

RESCUES, TOGETHER, FEWEST_SEGMENTS, ROUNDS = 8, 24, 4, 4
# The rounds' mesh serves this share of the members. The others get finer ones of their own.
USUAL = 0.9


@dataclass
class Optima:
    reference: Reference  # with the curves on the round's mesh
    expected: Tensor  # [members]: an estimate of the law's gap
    refined: list[tuple[Tensor, Curves]]  # the rows that needed a finer one, and their curves there
    grid: Grid  # for the next round

    @property
    def usable(self) -> Tensor:
        found = self.reference
        return found.trusted & (found.doubt < POOR * (found.cost / found.typical_cost).abs().clamp(min=1))

    def samples(self, model: Model, scales: Scales, at: Tensor, wanted: Tensor) -> tuple[Tensor, Samples]:
        """Of the members `wanted`, each from its finest curves; and their rows. Any that is not finite is left out."""
        parts, wanted = [], wanted.clone()
        for rows, curves in (*self.refined, (torch.arange(len(wanted), device=wanted.device), self.reference.curves)):
            if (own := wanted[rows]).any():
                parts.append((rows[own], engine_of(model).sweep(scales, curves[own], at)))
                wanted[rows] = False
        rows, order = torch.cat([rows for rows, _ in parts]).sort()
        found = Samples.join([samples for _, samples in parts])[order]
        sound = torch.stack([part.flatten(1).isfinite().all(1) for part in found.tensors().values()]).all(0)
        return rows[sound], found[sound]


def lean_grid(solver: MemberSolver, curves: Curves, typical: float, goal: float) -> Grid:
    """Hundreds of members will be solved, so a mesh with no more segments than `curves` need is worth finding."""
    if len(solver.grid.mesh) > FEWEST_SEGMENTS:
        coarse = replace(solver, grid=coarse_grid(solver.model, curves.horizon, FEWEST_SEGMENTS))
        iterate = coarse.solve(curves)
        found = residuals(solver.model, solver.scales, coarse.grid, coarse.curves(iterate))
        lean, iterate, found = adapted(coarse, iterate, found, typical, goal)
        leaner = len(lean.grid.mesh) * lean.grid.nodes < len(solver.grid.mesh) * solver.grid.nodes
        if leaner and iterate.converged.all() and found.error(typical).max() <= goal:
            return lean.grid
    return solver.grid


def rescue(solver: MemberSolver, iterate: Iterate) -> None:
    """Members that failed start again from their nearest solved one."""
    if iterate.converged.any() and len(lost := (~iterate.converged).nonzero()[:RESCUES, 0]):
        starts = from_nearest(solver.model.family, solver.curves(iterate[iterate.converged]), iterate.members[lost])
        iterate[lost] = solver.with_steps(2 * solver.rule.max_steps).solve(starts, MOVED)


def optima_of(
    solver: MemberSolver, iterate: Iterate, expected: Tensor, mesher: Mesher, typical: float, goal: float
) -> Optima:
    """Each is within `goal`, or as near as it takes to measure the gap that is `expected` of the law."""
    curves, trusted, cost, grid = solver.curves(iterate), iterate.converged, iterate.optimal_cost, solver.grid
    found = residuals(solver.model, solver.scales, grid, curves)
    doubt = torch.where(trusted, found.gap(typical), 0)
    usual = trusted & (doubt <= doubt.clamp(max=1e100).quantile(USUAL))
    if (doubt[usual] > goal).any():
        smooth = solver.is_smooth(iterate[usual])
        grid = mesher.refined(grid, curves[usual], solver.scales, found[usual], typical, goal, smooth)[0]
    expected = torch.where(trusted, expected, math.inf)
    bars = (expected / 5).minimum(POOR / 3 * (cost / typical).abs().clamp(min=1)).clamp(min=goal)
    unsure, refined = (doubt > bars).nonzero()[:, 0], []
    for rows in unsure[bars[unsure].argsort()].split(TOGETHER) if len(unsure) else ():
        finer, better, left = adapted(solver, iterate[rows], found[rows], typical, float(bars[rows].min()), ROUNDS)
        cost[rows], doubt[rows] = better.optimal_cost, left.gap(typical)
        refined.append((rows, finer.curves(better)))
    reference = Reference(curves, cost, doubt + iterate.rounding, trusted, torch.zeros_like(trusted), typical)
    return Optima(reference, expected, refined, grid)
