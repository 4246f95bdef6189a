"""The sizes that make a problem's numbers of order one, whatever its units and its origin."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.problems.model import Model


@dataclass(frozen=True)
class Scales:
    state: Tensor  # [states]: how far each moves
    control: Tensor  # [controls]
    cost: Tensor  # []: how much there is to gain or lose
    control_reach: Tensor  # [controls]: how large each has to be to matter, however little a solution uses it
    choice: Tensor  # [choices]

    def as_lists(self) -> dict[str, list[float] | float]:
        return {field.name: getattr(self, field.name).tolist() for field in fields(self)}

    def at_least(self, other: "Scales") -> "Scales":
        return Scales(*map(torch.maximum, vars(self).values(), vars(other).values()))

    def times_above(self, other: "Scales") -> float:
        """The largest ratio of a state's, a control's or the cost's size to that in `other`."""
        return float(
            torch.cat([self.state / other.state, self.control / other.control, (self.cost / other.cost)[None]]).max()
        )

    @classmethod
    def from_lists(cls, model: Model, lists: dict[str, Any]) -> "Scales":
        lists = {"control_reach": lists["control"], "choice": model.choice_sizes} | lists
        return cls(*(model.tensor(lists[field.name]) for field in fields(cls)))
