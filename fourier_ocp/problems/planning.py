"""What a controller solves at each step, as an ordinary problem: from any time and state, and always feasible.

Its own time runs from 0 to 1 over `count` even segments, on each of which the controls are constant. The first stands
for the period that will really be applied, and the others for the rest of the plan. Each constraint on the states may
be broken by a slack, at a price so high that none is unless it must be. The slacks follow the controls, and for the
constraints at the end they are choices.
"""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.errors import InputError
from fourier_ocp.problems.base import Box, Free, Problem
from fourier_ocp.problems.model import Model

# A method may jump at a knot, so a segment reads it this share of its length inside its ends.
INSET = 1e-7
# Nearly a half, so that no knot's place hangs on the rounding of a tie.
ROUNDED_UP = 0.4871


class Clock(IntEnum):
    """The columns after the state, the parameters and the flight's first state. Times count from the start."""

    BEGAN = 0  # the flight
    NOW = 1
    FIRST = 2  # the first segment's length; or 0 in the last period of a free horizon, whose length is then REST
    COUNT = 3  # of segments
    EVENNESS = 4  # from 1, where the others are equally long, towards 0, where they grow as the odd numbers do
    GRAIN = 5  # their lengths are whole multiples of this, as far as they reach; but not under a free horizon
    REST = 6  # their whole length


def knot_times(clock: Sequence[Tensor], knot: Tensor, free: bool) -> Tensor:
    """Knots on the periods meet the steps of a tariff, and plan only what can be applied. The last may coincide."""
    _, now, first, count, evenness, grain, rest = clock
    first, rest = torch.where(first > 0, first, rest), torch.where(first > 0, rest, 0.0)
    share = (knot - 1) / (count - 1)
    later = rest * share * (evenness + (1 - evenness) * share)
    if not free:
        later = grain * (later / grain + ROUNDED_UP).floor().maximum(knot - 1)
        later = torch.where((knot < count) & (later < rest - INSET * grain), later, rest)
    return now + torch.where(knot > 0, first + later, 0.0)


def refuse_phases(model: Model, wanted: str) -> None:
    if model.chain is not None:
        raise InputError(
            f"{model.name} cannot have {wanted}, since it has several phases: "
            f"{', '.join(span.name for span in model.chain.spans)}. A closed loop would have to know from the state "
            "alone which phase it is in, and when to end it. Plan in open loop, or solve one phase as its own problem."
        )


def require_controller(model: Model, period: float, receding: bool) -> None:
    refuse_phases(model, "a controller")
    longest, free = model.horizon_limits[1], ", ".join(model.family.free_names)
    obstacles = {
        "It has no controls.": not model.controls,
        f"It leaves {free} Free, which is chosen before the flight and not by a controller. Solve without a controller "
        "first, then give the chosen value, or a range around it.": free,
        f"The period, {period:g}, is longer than the horizon, {model.horizon:g}. Shorten the period, or lengthen the "
        "horizon.": period > min(model.horizon, longest),
        "A receding plan always ends one horizon ahead, but this horizon is Free. Fix the horizon, or leave receding "
        "out.": receding and model.free,
    }
    if found := [text for text, present in obstacles.items() if present]:
        raise InputError(f"{model.name} cannot have a controller. {' '.join(found)}")


def _varies_with(method: Callable[..., Tensor], point: tuple[Tensor, ...], argument: int) -> list[bool]:
    moved = [1.1 * part.flip(0) + 0.1 if place == argument else part for place, part in enumerate(point)]
    return (method(*point) != method(*moved)).any(0).tolist()


class Planning(Problem):
    def __init__(self, model: Model, state_sizes: Tensor, sizes: dict[str, Tensor], price: float) -> None:
        """`sizes` are those of the constraints, by "path", "equalities" and "end". `price` is that of one slack."""
        self._model, self._price, point = model, price, model.generic_points()
        n, m, centre = len(model.states), len(model.controls), model.family.centre()[0].tolist()
        self._n, self._m, self._q = n, m, len(centre) - n
        self._sizes, self._state_sizes = {name: part.tolist() for name, part in sizes.items()}, state_sizes.tolist()
        self._limits = [limit for limit in model.limits if limit[0] < n]
        self._bounded = sorted({column for column, _, _ in self._limits})
        # For each: whether the controls enter it, and whether it may give. One on the controls alone may not.
        self._paths, self._equalities = (
            [
                (by_u, by_x or not by_u)
                for by_x, by_u in zip(*(_varies_with(method, point, place) for place in (1, 2)), strict=True)
            ]
            for method in (model.path_constraints, model.path_equalities)
        )
        slacks = len(self._bounded) + sum(soft for _, soft in self._paths + 2 * self._equalities)
        self._spans = [limit for limit in model.limits if limit[0] == n]
        end_slacks = model.terminal_count + bool(self._spans)

        self.states, self.controls = [f"x{k}" for k in range(n)], [f"u{k}" for k in range(m + slacks)]
        self.horizon, self.initial = 1.0, Box(**dict(zip(self.states, centre, strict=False)))
        rest = Free(model.horizon, 0.0) if model.free else model.horizon
        given: list[Any] = [*centre[n:], *centre[:n], 0.0, 0.0, model.horizon / 8, 8.0, 1.0, model.horizon / 8, rest]
        self.parameters = Box(**{f"p{k}": value for k, value in enumerate(given + [Free(0.0, 0.0)] * end_slacks)})
        self.bounds = dict(zip(self.controls, model.control_limits + [(0.0, math.inf)] * slacks, strict=True))
        self.path_constraints = self._path_constraints if self._limits or self._paths else None
        self.path_equalities = self._path_equalities if self._equalities else None
        self.terminal_inequalities = self._end_constraints if end_slacks else None

    def _columns(self, p: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...], Tensor]:
        """The parameters, the flight's first state, the clock, and the slacks at the end."""
        own, origin, clock, slacks = p.split(
            [self._q, self._n, len(Clock), p.shape[-1] - self._q - self._n - len(Clock)], -1
        )
        return own, origin, clock.unbind(-1), slacks

    def _point(
        self, t: Tensor, x: Tensor, u: Tensor, p: Tensor
    ) -> tuple[tuple[Tensor, Tensor, Tensor, Tensor], Tensor]:
        """The arguments of the problem's own methods, and how fast its time runs."""
        own, _, clock, _ = self._columns(p)
        segment = (place := t * clock[Clock.COUNT]).detach().floor()
        start, end = (knot_times(clock, knot, self._model.free) for knot in (segment, segment + 1))
        time = start + (end - start) * (INSET + (1 - 2 * INSET) * (place - segment))
        return (time, x, u[..., : self._m], own), (end - start) * clock[Clock.COUNT]

    def _end(self, p: Tensor) -> Tensor:
        clock = self._columns(p)[2]
        return clock[Clock.NOW] + clock[Clock.FIRST] + clock[Clock.REST]

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        point, pace = self._point(t, x, u, p)
        return self._model.dynamics(*point) * pace[..., None]

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        (point, pace), count = self._point(t, x, u, p), self._columns(p)[2][Clock.COUNT]
        return self._model.running_cost(*point) * pace + self._price * count * u[..., self._m :].sum(-1)

    def terminal_cost(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        own, _, _, slacks = self._columns(p)
        return self._model.terminal_cost(self._end(p), x, own) + self._price * slacks.sum(-1)

    def _path_constraints(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        """One on the states alone holds from the end of the first period on, since no control could mend it before."""
        later, slacks = t * self._columns(p)[2][Clock.COUNT] > 0.99, u[..., self._m :].unbind(-1)
        found = [
            torch.where(later, sign * (x[..., k] - limit) / self._state_sizes[k] - slacks[self._bounded.index(k)], -1.0)
            for k, sign, limit in self._limits
        ]
        values, left = self._model.path_constraints(*self._point(t, x, u, p)[0]), iter(slacks[len(self._bounded) :])
        for value, size, (by_u, soft) in zip(values.unbind(-1), self._sizes["path"], self._paths, strict=True):
            value = value / size - next(left) if soft else value
            found.append(value if by_u else torch.where(later, value, -1.0))
        return torch.stack(found, -1)

    def _path_equalities(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        values, left = self._model.path_equalities(*self._point(t, x, u, p)[0]), reversed(u.unbind(-1))
        parts = zip(values.unbind(-1), self._sizes["equalities"], self._equalities, strict=True)
        return torch.stack(
            [value / size + next(left) - next(left) if soft else value for value, size, (_, soft) in parts], -1
        )

    def _end_constraints(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        """An equality is two inequalities with one slack. The limits of a free horizon share the last."""
        model, (own, origin, _, slacks), end = self._model, self._columns(p), self._end(p)
        values = model.end_constraints(end, origin, x, own) / x.new_tensor(self._sizes["end"])
        first, count = model.terminal_inequality_count, model.terminal_count
        spans = [sign * (end[..., None] - limit) / model.horizon - slacks[..., -1:] for _, sign, limit in self._spans]
        return torch.cat([values - slacks[..., :count], -values[..., first:] - slacks[..., first:count], *spans], -1)
