"""Least squares for one polynomial at each of several times, to values and slopes.

The times come in segments. Each segment starts from the last polynomial of the one before, and changes as little as it
can. Paths that have come together say nothing of the terms of high degree, which so keep what was learnt where the
paths were far apart. Between the times of a segment all its polynomials are mixed, so each must also make sense where
the paths are at the other times.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.monomials import Monomials

# Powers of a high degree are nearly dependent, so a normal matrix's diagonal grows by this share.
JITTER = 1e-13
# A time leaves its segment's common polynomial in this many steps, held back by this weight on the other times' points.
RELEASES, TIE = 2, 0.3
BLOCK = 160


class Cloud(NamedTuple):
    """The samples at one time."""

    z: Tensor  # [variables, points]
    weights: Tensor  # [points]
    targets: Tensor  # [points, 1 + variables, outputs]: the value, then its slopes by z
    step: float  # an error in a slope counts as the error that it makes over this distance in z


def left_over(monomials: Monomials, coefficients: Tensor, cloud: Cloud) -> Cloud:
    """What `coefficients` [functions, outputs] leave of the targets."""
    table = torch.cat([coefficients[:, None], monomials.differentiated(coefficients)], 1)
    return cloud._replace(targets=cloud.targets - (monomials(cloud.z).T @ table.flatten(1)).view_as(cloud.targets))


def _right_side(monomials: Monomials, values: Tensor, cloud: Cloud) -> Tensor:
    function, variable, power, lower = (part.to(values.device) for part in monomials.slopes)
    weighted = cloud.weights[:, None, None] * cloud.targets
    slopes = (values[: monomials.ends[-2]] @ weighted[:, 1:].flatten(1)).unflatten(1, (len(cloud.z), -1))
    return (values @ weighted[:, 0]).index_add_(0, function, slopes[lower, variable] * power[:, None] * cloud.step**2)


@lru_cache(maxsize=8)
def _slope_pairs(monomials: Monomials, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """A product of two slopes is a multiple of an entry of the values' normal matrix: where to, whence, by what."""
    (function, variable, power, lower), count, pairs = monomials.slopes, len(monomials), []
    for own in (variable == index for index in range(monomials.variables)):
        to, source = ((part[own, None] * count + part[own]).flatten() for part in (function, lower))
        pairs.append((to, source, (power[own, None] * power[own]).flatten().double()))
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
    matrix.view(-1).index_add_(0, to, matrix.view(-1)[source] * factor, alpha=cloud.step**2)
    return matrix, _right_side(monomials, values, cloud)


def _factor(matrix: Tensor, ridge: float) -> Tensor:
    matrix.diagonal().add_(ridge)
    return torch.linalg.cholesky_ex(matrix).L


def _least_squares(monomials: Monomials, clouds: Sequence[Cloud], ridge: float) -> list[Tensor]:
    """For each of neighbouring times. The affine terms are eliminated, and the others drawn to those that suit all."""
    a, affine, matrices, rights = monomials.ends[1], [], [], []
    for cloud in clouds:
        matrix, right = _normal_equations(monomials, cloud)
        matrix.diagonal().mul_(1 + JITTER)
        factor = torch.linalg.cholesky_ex(matrix[:a, :a]).L
        tied, offset = torch.cholesky_solve(matrix[:a, a:], factor), torch.cholesky_solve(right[:a], factor)
        affine.append((tied, offset))
        matrices.append(matrix[a:, a:].addmm_(matrix[a:, :a], tied, alpha=-1))
        rights.append(right[a:] - matrix[a:, :a] @ offset)
    pooled, found = reduce(torch.add, matrices), []
    common = torch.cholesky_solve(reduce(torch.add, rights), _factor(pooled.clone(), ridge))
    for (tied, offset), matrix, right in zip(affine, matrices, rights, strict=True):
        factor, own = _factor(matrix.add(pooled, alpha=TIE / len(clouds)), ridge), common
        for _ in range(RELEASES):
            own = own + torch.cholesky_solve(right - matrix @ own, factor)
        found.append(torch.cat([offset - tied @ own, own]))
    return found


def _squares(cloud: Cloud) -> Tensor:
    return cloud.weights * cloud.targets[:, 0].square().sum(1)


def _curved(monomials: Monomials, clouds: list[Cloud]) -> float:
    """The weighted sum of squares that the affine terms leave."""
    affine = monomials.ladder[0]
    left = map(partial(left_over, affine), _least_squares(affine, clouds, 0.0), clouds)
    return sum(float(_squares(cloud).sum()) for cloud in left)


def marching_fit(
    monomials: Monomials, segments: Iterable[list[Cloud]], ridge: float, enough: float, keep_time: Callable[[], None]
) -> Tensor:
    """[times, functions, outputs]. `ridge` weighs the square of each change beyond the affine terms.

    A segment changes no more terms than it takes to bring each point's weighted square error within `enough`.
    """
    found: list[Tensor] = []
    for whole in segments:
        start, clouds = whole[0].z.new_zeros(len(monomials), whole[0].targets.shape[-1]), whole
        if found:
            # Where the paths have moved on, the last polynomial may be worse than none.
            inherited = [left_over(monomials, found[-1], cloud) for cloud in whole]
            if _curved(monomials, inherited) < _curved(monomials, whole):
                start, clouds = found[-1], inherited
        for part in monomials.ladder:
            keep_time()
            changes = _least_squares(part, clouds, ridge)
            left = map(partial(left_over, part), changes, clouds)
            if len(part) == len(monomials) or all(_squares(cloud).max() <= enough for cloud in left):
                break
        found += [start + pad(change, (0, 0, 0, len(start) - len(change))) for change in changes]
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
    norms.index_add_(0, function, norms[lower] * power**2 * clouds[0].step ** 2)
    # Much of a high power is lower ones already. Of z^k, the monic Legendre polynomial keeps this share of the square.
    k = monomials.powers.to(norms)
    novel = (4**k * (2 * (2 * torch.lgamma(k + 1) - torch.lgamma(2 * k + 1))).exp()).prod(1)
    return pulls.square().sum(1) / (norms * novel.sqrt() + ridge)
