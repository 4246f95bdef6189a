"""The search's first state: the whole family as one patch, from the opening or from an earlier solution."""

from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.bases.family import FamilyBasis, count_functions
from fourier_ocp.bases.members import matched_members
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.members.earlier import warm_curves
from fourier_ocp.members.meshing import given_grid
from fourier_ocp.members.nearness import from_nearest
from fourier_ocp.members.opening import guessed_facts, opening
from fourier_ocp.members.plan import Plan
from fourier_ocp.optim.members import SMOOTH, WARM
from fourier_ocp.search.context import Context
from fourier_ocp.search.solving import with_all_breaks
from fourier_ocp.search.state import Branch, Patch, SearchState
from fourier_ocp.search.warm_start import warm_grid, warm_orders, warm_patches
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import FEWEST_SCOUTS, MOST_SCOUTS, SCOUT_SHARE
from fourier_ocp.verify.result import Result


def first_state(plan: Plan, settings: Settings, earlier: Result | None) -> SearchState:
    model, family = plan.model, plan.model.family
    most = min(max(plan.orders.functions / SCOUT_SHARE, FEWEST_SCOUTS), MOST_SCOUTS)
    degree = max(
        degree for degree in (1, 2, 3, 4) if degree == 1 or count_functions([degree] * len(family.axes), False) <= most
    )
    scout_basis = FamilyBasis.of(family, [degree] * len(family.axes))
    # The last scout is the one that is probed, and so should be typical.
    typical = torch.lerp(family.centre(), family.sample(1, torch.Generator().manual_seed(0)), 0.8)
    scouts = model.tensor(torch.cat([matched_members(scout_basis), typical[: bool(family.axes)]]))
    if earlier is not None:
        return _warm(plan, settings, earlier, scouts)
    found = opening(model, settings, scouts)
    context = Context(plan, settings, found.facts)
    members = context.members(context.basis(family, plan.orders))
    if not settings.newton:
        # A start from Newton's answer would hide what the other optimizers can do.
        branch = Branch(from_nearest(family, found.guess, members), found.grid(model, settings), None)
    elif found.style == SMOOTH:
        start = Surfaces.through(scout_basis, found.curves, model.horizon_limits).curves(members)
        grid = found.grid(model, settings)
        branch = Branch(start, grid, WARM if len(grid.mesh) > len(start.mesh) and settings.chooses_mesh else SMOOTH)
    else:
        branch = Branch(from_nearest(family, found.curves, members), found.grid(model, settings), found.style)
    return SearchState(found.facts, (Patch(family, plan.orders, (branch,), context.first_goal),))


def _warm(plan: Plan, settings: Settings, earlier: Result, scouts: Tensor) -> SearchState:
    model, orders, known = plan.model, plan.orders, warm_curves(earlier.atlas, earlier.record, plan.model, scouts)
    facts = guessed_facts(model, scouts)[0].measured(model, known).with_breaks(model, known).with_kinks(model, known)
    context = Context(plan, settings, replace(facts, rugged=bool(earlier.record.get("rugged"))))
    if patches := warm_patches(context, earlier):
        return SearchState(context.facts, tuple(patches))
    grid = given_grid(model, settings, known.horizon)
    if settings.method != "paper":
        orders, grid = warm_orders(earlier, orders, model.family, settings), warm_grid(earlier, grid, settings)
    branch = Branch(
        warm_curves(earlier.atlas, earlier.record, model, context.members(context.basis(model.family, orders))),
        grid,
        WARM,
    )
    branch = replace(branch, grid=with_all_breaks(context, branch))
    return SearchState(context.facts, (Patch(model.family, orders, (branch,), context.first_goal),))
