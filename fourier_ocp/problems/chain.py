"""A problem's phases as plain data, and where the solver keeps what they declare.

The solver sees one problem on a clock of its own, on which phase k lasts from k to k + 1. Its states are those of all
phases, and a phase leaves idle what it lacks. Where any length is Free, two more follow: the *stretch*, which is the
present phase's length over its guess, and the time since the start. So no unknown joins all phases, and the work grows
only in proportion to them.
"""

import math
from collections.abc import Container
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

Limits = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)
# Ends the name of a constraint that is one phase's narrower bound.
OWN_BOUND = " in its phase"


@dataclass(frozen=True)
class Span:
    """What one phase declares."""

    name: str
    length: tuple[float, float, float]  # its value or guess, and its limits
    states: tuple[str, ...]
    controls: tuple[str, ...]
    bounds: tuple[Limits, ...]  # of the states, and then of the controls
    inequalities: tuple[str, ...] = ()  # at its end
    equalities: tuple[str, ...] = ()

    @property
    def free(self) -> bool:
        return self.length[1] < self.length[2]

    @cached_property
    def limits(self) -> dict[str, Limits]:
        return dict(zip(self.states + self.controls, self.bounds, strict=True))


class Source(NamedTuple):
    """A phase's control is `offset` + `factor` times the solver's `column`."""

    column: int
    offset: float
    factor: float


@dataclass(frozen=True)
class Chain:
    spans: tuple[Span, ...]
    start_time: float

    def __len__(self) -> int:
        return len(self.spans)

    @cached_property
    def states(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for span in self.spans for name in span.states))

    @cached_property
    def controls(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for span in self.spans for name in span.controls))

    @cached_property
    def free(self) -> bool:
        return any(span.free for span in self.spans)

    @property
    def stretch(self) -> int:
        """Its column. That of the elapsed time is the next."""
        return len(self.states)

    @cached_property
    def guessed_times(self) -> list[float]:
        """Of each phase's start, and of the end."""
        return [*accumulate((span.length[0] for span in self.spans), initial=self.start_time)]

    @cached_property
    def timed(self) -> int:
        """How many of the first phases have times that do not move."""
        return next((index for index, span in enumerate(self.spans) if span.free), len(self))

    def widest(self, name: str) -> Limits:
        lows, highs = zip(*(span.limits[name] for span in self.spans if name in span.limits), strict=True)
        return min(lows), max(highs)

    @cached_property
    def state_bounds(self) -> dict[str, Limits]:
        """Of the solver's states: the widest that any phase has. Narrower ones become constraints."""
        found = {name: self.widest(name) for name in self.states}
        lows, highs = ([span.length[side] / span.length[0] for span in self.spans] for side in (1, 2))
        # A fixed phase has a stretch of 1, which must lie well inside.
        hidden = {"phase_length": (min(*lows, 0.5), max(*highs, 2.0)), "elapsed_time": UNBOUNDED} if self.free else {}
        return found | {_unlike(name, self.states + self.controls): limits for name, limits in hidden.items()}

    @cached_property
    def _slots(self) -> dict[tuple[str, bool, bool], Limits]:
        """Phases share one of the solver's controls if theirs has one name, and bounds on the same sides."""
        found: dict[tuple[str, bool, bool], Limits] = {}
        for span in self.spans:
            for name in span.controls:
                found.setdefault(_slot(name, span.limits[name]), span.limits[name])
        return found

    @cached_property
    def control_bounds(self) -> dict[str, Limits]:
        """Of the solver's controls."""
        found: dict[str, Limits] = {}
        for (name, _, _), limits in self._slots.items():
            found[_unlike(name, found)] = limits
        return found

    @cached_property
    def sources(self) -> list[dict[str, Source]]:
        """Of each phase's controls. They carry the solver's bounds onto the phase's own."""
        columns = {slot: column for column, slot in enumerate(self._slots)}

        def source(name: str, own: Limits) -> Source:
            shared = self._slots[slot := _slot(name, own)]
            factor = (own[1] - own[0]) / (shared[1] - shared[0]) if slot[1] and slot[2] else 1.0
            offset = own[0] - factor * shared[0] if slot[1] else own[1] - shared[1] if slot[2] else 0.0
            return Source(columns[slot], offset, factor)

        return [{name: source(name, span.limits[name]) for name in span.controls} for span in self.spans]

    @property
    def control_table(self) -> list[list[tuple[float, ...]]]:
        """[phases, controls]: whether the phase has it, its source, and its bounds."""
        return [
            [(1, *own[name], *span.limits[name]) if name in own else (0,) * 6 for name in self.controls]
            for span, own in zip(self.spans, self.sources, strict=True)
        ]

    @cached_property
    def in_use(self) -> list[list[bool]]:
        """[phases, the solver's states and controls]."""
        return [
            [name in span.states or name not in self.states for name in self.state_bounds]
            + [any(one.column == column for one in sources.values()) for column in range(len(self._slots))]
            for span, sources in zip(self.spans, self.sources, strict=True)
        ]


def _slot(name: str, limits: Limits) -> tuple[str, bool, bool]:
    return name, math.isfinite(limits[0]), math.isfinite(limits[1])


def _unlike(name: str, taken: Container[str]) -> str:
    return _unlike(f"{name}′", taken) if name in taken else name
