"""Halves a patch, and gives its parts their starts."""

import math
from dataclasses import replace

import torch

from fourier_ocp.members.arcs import meets_sharp_limits
from fourier_ocp.members.nearness import distances
from fourier_ocp.members.plan import Orders
from fourier_ocp.members.stage import falls
from fourier_ocp.problems.region import Region
from fourier_ocp.search.branches import from_rival, merged
from fourier_ocp.search.context import Context
from fourier_ocp.search.orders import axis_tails, started_at, term_sizes
from fourier_ocp.search.solving import has_other_arcs
from fourier_ocp.search.state import Barred, Branch, Patch
from fourier_ocp.tuning import (
    FEW_AXES,
    FEWEST_PATCHES,
    GAIN,
    KINK_ORDER,
    MOST_HALVINGS,
    NARROWEST,
    NEAREST,
    PATCH_MEMBERS,
    PATCH_ORDER,
    PATCH_SAFETY,
)


def parts_of(context: Context, patch: Patch) -> list[Patch]:
    settings = context.settings
    ancestors, branches = patch.ancestors + patch.errors[-1:], merged(patch.branches)
    kept_orders = patch.polished or (not patch.whole and falls(ancestors, 1))
    orders = patch.orders if kept_orders else _part_orders(context, patch)
    rereads = [settings.chooses_mesh and _may_change_arcs(context, branch) for branch in branches]
    parts = []
    for region in _halves(context, patch):
        members = (context.guess_members if patch.polished else context.members)(context.basis(region, orders))
        kept = []
        for branch, unread in zip(branches, rereads, strict=True):
            # A branch goes on only near where it is the best, since a solve beyond its end is slow.
            nearest = (
                distances(patch.region, members, branch.curves.members)
                .topk(min(NEAREST, len(branch.curves)), largest=False)
                .indices
            )
            if len(branches) == 1 or (branch.optima <= patch.optima)[nearest].any():
                kept.append(replace(started_at(context, branch, members), arcs_read=not unread))
        kept += [] if patch.rival is None else [from_rival(context, patch.rival, members)]
        suspects = None if patch.suspects is None else patch.suspects[region.holds(patch.suspects)]
        # The family is split only as far as `tol` needs.
        goal = patch.goal * (settings.tol / settings.aim if patch.whole else 1)
        part = Patch(region, orders, tuple(kept), goal, ancestors, suspects=suspects, answer=patch.answer)
        parts.append(replace(part, polished=patch.polished))
    return parts


def _part_orders(context: Context, patch: Patch) -> Orders:
    """Across a jump or a change of arcs only smaller patches help. Along a kink, a higher order spares many."""
    axes, kink = len(patch.region.axes), all(branch.bent for branch in patch.branches) and not context.facts.rugged
    highest = KINK_ORDER if kink and axes == FEW_AXES else PATCH_ORDER
    most = min(PATCH_MEMBERS, context.settings.most_members_in_all // FEWEST_PATCHES)
    choices = [Orders((N,) * axes, False) for N in range(highest, 0, -1)]
    return next((orders for orders in choices if orders.functions <= most), choices[-1])


def _halves(context: Context, patch: Patch) -> list[Region]:
    """Far above the target it is halved again at once, which spares the check of the halves."""
    whole = patch.region if isinstance(patch.region, Region) else Region.of(patch.region)
    if min(whole.widths) < NARROWEST:
        raise Barred
    tails, regions, target = _tails(context, patch), [whole], context.settings.tol / PATCH_SAFETY
    error = patch.errors[-1] if patch.errors else math.inf
    if not falls(patch.ancestors + patch.errors[-1:], 1):
        # The last cut missed what is wrong, so the widest axes are cut.
        tails, error = whole.widths, max(error, GAIN * target)
    for _ in range(1 if patch.polished else MOST_HALVINGS if len(tails) == 1 else MOST_HALVINGS - 1):
        axis = tails.index(max(tails))
        regions = [half for region in regions for half in region.halves(whole.axes[axis])]
        tails[axis], error = tails[axis] / GAIN, error / GAIN
        if error < target:
            break
    return regions


def _tails(context: Context, patch: Patch) -> list[float]:
    first = patch.branches[0]
    if len(patch.branches) == 1:
        return axis_tails(first.fit.basis, term_sizes(first.fit, context.scales))
    # Branches end a little way past the jump, so it is the width across the jump that must shrink.
    one, other = sorted(patch.branches, key=lambda branch: int((branch.optima <= patch.optima).sum()))[-2:]
    lead = one.fit.at(first.curves.members, "cost")[0] - other.fit.at(first.curves.members, "cost")[0]
    places = patch.region.coordinates(first.curves.members)
    return (torch.linalg.pinv(places - places.mean(0)) @ lead).square().tolist()


def _may_change_arcs(context: Context, branch: Branch) -> bool:
    if branch.grid.mesh.junctions:
        return has_other_arcs(context, branch)
    return meets_sharp_limits(context.model, context.scales, branch.curves)
