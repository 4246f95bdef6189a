"""The methods that a problem may define. A constraint is a function with a place and a kind."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fourier_ocp.errors import InputError
from fourier_ocp.problems.base import Made, Phase, Problem, title_of

PATH, END = "path", "end"


class Method(NamedTuple):
    letters: str  # its arguments: t, the start s, x, u and p
    label: str = ""  # for constraints: what those without a name are called
    equality: bool = False  # whether they are = 0, or else ≤ 0

    @property
    def place(self) -> str:
        return PATH if "u" in self.letters else END


# At each place, the solver lays the constraints out in this order. Those at the end have their inequalities first.
METHODS = {
    "dynamics": Method("txup"),
    "running_cost": Method("txup"),
    "terminal_cost": Method("txp"),
    "terminal_inequalities": Method("txp", "terminal_inequality"),
    "terminal_constraints": Method("txp", "terminal", equality=True),
    "boundary_constraints": Method("tsxp", "boundary", equality=True),
    "path_constraints": Method("txup", "path"),
    "path_equalities": Method("txup", "path_equality", equality=True),
    "jump": Method("txp"),
}


def defined(problem: Problem | Phase, guess: bool = False) -> list[str]:
    """The methods that it has. A `Problem` may use the name `jump` for something of its own."""
    names = [name for name in METHODS if name != "jump" or isinstance(problem, Made | Phase)] + ["guess"] * guess
    return [name for name in names if getattr(problem, name, None) is not None]


class UserMethod:
    """One of a problem's methods as the solver calls it: with time counted from the start, and giving one tensor."""

    def __init__(
        self, problem: Problem | Phase, name: str, start_time: float, home: torch.device | None = None, title: str = ""
    ) -> None:
        """With a `home`, it is called on that device, wherever its arguments are."""
        self.problem, self.name, self.start_time, self.home = problem, name, start_time, home
        self.title = f"{title or title_of(problem)}.{name}"
        self.keys: list[str] | None = None  # of the first result; none for a plain tensor
        self.names: list[str] = []  # of a dictionary's columns

    def __call__(self, t: Tensor, *others: Tensor) -> Any:
        if self.home is None:
            return self._value(t, *others)
        value = self._value(*(argument.to(self.home) for argument in (t, *others)))
        return value.to(t.device) if isinstance(value, Tensor) else [part.to(t.device) for part in value]

    def _value(self, t: Tensor, *others: Tensor) -> Any:
        value = getattr(self.problem, self.name)(t + self.start_time if self.start_time else t, *others)
        if self.name not in METHODS or not METHODS[self.name].label:
            return value
        keys = list(value) if isinstance(value, Mapping) else []
        self.keys = keys if self.keys is None else self.keys
        if set(keys) != set(self.keys):
            raise InputError(
                f"{self.title} gave the keys {self.keys} on one call and {keys} on another. Return the same ones every "
                "time, and switch a constraint off with torch.where."
            )
        return self._columns(value, t) if isinstance(value, Mapping) else value

    def _columns(self, named: Mapping[str, Tensor], t: Tensor) -> Tensor:
        parts, names = [t.new_zeros(*t.shape, 0)], []
        for key in self.keys or []:
            if not (isinstance(key, str) and key):
                raise InputError(f"{self.title} has the key {key!r}. The name of a constraint must be text.")
            part = named[key]
            if not (isinstance(part, Tensor) and t.shape in (part.shape, part.shape[:-1]) and part.dtype == t.dtype):
                found = f"{part.dtype} of shape {list(part.shape)}" if isinstance(part, Tensor) else type(part).__name__
                raise InputError(
                    f"{self.title}[{key!r}] must be a float64 tensor of t's shape, {list(t.shape)}, or with one more "
                    f"axis, not {found}."
                )
            parts.append(part[..., None] if part.shape == t.shape else part)
            count = parts[-1].shape[-1]
            names += [key] if count == 1 else [f"{key}_{index}" for index in range(count)]
        self.names = names
        return torch.cat(parts, -1)
