"""Least squares for one polynomial at each of several times, to values and slopes.

The times come in segments. Each segment starts from the last polynomial of the one before, and changes as little as it
can. Paths that have come together say nothing of the terms of high degree, which so keep what was learnt where the
paths were far apart. Between the times of a segment all its polynomials are mixed, so each must also make sense where
the paths are at the other times.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.monomials import Monomials
from fourier_ocp.cores import dense_algebra

# Powers of a high degree are nearly dependent, so a normal matrix's diagonal grows by this share.
JITTER = 1e-13
# The weights of the other times' points. The next is tried unless a step leaves this share of the sum of squares.
TIES, STALLED = (0.3, 0.03, 3e-3, 3e-4), 0.85
BLOCK, PIECE_POINTS = 160, 256

Item = TypeVar("Item")


class Cloud(NamedTuple):
    """The samples at one time."""

    values: Tensor  # [functions, points]: of the monomials, of which a fit may use the first
    weights: Tensor  # [points]
    targets: Tensor  # [points, 1 + variables, outputs]: the value, then its slopes by the variables
    step: float  # an error in a slope counts as the error that it makes over this distance


def _values_left(coefficients: Tensor, cloud: Cloud) -> Tensor:
    return cloud.targets[:, 0] - cloud.values[: len(coefficients)].T @ coefficients


def left_over(monomials: Monomials, coefficients: Tensor, cloud: Cloud) -> Cloud:
    """What `coefficients` [functions, outputs] leave of the targets."""
    table = monomials.differentiated(coefficients)[: monomials.ends[-2]]
    slopes = cloud.targets[:, 1:].flatten(1).addmm(cloud.values[: len(table)].T, table.flatten(1), alpha=-1)
    return cloud._replace(targets=torch.cat([_values_left(coefficients, cloud), slopes], 1).view_as(cloud.targets))


def _right_side(monomials: Monomials, cloud: Cloud) -> Tensor:
    values, weighted = cloud.values[: len(monomials)], cloud.weights[:, None, None] * cloud.targets
    function, variable, power, lower = (part.to(values.device) for part in monomials.slopes)
    slopes = (values[: monomials.ends[-2]] @ weighted[:, 1:].flatten(1)).unflatten(1, (monomials.variables, -1))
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
    values, (to, source, factor) = cloud.values[: len(monomials)], _slope_pairs(monomials, cloud.values.device)
    matrix, weighted = values.new_zeros(len(values), len(values)), values * cloud.weights
    # The matrix is symmetric, and torch has no product that knows it.
    for first in range(0, len(values), BLOCK):
        rows = slice(first, first + BLOCK)
        matrix[rows, first:] = block = weighted[rows] @ values[first:].T
        matrix[first:, rows] = block.T
    matrix.view(-1).index_add_(0, to, matrix.view(-1)[source] * factor, alpha=cloud.step**2)
    return matrix, _right_side(monomials, cloud)


def _factor(matrix: Tensor, ridge: float) -> Tensor:
    matrix.diagonal().add_(ridge)
    return torch.linalg.cholesky_ex(matrix).L


class _Reduced(NamedTuple):
    """One time's normal equations for the terms c beyond the affine ones, which are `offset − tied·c`."""

    matrix: Tensor
    right: Tensor
    squares: Tensor  # what c = 0 leaves
    offset: Tensor
    tied: Tensor

    @classmethod
    def of(cls, monomials: Monomials, cloud: Cloud) -> "_Reduced":
        (matrix, right), a = _normal_equations(monomials, cloud), monomials.ends[1]
        matrix.diagonal().mul_(1 + JITTER)
        factor = torch.linalg.cholesky_ex(matrix[:a, :a]).L
        tied, offset = torch.cholesky_solve(matrix[:a, a:], factor), torch.cholesky_solve(right[:a], factor)
        on_values, on_slopes = (cloud.weights @ cloud.targets.flatten(1).square()).tensor_split([right.shape[1]])
        squares = on_values.sum() + cloud.step**2 * on_slopes.sum() - (offset * right[:a]).sum()
        reduced = matrix[a:, a:].addmm_(matrix[a:, :a], tied, alpha=-1)
        return cls(reduced, right[a:] - matrix[a:, :a] @ offset, squares, offset, tied)

    def released(self, own: Tensor, pooled: Tensor, ridge: float) -> Tensor:
        """Steps from `own` that are held back by the `pooled` matrix, less and less while that pays."""
        for tie in TIES:
            factor, left = _factor(self.matrix.add(pooled, alpha=tie), ridge), []
            for _ in range(2):
                own = own + torch.cholesky_solve(self.right - self.matrix @ own, factor)
                left.append(self.squares - (own * (2 * self.right - self.matrix @ own)).sum())
            if left[1] >= STALLED * left[0]:
                break
        return torch.cat([self.offset - self.tied @ own, own])


def _in_time(items: Iterable[Item], keep_time: Callable[[], None]) -> Iterator[Item]:
    for item in items:
        keep_time()
        yield item


def _least_squares(
    monomials: Monomials, clouds: Sequence[Cloud], ridge: float, keep_time: Callable[[], None]
) -> list[Tensor]:
    """For each of neighbouring times, from the polynomial that suits them all but for its affine terms."""
    times = [_Reduced.of(monomials, cloud) for cloud in _in_time(clouds, keep_time)]
    pooled, right = (reduce(torch.add, parts) / len(times) for parts in zip(*(time[:2] for time in times), strict=True))
    common = torch.cholesky_solve(right, _factor(pooled.clone(), ridge / len(times)))
    return [time.released(common, pooled, ridge) for time in _in_time(times, keep_time)]


def _worst_square(coefficients: Tensor, cloud: Cloud) -> float:
    return float((cloud.weights * _values_left(coefficients, cloud).square().sum(1)).max())


def _curved(monomials: Monomials, clouds: list[Cloud]) -> float:
    """The sum of squares that the affine terms leave."""
    return sum(float(_Reduced.of(monomials.ladder[0], cloud).squares) for cloud in clouds)


def marching_fit(
    monomials: Monomials, segments: Iterable[list[Cloud]], ridge: float, enough: float, keep_time: Callable[[], None]
) -> tuple[Tensor, Tensor]:
    """[times, functions, outputs], and the values there: [times, points, outputs].

    `ridge` weighs the square of each change beyond the affine terms. A segment changes no more terms than it takes to
    bring each point's weighted square error within `enough`.
    """
    found: list[Tensor] = []
    fitted: list[Tensor] = []
    for whole in segments:
        start, clouds = whole[0].values.new_zeros(len(monomials), whole[0].targets.shape[-1]), whole
        if found:
            # Where the paths have moved on, the last polynomial may be worse than none.
            inherited = [left_over(monomials, found[-1], cloud) for cloud in whole]
            if _curved(monomials, inherited) < _curved(monomials, whole):
                start, clouds = found[-1], inherited
        for part in monomials.ladder:
            with dense_algebra(len(part) ** 2 * (len(part) + len(clouds[0].weights))):
                changes = _least_squares(part, clouds, ridge, keep_time)
            if len(part) == len(monomials) or all(worst <= enough for worst in map(_worst_square, changes, clouds)):
                break
        for change, cloud in zip(changes, whole, strict=True):
            found.append(start + pad(change, (0, 0, 0, len(start) - len(change))))
            fitted.append(cloud.values.T @ found[-1])
    return torch.stack(found), torch.stack(fitted)


def promise(monomials: Monomials, clouds: Sequence[Cloud], ridge: float, keep_time: Callable[[], None]) -> Tensor:
    """[functions]: about how much each would lower the sum of squares, with one coefficient for all times.

    The clouds may have the values of other monomials.
    """
    z = torch.cat([cloud.values[1 : 1 + monomials.variables] for cloud in clouds], 1)
    weights, targets = torch.cat([cloud.weights for cloud in clouds]), torch.cat([cloud.targets for cloud in clouds])
    function, _, power, lower = (part.to(z.device) for part in monomials.slopes)
    pulls, norms = z.new_zeros(len(monomials), 1), z.new_zeros(len(monomials))
    for rows in torch.arange(len(weights), device=z.device).split(PIECE_POINTS):
        keep_time()
        values = monomials(z[:, rows])
        pulls = pulls + _right_side(monomials, Cloud(values, weights[rows], targets[rows], clouds[0].step))
        norms += values.square_() @ weights[rows]
    norms.index_add_(0, function, norms[lower] * power**2 * clouds[0].step ** 2)
    # Much of a high power is lower ones already. Of z^k, the monic Legendre polynomial keeps this share of the square.
    k = monomials.powers.to(norms)
    novel = (4**k * (2 * (2 * torch.lgamma(k + 1) - torch.lgamma(2 * k + 1))).exp()).prod(1)
    return pulls.square().sum(1) / (norms * novel.sqrt() + ridge)
