"""Reads a problem's attributes, and refuses those that make no sense."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from fourier_ocp.errors import InputError
from fourier_ocp.problems.base import Box, Free, Problem, Simplex, finite_number, limit, normal_name
from fourier_ocp.problems.chain import Limits
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.slips import misnamed_phases, refuse_misnamed


def require_declarations(problem: Any) -> None:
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
    if "dynamics" in missing and (name := misnamed_phases(problem)):
        raise InputError(f"{type(problem).__name__}.{name} would be ignored. Did you mean phases?")
    if missing:
        raise InputError(f"{type(problem).__name__} must define: {', '.join(missing)}.")


def read_names(names: Any, what: str, least: int) -> tuple[str, ...]:
    is_list = isinstance(names, Sequence) and not isinstance(names, str)
    if not (is_list and len(names) >= least and all(isinstance(name, str) and name for name in names)):
        raise InputError(f'{what} must be a tuple of names, such as ("a",) with its comma, not {names!r}.')
    return tuple(names)


def read_horizon(horizon: Any) -> tuple[float, Limits]:
    """Its value or guess, and its limits."""
    if not isinstance(horizon, Free):
        if (length := finite_number(horizon, "horizon, unless it is Free(...),")) <= 0:
            raise InputError(f"horizon must be positive, not {length:g}.")
        return length, (length, length)
    guess, limits = float(horizon.guess), horizon.limits(0.0)
    if guess <= 0 or limits[0] < 0:
        raise InputError(f"horizon is a length, so {horizon} needs a positive guess, and a low of at least 0.")
    return guess, limits


def read_family(problem: Problem, states: tuple[str, ...], bounds: dict[str, Limits]) -> Family:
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
    chosen = {normal_name(name): free for name, free in (getattr(initial, "free", {}) | parameters.free).items()}
    choices = []
    for column, name in enumerate((*states, *parameters.ranges)):
        if free := chosen.get(normal_name(name)):
            lows, highs = zip(free.limits(), bounds.get(name, free.limits()), strict=True)
            if max(lows) >= min(highs):
                raise InputError(f"The limits of {name}'s Free start and its bounds leave it no room. Give one number.")
            choices.append((column, max(lows), min(highs)))
    simplex = isinstance(initial, Simplex) and initial.at is None
    start_time = finite_number(problem.start_time, "start_time")
    return Family(states, tuple(parameters.ranges), low, high, simplex, tuple(choices), start_time)


def require_starts_within(family: Family, bounds: Sequence[Limits]) -> None:
    """Only a controller can start outside a state's bounds."""
    for name, least, most, (low, high) in zip(family.states, family.low, family.high, bounds, strict=False):
        if least < low or most > high:
            raise InputError(
                f"The initial values of {name}, {least:g} to {most:g}, lie outside its bounds {(low, high)}. "
                "Narrow `initial` or widen `bounds`."
            )


def read_breaks(breaks: Any, start: float, longest: float) -> list[float]:
    """Counted from the start."""
    if isinstance(breaks, str) or not hasattr(breaks, "__iter__") or getattr(breaks, "ndim", 1) != 1:
        raise InputError(f"breaks must be a tuple of times, such as (2.5,) with its comma, not {breaks!r}.")
    times = sorted({finite_number(moment, "Each of the breaks") for moment in breaks})
    rounding = 4 * math.ulp(abs(start) + longest)
    if outside := [moment for moment in times if not start <= moment <= start + longest + rounding]:
        span = f"{start:.12g} to {start + longest:.12g}"
        raise InputError(f"breaks holds {outside[0]:.12g}, which lies outside the horizon, {span}.")
    return [moment - start for moment in times if start < moment < start + longest]


def read_bounds(bounds: Any, names: tuple[str, ...]) -> dict[str, Limits]:
    limits = dict.fromkeys(names, (-math.inf, math.inf))
    if not isinstance(bounds, Mapping | None):
        raise InputError(f'bounds must be a dictionary such as {{"u": (-1, 1)}}, not {bounds!r}.')
    declared = {normal_name(name): name for name in names}
    for key, pair in (bounds or {}).items():
        if (name := declared.get(normal_name(str(key)), key)) not in names:
            raise InputError(f"bounds names {name!r}, which is no state or control. The names are {list(names)}.")
        if any(map(callable, pair if isinstance(pair, tuple | list) else [pair])):
            raise InputError(
                f"bounds[{name!r}] holds a Table or a function, but bounds are numbers. Write a limit that varies in "
                f"path_constraints, as {name} - table(t) ≤ 0."
            )
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise InputError(f"bounds[{name!r}] must be a pair (low, high), with None for no limit, not {pair!r}.")
        low, high = (
            limit(end, absent, f"Each end of bounds[{name!r}]")
            for end, absent in zip(pair, (-math.inf, math.inf), strict=True)
        )
        if low >= high:
            raise InputError(f"bounds[{name!r}] = {tuple(pair)} is empty. Give low < high.")
        limits[name] = (low, high)
    return limits
