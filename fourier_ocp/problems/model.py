"""A problem whose declarations have been checked, in the form that the solver uses."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fourier_ocp.errors import InputError, OutOfTime
from fourier_ocp.modes import ordinary
from fourier_ocp.problems import declarations
from fourier_ocp.problems.base import Made, Problem, Simplex, normal_name, title_of
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.methods import END, METHODS, PATH, UserMethod, defined
from fourier_ocp.problems.raising import Forgiving
from fourier_ocp.problems.slips import refuse_misnamed
from fourier_ocp.problems.traced import Traced

# A method may jump at a knot, so each segment reads it at least this share of the horizon inside its own ends.
INSET = 1e-12


class End(NamedTuple):
    """A constraint at the end of a phase."""

    name: str
    equality: bool
    phase: int
    slot: int


class Model:
    """Time counts from the start. Absent costs are zero and absent constraints empty, so callers need no cases."""

    def __init__(
        self,
        problem: Problem,
        device: torch.device | str = "cpu",
        home: torch.device | None = None,
        given: Problem | None = None,
        part: bool = False,
    ) -> None:
        """`home` is where the problem's methods are called, if that is not `device`.

        `given` is the user's problem, if this one was made from it. A `part` is one phase, and may lack a cost.
        """
        made = isinstance(problem, Made)
        if not made:
            declarations.require_declarations(problem)
        self.lowered, self.problem = problem, problem if given is None else given
        self.device, self.home, self.name = torch.device(device), home, title_of(problem if part else self.problem)
        # Nearly all long work calls the problem's methods, so the deadline, on `time.perf_counter`, is kept there.
        self.deadline = math.inf
        # The bytes that one solve may take, and whether one has asked for more.
        self.memory, self.out_of_memory = math.inf, False
        # Whether a feedback law will fly the optima, so that they need not hold up in open loop.
        self.closed_loop = False
        # Its methods as a graph, if they can be traced; and what works on its members, once `optim` has chosen that.
        self.traced: Traced | None = None
        self.engine: Any = None
        self.engine_reason = ""  # why engine=auto is torch
        self.states = declarations.read_names(problem.states, "states", least=1)
        self.controls = declarations.read_names(problem.controls, "controls", least=0)
        if not made:
            refuse_misnamed(problem)
        limits = declarations.read_bounds(problem.bounds, self.states + self.controls)
        chained = getattr(getattr(problem, "family", None), "chain", None) is not None
        self.family: Family = (
            problem.family
            if isinstance(problem, Made) and chained
            else declarations.read_family(problem, self.states, limits)
        )
        self.chain, self.phases = self.family.chain, self.family.phases
        self.shares = isinstance(self.problem.initial, Simplex)
        names = (*self.family.names, *self.controls)
        normal = [normal_name(name) for name in names]
        if repeated := sorted({name for name in names if normal.count(normal_name(name)) > 1}):
            raise InputError(f"States, controls and parameters need names of their own; repeated: {repeated}.")

        self.horizon, self.horizon_limits = declarations.read_horizon(problem.horizon)
        self.free = self.horizon_limits[0] < self.horizon_limits[1]
        if not (part or self.controls or self.free or self.family.free or (self.chain and self.chain.free)):
            raise InputError(
                f"{self.name} has nothing to optimise: there are no controls, and nothing is Free. Add a control, or "
                "make a parameter, an initial state or the horizon Free(guess, low, high)."
            )
        start = self.family.start_time
        self.inset = max(INSET, 4 * math.ulp(start) / self.horizon)
        self.breaks = declarations.read_breaks(problem.breaks, start, self.horizon_limits[1])
        if self.chain is not None:
            latest, shortest = max(map(abs, self.chain.guessed_times)), min(one.length[0] for one in self.chain.spans)
            self.inset = max(INSET, 4 * math.ulp(latest) / shortest / self.phases)
            self.breaks = [float(phase) for phase in range(1, self.phases)]
        self.methods = {
            name: UserMethod(problem, name, start, home, self.name) for name in defined(problem, guess=True)
        }
        self._forgiving = {name: Forgiving(method, self.keep_time) for name, method in self.methods.items()}

        self.state_limits = [limits[name] for name in self.states]
        self.control_limits = [limits[name] for name in self.controls]
        self.choice_limits = [(low, high) for _, low, high in self.family.free]
        self.control_low, self.control_high = self.tensor(self.control_limits).view(-1, 2).T
        self.choice_low, self.choice_high = self.tensor(self.choice_limits).view(-1, 2).T
        # Each limit is sign · (value − limit) ≤ 0 on a column of the states, with the horizon as one more column.
        columns = list(self.state_limits)
        if self.free:
            columns.append((self.horizon_limits[0] or -math.inf, self.horizon_limits[1]))
        self.limits = [
            (column, sign, limit)
            for column, pair in enumerate(columns)
            for sign, limit in zip((-1.0, 1.0), pair, strict=True)
            if math.isfinite(limit)
        ]

    def keep_time(self) -> None:
        if time.perf_counter() > self.deadline:
            raise OutOfTime

    def keep_room(self, needed: float) -> None:
        """Like the deadline, this ends the run with what it has."""
        if needed > self.memory:
            self.out_of_memory = True
            raise OutOfTime

    @contextmanager
    def untimed(self) -> Iterator[None]:
        """For short work that the deadline must not cut off."""
        deadline, self.deadline = self.deadline, math.inf
        try:
            yield
        finally:
            self.deadline = deadline

    @property
    def bounded_controls(self) -> bool:
        return any(math.isfinite(limit) for pair in self.control_limits for limit in pair)

    @property
    def bounded_states(self) -> bool:
        return any(column < len(self.states) for column, _, _ in self.limits)

    @cached_property
    def choice_sizes(self) -> Tensor:
        """As far as their declarations tell: the guess, or else the room between the limits."""
        guesses, widths = self.tensor(self.family.choices(self.family.centre())[0]), self.choice_high - self.choice_low
        return torch.where(guesses == 0, widths.nan_to_num(posinf=1.0), torch.minimum(guesses.abs(), widths))

    @property
    def choice_names(self) -> list[str]:
        return [f"{name}_start" if name in self.states else name for name in self.family.free_names]

    @cached_property
    def own_names(self) -> dict[str, list[str]]:
        """By method. A name that is taken already gets its method's added."""
        variables = (*self.states, *self.controls, "horizon", *self.choice_names)
        taken = {"cost", "dynamics", "initial", *(bound_name(name, upper) for name in variables for upper in (0, 1))}
        found: dict[str, list[str]] = {}
        for method in (name for name in self.methods if name in METHODS and METHODS[name].label):
            count, found[method] = self.call(method, self.any_point()).shape[-1], []
            for name in self.methods[method].names or [f"{METHODS[method].label}_{index}" for index in range(count)]:
                while name in taken:
                    name = f"{name} ({method})"
                taken.add(name)
                found[method].append(name)
        return found

    def _constraint_methods(self, place: str, equality: bool | None) -> list[str]:
        kinds = ((name, METHODS[name]) for name in self.methods if name in METHODS)
        return [
            name for name, kind in kinds if kind.label and kind.place == place and equality in (None, kind.equality)
        ]

    def slot_names(self, place: str, equality: bool | None = None) -> list[str]:
        """Of what the methods at a place give: those of one kind, or all. Phases share these *slots*."""
        return [name for method in self._constraint_methods(place, equality) for name in self.own_names[method]]

    def names(self, place: str, equality: bool | None = None) -> list[str]:
        """Of the constraints at a place. Each phase has its own at its end."""
        if place == PATH:
            return self.slot_names(place, equality)
        return [end.name for end in self.ends if equality in (None, end.equality)]

    @cached_property
    def ends(self) -> list[End]:
        """First the inequalities."""
        slots, first = self.slot_names(END), self.end_inequality_slots
        if self.chain is None:
            return [End(name, slot >= first, 0, slot) for slot, name in enumerate(slots)]
        found = [
            End(f"{name} of {span.name}", equality, phase, slot)
            for equality in (False, True)
            for phase, span in enumerate(self.chain.spans)
            for slot, name in enumerate(span.equalities if equality else span.inequalities, first * equality)
        ]
        both = range(len(slots) - len(self.own_names.get("boundary_constraints", ())), len(slots))
        return found + [End(slots[slot], True, self.phases - 1, slot) for slot in both]

    @cached_property
    def end_slots(self) -> int:
        return len(self.slot_names(END))

    @cached_property
    def end_inequality_slots(self) -> int:
        return len(self.slot_names(END, equality=False))

    @cached_property
    def end_fractions(self) -> Tensor:
        """Of the horizon, just before each phase's jump."""
        return self.tensor([(phase + 1) / self.phases - self.inset for phase in range(self.phases - 1)] + [1.0])

    def phase_at(self, t: Tensor) -> Tensor:
        return (t * (self.phases > 1)).floor().clamp(0, self.phases - 1).long()

    def in_use(self, t: Tensor) -> Tensor:
        """[..., states and controls]: those that the phase at `t` has."""
        rows = self.chain.in_use if self.chain else [[True] * (len(self.states) + len(self.controls))]
        return torch.tensor(rows, device=t.device)[self.phase_at(t)]

    @cached_property
    def path_count(self) -> int:
        return len(self.names(PATH, equality=False))

    @cached_property
    def equality_count(self) -> int:
        return len(self.names(PATH, equality=True))

    @cached_property
    def terminal_count(self) -> int:
        return len(self.names(END))

    @cached_property
    def terminal_inequality_count(self) -> int:
        return len(self.names(END, equality=False))

    @property
    def has_slacks(self) -> bool:
        """Whether there are inequalities besides the bounds."""
        return bool(self.path_count or self.terminal_inequality_count)

    @property
    def watches_path(self) -> bool:
        """Whether anything constrains the states on their way."""
        return bool(self.bounded_states or self.path_count or self.equality_count)

    def any_point(self) -> dict[str, Tensor]:
        members = self.tensor(self.family.centre())
        u = members.new_ones(1, len(self.controls)).clamp(self.control_low, self.control_high)
        return self.point(members.new_full((1,), self.horizon), self.split(members)[0], u, members)

    def point(self, t: Tensor, x: Tensor, u: Tensor, members: Tensor) -> dict[str, Tensor]:
        """The arguments of any method, by their letters."""
        s, p = self.split(members)
        return {"t": t, "s": s, "x": x, "u": u, "p": p}

    def generic_points(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        generator, n, count = torch.Generator().manual_seed(0), len(self.states), 8 * self.phases
        x, p = self.split(self.tensor(self.family.sample(count, generator)))
        noise = self.tensor(torch.rand(count, 1 + n + len(self.controls), generator=generator, dtype=torch.float64))
        t = self.horizon / self.phases * (noise[:, 0] + self.tensor(range(count)) % self.phases)
        x = x + 0.1 * noise[:, 1 : 1 + n] * torch.where(x == 0, 1, x.abs())
        return t, x, noise[:, 1 + n :].clamp(self.control_low, self.control_high), p

    @cached_property
    def equalities_on_states(self) -> list[bool]:
        """For each path equality, whether no control enters it."""
        if not self.equality_count:
            return []
        t, x, u, p = self.generic_points()
        values = self.path_equalities(t, x, u, p), self.path_equalities(t, x, 1.1 * u.flip(0) + 0.1, p)
        return (values[0] == values[1]).all(0).tolist()

    @property
    def linear_controls(self) -> list[str]:
        """Those that enter both the dynamics and the running cost linearly, or not at all."""
        t, x, u, p = self.generic_points()
        steps = torch.diag((self.control_high - self.control_low).clamp(max=1) / 4)
        u = u.clamp(self.control_low + steps.diagonal(), self.control_high - steps.diagonal())
        found = []
        for name, step in zip(self.controls, steps, strict=True):
            values = torch.stack([self.rates(t, x, u + side * step, p) for side in (-1, 0, 1)])
            found += [name] * bool((values.diff(n=2, dim=0).abs() <= 1e-14 * values.abs().amax(0)).all())
        return found

    @cached_property
    def angles(self) -> dict[int, float]:
        """The unbounded controls that are angles, in radians or degrees, with the size of a full turn."""
        t, x, u, p = self.generic_points()

        def values(control: int, change: float) -> Tensor:
            moved = u.clone()
            moved[:, control] += change
            parts = [self.dynamics(t, x, moved, p), self.running_cost(t, x, moved, p)[:, None]]
            return torch.cat([*parts, self.inequalities(t, x, moved, p, t)], 1)

        found = {}
        for control in (i for i, limits in enumerate(self.control_limits) if limits == (-math.inf, math.inf)):
            for turn in (360.0, 2 * math.pi):
                whole, part = ((values(control, share * turn) - values(control, 0)).abs().amax(0) for share in (1, 0.3))
                if part.any() and (whole <= 1e-9 * part).all():
                    found[control] = turn
        return found

    def describe(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> str:
        """One point, in the user's words."""
        moment, where, chain = float(t), "", self.chain
        values = dict(zip((*self.states, *self.controls), torch.cat([x, u]).tolist(), strict=True))
        if chain is not None:
            span, own = chain.spans[phase := int(self.phase_at(t))], chain.sources[phase]
            where, moment = f" in {span.name}", chain.guessed_times[phase] + span.length[0] * (moment - phase)
            moment = chain.start_time + float(x[chain.stretch + 1]) if chain.free else moment
            values = {name: values[name] for name in span.states}
            values |= {name: offset + factor * float(u[column]) for name, (column, offset, factor) in own.items()}
        values = (
            {"t": self.family.start_time + moment} | values | dict(zip(self.family.parameters, p.tolist(), strict=True))
        )
        return ", ".join(f"{name}={value:.6g}" for name, value in values.items()) + where

    def tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self.device)

    def split(self, members: Tensor) -> tuple[Tensor, Tensor]:
        """The initial states and the parameters."""
        return members[..., : len(self.states)], members[..., len(self.states) :]

    def split_inputs(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The states and all parameters, from the columns `Family.inputs`."""
        n, columns = len(self.states), self.family.inputs
        p = self.tensor(self.family.low[n:]).repeat(*inputs.shape[:-1], 1)
        p[..., [column - n for column in columns[n:]]] = inputs[..., n:]
        return inputs[..., :n], p

    def parameters_along(self, members: Tensor, times: int) -> Tensor:
        return self.split(members)[1][:, None].expand(-1, times, -1)

    def _call(self, name: str, t: Tensor, *others: Tensor) -> Tensor:
        if torch.is_inference_mode_enabled():
            # A problem may keep what it makes here, and use it again for a derivative.
            with ordinary():
                return self._call(name, t, *others)
        return self._forgiving[name](t, *others)

    @property
    def raised(self) -> str:
        """A sentence about an error that a method has raised, and that was taken for NaN."""
        return next((method.raised for method in self._forgiving.values() if method.raised), "")

    def call(self, name: str, point: dict[str, Tensor]) -> Tensor:
        """Any method, as [..., outputs]."""
        if name not in self.methods:
            return point["t"].new_zeros(*point["t"].shape, int(name.endswith("cost")))
        value = self._call(name, *(point[letter] for letter in METHODS[name].letters))
        return value[..., None] if name.endswith("cost") else value

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return self._call("dynamics", t, x, u, p)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return self._call("running_cost", t, x, u, p) if "running_cost" in self.methods else torch.zeros_like(t)

    def jump(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        """From the end of the phase that holds `t` to the next one's start."""
        return self._call("jump", t, x, p)

    def phase_cost(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        """At the end of the phase that holds `t`."""
        return self._call("terminal_cost", t, x, p) if "terminal_cost" in self.methods else torch.zeros_like(t)

    def phase_constraints(self, t: Tensor, x0: Tensor, x: Tensor, p: Tensor) -> Tensor:
        """The same for the slots at its end."""
        return self._constraints(END, None, t=t, s=x0, x=x, p=p)

    def _each_end(self, t: Tensor, x0: Tensor, ends: Tensor, p: Tensor) -> list[Tensor]:
        """The arguments, with an axis for the phases."""
        x = ends.unflatten(-1, (self.phases, -1))
        x0, p = (part[..., None, :].expand(*x.shape[:-1], -1) for part in (x0, p))
        return [t[..., None] * self.end_fractions, x0, x, p]

    def terminal_cost(self, t: Tensor, ends: Tensor, p: Tensor) -> Tensor:
        """`t` is the horizon, and `ends` has the last states of each phase, one phase after the other."""
        if self.chain is None:
            return self.phase_cost(t, ends, p)
        t, _, x, p = self._each_end(t, p, ends, p)
        return self.phase_cost(t, x, p).sum(-1)

    def _constraints(self, place: str, equality: bool | None, **point: Tensor) -> Tensor:
        parts = [self.call(name, point) for name in self._constraint_methods(place, equality)]
        return parts[0] if len(parts) == 1 else torch.cat([point["x"][..., :0].detach(), *parts], -1)

    def end_constraints(self, t: Tensor, x0: Tensor, ends: Tensor, p: Tensor) -> Tensor:
        """Each of `self.ends`, for the arguments of `terminal_cost`."""
        if self.chain is None:
            return self.phase_constraints(t, x0, ends, p)
        slots = self.phase_constraints(*self._each_end(t, x0, ends, p)).flatten(-2)
        return slots[..., [end.phase * self.end_slots + end.slot for end in self.ends]]

    def end_misses(self, values: Tensor) -> Tensor:
        """`end_constraints`, with zero for an inequality that holds."""
        count = self.terminal_inequality_count
        return torch.cat([values[..., :count].clamp(min=0), values[..., count:]], -1)

    def path_constraints(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return self._constraints(PATH, False, t=t, x=x, u=u, p=p)

    def path_equalities(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return self._constraints(PATH, True, t=t, x=x, u=u, p=p)

    def rates(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        """[..., states + 1]: the dynamics, then the running cost."""
        return torch.cat([self.dynamics(t, x, u, p), self.running_cost(t, x, u, p)[..., None]], -1)

    def inequalities(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor, horizon: Tensor) -> Tensor:
        """[..., count], each ≤ 0: the limits of states and horizon, the path constraints, and ± each path equality."""
        parts = [
            sign * ((x[..., column] if column < len(self.states) else horizon) - limit)[..., None]
            for column, sign, limit in self.limits
        ]
        equalities = self.path_equalities(t, x, u, p)
        return torch.cat([*parts, self.path_constraints(t, x, u, p), equalities, -equalities], -1)

    def inequality_names(self) -> list[str]:
        columns = (*self.states, "horizon")
        names = [bound_name(columns[column], sign > 0) for column, sign, _ in self.limits]
        return names + self.names(PATH, equality=False) + 2 * self.names(PATH, equality=True)


def bound_name(variable: str, upper: int) -> str:
    return f"{variable}_{'upper' if upper else 'lower'}_bound"
