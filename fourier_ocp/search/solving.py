"""The steps on one branch: its stage, what that showed, and the changes to its mesh."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch

from fourier_ocp.bases.segment import Grid
from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.members.arcs import read_arcs
from fourier_ocp.members.junctions import with_junctions
from fourier_ocp.members.meshing import Mesher, coarse_grid, grid_with_breaks
from fourier_ocp.members.nearness import filled_in, from_nearest, separation
from fourier_ocp.members.refining import Solved, strained
from fourier_ocp.members.residuals import residuals
from fourier_ocp.members.restarts import from_afar, past_false_minima, rescued
from fourier_ocp.members.stage import Stage, Trained, falls, orders_across, stage_title
from fourier_ocp.optim.members import CLOSE, MOVED, STIFF, WARM, MemberSolver
from fourier_ocp.search.context import Context
from fourier_ocp.search.state import Barred, Branch, Patch, Solve
from fourier_ocp.tuning import ESTIMATED_MEMBERS, HEADROOM, MESH_PATIENCE, POOR, RESCALED, RETRIES
from fourier_ocp.verify.status import SAFETY


def stage_of(context: Context, patch: Patch, place: str) -> Stage:
    settings, facts, branch = context.settings, context.facts, patch.open_branch
    solver, guesses = context.solver(patch, branch.grid), facts.random_guesses(settings)
    first = patch.whole and not (patch.errors or branch.estimates)

    def mend(iterate: Iterate) -> Iterate:
        # Beside others, a branch need not exist at every member.
        if len(patch.branches) > 1 or facts.kinked:
            return solver.accepting(iterate)
        iterate = rescued(solver, iterate, guesses, settings.seed + 50)
        if settings.starts and guesses and first and patch.region.axes:
            everyone = torch.arange(len(iterate), device=solver.model.device)
            for rows in everyone.split(max(1, settings.data.batch_size // guesses)):
                iterate = from_afar(solver, iterate, rows, guesses, settings.seed + 50)
        return iterate

    across = f", N={orders_across(patch.orders.N)}" if patch.orders.N else ""
    title = place + stage_title(branch.grid, len(branch.curves), across)
    basis = context.basis(patch.region, patch.orders)
    return Stage(title, solver, basis, branch.curves, branch.style, mend, patch.whole, facts.horizon, patch.polished)


def solved(context: Context, patch: Patch, trained: Trained) -> Patch:
    """With what its stage has found. The whole family's stages also give the scales."""
    model, branch, solver = context.model, patch.open_branch, trained.stage.solver
    (cost, named), iterate, zeros = trained.report(), trained.member_state(), torch.zeros_like(branch.curves.cost)
    violations = {name: constraint.violation for name, constraint in named.items()}
    solve = Solve(int(trained.outcome()), cost, violations, zeros == 0 if iterate is None else iterate.converged, zeros)
    if iterate is None:
        return patch.with_open(replace(branch, solve=solve))
    curves, good = solver.curves(iterate), iterate.converged
    branch = replace(branch, failures=0 if good.all() else branch.failures + 1)
    if not good.any():
        curves = filled_in(model.family, curves, iterate.outcome != Outcome.NON_FINITE).without_multipliers()
        if patch.whole and branch.failures <= RETRIES and solve.outcome == Outcome.STUCK:
            # Sizes that are far too small can be why all have failed.
            measured = context.facts.measured(model, curves)
            context.facts = measured if measured.scales.times_above(context.scales) > RESCALED else context.facts
        return patch.with_open(replace(branch, curves=curves, solve=solve))
    if len(patch.branches) > 1:
        solve = replace(solve, moves=separation(model.family, curves, branch.curves, context.scales))
    elif patch.whole and context.settings.newton and not (patch.polished and context.checks):
        # A first guess is trained on the hardest members, whose costs are not typical.
        context.facts = context.facts.measured(model, curves[good])
        if model.free and not branch.estimates:
            context.facts = context.facts.with_breaks(model, curves[good])
    branch = replace(branch, curves=filled_in(patch.region, curves, good), solve=solve)
    return patch.with_open(_estimated(context, patch, branch, solver, iterate))


def _estimated(context: Context, patch: Patch, branch: Branch, solver: MemberSolver, iterate: Iterate) -> Branch:
    """With the residuals of some solved members. No mesh mends those that need other arcs."""
    typical, aim, good = context.facts.typical_cost, context.settings.aim, iterate.converged
    other_arcs = strained(solver, iterate, typical, context.goal(patch)) & good
    rows = (good if other_arcs[good].all() else good & ~other_arcs).nonzero()[:, 0]
    if not patch.polished:
        rows = rows[torch.linspace(0, len(rows) - 1, min(len(rows), ESTIMATED_MEMBERS)).long()]
    found = residuals(context.model, context.scales, solver.grid, branch.curves[rows])
    errors = found.error(typical) * (patch.whole | ~other_arcs[rows])
    solve = replace(
        branch.last,
        residuals=found,
        smooth=context.settings.newton and solver.is_smooth(iterate if good.all() else iterate[good]),
        strained=bool(other_arcs.any()),
        false_minimum=bool(found.far_excess(typical, context.facts.chatters).max() > aim / SAFETY),
    )
    estimates = (*branch.estimates, float(errors.nan_to_num(0, math.inf).max()))
    costs = (*branch.costs, float(branch.curves.cost[rows].mean()))
    if not falls(estimates, MESH_PATIENCE) and _runs_down(costs, aim * typical):
        context.learn(unbounded=True)
    return replace(branch, solve=solve, estimates=estimates, costs=costs)


def _runs_down(costs: Sequence[float], least: float) -> bool:
    """Whether the cost has fallen on each of the last meshes, by more than `least` and by no less each time."""
    drops = [earlier - later for earlier, later in pairwise(costs[-MESH_PATIENCE - 1 :])]
    return len(drops) == MESH_PATIENCE and drops[0] > least and all(b > 0.9 * a for a, b in pairwise(drops))


def with_all_breaks(context: Context, branch: Branch) -> Grid:
    if not context.settings.chooses_mesh:
        return branch.grid
    return grid_with_breaks(context.model, branch.grid, branch.curves.horizon, context.settings.search.max_segments)


def on_finer_mesh(context: Context, patch: Patch) -> Patch:
    """For its open branch; or after a check, for all that can have one."""
    branches, limit = list(patch.branches), ""
    for index, branch in enumerate(patch.branches):
        if not (patch.fitted or branch is patch.open_branch):
            continue
        grid, limit = _finer_grid(context, patch, branch)
        if grid != branch.grid:
            context.require_room(grid, patch.orders)
            style = STIFF if branch.last.residuals is None else WARM if patch.whole else CLOSE
            # The estimates before a check say nothing of the progress towards the goal that it has set.
            history = {"estimates": branch.estimates[-1:], "costs": ()} if patch.fitted else {}
            branches[index] = branch.restarted(branch.curves, grid, style, **history)
    if tuple(branches) == patch.branches:
        raise Barred(limit)
    return replace(patch, branches=tuple(branches))


def _finer_grid(context: Context, patch: Patch, branch: Branch) -> tuple[Grid, str]:
    """Or the same, and the limit that stops it."""
    mesher, solve, facts = Mesher.of(context.model, context.settings), branch.last, context.facts
    if solve.residuals is None:
        return mesher.doubled(branch.grid, branch.curves), ""
    if (grid := with_all_breaks(context, branch)) != branch.grid:
        return grid, ""
    # Other members' corners fall elsewhere between the knots, so the mesh aims lower.
    goal = min(context.goal(patch) / (2 if patch.region.axes else 1), branch.estimates[-1] / 2)
    solver, smooth = context.solver(patch, grid), solve.smooth and not facts.kinked
    return mesher.refined(solver, branch.curves, solve.residuals, facts.typical_cost, goal, smooth)


def out_of_false_minimum(context: Context, patch: Patch) -> Patch:
    branch, facts = patch.open_branch, context.facts
    solver = context.solver(patch, branch.grid)
    before = Solved.of(solver, solver.solve(branch.curves))
    after = past_false_minima(before, facts.typical_cost, context.settings.aim / SAFETY, facts.chatters)
    if after is before:
        context.learn(chatters=True)
        raise Barred
    context.learn(rugged=True)
    curves = filled_in(patch.region, after.curves, after.iterate.converged)
    return patch.with_open(branch.restarted(curves, branch.grid, WARM, estimates=(), costs=()))


def on_own_arcs(context: Context, patch: Patch) -> Patch:
    """With the arcs of its most central member, if it has any and they do as well."""
    model, settings, typical = context.model, context.settings, context.facts.typical_cost
    branch, goal = replace(patch.open_branch, arcs_read=True), min(patch.goal, settings.aim / HEADROOM)
    centre = from_nearest(patch.region, branch.known_curves, model.tensor(patch.region.centre()))
    solver = context.solver(patch, branch.grid)
    if (found := with_junctions(solver, centre, typical, goal, settings.search.max_segments)) is None:
        inherited = branch.solve is None and branch.grid.mesh.junctions
        return patch.with_open(replace(branch, grid=coarse_grid(model, centre.horizon)) if inherited else branch)
    moving, start = solver.on(found), from_nearest(patch.region, found, branch.curves.members)
    if branch.solve and patch.region.axes and (context.facts.rugged or not settings.may_split):
        # No patch will mend a member that needs other arcs, or it may be on another branch.
        iterate = moving.solve(start, MOVED)
        same = iterate.converged & ~strained(moving, iterate, typical, goal)
        if not (same & (iterate.optimal_cost < branch.optima + POOR / 10 * context.scales.cost)).all():
            return patch.with_open(branch)
    style = MOVED if patch.region.axes else WARM
    return patch.with_open(branch.restarted(start, moving.grid, style, estimates=(), costs=(), failures=0))


def has_other_arcs(context: Context, branch: Branch) -> bool:
    """Whether some members of a mesh with junctions would be better off with others."""
    if not branch.grid.mesh.junctions:
        return False
    if branch.last.strained or not branch.last.solved.all():
        return True
    return len({arcs.limits for arcs in read_arcs(context.model, context.scales, branch.curves)}) > 1
