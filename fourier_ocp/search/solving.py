"""The steps on one branch: its stage, what that showed, and the changes to its mesh."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch

from fourier_ocp.bases.segment import Grid
from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.members.arcs import read_arcs
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.junctions import with_junctions
from fourier_ocp.members.meshing import Mesher, coarse_grid, grid_with_breaks
from fourier_ocp.members.nearness import filled_in, from_nearest, separation
from fourier_ocp.members.refining import Solved, strained
from fourier_ocp.members.residuals import residuals
from fourier_ocp.members.restarts import from_afar, past_false_minima, rescued
from fourier_ocp.members.stage import Stage, Trained, falls
from fourier_ocp.optim.members import CLOSE, MOVED, STIFF, WARM
from fourier_ocp.search.context import Context
from fourier_ocp.search.state import Barred, Branch, Patch, Solve
from fourier_ocp.tuning import ESTIMATED_MEMBERS, HEADROOM, MESH_PATIENCE, POOR, ROUGHEST
from fourier_ocp.verify.status import SAFETY


def stage_of(context: Context, patch: Patch, branch: Branch, title: str) -> Stage:
    settings, solver = context.settings, context.solver(patch, branch.grid)
    guesses, everyone = context.facts.random_guesses(settings), patch.whole and not (patch.errors or branch.estimates)

    def mend(iterate: Iterate) -> Iterate:
        # Beside others, a branch need not exist at every member.
        if len(patch.branches) > 1 or context.facts.kinked:
            return iterate
        iterate = rescued(solver, iterate, guesses, settings.seed + 50)
        if settings.starts and guesses and everyone and patch.region.axes:
            for rows in torch.arange(len(iterate), device=solver.model.device).split(
                max(1, settings.data.batch_size // guesses)
            ):
                iterate = from_afar(solver, iterate, rows, guesses, settings.seed + 50)
        return iterate

    basis = context.basis(patch.region, patch.orders)
    return Stage(title, solver, basis, branch.curves, branch.style, mend, patch.whole, context.facts.horizon)


def solved(context: Context, patch: Patch, branch: Branch, trained: Trained) -> tuple[Facts, Branch]:
    """The whole family's stages also give the scales."""
    model, facts, settings, solver = context.model, context.facts, context.settings, trained.stage.solver
    (cost, named), iterate, outcome = trained.report(), trained.member_state(), trained.outcome()
    violations, nothing = {name: each.violation for name, each in named.items()}, torch.zeros_like(branch.curves.cost)
    solve = Solve(int(outcome), cost, violations, nothing == 0, nothing)
    if iterate is None:
        return facts, replace(branch, solve=solve)
    curves, good = solver.curves(iterate), iterate.converged
    if not good.any():
        curves = filled_in(model.family, curves, iterate.outcome != Outcome.NON_FINITE).without_multipliers()
        return facts, replace(branch, curves=curves, solve=replace(solve, solved=good), failures=branch.failures + 1)
    if patch.whole and settings.newton and len(patch.branches) == 1:
        facts = facts.measured(model, curves[good])
        facts = facts.with_breaks(model, curves[good]) if model.free and not branch.estimates else facts
    other_arcs = strained(solver, iterate, facts.typical_cost, context.goal(patch)) & good
    rows = (good & ~other_arcs if (good & ~other_arcs).any() else good).nonzero()[:, 0]
    rows = rows[torch.linspace(0, len(rows) - 1, min(len(rows), ESTIMATED_MEMBERS)).long()]
    found = residuals(model, facts.scales, solver.grid, curves[rows])
    solve = replace(
        solve,
        solved=good,
        moves=separation(model.family, curves, branch.curves, facts.scales) if len(patch.branches) > 1 else nothing,
        residuals=found,
        roughest=rows[found.error(facts.typical_cost).topk(min(ROUGHEST, len(rows))).indices],
        smooth=settings.newton and solver.is_smooth(iterate if good.all() else iterate[good]),
        strained=bool(other_arcs.any()),
        false_minimum=bool(found.far_excess(facts.typical_cost, facts.chatters).max() > settings.aim / SAFETY),
    )
    # No mesh mends members that all need other arcs.
    found = found.map(torch.zeros_like) if other_arcs[rows].any() and not patch.whole else found
    estimates, costs = (
        (*branch.estimates, float(found.error(facts.typical_cost).max())),
        (*branch.costs, float(curves.cost[rows].mean())),
    )
    if not falls(estimates, MESH_PATIENCE) and _runs_down(costs, settings.aim * facts.typical_cost):
        facts = replace(facts, unbounded=True)
    failures = 0 if good.all() else branch.failures + 1
    curves = filled_in(patch.region, curves, good)
    return facts, replace(branch, curves=curves, solve=solve, estimates=estimates, costs=costs, failures=failures)


def _runs_down(costs: Sequence[float], least: float) -> bool:
    """Whether the cost has fallen on each of the last meshes, by more than `least` and by no less each time."""
    drops = [earlier - later for earlier, later in pairwise(costs[-MESH_PATIENCE - 1 :])]
    return len(drops) == MESH_PATIENCE and drops[0] > least and all(b > 0.9 * a for a, b in pairwise(drops))


def with_all_breaks(context: Context, branch: Branch) -> Grid:
    most = context.settings.search.max_segments
    return (
        grid_with_breaks(context.model, branch.grid, branch.curves.horizon, most)
        if context.settings.chooses_mesh
        else branch.grid
    )


def on_finer_mesh(context: Context, patch: Patch, branch: Branch) -> Branch:
    mesher, solve, facts = Mesher.of(context.model, context.settings), branch.last, context.facts
    grid, limit = with_all_breaks(context, branch), ""
    if solve.residuals is None:
        grid = mesher.doubled(branch.grid, branch.curves)
    elif grid == branch.grid:
        # Other members' corners fall elsewhere between the knots, so the mesh aims lower.
        goal = min(context.goal(patch) / (2 if patch.region.axes else 1), branch.estimates[-1] / 2)
        solver, smooth = context.solver(patch, grid), solve.smooth and not facts.kinked
        grid, limit = mesher.refined(solver, branch.curves, solve.residuals, facts.typical_cost, goal, smooth)
    if grid == branch.grid:
        raise Barred(limit)
    context.require_room(grid, patch.orders)
    return branch.restarted(branch.curves, grid, STIFF if solve.residuals is None else WARM if patch.whole else CLOSE)


def on_finer_meshes(context: Context, patch: Patch) -> list[Branch]:
    """After a check. The estimates before it say nothing of the progress towards the new goal."""
    branches, limits = [], []
    for branch in patch.branches:
        try:
            branches.append(replace(on_finer_mesh(context, patch, branch), estimates=branch.estimates[-1:], costs=()))
        except Barred as limit:
            branches, limits = [*branches, branch], [*limits, limit]
    if len(limits) == len(branches):
        raise limits[0]
    return branches


def out_of_false_minimum(context: Context, patch: Patch, branch: Branch) -> Branch | None:
    solver, facts = context.solver(patch, branch.grid), context.facts
    before = Solved.of(solver, solver.solve(branch.curves))
    after = past_false_minima(before, facts.typical_cost, context.settings.aim / SAFETY, facts.chatters)
    curves = filled_in(patch.region, after.curves, after.iterate.converged)
    return None if after is before else branch.restarted(curves, branch.grid, WARM, estimates=(), costs=())


def on_own_arcs(context: Context, patch: Patch, branch: Branch) -> Branch:
    """With the arcs of its most central member, if it has any and they do as well."""
    model, settings, facts, solver = context.model, context.settings, context.facts, context.solver(patch, branch.grid)
    known, members = branch.curves if branch.solve is None else branch.curves[branch.last.solved], branch.curves.members
    centre, goal = (
        from_nearest(patch.region, known, model.tensor(patch.region.centre())),
        min(patch.goal, settings.aim / HEADROOM),
    )
    branch = replace(branch, arcs_read=True)
    if (found := with_junctions(solver, centre, facts.typical_cost, goal, settings.search.max_segments)) is None:
        plain = coarse_grid(model, centre.horizon)
        return replace(branch, grid=plain) if branch.solve is None and branch.grid.mesh.junctions else branch
    moving, start = solver.on(found), from_nearest(patch.region, found, members)
    if branch.solve and patch.region.axes and (facts.rugged or not settings.may_split):
        # No patch will mend a member that needs other arcs, or it may be on another branch.
        iterate = moving.solve(start, MOVED)
        same = iterate.converged & ~strained(moving, iterate, facts.typical_cost, goal)
        if not (same & (iterate.optimal_cost < branch.optima + POOR / 10 * facts.scales.cost)).all():
            return branch
    return branch.restarted(
        start, moving.grid, MOVED if patch.region.axes else WARM, estimates=(), costs=(), failures=0
    )


def has_other_arcs(context: Context, branch: Branch) -> bool:
    """Whether some members of a mesh with junctions would be better off with others."""
    if not branch.grid.mesh.junctions:
        return False
    if branch.last.strained or not branch.last.solved.all():
        return True
    return len({arcs.limits for arcs in read_arcs(context.model, context.scales, branch.curves)}) > 1
