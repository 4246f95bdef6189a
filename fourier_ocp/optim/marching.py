"""Least squares for one polynomial at each of several times, to values and slopes.

Each time starts from the polynomial of the time before, and changes as little as it can. Paths that have come together
say nothing of the terms of high degree, which so keep what was learnt where the paths were far apart.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from fourier_ocp.bases.monomials import Monomials

# An error in a slope counts as the error that it makes over this distance in z.
SLOPE_REACH = 0.13
# Powers of a high degree are nearly dependent, so a normal matrix's diagonal grows by this share.
JITTER = 1e-13
BLOCK = 160


class Cloud(NamedTuple):
    """The samples at one time."""

    z: Tensor  # [variables, points]
    weights: Tensor  # [points]
    targets: Tensor  # [points, 1 + variables, outputs]: the value, then its slopes by z


def left_over(monomials: Monomials, coefficients: Tensor, cloud: Cloud) -> Cloud:
    """What `coefficients` [functions, outputs] leave of the targets."""
    table = torch.cat([coefficients[:, None], monomials.differentiated(coefficients)], 1)
    return cloud._replace(targets=cloud.targets - (monomials(cloud.z).T @ table.flatten(1)).view_as(cloud.targets))


def _right_side(monomials: Monomials, values: Tensor, cloud: Cloud) -> Tensor:
    function, variable, power, lower = (part.to(values.device) for part in monomials.slopes)
    weighted = cloud.weights[:, None, None] * cloud.targets
    slopes = (values[: monomials.ends[-2]] @ weighted[:, 1:].flatten(1)).unflatten(1, (len(cloud.z), -1))
    return (values @ weighted[:, 0]).index_add_(0, function, slopes[lower, variable] * power[:, None] * SLOPE_REACH**2)


@lru_cache(maxsize=8)
def _slope_pairs(monomials: Monomials, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """A product of two slopes is a multiple of an entry of the values' normal matrix: where to, whence, by what."""
    (function, variable, power, lower), count, pairs = monomials.slopes, len(monomials), []
    for own in (variable == index for index in range(monomials.variables)):
        to, source = ((part[own, None] * count + part[own]).flatten() for part in (function, lower))
        pairs.append((to, source, (power[own, None] * power[own]).flatten().double() * SLOPE_REACH**2))
    to, source, factor = (torch.cat(parts).to(device) for parts in zip(*pairs, strict=True))
    return to, source, factor


def _normal_equations(monomials: Monomials, cloud: Cloud) -> tuple[Tensor, Tensor]:
    values, (to, source, factor) = monomials(cloud.z), _slope_pairs(monomials, cloud.z.device)
    matrix, weighted = values.new_zeros(len(values), len(values)), values * cloud.weights
    # The matrix is symmetric, and torch has no product that knows it.
    for first in range(0, len(values), BLOCK):
        rows = slice(first, first + BLOCK)
        matrix[rows, first:] = block = weighted[rows] @ values[first:].T
        matrix[first:, rows] = block.T
    matrix.view(-1).index_add_(0, to, matrix.view(-1)[source] * factor)
    return matrix, _right_side(monomials, values, cloud)


def _least_squares(monomials: Monomials, cloud: Cloud, ridge: float) -> Tensor:
    matrix, right = _normal_equations(monomials, cloud)
    matrix.diagonal().mul_(1 + JITTER)[monomials.ends[1] :].add_(ridge)
    return torch.cholesky_solve(right, torch.linalg.cholesky_ex(matrix).L)


def marching_fit(
    monomials: Monomials, clouds: Sequence[Cloud], ridge: float, enough: float, keep_time: Callable[[], None]
) -> Tensor:
    """[times, functions, outputs]. `ridge` weighs the square of each change beyond the affine terms.

    A time changes no more terms than it takes to bring each point's weighted square error within `enough`.
    """
    found: list[Tensor] = []
    for whole in clouds:
        coefficients = found[-1].clone() if found else whole.z.new_zeros(len(monomials), whole.targets.shape[-1])
        cloud = left_over(monomials, coefficients, whole)
        for part in monomials.ladder:
            keep_time()
            change = _least_squares(part, cloud, ridge)
            if (cloud.weights * left_over(part, change, cloud).targets[:, 0].square().sum(1)).max() <= enough:
                break
        coefficients[: len(change)] += change
        found.append(coefficients)
    return torch.stack(found)


def promise(monomials: Monomials, clouds: Sequence[Cloud], ridge: float, keep_time: Callable[[], None]) -> Tensor:
    """[functions]: about how much each would lower the sum of squares, with one coefficient for all times."""
    function, _, power, lower = (part.to(clouds[0].z.device) for part in monomials.slopes)
    pulls, norms = clouds[0].z.new_zeros(len(monomials), 1), clouds[0].z.new_zeros(len(monomials))
    for cloud in clouds:
        keep_time()
        values = monomials(cloud.z)
        pulls = pulls + _right_side(monomials, values, cloud)
        norms += values.square_() @ cloud.weights
    norms.index_add_(0, function, norms[lower] * power**2 * SLOPE_REACH**2)
    # Much of a high power is lower ones already. Of z^k, the monic Legendre polynomial keeps this share of the square.
    k = monomials.powers.to(norms)
    novel = (4**k * (2 * (2 * torch.lgamma(k + 1) - torch.lgamma(2 * k + 1))).exp()).prod(1)
    return pulls.square().sum(1) / (norms * novel.sqrt() + ridge)
