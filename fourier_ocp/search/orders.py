"""Raises a patch's orders across the family, and starts its branches at other members."""

from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.fitting import can_fit
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.members.nearness import from_nearest
from fourier_ocp.members.plan import Orders, with_family_orders
from fourier_ocp.optim.members import CLOSE, MOVED, WARM
from fourier_ocp.search.context import Context
from fourier_ocp.search.state import Barred, Branch, Patch
from fourier_ocp.tuning import AXIS_SHARE, ORDER_GROWTHS, POOR


def term_sizes(surfaces: Surfaces, scales: Scales) -> Tensor:
    """[functions]."""
    sizes = (surfaces.coefficients["drive"] / scales.control[:, None]).norm(dim=(1, 2))
    return sizes + (surfaces.coefficients["state"] / scales.state[:, None]).norm(dim=(1, 2))


def axis_tails(basis: FamilyBasis, sizes: Tensor) -> list[float]:
    """For each axis, the part of the `sizes` [functions] at the edge of the basis that is due to it."""
    indices, degrees, sizes = basis.indices, torch.tensor(basis.degrees), sizes.cpu()
    if basis.is_full_tensor:
        return (sizes[:, None] * (indices >= degrees - 1)).norm(dim=0).tolist()
    shell = (indices / degrees).sum(1)
    outer = shell > 1 - 1.5 / degrees.max()
    shares = indices / degrees / shell.clamp(min=1e-9)[:, None]
    tails, tied = (sizes[outer, None] * shares[outer] ** 2).norm(dim=0).tolist(), basis.simplex_axes
    return [max(tails[:tied]) if axis < tied else tail for axis, tail in enumerate(tails)]


def with_higher_orders(context: Context, patch: Patch) -> Patch:
    (branch,), orders = patch.branches, _wider(context, patch)
    context.require_room(branch.grid, orders)
    members = context.members(context.basis(patch.region, orders))
    return replace(patch, branches=(started_at(context, branch, members),), orders=orders)


def _wider(context: Context, patch: Patch) -> Orders:
    """Along the axes whose last coefficients are largest, and by more if the error is far above its target."""
    settings, members, surfaces = context.settings, context.plan.members, patch.branches[0].fit
    tails = axis_tails(surfaces.basis, term_sizes(surfaces, context.scales))
    for growth in ORDER_GROWTHS[0 if patch.errors[-1] > 10 * context.target(patch) else 2 :]:
        pairs = zip(patch.orders.N, tails, strict=True)
        N = tuple(
            order if tail < AXIS_SHARE * max(tails) else max(order + 1, round(growth * order)) for order, tail in pairs
        )
        wider = with_family_orders(patch.orders, N, patch.region, settings)
        if (
            wider.functions <= settings.most_members
            if members is None
            else can_fit(context.basis(patch.region, wider), members)
        ):
            return wider
    raise Barred(
        f"search.max_members={settings.most_members} was reached"
        if members is None
        else "the given members allow no higher basis.N"
    )


def started_at(context: Context, branch: Branch, members: Tensor) -> Branch:
    """From its surfaces where those are near enough, and else from its nearest member."""
    surfaces, solved = branch.fit, branch.last.solved
    tail = max(axis_tails(surfaces.basis, term_sizes(surfaces, context.scales))) / len(branch.grid.mesh) ** 0.5
    if solved.all() and tail < POOR:
        return Branch(surfaces.curves(members), branch.grid, CLOSE if tail < POOR / 10 else WARM, arcs_read=True)
    donors = branch.curves[solved] if solved.any() else branch.curves
    return Branch(from_nearest(surfaces.basis.family, donors, members), branch.grid, MOVED, arcs_read=True)
