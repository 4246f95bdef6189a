"""A problem whose declarations have been checked, in the form that the solver uses."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.errors import InputError, OutOfTime
from fourier_ocp.modes import ordinary
from fourier_ocp.problems import declarations
from fourier_ocp.problems.base import Problem, Simplex, normal_name
from fourier_ocp.problems.methods import END, METHODS, PATH, UserMethod
from fourier_ocp.problems.raising import Forgiving
from fourier_ocp.problems.slips import refuse_misnamed
from fourier_ocp.problems.traced import Traced

# A method may jump at a knot, so each segment reads it at least this share of the horizon inside its own ends.
INSET = 1e-12


class Model:
    """Time counts from the start. Absent costs are zero and absent constraints empty, so callers need no cases."""

    def __init__(self, problem: Problem, device: torch.device | str = "cpu", home: torch.device | None = None) -> None:
        """`home` is where the problem's methods are called, if that is not `device`."""
        declarations.require_declarations(problem)
        self.problem, self.device, self.home = problem, torch.device(device), home
        self.name = type(problem).__name__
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
        refuse_misnamed(problem)
        limits = declarations.read_bounds(problem.bounds, self.states + self.controls)
        self.family = declarations.read_family(problem, self.states, limits)
        self.shares = isinstance(problem.initial, Simplex)
        names = (*self.family.names, *self.controls)
        normal = [normal_name(name) for name in names]
        if repeated := sorted({name for name in names if normal.count(normal_name(name)) > 1}):
            raise InputError(f"States, controls and parameters need names of their own; repeated: {repeated}.")

        self.horizon, self.horizon_limits = declarations.read_horizon(problem.horizon)
        self.free = self.horizon_limits[0] < self.horizon_limits[1]
        if not (self.controls or self.free or self.family.free):
            raise InputError(
                f"{self.name} has nothing to optimise: there are no controls, and nothing is Free. Add a control, or "
                "make a parameter, an initial state or the horizon Free(guess, low, high)."
            )
        start = self.family.start_time
        self.inset = max(INSET, 4 * math.ulp(start) / self.horizon)
        self.breaks = declarations.read_breaks(problem.breaks, start, self.horizon_limits[1])
        defined = [name for name in (*METHODS, "guess") if getattr(problem, name) is not None]
        self.methods = {name: UserMethod(problem, name, start, home) for name in defined}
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
    def _constraint_names(self) -> dict[str, list[str]]:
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

    def names(self, place: str, equality: bool | None = None) -> list[str]:
        """Of the constraints at a place: those of one kind, or all."""
        return [name for method in self._constraint_methods(place, equality) for name in self._constraint_names[method]]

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
        generator, n = torch.Generator().manual_seed(0), len(self.states)
        x, p = self.split(self.tensor(self.family.sample(8, generator)))
        noise = self.tensor(torch.rand(8, 1 + n + len(self.controls), generator=generator, dtype=torch.float64))
        t, x = self.horizon * noise[:, 0], x + 0.1 * noise[:, 1 : 1 + n] * torch.where(x == 0, 1, x.abs())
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
        return torch.zeros_like(t) if self.problem.running_cost is None else self._call("running_cost", t, x, u, p)

    def terminal_cost(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return torch.zeros_like(t) if self.problem.terminal_cost is None else self._call("terminal_cost", t, x, p)

    def _constraints(self, place: str, equality: bool | None, **point: Tensor) -> Tensor:
        parts = [self.call(name, point) for name in self._constraint_methods(place, equality)]
        return parts[0] if len(parts) == 1 else torch.cat([point["x"][..., :0].detach(), *parts], -1)

    def end_constraints(self, t: Tensor, x0: Tensor, x: Tensor, p: Tensor) -> Tensor:
        """Those at the end, or on both ends: first the inequalities, then the equalities."""
        return self._constraints(END, None, t=t, s=x0, x=x, p=p)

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
