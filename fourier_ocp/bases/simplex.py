"""The stable basis on a simplex: Dubiner's orthonormal polynomials.

As the period grows, the products of `series` up to a total degree come to span the polynomials of that degree. On a
simplex that limit is several times more accurate than any finite period, and the products themselves are nearly
dependent there. These polynomials span the limit and stay well conditioned at any degree.
"""

from functools import lru_cache

import torch
from torch import Tensor


@lru_cache(maxsize=64)
def _recurrence(axis: int, degree: int) -> list[Tensor]:
    """For each k, [4, used, 1]: the factors a, b, c of the Jacobi recurrence, and the norm, by the degree `used`."""
    steps = []
    for k in range(degree + 1):
        alpha = 2 * torch.arange(degree - k + 1 if axis else 1, dtype=torch.float64) + axis
        s = 2 * k + alpha
        if k < 2:
            a, b, c = (alpha + 2) / 2, alpha / 2, 0 * alpha
        else:
            divisor = 2 * k * (k + alpha) * (s - 2)
            a, b, c = (
                (s - 1) * s * (s - 2) / divisor,
                (s - 1) * alpha**2 / divisor,
                2 * (k + alpha - 1) * (k - 1) * s / divisor,
            )
        steps.append(torch.stack([a, b, c, ((s + 1) / (axis + 1)).sqrt()])[..., None])
    return steps


class SimplexFunctions:
    """With S the sum of the last share and those up to axis i, that axis gives the factor S^k·P_k((2·share − S)/S).

    P is Jacobi's polynomial with α = i + 2·(the degree used by earlier axes) and β = 0.
    """

    def __init__(self, indices: Tensor) -> None:
        degree, used = int(indices.sum(1).max()), torch.zeros_like(indices[:, 0])
        self.steps, self.places, self.norms = [], [], torch.ones(len(indices), 1, dtype=torch.float64)
        for axis, numbers in enumerate(indices.T):
            steps = _recurrence(axis, degree)
            self.steps.append([tuple(step[:3]) for step in steps[1:]])
            self.places.append(torch.tensor([0, *(step.shape[1] for step in steps)]).cumsum(0)[numbers] + used)
            self.norms, used = self.norms * torch.cat([step[3] for step in steps])[self.places[-1]], used + numbers

    def __call__(self, shares: Tensor) -> Tensor:
        """[functions, members] at `shares` [axes, members], which run from 0 to 1 and leave out the last share."""
        device, total = shares.device, 1 - shares.sum(0)
        values = self.norms.to(device)
        for axis, (share, steps, places) in enumerate(zip(shares, self.steps, self.places, strict=True)):
            difference, total = share - total, total + share
            rows, square = [torch.ones_like(total).expand(len(steps) + 1 if axis else 1, -1)], total.square()
            for a, b, c in steps:
                row = torch.addcmul(a.to(device) * difference, b.to(device), total) * rows[-1][: len(a)]
                rows.append(row.addcmul_(c.to(device) * square, rows[-2][: len(a)], value=-1) if len(rows) > 1 else row)
            values = values * torch.cat(rows).index_select(0, places.to(device))
        return values
