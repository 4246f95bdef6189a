"""When surfaces are given up for polished queries, and the training of their first guess."""

import math
from dataclasses import replace

import torch

from fourier_ocp.bases.segment import Grid
from fourier_ocp.members.meshing import coarse_grid
from fourier_ocp.members.nearness import from_nearest
from fourier_ocp.members.oscillation import holding, segments_to_hold, turnings
from fourier_ocp.members.plan import Orders, guess_orders
from fourier_ocp.optim.members import MOVED
from fourier_ocp.search.context import Context
from fourier_ocp.search.decision import Action
from fourier_ocp.search.state import Branch, Patch, SearchState
from fourier_ocp.tuning import (
    CHECK_COST,
    FEW_AXES,
    FEW_AXES_WORK,
    GAIN,
    GUESS_SEGMENTS,
    MANY_AXES_WORK,
    ORDERS_REACH,
    PATCH_MEMBERS,
    SMOOTH_GAIN,
    SMOOTH_WORK,
)
from fourier_ocp.verify.samples import member_work


def barred_by_budget(context: Context, state: SearchState, patch: Patch) -> dict[Action, str]:
    """The work on surfaces that polishing would spare. Over a few axes patches are cheap, and get much more."""
    if not (patch.fitted and patch.errors and (context.settings.may_polish or patch.polished)):
        return {}
    axes, spent = len(patch.region.axes), state.work + CHECK_COST * state.checks
    if axes <= FEW_AXES or patch.polished:
        return {Action.SPLIT: ""} if spent > FEW_AXES_WORK else {}
    smooth, excess = all(branch.last.smooth for branch in patch.branches), patch.errors[-1] / context.target(patch)
    left = (SMOOTH_WORK if smooth else MANY_AXES_WORK) - spent
    each, barred = member_work(context.solver(patch, patch.branches[0].grid)), {}
    # Each halving of all axes gains as much, and what is wrong runs along all of them but one. A jump that smooth
    # branches have just taken over needs only one.
    halvings = (
        math.log(min(max(excess, GAIN), 1e6), SMOOTH_GAIN if smooth else GAIN) if patch.verdict or not smooth else 1
    )
    if (len(state.queue) + 2 ** min(halvings * (axes - 1), 99)) * (PATCH_MEMBERS * each + CHECK_COST) > left:
        barred[Action.SPLIT] = ""
    higher = Orders(tuple(order + 1 for order in patch.orders.N), patch.orders.tensor).functions
    slow = len(patch.errors) > 1 and patch.errors[-1] > patch.errors[-2] / 2
    # Between junctions orders may gain quickly, but not once the arcs differ from member to member.
    bent = any(branch.bent for branch in patch.branches)
    if (slow and not smooth) or (bent and (excess > ORDERS_REACH or slow or higher * each > left)):
        barred[Action.RAISE_ORDER] = ""
    return barred


def with_polish(context: Context, patch: Patch) -> Patch:
    """A patch that is polished already learns from its worst members, and keeps its mesh."""
    model, region = context.model, patch.region
    worst = [] if patch.suspects is None else [patch.suspects]
    if patch.polished:
        members = torch.cat([model.family.with_guesses(patch.branches[0].curves.members), *worst])
    else:
        orders, goal = guess_orders(region), context.target(patch)
        members = torch.cat([context.guess_members(context.basis(region, orders)), *worst])
        patch = replace(patch, orders=orders, goal=goal, errors=(), ancestors=())

    def restarted(branch: Branch) -> Branch:
        known, grid = branch.known_curves if branch.last.solved.any() else branch.curves, branch.grid
        if not patch.polished and (len(grid.mesh) > 1 or not branch.last.smooth):
            # Its knots were for surfaces, and a query's time grows with them.
            needed = min(segments_to_hold(turnings(model, context.scales, known)), len(grid.mesh))
            first = coarse_grid(model, known.horizon, min(context.settings.search.max_segments, GUESS_SEGMENTS))
            grid = holding(first, known.horizon, needed)
        grid = Grid(grid.mesh, 1, 1) if not grid.order else grid if patch.polished else context.guess_grid(grid)
        return Branch(from_nearest(region, known, members), grid, MOVED, arcs_read=True, parted=branch.parted)

    return replace(patch, branches=tuple(map(restarted, patch.branches)), polished=True)
