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
from fourier_ocp.members.plan import Plan, guess_orders, polishes_at_once
from fourier_ocp.optim.members import SMOOTH, WARM
from fourier_ocp.search.context import Context
from fourier_ocp.search.solving import with_all_breaks
from fourier_ocp.search.state import Branch, Patch, SearchState
from fourier_ocp.search.warm_start import warm_grid, warm_orders, warm_patches
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import FEWEST_SCOUTS, FIRST_MEMBERS, MOST_SCOUTS, SCOUT_SHARE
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
    patch = Patch(family, plan.orders, (), context.first_goal, polished=_is_polished(plan, settings))
    if settings.may_polish and plan.orders.functions > FIRST_MEMBERS and not found.smooth:
        # Limits over so many axes leave surfaces no chance, and their first stage alone is dear.
        patch = replace(patch, orders=guess_orders(family), polished=True)
    members = _members(context, patch)
    if not settings.newton:
        # A start from Newton's answer would hide what the other optimizers can do.
        branch = Branch(from_nearest(family, found.guess, members), found.grid(model, settings), None)
    elif found.style == SMOOTH:
        start = Surfaces.through(scout_basis, found.curves, model.horizon_limits).curves(members)
        grid = found.grid(model, settings)
        branch = Branch(start, grid, WARM if len(grid.mesh) > len(start.mesh) and settings.chooses_mesh else SMOOTH)
    else:
        branch = Branch(from_nearest(family, found.curves, members), found.grid(model, settings), found.style)
    if patch.polished:
        branch = replace(branch, grid=context.guess_grid(branch.grid))
    return SearchState(found.facts, (replace(patch, branches=(branch,)),))


def _is_polished(plan: Plan, settings: Settings) -> bool:
    return settings.always_polishes or polishes_at_once(plan.model.family, settings)


def _members(context: Context, patch: Patch) -> Tensor:
    return (context.guess_members if patch.polished else context.members)(context.basis(patch.region, patch.orders))


def _warm(plan: Plan, settings: Settings, earlier: Result, scouts: Tensor) -> SearchState:
    model, orders, known = plan.model, plan.orders, warm_curves(earlier.atlas, earlier.record, plan.model, scouts)
    facts = guessed_facts(model, scouts)[0].measured(model, known).with_breaks(model, known).with_kinks(model, known)
    context = Context(plan, settings, replace(facts, rugged=bool(earlier.record.get("rugged"))))
    polished = _is_polished(plan, settings) or (settings.may_polish and all(earlier.atlas.polished))
    if not polished and (patches := warm_patches(context, earlier)):
        return SearchState(context.facts, tuple(patches))
    grid = given_grid(model, settings, known.horizon)
    if settings.method != "paper":
        orders, grid = warm_orders(earlier, orders, model.family, settings), warm_grid(earlier, grid, settings)
    orders = guess_orders(model.family) if polished and settings.may_split else orders
    patch = Patch(model.family, orders, (), context.first_goal, polished=polished)
    branch = Branch(warm_curves(earlier.atlas, earlier.record, model, _members(context, patch)), grid, WARM)
    return SearchState(
        context.facts, (replace(patch, branches=(replace(branch, grid=with_all_breaks(context, branch)),)),)
    )
