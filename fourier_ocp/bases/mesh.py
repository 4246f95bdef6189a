"""The segments of the horizon. Each has a series of its own, and the times where they meet are the knots."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.series import DEFAULT_PERIOD, series

# The most times, over all members, whose functions are held at once.
PIECE_TIMES = 100_000
SegmentSearch = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Mesh:
    """Knot i lies at the time offsets[i] + (shares[i] + shifts[i])·horizon.

    Offsets pin a knot to a break under a free horizon. Shifts belong to a member, and carry its junctions: the knots
    at which one arc of its control ends and the next begins.
    """

    shares: tuple[float, ...] = (0.0, 1.0)
    offsets: tuple[float, ...] = (0.0, 0.0)
    period: float = DEFAULT_PERIOD  # of each segment's series, in lengths of that segment; infinite for polynomials
    junctions: tuple[int, ...] = ()
    # For each segment, the limits that its arc is held to. They are numbered in this order: the controls' lower and
    # upper bounds, the path constraints, and the states' lower and upper bounds.
    held: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def at(cls, fractions: Sequence[float], period: float = math.inf) -> "Mesh":
        return cls(tuple(map(float, fractions)), (0.0,) * len(fractions), period)

    @classmethod
    def even(cls, segments: int, period: float = math.inf) -> "Mesh":
        return cls.at(np.linspace(0, 1, segments + 1).tolist(), period)

    def __len__(self) -> int:
        return len(self.shares) - 1

    @property
    def last_pin(self) -> float:
        """The horizon must be longer than this."""
        return max(self.offsets)

    def pinned(self, last: float, horizon: float) -> "Mesh":
        """The same knots at `horizon`. Those up to the time `last` keep their time when the horizon changes."""
        times = np.array(self.offsets) + np.array(self.shares) * horizon
        shares = ((times - last) / (horizon - last)).clip(0, 1)
        shares[-1] = 1.0
        offsets = np.minimum(times, last) * (1 - shares)
        return replace(self, shares=tuple(shares.tolist()), offsets=tuple(offsets.tolist()))

    def split(self, parts: Sequence[int]) -> "Mesh":
        """Each segment in that many equal parts."""

        def between(knots: tuple[float, ...]) -> tuple[float, ...]:
            pairs = zip(pairwise(knots), parts, strict=True)
            return (*(a + (b - a) * k / count for (a, b), count in pairs for k in range(count)), knots[-1])

        junctions = tuple(sum(parts[:knot]) for knot in self.junctions)
        held = tuple(limits for limits, count in zip(self.held, parts, strict=False) for _ in range(count))
        return Mesh(between(self.shares), between(self.offsets), self.period, junctions, held)

    def fractions(self, horizon: Tensor, shifts: Tensor | None = None) -> Tensor:
        """The knots as fractions of `horizon` [members]: [knots] where those are the same, else [members, knots]."""
        shares = horizon.new_tensor(self.shares)
        if shifts is not None:
            # A fitted arc may come out with a negative length, and then has none.
            knots = shifts + (shares + horizon.new_tensor(self.offsets) / horizon[:, None] if self.last_pin else shares)
            return knots.clamp(0, 1).cummax(1).values
        return shares + horizon.new_tensor(self.offsets) / horizon[:, None] if self.last_pin else shares

    def widths(self, horizon: Tensor) -> Tensor:
        """[segments]: each one's share of the mean of `horizon` [members]."""
        return self.fractions(horizon.mean()[None]).flatten().diff()

    def along(self, coefficients: Tensor, fractions: Tensor, horizon: Tensor, shifts: Tensor | None = None) -> Tensor:
        """[members, components, segments·functions] at [times] or [members, times] -> [members, times, components]."""
        size = max(1, PIECE_TIMES // max(1, fractions.shape[-1]))
        if len(coefficients) > size and (fractions.dim() > 1 or len(self) > 1):
            # Where each member has its own functions of time, those take far more memory than the answer.
            own = [
                [part] * len(coefficients) if part is None else part.split(size)
                for part in (coefficients, horizon, shifts)
            ]
            times = fractions.split(size) if fractions.dim() > 1 else [fractions] * len(coefficients)
            return torch.cat([self.along(series, at, *rest) for at, series, *rest in zip(times, *own, strict=False)])
        if len(self) > 1:
            return piecewise(coefficients, self.fractions(horizon, shifts), fractions, self.period)
        table = series(2 * fractions - 1, coefficients.shape[-1], self.period)
        if fractions.dim() == 1:
            # With the members last, the product measures several times faster.
            return (table.T @ coefficients.permute(1, 2, 0)).permute(2, 1, 0)
        return (coefficients @ table.transpose(0, 1)).mT

    def on_segments(self, coefficients: Tensor, places: Tensor) -> Tensor:
        """The same at `places`, from 0 to 1, on every segment: [members, segments, places, components]."""
        rows = coefficients.unflatten(-1, (len(self), coefficients.shape[-1] // len(self)))
        return (rows @ series(2 * places - 1, rows.shape[-1], self.period)).movedim(1, -1)


def nearest_gaps(times: np.ndarray, others: np.ndarray | Sequence[float]) -> np.ndarray:
    """How far each of `times` is from the nearest of `others`, which are sorted."""
    padded = np.r_[-math.inf, others, math.inf]
    after = np.searchsorted(padded, times)
    return np.minimum(padded[after] - times, times - padded[after - 1])


def phase_knots(mesh: Mesh, phases: int) -> list[int]:
    """Where each starts, and the end."""
    wanted = np.arange(1, phases) / phases
    found = np.searchsorted(mesh.shares, wanted - 1e-13)
    if (np.abs(np.array(mesh.shares)[found] - wanted) > 1e-13).any():
        raise ValueError("its mesh has no knot between two phases")
    return [0, *found.tolist(), len(mesh)]


def _searched(knots: Tensor, times: Tensor) -> Tensor:
    return torch.searchsorted(knots[..., 1:-1].contiguous(), times.contiguous(), right=True)


def bisected(knots: Tensor, times: Tensor) -> Tensor:
    """The same segments in plain steps. It is slower, but under `vmap` torch's own search warns."""
    segment, last = torch.zeros_like(times, dtype=torch.int64), knots.shape[-1] - 2
    knots = knots.expand(*times.shape[:-1], -1)
    for power in reversed(range(last.bit_length())):
        ahead = (segment + 2**power).clamp(max=last)
        segment = torch.where(times >= knots.gather(-1, ahead), ahead, segment)
    return segment


def locate(knots: Tensor, times: Tensor, search: SegmentSearch = _searched) -> tuple[Tensor, Tensor]:
    """Each time's segment, and its place there from -1 to 1. A knot belongs to the segment that it starts."""
    if knots.dim() > times.dim():
        times = times.expand(len(knots), -1)
    segment = search(knots.detach(), times.detach())
    knots = knots.expand(*times.shape[:-1], -1)
    start, end = knots.gather(-1, segment), knots.gather(-1, segment + 1)
    # An empty segment must not give a huge slope.
    return segment, 2 * (times - start) / torch.where(end > start, end - start, 1) - 1


def piecewise(
    coefficients: Tensor, knots: Tensor, times: Tensor, period: float, search: SegmentSearch = _searched
) -> Tensor:
    """`Mesh.along` for any `knots`, shared or one row for each member."""
    functions = coefficients.shape[-1] // (knots.shape[-1] - 1)
    segment, place = locate(knots, times, search)
    columns = coefficients.unflatten(-1, (knots.shape[-1] - 1, functions)).unbind(-1)
    index = segment.unsqueeze(-2).expand(*coefficients.shape[:2], -1)
    total = columns[0].gather(-1, index)
    for column, values in zip(columns[1:], series(place, functions, period)[1:], strict=True):
        total = torch.addcmul(total, column.gather(-1, index), values.unsqueeze(-2))
    return total.mT
