"""Reads a problem's phases, refuses what does not fit together, and makes the model of any problem."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.errors import InputError
from fourier_ocp.modes import ordinary
from fourier_ocp.problems import declarations
from fourier_ocp.problems.base import Box, Free, Made, Phase, Problem, finite_number
from fourier_ocp.problems.chain import OWN_BOUND, Chain, Limits, Span
from fourier_ocp.problems.chained import Chained, Leg, Limit
from fourier_ocp.problems.methods import END, PATH, UserMethod, defined
from fourier_ocp.problems.model import Model, bound_name
from fourier_ocp.problems.preflight import preflight, trial_points
from fourier_ocp.problems.slips import has_phases, refuse_misnamed

OF_THE_PROBLEM = "initial", "parameters", "start_time", "boundary_constraints"
OF_A_PHASE = tuple(name for name in Phase.__annotations__ if name not in ("name", "jump"))


@ordinary()
def model_of(problem: Problem, device: torch.device | str = "cpu", home: torch.device | None = None) -> Model:
    """A problem without `phases`, or with one, is solved as it stands."""
    if not has_phases(problem):
        return Model(problem, device, home)
    phases, title = _read_phases(problem), type(problem).__name__
    names = _names(phases)
    for name, phase in zip(names, phases, strict=True):
        with _in_phase(name):
            _require_declarations(phase, name, last=name == names[-1])
    if not any(phase.running_cost or phase.terminal_cost for phase in phases):
        raise InputError(f"{title} has no cost: one of its phases must define running_cost or terminal_cost.")
    if len(phases) == 1:
        with _in_phase(names[0]):
            whole = {key: getattr(problem, key) for key in OF_THE_PROBLEM}
            return Model(_alone(phases[0], names[0], **whole), device, home, given=problem)
    parts = _parts(problem, phases, names, torch.device(device), home)
    model = Model(_chained(problem, phases, parts), device, home, given=problem)
    for index, part in enumerate(parts):
        model.breaks += [index + moment / part.horizon for moment in part.breaks]
    model.breaks.sort()
    return model


def _read_phases(problem: Problem) -> Sequence[Phase]:
    phases, title = problem.phases, type(problem).__name__
    if isinstance(phases, str) or not isinstance(phases, Sequence):
        raise InputError(f"{title}.phases must be a tuple of phases, such as (Burn(),) with its comma, not {phases!r}.")
    if not phases:
        raise InputError(f"{title}.phases is empty. Give at least one Phase.")
    for index, phase in enumerate(phases):
        if isinstance(phase, type):
            raise InputError(f"Give an instance of the phase, {phase.__name__}(), not the class.")
        if not isinstance(phase, Phase):
            raise InputError(f"{title}.phases[{index}] must be a fourier_ocp.Phase, not {type(phase).__name__}.")
    if both := [key for key in (*OF_A_PHASE, "jump") if getattr(problem, key, None) is not getattr(Problem, key, None)]:
        raise InputError(
            f"{title} has both phases and {', '.join(both)}. Move that into the phase that it is about: "
            f"{', '.join(_names(phases))}."
        )
    if getattr(problem, "initial", None) is None:
        raise InputError(f"{title} must define: initial.")
    refuse_misnamed(problem)
    return phases


def _names(phases: Sequence[Phase]) -> list[str]:
    """A name that several have gets each one's place in the chain."""
    names = [type(phase).__name__ if phase.name is None else phase.name for phase in phases]
    for phase, name in zip(phases, names, strict=True):
        if not (isinstance(name, str) and name):
            raise InputError(f"{type(phase).__name__}.name must be text, not {name!r}.")
    while len({*names}) < len(names):
        names = [name if names.count(name) == 1 else f"{name} {index}" for index, name in enumerate(names, 1)]
    return names


@contextmanager
def _in_phase(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{name}.", f"{name} ")):
            raise
        raise InputError(f"In the phase {name}: {error}") from error.__cause__


def _require_declarations(phase: Phase, name: str, last: bool) -> None:
    if misplaced := [key for key in OF_THE_PROBLEM if hasattr(phase, key)]:
        raise InputError(f"{name}.{misplaced[0]} would be ignored. It belongs to the Problem, and not to a phase.")
    if missing := [key for key in ("states", "horizon", "dynamics") if getattr(phase, key, None) is None]:
        raise InputError(f"{name} must define: {', '.join(missing)}.")
    refuse_misnamed(phase)
    if last and phase.jump is not None:
        raise InputError(f"{name} is the last phase, so its jump leads nowhere. Remove the jump, or add a phase.")


def _alone(phase: Phase, name: str, **others: Any) -> Made:
    """The phase as a problem of its own."""
    made = Made()
    vars(made).update({key: getattr(phase, key) for key in (*OF_A_PHASE, "jump")} | others, title=name)
    return made


def _parts(
    problem: Problem, phases: Sequence[Phase], names: list[str], device: torch.device, home: torch.device | None
) -> list[Model]:
    """Each is tried near where the jumps alone would take the central member."""
    parts: list[Model] = []
    initial, start, moves = problem.initial, finite_number(problem.start_time, "start_time"), False
    for phase, name in zip(phases, names, strict=True):
        with _in_phase(name):
            states = declarations.read_names(phase.states, "states", least=1)
            bounds = declarations.read_bounds(
                phase.bounds, states + declarations.read_names(phase.controls, "controls", least=0)
            )
            guess, (shortest, longest) = declarations.read_horizon(phase.horizon)
        if parts:
            values = zip(states, _next_start(parts[-1], states, name), strict=True)
            initial = Box(**{state: _inside(value, bounds[state]) for state, value in values})
        moves |= shortest < longest
        # Where its times move, a phase's methods are differentiated by t.
        own = {"initial": initial, "start_time": start, "horizon": Free(guess) if moves else guess}
        with _in_phase(name):
            made = _alone(phase, name, parameters=problem.parameters, **own)
            if problem.boundary_constraints is not None and len(parts) == len(phases) - 1:
                made.boundary_constraints = _from_the_centre(problem, parts[0])
            parts.append(part := Model(made, device, home, given=problem, part=True))
            declarations.require_starts_within(part.family, part.state_limits)
            if moves and part.breaks:
                raise InputError(
                    f"{name} has breaks, but its times move with a Free length. Make each break the end of a phase, "
                    f"with the terminal constraint t - {start + part.breaks[0]:g}."
                )
            preflight(part)
        start += guess
    return parts


def _from_the_centre(problem: Problem, first: Model) -> Any:
    """Its boundary constraints, as the last phase can be tried with them."""
    x0 = first.split(first.family.centre())[0][0]
    return lambda t, _, x, p: problem.boundary_constraints(t, x0.to(x).expand(*t.shape, -1), x, p)


def _next_start(part: Model, states: tuple[str, ...], name: str) -> list[float]:
    point = part.any_point()
    if "jump" not in part.methods:
        if lost := [state for state in states if state not in part.states]:
            raise InputError(
                f"{name} has the state {lost[0]}, which is neither carried over from {part.name} nor given by a jump. "
                f"Give {part.name} a jump(t, x, p) that returns {list(states)}."
            )
        return [float(point["x"][0, part.states.index(state)]) for state in states]
    if len(values := part.call("jump", point)[0]) != len(states):
        raise InputError(
            f"{part.name}.jump returns {len(values)} value(s), but it must give all states of {name}: {list(states)}."
        )
    return values.nan_to_num(0, 0, 0).tolist()


def _inside(value: float, limits: Limits) -> float:
    """The value if that is strictly within the limits, and else one well inside them."""
    low, high = limits
    if low < value < high:
        return value
    bound, sign = (low, 1) if value <= low else (high, -1)
    return bound + sign * min(high - low, max(abs(bound), 1.0)) / 2


def _sides(name: str, column: int, limits: Limits, wanted: Sequence[bool]) -> dict[str, Limit]:
    sides = zip((-1.0, 1.0), limits, wanted, strict=True)
    return {bound_name(name, sign > 0): (column, sign, end) for sign, end, own in sides if own and math.isfinite(end)}


def _changed_by_jump(part: Model, following: Span) -> list[str]:
    if "jump" not in part.methods:
        return []
    point = trial_points(part)
    after, before = part.call("jump", point).unbind(-1), dict(zip(part.states, point["x"].unbind(-1), strict=True))
    pairs: Iterator[tuple[str, Tensor]] = zip(following.states, after, strict=True)
    return [name for name, value in pairs if not (name in before and value.equal(before[name]))]


def _chained(problem: Problem, phases: Sequence[Phase], parts: list[Model]) -> Chained:
    spans = []
    for phase, part in zip(phases, parts, strict=True):
        guess, ends = declarations.read_horizon(phase.horizon)
        bounds = (*part.state_limits, *part.control_limits)
        spans.append(Span(part.name, (guess, *ends), part.states, part.controls, bounds))
    chain, legs = Chain(tuple(spans), parts[0].family.start_time), []
    shared, boundary = chain.state_bounds, parts[-1].own_names.get("boundary_constraints", [])
    for index, (phase, part, span) in enumerate(zip(phases, parts, chain.spans, strict=True)):
        limits, lengths, landing = dict[str, Limit](), dict[str, Limit](), dict[str, Limit]()
        for name in span.states:
            narrower = [own != widest for own, widest in zip(span.limits[name], shared[name], strict=True)]
            limits |= _sides(name, chain.states.index(name), span.limits[name], narrower)
        if span.free:
            stretches = span.length[1] / span.length[0], span.length[2] / span.length[0]
            narrower = [own != widest for own, widest in zip(stretches, [*shared.values()][chain.stretch], strict=True)]
            lengths = _sides("horizon", chain.stretch, stretches, narrower)
        for following in chain.spans[index + 1 : index + 2]:
            for name in _changed_by_jump(part, following):
                # The solver's bounds hold at a segment's nodes, and so not yet at its start.
                widest = [own == end for own, end in zip(following.limits[name], shared[name], strict=True)]
                landing |= _sides(f"next_{name}", chain.states.index(name), shared[name], widest)
        methods = {name: UserMethod(phase, name, 0.0, title=span.name) for name in defined(phase, guess=True)}
        if boundary and index == len(parts) - 1:
            methods["boundary_constraints"] = UserMethod(problem, "boundary_constraints", 0.0)
        # Equalities on the states alone are imposed at other points than the rest, and so cannot share their rows.
        kinds = zip(part.names(PATH, equality=True), part.equalities_on_states, strict=True)
        on_path = {
            "path_constraints": part.names(PATH, equality=False) + [name + OWN_BOUND for name in limits],
            "path_equalities": [name + " on the states" * on_states for name, on_states in kinds],
        }
        columns = [*map(chain.states.index, span.states)]
        controls = [one.column for one in chain.sources[index].values()]
        legs.append(
            Leg(index, methods, columns, controls, on_path, *([*own.values()] for own in (limits, lengths, landing)))
        )
        spans[index] = replace(
            span,
            inequalities=(*part.names(END, equality=False), *lengths, *landing),
            equalities=tuple(part.own_names.get("terminal_constraints", ())),
        )
    starts: dict[str, float] = {}
    for part in reversed(parts):
        starts |= zip(part.states, part.family.centre()[0].tolist(), strict=False)
    rests = [_inside(starts[name], shared[name]) for name in chain.states] + [1.0, 0.0] * chain.free
    family = parts[0].family.chained(replace(chain, spans=tuple(spans)), rests)
    return Chained(family, legs, rests, boundary)
