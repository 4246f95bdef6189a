"""Raises the orders across the family, along the axes that need it."""

import torch
from torch import Tensor

from fourier_ocp.adapt.plan import Orders, can_fit, with_family_orders
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.settings import Settings

# An axis is raised when its last coefficients are at least this share of the worst axis's.
AXIS_SHARE = 0.3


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


def wider_orders(
    orders: Orders, surfaces: Surfaces, scales: Scales, settings: Settings, members: Tensor | None, far: bool
) -> tuple[Orders, str]:
    """Higher orders, by more if the error is `far` above its target; or the same, and the limit that stops them."""
    family, tails = surfaces.basis.family, axis_tails(surfaces.basis, term_sizes(surfaces, scales))
    for growth in (1.45, 1.3, 1.2, 1.1, 1.0)[0 if far else 2 :]:
        N = tuple(
            max(order + 1, round(growth * order)) if not tail < AXIS_SHARE * max(tails) else order
            for order, tail in zip(orders.N, tails, strict=True)
        )
        wider = with_family_orders(orders, N, family, settings)
        if members is None and wider.functions <= settings.most_members:
            return wider, ""
        if members is not None and can_fit(wider.basis(family, settings.basis.period), members.cpu()):
            return wider, ""
    if members is None:
        return orders, f"search.max_members={settings.most_members} was reached"
    return orders, "the given members allow no higher basis.N"
