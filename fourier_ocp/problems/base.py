"""What a user writes: a problem, the ranges of its family, and its horizon."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fourier_ocp.errors import InputError


def finite_number(value: Any, what: str) -> float:
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite number, not {value!r}.")
    return number


def normal_name(name: str) -> str:
    """Python turns a keyword such as ϕ into φ, so names are compared in that form."""
    return unicodedata.normalize("NFKC", name)


class Box:
    """Ranges by name: a pair `(low, high)` varies over the family, and a number is fixed."""

    def __init__(self, /, **ranges: float | Sequence[float]) -> None:
        self.ranges = {name: self._limits(name, given) for name, given in ranges.items()}

    @staticmethod
    def _limits(name: str, given: Any) -> tuple[float, float]:
        if isinstance(given, str) or not hasattr(given, "__len__") or getattr(given, "ndim", 1) == 0:
            return (finite_number(given, f"Box value {name}"),) * 2
        if len(given) != 2:
            raise InputError(f"Box value {name} must be a number or a pair (low, high), not {given!r}.")
        low, high = (finite_number(end, f"Each end of the range of {name}") for end in given)
        if low >= high:
            raise InputError(f"The range of {name}, ({low:g}, {high:g}), is empty. Give low < high, or one number.")
        return low, high

    def __repr__(self) -> str:
        entries = (f"{name}={low if low == high else (low, high)}" for name, (low, high) in self.ranges.items())
        return f"Box({', '.join(entries)})"


@dataclass(frozen=True)
class Simplex:
    """Initial states that are shares: they add up to 1, and each is at least `floor`. `at` picks a single one."""

    floor: float = 0.0
    at: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if finite_number(self.floor, "The simplex's floor") < 0:
            raise InputError(f"The simplex's floor must be at least 0, not {self.floor:g}.")


@dataclass(frozen=True)
class Free:
    """A final time that the solver chooses for each member, between `low` and `high`."""

    guess: float
    low: float = 0.0
    high: float = math.inf

    def __post_init__(self) -> None:
        guess, low = finite_number(self.guess, "Free's guess"), finite_number(self.low, "Free's low")
        high = self.high if self.high == math.inf else finite_number(self.high, "Free's high")
        if not (0 <= low <= guess <= high and low < high and guess > 0):
            raise InputError(f"{self} needs 0 ≤ low ≤ guess ≤ high, with low < high and guess > 0.")


class Problem:
    """An optimal control problem over a family of initial states and parameters.

    A subclass sets `states`, `controls`, `horizon` and `initial`, and defines `dynamics` and at least one cost. In
    every method `t` is `[...]` (physical time), `x` is `[..., states]`, `u` is `[..., controls]` and `p` is
    `[..., parameters]`: float64 tensors with the same leading shape.

    - `dynamics(t, x, u, p)`: `[..., states]`
    - `running_cost(t, x, u, p)`, `terminal_cost(t, x, p)`: `[...]`
    - `terminal_constraints(t, x, p)`: `[..., count]`, each = 0
    - `path_constraints(t, x, u, p)`: `[..., count]`, each ≤ 0
    - `guess(t, x0, p)`: a pair `(x, u)` to start from
    """

    states: Sequence[str]
    controls: Sequence[str]
    horizon: float | Free
    initial: Box | Simplex
    parameters: Box | None = None
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None
    breaks: Sequence[float] = ()  # times at which the methods jump or bend; the solver also looks for them

    dynamics: Any = None
    running_cost: Any = None
    terminal_cost: Any = None
    terminal_constraints: Any = None
    path_constraints: Any = None
    guess: Any = None
