"""Several phases as the one problem of problems/chain.py, whose methods pick the phase by the solver's clock."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.problems.base import Made
from fourier_ocp.problems.chain import Chain
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.methods import UserMethod

# sign · (value − limit) ≤ 0, for the value in a column of the solver's states.
Limit = tuple[int, float, float]
# What a constraint gives in a phase that lacks it.
IDLE = {"path_constraints": -1.0, "terminal_inequalities": -1.0}


@dataclass(frozen=True)
class Leg:
    """One phase's own methods, and what else the solver must hold it to."""

    index: int
    methods: Mapping[str, UserMethod]
    columns: list[int]  # of its states, among the solver's
    controls: list[int]
    names: Mapping[str, list[str]]  # by method: of its constraints along the path, with `limits` last
    limits: list[Limit]  # its bounds that are narrower than the solver's
    lengths: list[Limit]  # the same for its stretch, at its end
    landing: list[Limit]  # the next phase's bounds on the states that its jump changes


def _breaches(limits: Sequence[Limit], x: Tensor) -> list[Tensor]:
    return [sign * (x[..., column] - limit) for column, sign, limit in limits]


def _placed(like: Tensor, values: Mapping[int, Tensor], others: Sequence[Tensor | float]) -> Tensor:
    """[..., columns]: `values` by column, and `others` elsewhere."""
    parts = (values.get(column, other) for column, other in enumerate(others))
    return torch.stack([part if isinstance(part, Tensor) else torch.full_like(like, part) for part in parts], -1)


class Chained(Made):
    chain: Chain

    def __init__(self, family: Family, legs: Sequence[Leg], rests: Sequence[float], boundary: list[str]) -> None:
        """A bounded state waits at its one of `rests` while it is idle, or it would stay pressed against its bound."""
        assert family.chain is not None
        chain = self.chain = family.chain
        self.family, self.states, self.controls = family, family.states, tuple(chain.control_bounds)
        self.horizon, self.bounds = float(len(chain)), chain.state_bounds | chain.control_bounds
        self._legs, self._rests, self._boundary, self._only = legs, rests, boundary, -1
        self._slots = {
            method: list(dict.fromkeys(name for leg in legs for name in leg.names[method]))
            for method in ("path_constraints", "path_equalities")
        }
        self._end_counts = {
            "terminal_inequalities": max(len(span.inequalities) for span in chain.spans),
            "terminal_constraints": max(len(span.equalities) for span in chain.spans),
            "boundary_constraints": len(boundary),
        }
        self._define_methods()

    def _define_methods(self) -> None:
        """Those that some phase has."""
        for name, slots in self._slots.items():
            setattr(self, name, partial(self._path, name) if slots else None)
        for name, count in self._end_counts.items():
            setattr(self, name, partial(self._end, name) if count else None)
        for name in ("running_cost", "terminal_cost", "guess"):
            setattr(self, name, getattr(self, f"_{name}") if any(name in leg.methods for leg in self._legs) else None)

    def pieces(self) -> list[Made]:
        found = [copy.copy(self) for _ in self._legs]
        for index, piece in enumerate(found):
            piece._only, piece.title = index, self.chain.spans[index].name
            piece._define_methods()
        return [*found]

    def _phase(self, s: Tensor) -> Tensor:
        return s.detach().floor().clamp(0, len(self.chain) - 1).long()

    def _of_phase(self, values: Sequence[float], s: Tensor) -> Tensor | float:
        """As a lookup, so that phases which differ only in such numbers have one graph. The end is in the last."""
        return values[0] if len({*values}) == 1 else s.new_tensor([*values, values[-1]])[s.detach().floor().long()]

    def _each(self, own: Callable[..., Tensor], s: Tensor, *others: Tensor) -> Tensor:
        """`own(leg, s, ...)`. No phase is called at another's points, where it may be undefined."""
        if self._only >= 0 or not s.numel():
            return own(self._legs[self._only], s, *others)
        phases = self._phase(s).flatten()
        counts, order = torch.bincount(phases, minlength=len(self._legs)).tolist(), phases.argsort(stable=True)
        if max(counts) == len(phases):
            return own(self._legs[counts.index(len(phases))], s, *others)
        rows = (part.reshape(len(phases), *part.shape[s.dim() :])[order].split(counts) for part in (s, *others))
        found = torch.cat([own(leg, *parts) for leg, *parts in zip(self._legs, *rows, strict=True) if len(parts[0])])
        back = torch.empty_like(order).index_copy_(0, order, torch.arange(len(order), device=order.device))
        return found[back].view(*s.shape, *found.shape[1:])

    def _pace(self, s: Tensor, x: Tensor) -> Tensor:
        """The phase's length."""
        guess = self._of_phase([span.length[0] for span in self.chain.spans], s)
        return guess * (x[..., self.chain.stretch] if self.chain.free else torch.ones_like(s))

    def _arguments(self, leg: Leg, s: Tensor | None, x: Tensor) -> tuple[Tensor, Tensor]:
        """The phase's own t and x. Without `s`, at its end."""
        chain, own = self.chain, x[..., leg.columns]
        if leg.index >= chain.timed:
            return chain.start_time + x[..., chain.stretch + 1], own
        if s is None:
            return torch.full_like(x[..., 0], chain.guessed_times[leg.index + 1]), own
        return chain.guessed_times[leg.index] + chain.spans[leg.index].length[0] * (s - leg.index), own

    def _own_controls(self, s: Tensor, u: Tensor) -> Tensor:
        """Within each phase's own bounds."""
        sources = [{one.column: one for one in own.values()} for own in self.chain.sources]
        if all(one[1:] == (0, 1) for own in sources for one in own.values()):
            return u
        found = []
        for column, value in enumerate(u.unbind(-1)):
            offsets, factors = zip(*(own[column][1:] if column in own else (0.0, 1.0) for own in sources), strict=True)
            found.append(self._of_phase(offsets, s) + self._of_phase(factors, s) * value)
        return torch.stack(found, -1)

    def _along(self, name: str, leg: Leg, s: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return leg.methods[name](*self._arguments(leg, s, x), u[..., leg.controls], p)

    def dynamics(self, s: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        idle = [0.0] * len(self.chain.states) + [0.0, 1.0] * self.chain.free

        def rates(leg: Leg, s: Tensor, *point: Tensor) -> Tensor:
            own = self._along("dynamics", leg, s, *point)
            return _placed(s, dict(zip(leg.columns, own.unbind(-1), strict=True)), idle)

        return self._each(rates, s, x, self._own_controls(s, u), p) * self._pace(s, x)[..., None]

    def _running_cost(self, s: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        def cost(leg: Leg, s: Tensor, *point: Tensor) -> Tensor:
            return self._along("running_cost", leg, s, *point) if "running_cost" in leg.methods else torch.zeros_like(s)

        return self._each(cost, s, x, self._own_controls(s, u), p) * self._pace(s, x)

    def _path(self, name: str, s: Tensor, x: Tensor, u: Tensor, p: Tensor) -> dict[str, Tensor]:
        slots = self._slots[name]

        def values(leg: Leg, s: Tensor, x: Tensor, *others: Tensor) -> Tensor:
            own = [*self._along(name, leg, s, x, *others).unbind(-1)] if name in leg.methods else []
            own += _breaches(leg.limits, x) if name == "path_constraints" else []
            named = dict(zip(map(slots.index, leg.names[name]), own, strict=True))
            return _placed(s, named, [IDLE.get(name, 0.0)] * len(slots))

        return dict(zip(slots, self._each(values, s, x, self._own_controls(s, u), p).unbind(-1), strict=True))

    # The methods at an end get any time within the phase that ends.

    def _terminal_cost(self, s: Tensor, x: Tensor, p: Tensor) -> Tensor:
        def cost(leg: Leg, s: Tensor, x: Tensor, p: Tensor) -> Tensor:
            method = leg.methods.get("terminal_cost")
            return torch.zeros_like(s) if method is None else method(*self._arguments(leg, None, x), p)

        return self._each(cost, s, x, p)

    def _end(self, name: str, s: Tensor, *point: Tensor) -> Any:
        def values(leg: Leg, s: Tensor, *point: Tensor) -> Tensor:
            *start, x, p = point
            own = []
            if name in leg.methods:
                (t, states), start = self._arguments(leg, None, x), [x0[..., : self.family.given] for x0 in start]
                own = [*leg.methods[name](t, *start, states, p).unbind(-1)]
            if name == "terminal_inequalities":
                own += _breaches(leg.lengths, x)
                own += _breaches(leg.landing, self._jumped(leg, s, x, p)) if leg.landing else []
            return _placed(s, dict(enumerate(own)), [IDLE.get(name, 0.0)] * self._end_counts[name])

        found = self._each(values, s, *point)
        return dict(zip(self._boundary, found.unbind(-1), strict=True)) if name == "boundary_constraints" else found

    def jump(self, s: Tensor, x: Tensor, p: Tensor) -> Tensor:
        """The next phase's start, at the guess of its length. The last phase leaves its end as it is."""
        return self._each(self._jumped, s, x, p)

    def _jumped(self, leg: Leg, s: Tensor, x: Tensor, p: Tensor) -> Tensor:
        if leg is self._legs[-1]:
            return x.clone()
        following, found = self._legs[leg.index + 1], [*x.unbind(-1)]
        others: list[Any] = [*found]
        for column in {*leg.columns} - {*following.columns}:
            if any(map(math.isfinite, self.chain.state_bounds[self.states[column]])):
                others[column] = self._rests[column]
        if self.chain.free:
            others[self.chain.stretch] = 1.0
        if "jump" not in leg.methods:
            return _placed(s, {}, others)
        own = leg.methods["jump"](*self._arguments(leg, None, x), p)
        return _placed(s, dict(zip(following.columns, own.unbind(-1), strict=True)), others)

    def _guess(self, s: Tensor, x0: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """Each phase starts from the jump of the last one's end. One without a guess stays there."""
        phases, x, u = self._phase(s)[..., None], x0, x0.new_zeros(*s.shape, len(self.controls))
        for leg in self._legs:
            own_x, own_u = self._guessed(leg, (s - leg.index).clamp(0, 1), x0, p)
            x, u = torch.where(phases == leg.index, own_x, x), torch.where(phases == leg.index, own_u, u)
            x0 = self._jumped(leg, s, self._guessed(leg, torch.ones_like(s), x0, p)[0], p)
        return x, u

    def _guessed(self, leg: Leg, share: Tensor, x0: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        chain, x, u = self.chain, x0.clone(), x0.new_zeros(*share.shape, len(self.controls))
        t = chain.guessed_times[leg.index] + chain.spans[leg.index].length[0] * share
        if chain.free:
            x[..., chain.stretch + 1] = t - chain.start_time
        if "guess" in leg.methods:
            states, controls = (part.to(x) for part in leg.methods["guess"](t, x0[..., leg.columns], p))
            x[..., leg.columns] = states
            for value, (column, offset, factor) in zip(
                controls.unbind(-1), chain.sources[leg.index].values(), strict=True
            ):
                u[..., column] = (value - offset) / factor
        return x, u
