"""Gives a solved member a mesh with a junction between each two of its arcs."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.adapt.arcs import Arcs, meets_sharp_limits, read_arcs
from fourier_ocp.adapt.holding import solved_freely, strained
from fourier_ocp.adapt.meshing import FIRST_SEGMENTS, coarse_grid, with_breaks
from fourier_ocp.adapt.objectives import MemberObjective, Objective
from fourier_ocp.adapt.progress import POOR
from fourier_ocp.adapt.reference import GROUP, adapted
from fourier_ocp.adapt.restarts import RESTART_STEPS, distances, from_nearest, restart_afresh
from fourier_ocp.adapt.stages import Stages
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.check.residuals import residuals
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.optim.members import MOVED, WARM, MemberSolver
from fourier_ocp.problems.model import Model

# The work of a step grows with the square of their count.
MOST_JUNCTIONS = 24
# Fewer segments on an arc would be read as a smeared switch.
ARC_SEGMENTS = 3
# Knots within this share of the horizon of a switch are there for its sake.
CROWDED = 0.06
ROUNDS, FRESH_STARTS = 8, 2


def _spans(model: Model, arcs: Arcs, horizon: Tensor) -> Mesh:
    """One segment from each junction or break to the next. A switch at a break needs no junction."""
    pieces = with_breaks(model, Mesh.even(1), horizon)
    breaks = pieces.fractions(horizon).flatten().cpu().numpy()
    ends = [end for end, blur in zip(arcs.ends, arcs.blurs, strict=True) if (np.abs(breaks[1:-1] - end) > blur).all()]
    knots = np.sort(np.r_[breaks, ends])
    mesh = Mesh.at(knots.tolist())
    mesh = mesh.pinned(pieces.last_pin, float(horizon)) if pieces.last_pin else mesh
    held = tuple(arcs.limits[arc] for arc in np.searchsorted(arcs.ends, (knots[1:] + knots[:-1]) / 2))
    return replace(mesh, junctions=tuple(np.searchsorted(knots, ends).tolist()), held=held)


def _grid(spans: Mesh, solved: Curves) -> Grid:
    """It keeps the knots of the `solved` member, but for those that crowd around a switch."""
    anchors, knots = (part.flatten().cpu().numpy() for part in (spans.fractions(solved.horizon), solved.knots))
    junctions = anchors[list(spans.junctions)]
    clear = np.abs(knots[:, None] - junctions).min(1, initial=1) > CROWDED
    knots = np.sort(np.r_[anchors, knots[clear & (np.abs(knots[:, None] - anchors).min(1) > 1e-9)]])
    span = np.searchsorted(anchors, knots[1:]) - 1
    mesh = Mesh.at(knots.tolist())
    mesh = mesh.pinned(spans.last_pin, float(solved.horizon)) if spans.last_pin else mesh
    held = tuple(spans.held[index] for index in span)
    mesh = replace(mesh, junctions=tuple(np.searchsorted(knots, junctions).tolist()), held=held)
    moves = np.isin(span, spans.junctions) | np.isin(span + 1, spans.junctions)
    longest = np.minimum(np.diff(anchors)[span] / np.where(moves, ARC_SEGMENTS, 1), 1 / FIRST_SEGMENTS)
    return Grid(mesh.split(np.ceil(np.diff(knots) / longest - 0.2).clip(1).astype(int).tolist()), 1, 1)


def _resolved(
    solver: MemberSolver, iterate: Iterate, typical: float, goal: float
) -> tuple[MemberSolver, Iterate, Tensor]:
    """On a mesh that is fine enough, and with their estimated errors."""
    found = residuals(solver.model, solver.scales, solver.grid, solver.curves(iterate))
    solver, iterate, found = adapted(solver, iterate, found, typical, goal, ROUNDS)
    return solver, iterate, torch.where(iterate.converged, found.error(typical), math.inf)


def with_junctions(
    solver: MemberSolver, starts: Curves, typical: float, goal: float, most_segments: int
) -> list[Curves | None]:
    """Each member on a mesh of its arcs, where that is as good as the mesh of `solver`.

    Members with the same arcs get the same mesh.
    """
    model, solver = solver.model, solver.with_steps(RESTART_STEPS)
    if len(solver.grid.mesh) == 1:
        solver = replace(solver, grid=coarse_grid(model, starts.horizon))
    alike: dict[object, list[tuple[int, Mesh, Curves, float]]] = {}
    for rows in torch.arange(len(starts)).split(GROUP):
        fine, iterate = solved_freely(solver, starts[rows], typical, goal)
        if len(lost := (~iterate.converged).nonzero()[:, 0]):
            restart_afresh(fine, iterate, lost, FRESH_STARTS, 0)
        fine, iterate, errors = _resolved(fine, iterate, typical, goal)
        curves = fine.curves(iterate)
        for place, arcs in enumerate(read_arcs(model, solver.scales, curves)):
            if iterate.converged[place]:
                one = curves[place : place + 1]
                spans = _spans(model, arcs, one.horizon)
                entry = int(rows[place]), spans, one, float(errors[place])
                alike.setdefault((spans.junctions, spans.held, spans.last_pin), []).append(entry)

    found: list[Curves | None] = [None] * len(starts)
    for group in alike.values():
        numbers, meshes, parts, before = zip(*group, strict=True)
        free, grid = Curves.stack(parts), _grid(meshes[0], parts[0])
        if not 0 < len(grid.mesh.junctions) <= MOST_JUNCTIONS or len(grid.mesh) > most_segments + len(model.breaks):
            continue
        pairs = zip(meshes, parts, strict=True)
        times = torch.cat([replace(one, mesh=mesh, shifts=None).junction_times for mesh, one in pairs])
        held = replace(solver, grid=grid)
        iterate = held.solve(held.resampled(free, times))
        if not len(rows := (iterate.converged & ~strained(held, iterate, typical, goal)).nonzero()[:, 0]):
            continue
        held, iterate, errors = _resolved(held, iterate[rows], typical, goal)
        allowed = model.tensor(before).clamp(min=goal)[rows]
        good = (errors <= allowed) & (iterate.optimal_cost <= free.cost[rows] + 3 * allowed * typical)
        for place in (good & (len(held.grid.mesh) <= most_segments + len(model.breaks))).nonzero()[:, 0].tolist():
            found[numbers[int(rows[place])]] = held.curves(iterate[place : place + 1])
    return found


def onto_junctions(stages: Stages, objective: MemberObjective) -> Objective | None:
    """The same stage with the arcs of its most central member, once, if it has any and they do as well."""
    model, settings, progress, solver = stages.model, stages.settings, stages.progress, objective.solver
    doubtful = progress.kinked or progress.false_minimum or progress.unbounded
    if progress.arcs_read or doubtful or not settings.chooses_mesh:
        return None
    progress.arcs_read, curves = True, solver.curves(objective.iterate[objective.iterate.converged])
    central = curves[distances(model.family, curves.members, model.tensor(model.family.centre())).argmin(0)]
    if not meets_sharp_limits(model, solver.scales, central):
        return None
    typical, goal, most = progress.typical_cost, progress.goal, settings.search.max_segments
    if (found := with_junctions(solver, central, typical, goal, most)[0]) is None:
        return None
    moving, start = solver.on(found), from_nearest(model.family, found, objective.members)
    if model.family.axes and (progress.rugged or not settings.may_split):
        # No patch will mend a member that needs other arcs, or it may be on another branch.
        iterate = moving.solve(start, MOVED)
        same = iterate.converged & ~strained(moving, iterate, typical, goal)
        if not (same & (moving.ranking(iterate) < solver.ranking(objective.iterate) + POOR / 10)).all():
            return None
    progress.estimates, progress.costs = [], []
    following = stages.empty(progress.kind, moving.grid, objective.members)
    return stages.begun(following, start, MOVED if model.family.axes else WARM)
