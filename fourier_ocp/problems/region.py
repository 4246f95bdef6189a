"""The part of a family that one patch covers: a range for each column. On a simplex the shares also add up to 1."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.problems.family import Family


@dataclass(frozen=True)
class Region(Family):
    """Its functions and its samples are those of a box along its axes, so it is no `simplex` itself."""

    whole: Family = field(kw_only=True)

    @classmethod
    def of(cls, whole: Family, low: Sequence[float] | None = None, high: Sequence[float] | None = None) -> "Region":
        ends = tuple(low or whole.low), tuple(high or whole.high)
        return cls(whole.states, whole.parameters, *ends, False, whole.free, whole.start_time, whole.chain, whole=whole)

    @cached_property
    def _largest(self) -> int | None:
        """The share that follows from the others. With the largest as that one, a thin patch can line any face."""
        shares = range(self.given * self.whole.simplex)
        return max(shares, key=lambda share: (round(self.low[share] + self.high[share], 12), share), default=None)

    @cached_property
    def axes(self) -> list[int]:
        return [i for i in range(len(self.names)) if self.whole.low[i] < self.whole.high[i] and i != self._largest]

    @property
    def is_box(self) -> bool:
        """Whether the range of the largest share cuts off no corner."""
        if (last := self._largest) is None:
            return True
        low, high = (sum(ends[: self.given]) - ends[last] for ends in (self.low, self.high))
        return 1 - high > self.low[last] - 1e-12 and 1 - low < self.high[last] + 1e-12

    @property
    def widths(self) -> list[float]:
        """Along each axis, as a share of the family's."""
        whole = self.whole
        return [(self.high[axis] - self.low[axis]) / (whole.high[axis] - whole.low[axis]) for axis in self.axes]

    def at(self, fractions: Tensor) -> Tensor:
        members, last, n = super().at(fractions), self._largest, self.given
        if last is None:
            return members
        # Each ray from a point inside is shortened, so that the edge of the box comes to lie on the region's.
        low, high = members.new_tensor([self.low[:n], self.high[:n]])
        inside = torch.lerp(low, high, (1 - low.sum()) / (high - low).sum())
        rays = members[:, :n] - inside
        rays[:, last] -= rays.sum(1)
        used = torch.maximum(rays / (high - inside), rays / (low - inside))
        of_box = used[:, [share for share in range(n) if share != last]].amax(1)
        members[:, :n] = (inside + rays * (of_box / used.amax(1)).nan_to_num(nan=1.0)[:, None]).clamp(low, high)
        return members

    def holds(self, members: Tensor) -> Tensor:
        low, high = members.new_tensor([self.low, self.high])
        return ((members >= low) & (members <= high) | (low == high)).all(1)

    def halves(self, column: int) -> tuple["Region", "Region"]:
        def with_middle(ends: tuple[float, ...]) -> tuple[float, ...]:
            return (*ends[:column], (self.low[column] + self.high[column]) / 2, *ends[column + 1 :])

        return replace(self, high=with_middle(self.high))._tight(), replace(self, low=with_middle(self.low))._tight()

    def _tight(self) -> "Region":
        """Each share's range is no wider than those of the others allow."""
        low, high, n = np.array(self.low), np.array(self.high), self.given * self.whole.simplex
        spare, excess = 1 - low[:n].sum(), high[:n].sum() - 1
        low[:n], high[:n] = np.maximum(low[:n], high[:n] - excess), np.minimum(high[:n], low[:n] + spare)
        return replace(self, low=tuple(low.tolist()), high=tuple(high.tolist()))
