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


def limit(value: Any, absent: float, what: str) -> float:
    return absent if value is None or value == absent else finite_number(value, what)


def normal_name(name: str) -> str:
    """Python turns a keyword such as ϕ into φ, so names are compared in that form."""
    return unicodedata.normalize("NFKC", name)


class _LeftOut(float):
    """A lower limit that was not given: 0 for a horizon, and none in a `Box`."""


@dataclass(frozen=True)
class Free:
    """A final time, an initial state or a parameter that the solver chooses for each member, within its limits."""

    guess: float
    low: float = _LeftOut()
    high: float = math.inf

    def __post_init__(self) -> None:
        guess, (low, high) = finite_number(self.guess, "Free's guess"), self.limits()
        if not (low <= guess <= high and low < high):
            raise InputError(
                f"Free(guess={guess:g}, low={low:g}, high={high:g}) has its guess outside its limits, or no room. It "
                "needs low ≤ guess ≤ high, with low < high."
            )

    def limits(self, lowest: float = -math.inf) -> tuple[float, float]:
        """`lowest` stands in for a lower limit that was left out."""
        low = None if isinstance(self.low, _LeftOut) else self.low
        return limit(low, lowest, "Free's low"), limit(self.high, math.inf, "Free's high")


def _is_sequence(value: Any) -> bool:
    return not isinstance(value, str) and hasattr(value, "__len__") and getattr(value, "ndim", 1) != 0


class Box:
    """Values by name: a pair `(low, high)` varies over the family, a number is fixed, and a `Free` is chosen.

    A pair of sequences, as in `price=(lows, highs)`, gives one value for each entry: `price_0`, `price_1` and so on.
    """

    def __init__(self, /, **ranges: float | Sequence[float] | Sequence[Sequence[float]] | Free) -> None:
        self.free = {name: given for name, given in ranges.items() if isinstance(given, Free)}
        values = ranges | {name: given.guess for name, given in self.free.items()}
        entries = [entry for name, given in values.items() for entry in self._entries(name, given)]
        if len(names := [name for name, _ in entries]) > len({*names}):
            raise InputError(f"The Box has {max(names, key=names.count)} twice: by itself, and in a pair of sequences.")
        self.ranges = {name: self._limits(name, given) for name, given in entries}

    @staticmethod
    def _entries(name: str, given: Any) -> list[tuple[str, Any]]:
        if not (_is_sequence(given) and len(given) == 2 and any(map(_is_sequence, given))):
            return [(name, given)]
        lengths = [len(end) for end in given if _is_sequence(end)]
        if len({*lengths}) > 1 or not lengths[0]:
            counts = " and ".join(map(str, lengths))
            raise InputError(f"The lows and highs of {name} must be equally many, and at least one, not {counts}.")
        ends = zip(*(end if _is_sequence(end) else [end] * lengths[0] for end in given), strict=True)
        pairs = ([finite_number(end, f"Each low and high of {name}") for end in pair] for pair in ends)
        return [(f"{name}_{place}", low if low == high else (low, high)) for place, (low, high) in enumerate(pairs)]

    @staticmethod
    def _limits(name: str, given: Any) -> tuple[float, float]:
        if not _is_sequence(given):
            return (finite_number(given, f"Box value {name}"),) * 2
        if len(given) != 2:
            raise InputError(f"Box value {name} must be a number or a pair (low, high), or Free(...), not {given!r}.")
        low, high = (finite_number(end, f"Each end of the range of {name}") for end in given)
        if low >= high:
            raise InputError(f"The range of {name}, ({low:g}, {high:g}), is empty. Give low < high, or one number.")
        return low, high

    def __repr__(self) -> str:
        shown: dict[str, Any] = {name: low if low == high else (low, high) for name, (low, high) in self.ranges.items()}
        shown |= {name: f"Free{(given.guess, *given.limits())}" for name, given in self.free.items()}
        return f"Box({', '.join(f'{name}={value}' for name, value in shown.items())})"


@dataclass(frozen=True)
class Simplex:
    """Initial states that are shares: they add up to 1, and each is at least `floor`. `at` picks a single one."""

    floor: float = 0.0
    at: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if finite_number(self.floor, "The simplex's floor") < 0:
            raise InputError(f"The simplex's floor must be at least 0, not {self.floor:g}.")


class Problem:
    """An optimal control problem over a family of initial states and parameters.

    A subclass sets `states`, `controls`, `horizon` and `initial`, and defines `dynamics` and at least one cost. In
    every method `t` is `[...]` (physical time), `x` is `[..., states]`, `u` is `[..., controls]` and `p` is
    `[..., parameters]`: float64 tensors with the same leading shape.

    - `dynamics(t, x, u, p)`: `[..., states]`
    - `running_cost(t, x, u, p)`, `terminal_cost(t, x, p)`: `[...]`
    - `terminal_constraints(t, x, p)`, `boundary_constraints(t, x0, x, p)`, `path_equalities(t, x, u, p)`: each = 0
    - `terminal_inequalities(t, x, p)`, `path_constraints(t, x, u, p)`: each ≤ 0
    - `guess(t, x0, p)`: a pair `(x, u)` to start from

    Constraints are `[..., count]`, or a dictionary from their names to `[...]`.

    A problem of several `phases` sets only those, `initial`, `parameters`, `start_time` and `boundary_constraints`.
    """

    phases: Sequence["Phase"]
    states: Sequence[str]
    controls: Sequence[str]
    horizon: float | Free
    initial: Box | Simplex
    parameters: Box | None = None
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None
    start_time: float = 0.0  # every `t` and every break is an absolute time; the horizon is a length
    breaks: Sequence[float] = ()  # times at which the methods jump or bend; the solver also looks for them

    dynamics: Any = None
    running_cost: Any = None
    terminal_cost: Any = None
    terminal_constraints: Any = None
    terminal_inequalities: Any = None
    boundary_constraints: Any = None
    path_constraints: Any = None
    path_equalities: Any = None
    guess: Any = None


class Phase:
    """One of a problem's `phases`, with the attributes and methods of a `Problem` but for those of the whole.

    `t` is the absolute time, and `horizon` the phase's own length. It needs no controls and no cost.

    - `terminal_constraints(t, x, p)`: the event that ends it
    - `jump(t, x, p)`: `[..., the next phase's states]`, from this one's end. Without it they carry over by name
    - `guess(t, x0, p)`: here `x0` is this phase's start
    """

    name: str | None = None  # by default its class's
    states: Sequence[str]
    controls: Sequence[str] = ()
    horizon: float | Free
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None
    breaks: Sequence[float] = ()

    dynamics: Any = None
    running_cost: Any = None
    terminal_cost: Any = None
    terminal_constraints: Any = None
    terminal_inequalities: Any = None
    path_constraints: Any = None
    path_equalities: Any = None
    jump: Any = None
    guess: Any = None


class Made(Problem):
    """A problem that the package has made from a user's."""

    title: str  # its name in messages
    family: Any = None  # given as it is, where there are several phases
    jump: Any = None

    def pieces(self) -> list["Made"]:
        """One for each phase. Its methods are that phase's at any time, and so can be traced."""
        return [self]


def title_of(problem: Problem | Phase) -> str:
    return vars(problem).get("title", type(problem).__name__) if isinstance(problem, Made) else type(problem).__name__
