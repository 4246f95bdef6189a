"""Control bounds as a clip of an unbounded series, the drive.

A saturated control has kinks that move across the family, and no series fits those. The drive has none.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


def soft_positive(z: Tensor, width_squared: Tensor) -> Tensor:
    """(z + √(z² + 4·width²)) / 2, a smooth max(z, 0), in a form that does not cancel."""
    negative = z < 0
    larger = (torch.where(negative, -z, z) + (z.square() + 4 * width_squared).sqrt()) / 2
    return torch.where(negative, width_squared / larger, larger)


def soft_clip(drive: Tensor, low: float, high: float, width_squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """One control, and how far its drive reaches below `low` and above `high`."""
    zero = torch.zeros_like(drive)
    below = soft_positive(low - drive, width_squared) if low > -math.inf else zero
    above = soft_positive(drive - high, width_squared) if high < math.inf else zero
    # Measuring from the nearer bound keeps the tiny distance to it exact.
    control = drive + below - above
    if low > -math.inf:
        control = torch.where(drive < low, low + width_squared / below - above, control)
    if high < math.inf:
        control = torch.where(drive > high, high - width_squared / above + below, control)
    return control, below, above


@dataclass(frozen=True)
class Saturation:
    """For each control its bounds, and the width over which their corners are rounded: 0, except in format 1."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    width: tuple[float, ...]

    @classmethod
    def plain(cls, limits: Sequence[tuple[float, float]]) -> "Saturation":
        return cls(tuple(low for low, _ in limits), tuple(high for _, high in limits), (0.0,) * len(limits))

    def __call__(self, drive: Tensor, overwrite: bool = False) -> Tensor:
        """[..., controls] -> [..., controls], never outside the bounds. With `overwrite`, `drive` may be reused."""
        if not any(map(math.isfinite, self.low + self.high)):
            return drive
        if overwrite and not any(self.width) and not drive.requires_grad:
            for column, low, high in zip(drive.unbind(-1), self.low, self.high, strict=True):
                column.clamp_(low, high)
            return drive
        controls = []
        for column, low, high, width in zip(drive.unbind(-1), self.low, self.high, self.width, strict=True):
            rounded = soft_clip(column, low, high, drive.new_tensor(width**2))[0] if width else column
            controls.append(rounded.clamp(low, high))
        return controls[0][..., None] if len(controls) == 1 else torch.stack(controls, -1)
