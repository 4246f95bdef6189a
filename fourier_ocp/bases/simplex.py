"""The stable basis on a simplex: Dubiner's orthonormal polynomials.

As the period grows, the products of `series` up to a total degree come to span the polynomials of that degree. On a
simplex that limit is several times more accurate than any finite period, and the products themselves are nearly
dependent there. These polynomials span the limit and stay well conditioned at any degree.
"""

import torch
from torch import Tensor


def _recurrence(axis: int, degree: int) -> tuple[Tensor, list[Tensor]]:
    """Normalised Jacobi polynomials by the degree used: the first [used, 1], and each step's factors [3, used, 1]."""
    alphas = 2 * torch.arange(degree + 1 if axis else 1, dtype=torch.float64)[:, None] + axis
    steps = []
    for k in range(1, degree + 1):
        alpha = alphas[: degree - k + 1]
        s = 2 * k + alpha
        if k == 1:
            a, b, c = (alpha + 2) / 2, alpha / 2, 0 * alpha
        else:
            divisor = 2 * k * (k + alpha) * (s - 2)
            a, b = (s - 1) * s * (s - 2) / divisor, (s - 1) * alpha**2 / divisor
            c = 2 * (k + alpha - 1) * (k - 1) * s / divisor * ((s + 1) / (s - 3)).sqrt()
        growth = ((s + 1) / (s - 1)).sqrt()
        steps.append(torch.stack([a * growth, b * growth, c]))
    return ((alphas + 1) / (axis + 1)).sqrt(), steps


class SimplexFunctions:
    """With S the sum of the last share and those up to axis i, that axis gives the factor S^k·P_k((2·share − S)/S).

    P is Jacobi's polynomial with α = i + 2·(the degree used by earlier axes) and β = 0.
    """

    def __init__(self, indices: Tensor) -> None:
        degree, used = int(indices.sum(1).max()), torch.zeros_like(indices[:, 0])
        self.axes = []
        for axis, numbers in enumerate(indices.T):
            first, steps = _recurrence(axis, degree)
            places = torch.tensor([0, len(first), *(step.shape[1] for step in steps)]).cumsum(0)[numbers] + used
            self.axes.append((first, steps, places))
            used = used + numbers

    def __call__(self, shares: Tensor) -> Tensor:
        """[functions, members] at `shares` [axes, members], which run from 0 to 1 and leave out the last share."""
        device, total, factors = shares.device, 1 - shares.sum(0), []
        for share, (first, steps, places) in zip(shares, self.axes, strict=True):
            difference, total = share - total, total + share
            rows, square = [first.to(device).expand(-1, len(total))], total.square()
            for step in steps:
                a, b, c = step.to(device)
                row = torch.addcmul(a * difference, b, total) * rows[-1][: len(a)]
                rows.append(row.addcmul_(c * square, rows[-2][: len(a)], value=-1) if len(rows) > 1 else row)
            factors.append(torch.cat(rows).index_select(0, places.to(device)))
            if len(factors) > 1:
                factors[0].mul_(factors.pop())
        return factors[0]
