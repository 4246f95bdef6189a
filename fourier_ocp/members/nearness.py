"""How near members are to each other: in the family, and by the paths that they take."""

import math

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.problems.family import Family
from fourier_ocp.tuning import PATH_TIMES


def distances(family: Family, members: Tensor, others: Tensor) -> Tensor:
    low, high = members.new_tensor([family.low, family.high])
    widths = torch.where(high > low, high - low, math.inf)
    return torch.cdist(members / widths, others / widths, compute_mode="donot_use_mm_for_euclid_dist")


def far_apart(family: Family, members: Tensor, count: int) -> Tensor:
    """Rows of `members`, each the farthest from the centre and from those before it."""
    gaps, rows = distances(family, members, family.centre().to(members))[:, 0], []
    for _ in range(min(count, len(members))):
        rows.append(gaps.argmax())
        gaps = torch.minimum(gaps, distances(family, members, members[rows[-1]][None])[:, 0])
    return torch.stack(rows).unique()


def from_nearest(family: Family, donors: Curves, members: Tensor) -> Curves:
    return donors[distances(family, members, donors.members).argmin(1)].moved_to(family, members)


def filled_in(family: Family, curves: Curves, good: Tensor) -> Curves:
    """Each member that is not `good` gets the curves of the nearest one that is, if there is one."""
    return curves if good.all() or not good.any() else from_nearest(family, curves[good], curves.members)


def paths(family: Family, curves: Curves, scales: Scales) -> Tensor:
    """[members, numbers], whose distances are in sizes."""
    fractions = torch.linspace(0, 1, PATH_TIMES, dtype=torch.float64, device=curves.cost.device)
    states = (curves.state_at(fractions) / scales.state).flatten(1) / math.sqrt(PATH_TIMES)
    choices = family.choices(curves.members) / scales.choice
    return torch.cat([states, curves.horizon.log()[:, None], choices], 1).nan_to_num(0, 0, 0)


def separation(family: Family, curves: Curves, others: Curves, scales: Scales) -> Tensor:
    """[members]: the distance between each one's two paths."""
    return (paths(family, curves, scales) - paths(family, others, scales)).norm(dim=1)
