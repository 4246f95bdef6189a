"""Measured data as a function: a product of splines, one along each axis of a grid."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.errors import InputError
from fourier_ocp.problems.inputs import as_float64

DEGREES = {"step": 0, "linear": 1, "cubic": 3}
CPU = torch.device("cpu")
# Two points are the same if they differ by this share of their size. A spline swings wildly between such points, and
# already between two that differ by the rounding of float32 where the usual gap is far wider.
ROUNDING, SINGLE_ROUNDING, THIN = 1e-14, 2e-7, 1e-4
# Each of these is worked on at every point of a solve.
MOST_AT_THE_CALL = 1000

Lookup = tuple["Table", int, Tensor]  # a table, one of its axes, and the argument along that
_lookups: ContextVar[list[Lookup] | None] = ContextVar("lookups", default=None)


@contextmanager
def recorded_lookups() -> Iterator[list[Lookup]]:
    """Shows where a problem's methods read their tables, wherever they keep them."""
    lookups: list[Lookup] = []
    token = _lookups.set(lookups)
    try:
        yield lookups
    finally:
        _lookups.reset(token)


def is_recording() -> bool:
    return _lookups.get() is not None


class Table:
    """`values` on a `grid`, as a function: `table(t)`, or `table(mach, height)` for a tuple of grids.

    A `step` table holds each value until the next point, a `linear` one joins them by straight lines, and a `cubic`
    one by a spline with two continuous derivatives. Beyond its grid a table goes on in a straight line.

    A table without `values` takes them at the call, as a forecast among the parameters: `table(t, values=p)`.
    """

    def __init__(self, grid: Any, values: Any = None, kind: str = "cubic") -> None:
        if not isinstance(kind, str) or kind not in DEGREES:
            raise InputError(f"A Table's kind must be one of {list(DEGREES)}, not {kind!r}.")
        several = (
            isinstance(grid, tuple | list)
            and len(grid)
            and all(getattr(g, "ndim", isinstance(g, tuple | list | range)) for g in grid)
        )
        self._grids = [
            _grid(g, f"grid[{i}]" if several else "grid", kind) for i, g in enumerate(grid if several else [grid])
        ]
        self._kind, self._is_open, shape = kind, values is None, [len(points) for points in self._grids]
        if self._is_open and (count := math.prod(shape)) > MOST_AT_THE_CALL:
            raise InputError(
                f"A Table takes at most {MOST_AT_THE_CALL:,} values at the call, but this one has {count:,} points."
            )
        # The last axis holds several sets of values. Any that come at the call are a sum of those that have a single 1.
        self._values = (
            np.eye(count).reshape(*shape, -1) if self._is_open else _array(values, "A Table's values")[..., None]
        )
        if shape != list(self._values.shape[:-1]):
            raise InputError(
                f"A Table's values must have the shape of its grid, {shape}, not {list(self._values.shape[:-1])}."
            )
        for axis in (axis for axis, points in enumerate(self._grids) if points[0] > points[-1]):
            self._grids[axis], self._values = self._grids[axis][::-1].copy(), np.flip(self._values, axis).copy()

        coefficients, axes = self._values, []
        for axis, points in enumerate(self._grids):
            coefficients, *pieces = _spline(points, coefficients, axis, min(DEGREES[kind], len(points) - 1))
            axes.append([torch.tensor(part) for part in (points, *pieces)])
        self._tensors = {CPU: (torch.tensor(coefficients).flatten(0, -2), axes)}

    def __call__(self, *arguments: Any, values: Any = None) -> Tensor:
        """The arguments are broadcast together. The result has their shape and their device, and is float64.

        `values` is `[..., points]`, or ends with the shape of the grids.
        """
        if (values is None) == self._is_open:
            raise InputError(
                "This Table was made without values, and so needs them at the call: table(t, values=...)."
                if self._is_open
                else "This Table has its own values. To give them at the call, make it without: Table(grid, kind=...)."
            )
        if len(arguments) != len(self._grids):
            raise InputError(
                f"This Table has {len(self._grids)} grid(s), but was called with {len(arguments)} arguments."
            )
        device = next((a.device for a in (*arguments, values) if isinstance(a, Tensor) and a.device != CPU), CPU)
        given = torch.broadcast_tensors(*(as_float64(a, "A Table's argument", device, finite=False) for a in arguments))
        if (lookups := _lookups.get()) is not None:
            lookups += [(self, axis, argument.detach()) for axis, argument in enumerate(given)]
        if device not in self._tensors:
            flat, parts = self._tensors[CPU]
            self._tensors[device] = flat.to(device), [[part.to(device) for part in axis] for axis in parts]
        coefficients, axes = self._tensors[device]

        places, weights = torch.zeros(1, dtype=torch.int64, device=device), coefficients.new_ones(1)
        for argument, (points, first, powers) in zip(given, axes, strict=True):
            piece = torch.searchsorted(points, argument.detach().contiguous(), right=True)
            distance, own = (argument - points[(piece - 1).clamp(min=0)])[..., None], powers[piece]
            # The product keeps a step table differentiable.
            local = own[..., 0] + 0 * distance
            for power in range(1, own.shape[-1]):
                local = local * distance + own[..., power]
            functions = first[piece][..., None] + torch.arange(own.shape[-2], device=device)
            places = (places[..., None] * len(points) + functions[..., None, :]).flatten(-2)
            weights = (weights[..., None] * local[..., None, :]).flatten(-2)
        if not self._is_open:
            return (coefficients[:, 0][places] * weights).sum(-1)
        return ((coefficients[places] * weights[..., None]).sum(-2) * self._called_values(values, given[0])).sum(-1)

    def _called_values(self, given: Any, argument: Tensor) -> Tensor:
        """[..., points]."""
        values = as_float64(given, "A Table's values", argument.device, finite=False)
        *shape, count = self._values.shape
        flat = values.flatten(-len(shape)) if list(values.shape[-len(shape) :]) == shape else values
        if flat.shape[-1:] != (count,):
            raise InputError(
                f"{self!r} has {count} points, and so needs {count} values along the last axis, but their shape is "
                f"{list(values.shape)}."
            )
        return flat

    def __repr__(self) -> str:
        return f"<{self._kind} Table on {' × '.join(f'[{g[0]:g}, {g[-1]:g}]' for g in self._grids)}>"


def corners(table: Table, axis: int) -> np.ndarray:
    """The points of a grid at which the table's value or slope jumps."""
    points, values = table._grids[axis], np.moveaxis(table._values, axis, -1).reshape(-1, len(table._grids[axis]))
    if table._kind == "step":
        return points[1:][np.diff(values).any(0)]
    slopes = np.diff(values) / np.diff(points)
    return points[1:-1][(np.abs(np.diff(slopes)) > 1e-12 * np.abs(slopes).max()).any(0) & (table._kind == "linear")]


def extent(table: Table, axis: int) -> tuple[float, float]:
    """What the data covers. A step table's last value lasts as long as the longest of the others."""
    points = table._grids[axis]
    return float(points[0]), float(points[-1] + np.diff(points).max() * (table._kind == "step"))


def _array(values: Any, what: str) -> np.ndarray:
    return as_float64(values, what, CPU).detach().numpy().copy()


def _grid(given: Any, name: str, kind: str) -> np.ndarray:
    points = _array(given, f"A Table's {name}")
    if points.ndim != 1 or len(points) < 2:
        raise InputError(f"A Table's {name} must list at least two points, but its shape is {list(points.shape)}.")
    gaps = np.diff(points) * (-1 if np.median(np.diff(points)) < 0 else 1)
    beside = np.maximum(np.r_[0, gaps[:-1]], np.r_[gaps[1:], 0])
    sizes = np.maximum(np.maximum(abs(points[1:]), abs(points[:-1])), beside)
    close = abs(gaps) <= ROUNDING * sizes
    if kind == "cubic":
        close |= (abs(gaps) <= SINGLE_ROUNDING * sizes) & (abs(gaps) < THIN * np.quantile(gaps, 0.75))
    for index in np.flatnonzero(close | (gaps < 0))[:1]:
        before, after = points[index : index + 2].tolist()
        if close[index] and before != after:
            raise InputError(
                f"A Table's {name} has the points {before!r} and {after!r}, at index {index} and {index + 1}, which "
                "differ only by rounding. Keep one of them."
            )
        fault = f"{after:g} is repeated" if before == after else f"it is unsorted: {after:g} follows {before:g}"
        raise InputError(
            f"A Table's {name} must be strictly increasing or decreasing, but {fault} at index {index + 1}."
        )
    return points


def _spline(
    points: np.ndarray, values: np.ndarray, axis: int, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The B-splines' coefficients along `axis`; and for each piece, its first B-spline and all of them as polynomials.

    The pieces are what lies before the grid, and what follows each point. Their polynomials are
    [pieces, degree + 1 splines, degree + 1 powers of the distance from that point], the highest power first.
    """
    # It takes half a second to import, which a problem without a table should not wait for.
    from scipy.interpolate import BSpline, make_interp_spline

    starts, order = np.r_[points[0], points], degree + 1
    if not degree:
        return values, np.r_[0, np.arange(len(points))], np.ones((len(starts), 1, 1))
    spline = make_interp_spline(points, values, degree, axis=axis)
    first = np.searchsorted(spline.t, starts, "right").clip(max=len(points)) - order
    # B-splines that lie `order` apart never overlap, so a few sums of them hold all.
    sums = BSpline(spline.t, np.eye(order)[np.arange(len(points)) % order], degree)
    taylor = np.stack([sums(starts, k) / np.prod(np.arange(1.0, k + 1)) for k in range(degree, -1, -1)], -1)
    taylor[[0, -1], :, :-2] = 0
    own = (first[:, None] + np.arange(order)) % order
    return np.moveaxis(spline.c, 0, axis), first, np.take_along_axis(taylor, own[..., None], 1)
