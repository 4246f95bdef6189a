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
            a, b, c = (s - 1) * s * (s - 2) / divisor, (s - 1) * alpha**2 / divisor, 2 * (k + alpha - 1) * (k - 1) * s / divisor
        steps.append(torch.stack([a, b, c, ((s + 1) / (axis + 1)).sqrt()])[..., None])
    return steps


def simplex_functions(shares: Tensor, indices: Tensor) -> Tensor:
    """[functions, members] at `shares` [axes, members], which run from 0 to 1 and leave out the last share.

    With S the sum of the last share and those up to axis i, that axis gives the factor S^k·P_k((2·share − S)/S), where
    P is Jacobi's polynomial with α = i + 2·(the degree used by earlier axes) and β = 0.
    """
    degree, total = int(indices.sum(1).max()), 1 - shares.sum(0)
    used, values, norms = torch.zeros_like(indices[:, 0]), None, torch.ones(len(indices), 1, dtype=torch.float64)
    for axis, (share, numbers) in enumerate(zip(shares, indices.T, strict=True)):
        difference, total = share - total, total + share
        steps = _recurrence(axis, degree)
        rows, square = [torch.ones_like(total).expand(steps[0].shape[1], -1)], total.square()
        for k, step in enumerate(steps[1:], 1):
            a, b, c, _ = step.to(shares.device)
            row = torch.addcmul(a * difference, b, total) * rows[-1][: len(a)]
            rows.append(torch.addcmul(row, c * square, rows[-2][: len(a)], value=-1) if k > 1 else row)
        places = torch.tensor([0, *map(len, rows)]).cumsum(0)[numbers] + used
        factor = torch.cat(rows).index_select(0, places.to(shares.device))
        values = factor if values is None else values * factor
        norms, used = norms * torch.cat([step[3] for step in steps])[places], used + numbers
    assert values is not None
    return values * norms.to(shares.device)
