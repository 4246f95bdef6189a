"""The stable basis on a simplex: Dubiner's orthonormal polynomials.

As the period grows, the products of `series` up to a total degree come to span the polynomials of that degree. On a
simplex that limit is several times more accurate than any finite period, and the products themselves are nearly
dependent there. These polynomials span the limit and stay well conditioned at any degree.

With S the sum of the last share and those up to axis i, and d = 2·share − S, that axis gives the factor S^k·P_k(d/S).
P is Jacobi's polynomial with α = i + 2·(the degree used by earlier axes) and β = 0.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


@lru_cache(maxsize=64)
def recurrence(axis: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """a, b and the scale, each [k, degree used], such that r_k = (a·d + b·S)·r_(k−1) + S²·r_(k−2) times it is a factor.

    Jacobi's own recurrence has a third coefficient, which would take another pass over all the numbers.
    """
    alpha, k = 2.0 * np.arange(degree + 1) + axis, np.arange(2.0, degree + 1)[:, None]
    s = 2 * k + alpha
    divisor = 2 * k * (k + alpha) * (s - 2)
    a = np.vstack([0 * alpha, alpha / 2 + 1, (s - 1) * s * (s - 2) / divisor])[: degree + 1]
    b = np.vstack([0 * alpha, alpha / 2, (s - 1) * alpha**2 / divisor])[: degree + 1]
    scale = np.ones_like(a)
    for parity in (0, 1):
        scale[2 + parity :: 2] = (-2 * (k + alpha - 1) * (k - 1) * s / divisor)[parity::2].cumprod(0)
    ratio = np.roll(scale, 1, 0) / scale
    return a * ratio, b * ratio, scale * np.sqrt((2 * np.arange(degree + 1)[:, None] + alpha + 1) / (axis + 1))


class _Axis(NamedTuple):
    """Its rows come in blocks, one for each k. Block k continues the first `counts[k]` products of the earlier axes."""

    earlier: Tensor  # their rows, by rising degree
    counts: list[int]
    lines: Tensor  # [rows, 2]: a and b


class SimplexFunctions:
    """Function f is `scales[f]` times row `places[f]` of the table that a call gives."""

    def __init__(self, indices: Tensor) -> None:
        degree = int(indices.sum(1).max())
        used, scales, places = np.zeros(1, int), np.ones(1), np.zeros(len(indices), int)
        self._axes = []
        for axis, numbers in enumerate(indices.numpy().T):
            earlier, (a, b, scale) = used.argsort(kind="stable"), recurrence(axis, degree)
            k, source = np.nonzero(np.arange(degree + 1)[:, None] + used[earlier] <= degree)
            counts, used = np.bincount(k), used[earlier][source]
            lines = np.column_stack([a[k, used], b[k, used]])
            self._axes.append(_Axis(torch.from_numpy(earlier), counts.tolist(), torch.from_numpy(lines)))
            places = (counts.cumsum() - counts)[numbers] + earlier.argsort()[places]
            used, scales = used + k, scales[earlier][source] * scale[k, used]
        self.rows, self.places, self.scales = len(used), torch.from_numpy(places), torch.from_numpy(scales[places])

    def __call__(self, shares: Tensor, in_place: bool = False) -> Tensor:
        """[rows, members] at `shares` [axes, members], which run from 0 to 1 and leave out the last share.

        It is quicker `in_place`, but neither autograd nor `vmap` can follow that.
        """
        device = shares.device
        total, table = 1 - shares.sum(0), torch.ones_like(shares[:1])
        for share, axis in zip(shares, self._axes, strict=True):
            difference, total = share - total, total + share
            # On the last axis, S is 1.
            square = None if axis is self._axes[-1] else total.square()
            first, table = table, axis.lines.to(shares) @ torch.stack([difference, total])
            rows = list(table.split(axis.counts))
            rows[0] = torch.index_select(first, 0, axis.earlier.to(device), out=rows[0] if in_place else None)
            for k, count in enumerate(axis.counts[1:], 1):
                out, last = rows[k] if in_place else None, rows[k - 1][:count]
                if k == 1:
                    rows[k] = torch.mul(rows[k], last, out=out)
                else:
                    before = rows[k - 2][:count]
                    rows[k] = torch.addcmul(before if square is None else before * square, rows[k], last, out=out)
            table = table if in_place else torch.cat(rows)
        return table
