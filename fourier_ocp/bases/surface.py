"""A Fourier surface over time and the family."""

import torch
from torch import Tensor, nn


class Surface(nn.Module):
    """Σ coefficients[f, c, k] · (family function f) · (time function k), for each component c.

    A quantity that does not vary in time has no k. A `mask` [family functions, 1, time functions] of zeros and ones
    leaves products out.
    """

    mask: Tensor | None

    def __init__(self, coefficients: Tensor, mask: Tensor | None = None) -> None:
        super().__init__()
        self.coefficients = nn.Parameter(coefficients.clone(memory_format=torch.contiguous_format))
        self.register_buffer("mask", mask, persistent=False)

    def kept(self) -> Tensor:
        return self.coefficients if self.mask is None else self.coefficients * self.mask

    def forward(self, family_values: Tensor) -> Tensor:
        """[members, family functions] -> each member's series in time: [members, components, time functions]."""
        return torch.tensordot(family_values, self.kept(), 1)
