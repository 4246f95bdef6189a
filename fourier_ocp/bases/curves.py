"""Trajectories of single members in physical units: what passes between surfaces, solvers and simulations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.series import series


@dataclass
class Rows:
    """A record whose tensors all have one row for each member."""

    def tensors(self) -> dict[str, Tensor]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, **{name: function(tensor) for name, tensor in self.tensors().items()})

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Any) -> Self:
        return self.map(lambda tensor: tensor[rows])

    def __setitem__(self, rows: Any, other: Self) -> None:
        for name, tensor in self.tensors().items():
            tensor[rows] = getattr(other, name)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        joined = {name: torch.cat([getattr(part, name) for part in parts]) for name in parts[0].tensors()}
        return replace(parts[0], **joined)


def along_time(coefficients: Tensor, fractions: Tensor, period: float) -> Tensor:
    """[members, components, functions] at fractions [times] or [members, times] -> [members, times, components]."""
    table = series(2 * fractions - 1, coefficients.shape[-1], period)
    if fractions.dim() == 1:
        # With the members last, the product measures several times faster.
        return (table.T @ coefficients.permute(1, 2, 0)).permute(2, 1, 0)
    return (coefficients @ table.transpose(0, 1)).mT


@dataclass
class Curves(Rows):
    members: Tensor  # [members, columns]
    state: Tensor  # [members, states, functions]
    drive: Tensor  # [members, controls, functions]: the control before its saturation
    costate: Tensor  # [members, states, functions]
    terminal_multipliers: Tensor  # [members, terminal constraints]
    horizon: Tensor  # [members]
    cost: Tensor  # [members]
    period: float
    saturation: Saturation

    def state_at(self, fractions: Tensor) -> Tensor:
        return along_time(self.state, fractions, self.period)

    def control_at(self, fractions: Tensor) -> Tensor:
        return self.saturation(along_time(self.drive, fractions, self.period))

    def costate_at(self, fractions: Tensor) -> Tensor:
        return along_time(self.costate, fractions, self.period)

    def moved_to(self, members: Tensor) -> "Curves":
        """The same curves as a start for other members: the change of initial state fades out along the horizon."""
        states = self.state.shape[1]
        change = (members - self.members)[:, :states]
        first = series(change.new_tensor(-1.0), 2, self.period)[1]
        state = self.state.clone()
        state[..., 0] += change / 2
        state[..., 1] += change / (2 * first)
        return replace(self, members=members, state=state)
