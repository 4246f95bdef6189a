"""A well-conditioned basis for a Fourier series on a part of its period.

With s in [-1, 1] and the angle a = πs/period, let σ = sin(a/2) / sin(π/(2·period)). Function k is the Chebyshev
polynomial T_k(σ), times cos(a/2) where k is odd. Even ones are polynomials in cos a, and odd ones sin a times those,
so the first 2M + 1 span exactly the sines and cosines up to order M.
"""

import math

import numpy as np
import torch
from torch import Tensor

# A long period suits functions that do not oscillate.
DEFAULT_PERIOD = 8.0


def _chebyshev(sigma: Tensor, count: int) -> Tensor:
    """[count, ...]. Each round of T_(n+j) = 2·T_n·T_j − T_(n−j) doubles the polynomials at hand."""
    table = torch.stack([torch.ones_like(sigma), sigma])
    while len(table) < count:
        more = min(len(table) - 1, count - len(table))
        table = torch.cat(
            [table, torch.addcmul(-table[-more - 1 : -1].flip(0), table[1 : more + 1], table[-1], value=2)]
        )
    return table[:count]


def series(s: Tensor, count: int, period: float) -> Tensor:
    """The first `count` functions at `s`: [count, ...]. An infinite period gives their limit, the polynomials."""
    if period == math.inf:
        return _chebyshev(s, count)
    half_angle = s * (math.pi / (2 * period))
    table = _chebyshev(half_angle.sin() / math.sin(math.pi / (2 * period)), count).clone()
    table[1::2] *= half_angle.cos()
    return table


def chebyshev_points(count: int, period: float) -> Tensor:
    """The `count` places, with both ends among them, at which `series` interpolates best."""
    sigma, rate = -torch.linspace(0, math.pi, count, dtype=torch.float64).cos(), math.pi / (2 * period)
    return (torch.asin(sigma * math.sin(rate)) / rate).clamp(-1, 1) if rate else sigma


def series_slopes(s: Tensor, count: int, period: float) -> Tensor:
    """The exact derivatives of `series` by `s` [points]: [count, points]."""
    rate = math.pi / (2 * period)
    sine, cosine = (rate * s).sin(), (rate * s).cos()
    table = _chebyshev(sine / math.sin(rate), count)
    derivative = s.new_tensor(np.polynomial.chebyshev.chebder(np.eye(count)).T)
    slopes = derivative @ table[: derivative.shape[1]] * (rate * cosine / math.sin(rate))
    slopes[1::2] = slopes[1::2] * cosine - table[1::2] * rate * sine
    return slopes


def harmonics(angle: Tensor, order: int) -> Tensor:
    """The paper's functions 1, sin θ, cos θ, sin 2θ, cos 2θ, ... at θ = `angle` [points]: [2·order + 1, points]."""
    multiples = torch.arange(1, order + 1, dtype=angle.dtype, device=angle.device)[:, None] * angle
    return torch.cat([torch.ones_like(angle)[None], torch.stack([multiples.sin(), multiples.cos()], 1).flatten(0, 1)])


def from_harmonics(order: int, period: float, phase: float) -> Tensor:
    """The matrix from coefficients of `harmonics`, with θ = πs/period + phase, to those of `series`."""
    count = 2 * order + 1
    sigma = torch.cos(math.pi * (torch.arange(count, dtype=torch.float64) + 0.5) / count)
    angle = 2 * torch.asin(sigma * math.sin(math.pi / (2 * period)))
    return torch.linalg.solve(series(angle * period / math.pi, count, period).T, harmonics(angle + phase, order).T)


def to_harmonics(order: int, period: float, phase: float) -> Tensor:
    """The inverse of `from_harmonics`, as a discrete Fourier transform over the whole period. Its entries are large."""
    count = 2 * order + 1
    index = torch.arange(count)
    angle = 2 * math.pi * (index.double() / count - 0.5)
    matrix = harmonics(angle + phase, order) @ series(angle * period / math.pi, count, period).T * (2 / count)
    matrix[0] /= 2
    frequency = (index + 1) // 2
    return matrix * (frequency[:, None] <= frequency)
