"""The offsets and sizes that make a problem's numbers of order one, whatever its units."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from fourier_ocp.problems.model import Model


@dataclass(frozen=True)
class Scales:
    state_offset: Tensor  # [states]
    state: Tensor  # [states]
    control_offset: Tensor  # [controls]
    control: Tensor  # [controls]
    curvature: Tensor  # [controls]: the Hamiltonian's typical second derivative by each control, scaled
    leverage: Tensor  # [controls]: the typical size of the terms of its first derivative, scaled, and at most 1
    terminal: Tensor  # [terminal constraints]
    inequality: Tensor  # [inequalities]
    horizon: Tensor  # []
    cost: Tensor  # []

    def as_lists(self) -> dict[str, list[float] | float]:
        return {field.name: getattr(self, field.name).tolist() for field in fields(self)}

    @classmethod
    def from_lists(cls, model: Model, lists: dict[str, list[float] | float]) -> "Scales":
        return cls(**{name: model.tensor(values) for name, values in lists.items()})

    def unit(self) -> "Scales":
        """No scaling but that of time, as in the paper."""
        sizes = ("state", "control", "terminal", "inequality", "cost")
        return replace(
            self,
            state_offset=torch.zeros_like(self.state),
            control_offset=torch.zeros_like(self.control),
            **{name: torch.ones_like(getattr(self, name)) for name in sizes},
        )
