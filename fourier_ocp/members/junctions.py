"""Gives a solved member a mesh with a junction between each two of its arcs."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.mesh import Mesh, nearest_gaps
from fourier_ocp.bases.segment import Grid
from fourier_ocp.members.arcs import Arcs, read_arcs
from fourier_ocp.members.meshing import coarse_grid, with_breaks
from fourier_ocp.members.refining import Solved, solved_freely, strained
from fourier_ocp.members.restarts import rescued
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.model import Model
from fourier_ocp.tuning import (
    ARC_SEGMENTS,
    CROWDED,
    FIRST_SEGMENTS,
    JUNCTION_ROUNDS,
    MOST_JUNCTIONS,
    RANDOM_GUESSES,
    RESTART_STEPS,
    SHORTEST_SEGMENT,
)


def _spans(model: Model, arcs: Arcs, horizon: Tensor) -> Mesh:
    """One segment from each junction or break to the next. A switch at a break needs no junction."""
    pieces = with_breaks(model, Mesh.even(1), horizon)
    breaks = pieces.fractions(horizon).flatten().cpu().numpy()
    ends = np.array(arcs.ends)[nearest_gaps(np.array(arcs.ends), breaks[1:-1]) > arcs.blurs]
    knots = np.sort(np.r_[breaks, ends])
    mesh = Mesh.at(knots.tolist())
    mesh = mesh.pinned(pieces.last_pin, float(horizon)) if pieces.last_pin else mesh
    held = tuple(arcs.limits[arc] for arc in np.searchsorted(arcs.ends, (knots[1:] + knots[:-1]) / 2))
    return replace(mesh, junctions=tuple(np.searchsorted(knots, ends).tolist()), held=held)


def _grid(spans: Mesh, solved: Curves) -> Grid:
    """It keeps the knots of the `solved` member, but for those that crowd around a switch."""
    anchors, knots = (part.flatten().cpu().numpy() for part in (spans.fractions(solved.horizon), solved.knots))
    junctions = anchors[list(spans.junctions)]
    clear = (nearest_gaps(knots, junctions) > CROWDED) & (nearest_gaps(knots, anchors) > SHORTEST_SEGMENT)
    knots = np.sort(np.r_[anchors, knots[clear]])
    span = np.searchsorted(anchors, knots[1:]) - 1
    mesh = Mesh.at(knots.tolist())
    mesh = mesh.pinned(spans.last_pin, float(solved.horizon)) if spans.last_pin else mesh
    held = tuple(spans.held[index] for index in span)
    mesh = replace(mesh, junctions=tuple(np.searchsorted(knots, junctions).tolist()), held=held)
    moves = np.isin(span, spans.junctions) | np.isin(span + 1, spans.junctions)
    longest = np.minimum(np.diff(anchors)[span] / np.where(moves, ARC_SEGMENTS, 1), 1 / FIRST_SEGMENTS)
    return Grid(mesh.split(np.ceil(np.diff(knots) / longest - 0.2).clip(1).astype(int).tolist()), 1, 1)


def with_junctions(
    solver: MemberSolver, start: Curves, typical: float, goal: float, most_segments: int
) -> Curves | None:
    """One member on a mesh of its arcs, if that is as good as a fine mesh without junctions."""
    model, solver, most = solver.model, solver.with_steps(RESTART_STEPS), most_segments + len(solver.model.breaks)
    if len(solver.grid.mesh) == 1:
        solver = solver.with_grid(coarse_grid(model, start.horizon))
    solver, iterate = solved_freely(solver, start, typical, goal)
    free = Solved.of(solver, rescued(solver, iterate, RANDOM_GUESSES, 0)).refined(typical, goal, JUNCTION_ROUNDS)
    if not free.iterate.converged.all():
        return None
    curves, allowed = free.curves, max(goal, float(free.errors(typical)))
    spans = _spans(model, read_arcs(model, solver.scales, curves)[0], curves.horizon)
    if not 0 < len(spans.junctions) <= MOST_JUNCTIONS or len((grid := _grid(spans, curves)).mesh) > most:
        return None
    held = solver.with_grid(grid)
    iterate = held.solve(held.resampled(curves, replace(curves, mesh=spans, shifts=None).junction_times))
    if not (iterate.converged & ~strained(held, iterate, typical, goal)).all():
        return None
    found = Solved.of(held, iterate).refined(typical, goal, JUNCTION_ROUNDS)
    as_good = found.errors(typical) <= allowed and found.iterate.optimal_cost <= curves.cost + 3 * allowed * typical
    return found.curves if as_good and len(found.solver.grid.mesh) <= most else None
