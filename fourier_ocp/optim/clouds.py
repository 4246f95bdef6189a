"""The values and slopes that one polynomial is to fit, and the sums over them that least squares needs."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from fourier_ocp.bases.monomials import Monomials

# Powers of a high degree are nearly dependent, so a normal matrix's diagonal grows by this share.
JITTER = 1e-13
# The monomials' values are made for a piece of the points at a time, so that they stay in the processor's cache.
PIECE_NUMBERS, FEWEST_POINTS = 200_000, 64
# A normal matrix takes at least this many points at a time, and this many of its rows.
SUMMED_POINTS, BLOCK = 640, 160


class Cloud(NamedTuple):
    """The samples at one time."""

    z: Tensor  # [variables, points]
    weights: Tensor  # [points]
    targets: Tensor  # [points, 1 + variables, outputs]: the value, then its slopes by the variables
    step: float  # an error in a slope counts as the error that it makes over this distance
    keep_time: Callable[[], None]  # raises at the deadline

    def pieces(self, monomials: Monomials, fewest: int = FEWEST_POINTS) -> Iterator[tuple[Tensor, "Cloud"]]:
        """Each with its monomials' values: [functions, points]."""
        size = max(fewest, PIECE_NUMBERS // len(monomials))
        for first in range(0, len(self.weights), size):
            self.keep_time()
            rows = slice(first, first + size)
            piece = self._replace(z=self.z[:, rows], weights=self.weights[rows], targets=self.targets[rows])
            yield monomials(piece.z), piece


def errors_of(monomials: Monomials, coefficients: Tensor, cloud: Cloud) -> Tensor:
    """[points, outputs]: in the values, for `coefficients` [functions, outputs]."""
    return torch.cat([coefficients.T @ values for values, _ in cloud.pieces(monomials)], 1).T - cloud.targets[:, 0]


def left_over(monomials: Monomials, coefficients: Tensor, cloud: Cloud) -> Cloud:
    """What `coefficients` leave of the targets."""
    table = torch.cat([coefficients[:, None], monomials.differentiated(coefficients)], 1).flatten(1)
    found = torch.cat([values.T @ table for values, _ in cloud.pieces(monomials)])
    return cloud._replace(targets=cloud.targets - found.view_as(cloud.targets))


def right_side(monomials: Monomials, values: Tensor, cloud: Cloud) -> Tensor:
    weighted = cloud.weights[:, None, None] * cloud.targets
    function, variable, power, lower = (part.to(values.device) for part in monomials.slopes)
    slopes = (values[: monomials.ends[-2]] @ weighted[:, 1:].flatten(1)).unflatten(1, (monomials.variables, -1))
    return (values @ weighted[:, 0]).index_add_(0, function, slopes[lower, variable] * power[:, None] * cloud.step**2)


def normal_equations(monomials: Monomials, cloud: Cloud) -> tuple[Tensor, Tensor]:
    count = len(monomials)
    matrix, right = cloud.z.new_zeros(count, count), cloud.z.new_zeros(count, cloud.targets.shape[-1])
    # The matrix is symmetric, and torch has no product that knows it.
    blocks = [slice(first, first + BLOCK) for first in range(0, count, BLOCK)]
    for values, piece in cloud.pieces(monomials, SUMMED_POINTS):
        right += right_side(monomials, values, piece)
        for rows in blocks:
            matrix[rows, rows.start :].addmm_(values[rows] * piece.weights, values[rows.start :].T)
    for rows in blocks:
        matrix[rows.stop :, rows] = matrix[rows, rows.stop :].T
    # A product of two slopes is a multiple of an entry of the values' matrix.
    function, variable, power, lower = (part.to(matrix.device) for part in monomials.slopes)
    of_values = matrix[: monomials.ends[-2], : monomials.ends[-2]].clone()
    for own in (variable == index for index in range(monomials.variables)):
        sizes, to, source = cloud.step * power[own].to(matrix), function[own], lower[own]
        part = of_values[source[:, None], source].mul_(sizes).mul_(sizes[:, None])
        matrix.index_put_((to[:, None], to), part, accumulate=True)
    matrix.diagonal().mul_(1 + JITTER)
    return matrix, right


def ridged_factor(matrix: Tensor, ridge: float) -> Tensor:
    matrix.diagonal().add_(ridge)
    return torch.linalg.cholesky_ex(matrix).L
