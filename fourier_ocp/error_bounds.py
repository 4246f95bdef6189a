"""Bounds on the mean square error of a truncated Fourier series, from the function's total variation.

They bound the truncation of the true control, not a solver's error, and they are far from tight for smooth functions.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fourier_ocp.settings import require_above, require_whole

__all__ = ["bound", "bound_1d", "decay_estimate", "orders_for", "printed_bound_2d", "total_variation"]


def total_variation(values: ArrayLike, axis: int = -1, periodic: bool = False) -> np.ndarray:
    """The variation over one period along `axis`, from samples.

    With `periodic` they cover a whole period. Otherwise they cover half of one, and the function is mirrored.
    """
    samples = np.asarray(values, dtype=float)
    if periodic:
        return np.abs(samples - np.roll(samples, 1, axis)).sum(axis)
    return 2 * np.abs(np.diff(samples, axis=axis)).sum(axis)


def bound(mean_square_variations: Sequence[float], orders: Sequence[int]) -> float:
    """Σᵢ mean(Vᵢ²) / (2π²Kᵢ), which holds in any dimension. Each mean runs over the other axes."""
    for order in orders:
        require_whole("Each order", order)
    return sum(square / (2 * math.pi**2 * order) for square, order in zip(mean_square_variations, orders, strict=True))


def bound_1d(variation: float, order: int, T: float | None = None) -> float:
    """C²/(2π²K) for the mean; given `T`, the paper's TC²/(π²K), which is for the integral over [0, 2T]."""
    return bound([variation**2], [order]) * (1 if T is None else 2 * T)


def printed_bound_2d(variation: float, K: int, L: int, T: float, U: float) -> float:
    """The paper's 4TUC²/(π⁴KL). It is NOT a guarantee: it counts only coefficients with both k > K and l > L."""
    require_whole("K", K)
    require_whole("L", L)
    return 4 * T * U * variation**2 / (math.pi**4 * K * L)


def orders_for(mean_square_variations: Sequence[float], error: float) -> list[int]:
    """Orders at which `bound` is at most `error`. Equal shares for the axes keep their product least."""
    require_above("The error", error)
    axes = sum(square > 0 for square in mean_square_variations)
    return [max(1, math.ceil(axes * square / (2 * math.pi**2 * error))) for square in mean_square_variations]


def decay_estimate(sizes: ArrayLike) -> float:
    """The sum of squares of the terms that would follow `sizes`, one for each order, if their decay went on.

    An estimate and no bound. Where they do not decay, it counts as many more terms as there are.
    """
    terms = np.maximum(np.abs(np.asarray(sizes, dtype=float)), 1e-150)
    if len(terms) < 2:
        return float(np.sum(terms**2))
    tail = np.log(terms[-max(2, len(terms) // 2) :])
    slope, level = np.polyfit(np.arange(1 - len(tail), 1), tail, 1)
    ratio = min(math.exp(2 * slope), len(terms) / (len(terms) + 1))
    return math.exp(2 * level) * ratio / (1 - ratio)
