"""A problem whose declarations have been checked, in the form that the solver uses."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.errors import InputError, OutOfTime
from fourier_ocp.problems.base import Box, Free, Problem, Simplex, finite_number, normal_name
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.slips import refuse_misnamed

HUGE = 1e100
METHODS = {
    "dynamics": "txup",
    "running_cost": "txup",
    "terminal_cost": "txp",
    "terminal_constraints": "txp",
    "path_constraints": "txup",
}
UNSUPPORTED = {
    "terminal_inequalities": "Use `bounds`, or `path_constraints` that apply only near the end.",
    "path_equalities": "Solve each for one of the controls, and remove that control.",
    "boundary_constraints": "Each member's start is given: use `terminal_constraints`.",
    "start_time": "Time starts at 0: add the offset to t in the methods.",
}


class Model:
    """Absent costs are zero and absent constraints are empty, so that callers need no special cases."""

    def __init__(self, problem: Problem, device: torch.device | str = "cpu") -> None:
        _require_declarations(problem)
        self.problem, self.device = problem, torch.device(device)
        self.name = type(problem).__name__
        # All long work calls the problem's methods, so the deadline, on `time.perf_counter`, is kept there.
        self.deadline = math.inf
        self.states, self.controls = _names(problem.states, "states"), _names(problem.controls, "controls")
        refuse_misnamed(problem)
        self.family = _family(problem, self.states)
        self.shares = isinstance(problem.initial, Simplex)
        names = (*self.family.names, *self.controls)
        normal = [normal_name(name) for name in names]
        if repeated := sorted({name for name in names if normal.count(normal_name(name)) > 1}):
            raise InputError(f"States, controls and parameters need names of their own; repeated: {repeated}.")

        self.free = isinstance(problem.horizon, Free)
        if isinstance(problem.horizon, Free):
            self.horizon = float(problem.horizon.guess)
            self.horizon_limits = (float(problem.horizon.low), float(problem.horizon.high))
        else:
            self.horizon = finite_number(problem.horizon, "horizon, unless it is Free(...),")
            self.horizon_limits = (self.horizon, self.horizon)
            if self.horizon <= 0:
                raise InputError(f"horizon must be positive, not {self.horizon:g}.")

        limits = _bounds(problem.bounds, self.states + self.controls)
        self.state_limits = [limits[name] for name in self.states]
        self.control_limits = [limits[name] for name in self.controls]
        self.control_low, self.control_high = self.tensor(self.control_limits).T
        self._require_start_inside(limits)
        self.breaks = _breaks(problem.breaks, self.horizon_limits[1])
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

    @cached_property
    def path_count(self) -> int:
        return self.path_constraints(*self._any_point()).shape[-1]

    @cached_property
    def terminal_count(self) -> int:
        t, x, _, p = self._any_point()
        return self.terminal_constraints(t, x, p).shape[-1]

    def _any_point(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        x, p = self.split(self.tensor(self.family.centre()))
        u = x.new_ones(1, len(self.controls)).clamp(self.control_low, self.control_high)
        return x.new_full((1,), self.horizon), x, u, p

    @cached_property
    def angles(self) -> dict[int, float]:
        """The unbounded controls that are angles, in radians or degrees, with the size of a full turn."""
        generator = torch.Generator().manual_seed(0)
        x, p = self.split(self.tensor(self.family.sample(8, generator)))
        noise = self.tensor(
            torch.rand(8, 1 + x.shape[1] + len(self.controls), generator=generator, dtype=torch.float64)
        )
        t, x = self.horizon * noise[:, 0], x + 0.1 * noise[:, 1 : 1 + x.shape[1]] * torch.where(x == 0, 1, x.abs())
        u = noise[:, 1 + x.shape[1] :].clamp(self.control_low, self.control_high)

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

    def parameters_along(self, members: Tensor, times: int) -> Tensor:
        return self.split(members)[1][:, None].expand(-1, times, -1)

    def _call(self, name: str, t: Tensor, *others: Tensor) -> Tensor:
        if time.perf_counter() > self.deadline:
            raise OutOfTime
        method = getattr(self.problem, name)
        try:
            return method(t, *others)
        except (RuntimeError, ValueError, IndexError, AssertionError):
            pass
        # The solver's arguments are strided, which `view` refuses. Its trial points may also have blown up, which
        # functions such as `cholesky` refuse; those get a sound point's values, and NaN as their result.
        rows = torch.cat([t[..., None], *others], -1)
        sound = (rows.abs() < HUGE).all(-1)
        fallback = rows[sound][0].detach() if sound.any() else torch.ones_like(rows)
        times, *parts = torch.where(sound[..., None], rows, fallback).split([1, *(o.shape[-1] for o in others)], -1)
        try:
            value = method(times[..., 0].contiguous(), *(part.contiguous() for part in parts))
        except Exception as error:
            raise InputError(
                f"{self.name}.{name} raised {type(error).__name__}: {error} The solver tries points far from the "
                "optimum. Return NaN there in place of raising, as torch.linalg.solve_ex and its like do."
            ) from error
        return torch.where(sound if value.dim() == t.dim() else sound[..., None], value, math.nan)

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return self._call("dynamics", t, x, u, p)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return torch.zeros_like(t) if self.problem.running_cost is None else self._call("running_cost", t, x, u, p)

    def terminal_cost(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return torch.zeros_like(t) if self.problem.terminal_cost is None else self._call("terminal_cost", t, x, p)

    def terminal_constraints(self, t: Tensor, x: Tensor, p: Tensor) -> Tensor:
        if self.problem.terminal_constraints is None:
            return x.new_zeros(*t.shape, 0)
        return self._call("terminal_constraints", t, x, p)

    def path_constraints(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        if self.problem.path_constraints is None:
            return x.new_zeros(*t.shape, 0)
        return self._call("path_constraints", t, x, u, p)

    def rates(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        """[..., states + 1]: the dynamics, then the running cost."""
        return torch.cat([self.dynamics(t, x, u, p), self.running_cost(t, x, u, p)[..., None]], -1)

    def inequalities(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor, horizon: Tensor) -> Tensor:
        """[..., count], each ≤ 0: the limits of the states and the horizon, then the path constraints."""
        parts = [
            sign * ((x[..., column] if column < len(self.states) else horizon) - limit)[..., None]
            for column, sign, limit in self.limits
        ]
        return torch.cat([*parts, self.path_constraints(t, x, u, p)], -1)

    def inequality_names(self) -> list[str]:
        columns = (*self.states, "horizon")
        names = [f"{columns[column]}_{'upper' if sign > 0 else 'lower'}_bound" for column, sign, _ in self.limits]
        return names + [f"path_{index}" for index in range(self.path_count)]

    def _require_start_inside(self, limits: dict[str, tuple[float, float]]) -> None:
        for name, low, high in zip(self.states, self.family.low, self.family.high, strict=False):
            if low < limits[name][0] or high > limits[name][1]:
                raise InputError(
                    f"The initial values of {name}, {low:g} to {high:g}, lie outside its bounds {limits[name]}. "
                    "Narrow `initial` or widen `bounds`."
                )


def _require_declarations(problem: Any) -> None:
    if isinstance(problem, type):
        raise InputError(f"Give an instance of the problem, {problem.__name__}(), not the class.")
    if not isinstance(problem, Problem):
        raise InputError(f"The problem must be an instance of fourier_ocp.Problem, not {type(problem).__name__}.")
    required = ("states", "controls", "horizon", "initial", "dynamics")
    missing = [name for name in required if getattr(problem, name, None) is None]
    if problem.running_cost is None and problem.terminal_cost is None:
        if not missing:
            refuse_misnamed(problem)
        missing.append("running_cost or terminal_cost")
    if missing:
        raise InputError(f"{type(problem).__name__} must define: {', '.join(missing)}.")
    for name, remedy in UNSUPPORTED.items():
        if getattr(problem, name, None) not in (None, 0):
            raise InputError(f"{type(problem).__name__}.{name} is not supported, and would be ignored. {remedy}")


def _names(names: Any, what: str) -> tuple[str, ...]:
    is_list = isinstance(names, Sequence) and not isinstance(names, str)
    if not (is_list and names and all(isinstance(name, str) and name for name in names)):
        raise InputError(f'{what} must be a tuple of one or more names, such as ("a",) with its comma, not {names!r}.')
    return tuple(names)


def _family(problem: Problem, states: tuple[str, ...]) -> Family:
    initial, parameters = problem.initial, Box() if problem.parameters is None else problem.parameters
    if not isinstance(parameters, Box):
        raise InputError(f"parameters must be a Box, not {parameters!r}.")
    if isinstance(initial, Simplex) and initial.at is not None:
        shares = [finite_number(share, "Each share of the start") for share in initial.at]
        if len(shares) != len(states) or min(shares) < initial.floor or abs(sum(shares) - 1) > 1e-9:
            raise InputError(f"The start must be {len(states)} shares that add up to 1, not {shares}.")
        ranges = [(share, share) for share in shares]
    elif isinstance(initial, Simplex):
        n, floor = len(states), float(initial.floor)
        if n < 2 or n * floor >= 1:
            raise InputError(f"A simplex of {n} states with floor {floor:g} is empty. It needs states × floor < 1.")
        ranges = [(floor, 1 - (n - 1) * floor)] * n
    elif isinstance(initial, Box):
        given = {normal_name(name): limits for name, limits in initial.ranges.items()}
        if set(given) != set(map(normal_name, states)):
            raise InputError(f"initial must give every state, {list(states)}, but it gives {list(initial.ranges)}.")
        ranges = [given[normal_name(name)] for name in states]
    else:
        raise InputError(f"initial must be a Box or a Simplex, not {initial!r}.")
    low, high = zip(*ranges, *parameters.ranges.values(), strict=True)
    return Family(states, tuple(parameters.ranges), low, high, isinstance(initial, Simplex) and initial.at is None)


def _breaks(breaks: Any, longest: float) -> list[float]:
    if isinstance(breaks, str) or not hasattr(breaks, "__iter__") or getattr(breaks, "ndim", 1) != 1:
        raise InputError(f"breaks must be a tuple of times, such as (2.5,) with its comma, not {breaks!r}.")
    times = sorted({finite_number(moment, "Each of the breaks") for moment in breaks})
    if outside := [moment for moment in times if not 0 <= moment <= longest]:
        raise InputError(f"breaks holds {outside[0]:g}, which lies outside the horizon, 0 to {longest:g}.")
    return [moment for moment in times if 0 < moment < longest]


def _bounds(bounds: Any, names: tuple[str, ...]) -> dict[str, tuple[float, float]]:
    limits = dict.fromkeys(names, (-math.inf, math.inf))
    if not isinstance(bounds, Mapping | None):
        raise InputError(f'bounds must be a dictionary such as {{"u": (-1, 1)}}, not {bounds!r}.')
    declared = {normal_name(name): name for name in names}
    for key, pair in (bounds or {}).items():
        if (name := declared.get(normal_name(str(key)), key)) not in names:
            raise InputError(f"bounds names {name!r}, which is no state or control. The names are {list(names)}.")
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise InputError(f"bounds[{name!r}] must be a pair (low, high), with None for no limit, not {pair!r}.")
        low, high = (
            absent if end is None or end == absent else finite_number(end, f"Each end of bounds[{name!r}]")
            for end, absent in zip(pair, (-math.inf, math.inf), strict=True)
        )
        if low >= high:
            raise InputError(f"bounds[{name!r}] = {tuple(pair)} is empty. Give low < high.")
        limits[name] = (low, high)
    return limits
