"""Least squares for one polynomial at each of several times, to values and slopes.

The times come in segments. Each segment starts from the last polynomial of the one before, and changes as little as it
can. Paths that have come together say nothing of the terms of high degree, which so keep what was learnt where the
paths were far apart. Between the times of a segment all its polynomials are mixed, so each must also make sense where
the paths are at the other times.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.monomials import Monomials
from fourier_ocp.cores import dense_algebra
from fourier_ocp.optim.clouds import Cloud, errors_of, left_over, normal_equations, ridged_factor

# The weights of the other times' points. The next is tried unless a step leaves this share of the sum of squares.
TIES, STALLED = (0.3, 0.03, 3e-3, 3e-4), 0.85
# A segment need not be fitted more closely than this share of the worst square error that an earlier one has left.
SLIGHT = 0.02


class _Reduced(NamedTuple):
    """One time's normal equations for the terms c beyond the affine ones, which are `offset − tied·c`."""

    matrix: Tensor
    right: Tensor
    squares: Tensor  # what c = 0 leaves
    offset: Tensor
    tied: Tensor

    @classmethod
    def of(cls, monomials: Monomials, cloud: Cloud) -> "_Reduced":
        (matrix, right), a = normal_equations(monomials, cloud), monomials.ends[1]
        factor = torch.linalg.cholesky_ex(matrix[:a, :a]).L
        tied, offset = torch.cholesky_solve(matrix[:a, a:], factor), torch.cholesky_solve(right[:a], factor)
        on_values, on_slopes = (cloud.weights @ cloud.targets.flatten(1).square()).tensor_split([right.shape[1]])
        squares = on_values.sum() + cloud.step**2 * on_slopes.sum() - (offset * right[:a]).sum()
        reduced = matrix[a:, a:].addmm_(matrix[a:, :a], tied, alpha=-1)
        return cls(reduced, right[a:] - matrix[a:, :a] @ offset, squares, offset, tied)

    def released(self, own: Tensor, pooled: Tensor, ridge: float, keep_time: Callable[[], None]) -> Tensor:
        """Steps from `own` that are held back by the `pooled` matrix, less and less while that pays."""
        for tie in TIES:
            keep_time()
            factor, left = ridged_factor(self.matrix.add(pooled, alpha=tie), ridge), []
            for _ in range(2):
                own = own + torch.cholesky_solve(self.right - self.matrix @ own, factor)
                left.append(self.squares - (own * (2 * self.right - self.matrix @ own)).sum())
            if left[1] >= STALLED * left[0]:
                break
        return torch.cat([self.offset - self.tied @ own, own])


def _least_squares(monomials: Monomials, clouds: Sequence[Cloud], ridge: float) -> list[Tensor]:
    """For each of neighbouring times, from the polynomial that suits them all but for its affine terms."""
    times = [_Reduced.of(monomials, cloud) for cloud in clouds]
    pooled, right = (reduce(torch.add, parts) / len(times) for parts in zip(*(time[:2] for time in times), strict=True))
    common = torch.cholesky_solve(right, ridged_factor(pooled.clone(), ridge / len(times)))
    return [time.released(common, pooled, ridge, clouds[0].keep_time) for time in times]


def _curved(monomials: Monomials, clouds: list[Cloud]) -> float:
    """The sum of squares that the affine terms leave."""
    return sum(float(_Reduced.of(monomials.ladder[0], cloud).squares) for cloud in clouds)


def marching_fit(
    monomials: Monomials, segments: Iterable[list[Cloud]], ridge: float, enough: float
) -> tuple[Tensor, Tensor]:
    """[times, functions, outputs], and the values there: [times, points, outputs].

    `ridge` weighs the square of each change beyond the affine terms. A segment changes no more terms than it takes to
    bring each point's weighted square error within `enough`.
    """
    found: list[Tensor] = []
    fitted: list[Tensor] = []
    for whole in segments:
        start, clouds = whole[0].z.new_zeros(len(monomials), whole[0].targets.shape[-1]), whole
        if found:
            # Where the paths have moved on, the last polynomial may be worse than none.
            inherited = [left_over(monomials, found[-1], cloud) for cloud in whole]
            if _curved(monomials, inherited) < _curved(monomials, whole):
                start, clouds = found[-1], inherited
        for part in monomials.ladder:
            with dense_algebra(len(part) ** 2 * (len(part) + len(clouds[0].weights))):
                changes = _least_squares(part, clouds, ridge)
            errors = [errors_of(part, change, cloud) for change, cloud in zip(changes, clouds, strict=True)]
            squares = (cloud.weights * own.square().sum(1) for own, cloud in zip(errors, clouds, strict=True))
            if (worst := max(float(own.max()) for own in squares)) <= enough:
                break
        enough = max(enough, SLIGHT * worst)
        found += [start + pad(change, (0, 0, 0, len(start) - len(change))) for change in changes]
        fitted += [cloud.targets[:, 0] + own for own, cloud in zip(errors, whole, strict=True)]
    return torch.stack(found), torch.stack(fitted)
