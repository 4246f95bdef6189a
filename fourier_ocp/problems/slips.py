"""Slips in how a problem is declared, which would otherwise be ignored or hard to trace."""

import difflib
import inspect
import re
from collections.abc import Iterator, Mapping
from types import CodeType
from typing import Any

import torch
from torch import Tensor, float64, nn

from fourier_ocp.errors import InputError
from fourier_ocp.problems.base import Box, Phase, Problem
from fourier_ocp.problems.methods import METHODS

# Each optional attribute, with its names in other solvers and textbooks.
OTHER_NAMES = {
    "running_cost": ("stage_cost", "lagrange", "lagrange_term", "lagrangian", "integrand", "cost", "objective"),
    "terminal_cost": ("final_cost", "end_cost", "endpoint_cost", "mayer", "mayer_term", "cost", "objective"),
    "terminal_constraints": ("final_constraints", "end_constraints", "endpoint_constraints", "events", "constraints"),
    "path_constraints": ("constraints", "inequalities", "inequality_constraints", "state_constraints", "path"),
    "terminal_inequalities": ("final_inequalities", "end_inequalities", "terminal_inequality_constraints"),
    "path_equalities": ("equalities", "equality_constraints", "path_equality_constraints", "algebraic_constraints"),
    "boundary_constraints": ("boundary_conditions", "periodic_constraints", "periodicity", "boundary"),
    "start_time": ("initial_time", "t_start", "time_start"),
    "guess": ("initial_guess", "first_guess"),
    "bounds": ("limits", "control_bounds", "state_bounds", "constraints"),
    "parameters": ("params",),
    "breaks": ("breakpoints", "break_times", "discontinuities"),
    "jump": ("reset", "reset_map", "jump_map", "impact", "transition", "linkage", "next_start"),
}  # fmt: skip
ARGUMENTS = {"guess": 3} | {name: len(method.letters) for name, method in METHODS.items()}
LIKENESS = 0.8


def has_phases(problem: Any) -> bool:
    """A problem with `dynamics` of its own may use that name for something else, such as its oscillators' angles."""
    if not isinstance(problem, Problem) or (phases := getattr(problem, "phases", None)) is None:
        return False
    return problem.dynamics is None or _are_phases(phases)


def _are_phases(value: Any) -> bool:
    entries = value if isinstance(value, tuple | list) else [value]
    return any(issubclass(entry if isinstance(entry, type) else type(entry), Phase) for entry in entries)


def parts_of(problem: Problem) -> list[Any]:
    """The problem and its phases."""
    phases = problem.phases if has_phases(problem) else ()
    return [problem, *(phases if isinstance(phases, tuple | list) else ())]


def _own_attributes(problem: Problem | Phase) -> dict[str, Any]:
    classes = [kind for kind in reversed(type(problem).__mro__) if kind not in (Problem, Phase, object)]
    found = {name: value for holder in (*classes, problem) for name, value in getattr(holder, "__dict__", {}).items()}
    return {name: value for name, value in found.items() if not name.startswith("_")}


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        yield from _names_in(constant) if isinstance(constant, CodeType) else [constant] * isinstance(constant, str)


def _used_names(problem: Problem | Phase) -> set[str]:
    """What the problem's own functions mention, apart from the constructor, which only stores."""
    holders = (*type(problem).__mro__, problem)
    members = [v for holder in holders for name, v in getattr(holder, "__dict__", {}).items() if name != "__init__"]
    functions = (getattr(member, "fget", None) or getattr(member, "__func__", member) for member in members)
    codes = (getattr(inspect.unwrap(f), "__code__", None) for f in functions if inspect.isfunction(f))
    return {name for code in codes if code is not None for name in _names_in(code)}


def _could_be(problem: Problem | Phase, name: str, meant: str) -> bool:
    value = inspect.getattr_static(problem, name)
    if meant == "bounds":
        names = {*getattr(problem, "states", ()), *getattr(problem, "controls", ())}
        return isinstance(value, Mapping) and bool(value) and set(value) <= names
    if meant == "parameters":
        return isinstance(value, Box)
    if meant == "start_time":
        return isinstance(value, int | float) and value != 0
    if meant == "breaks":
        return isinstance(value, tuple | list)
    if not (callable(value) or isinstance(value, classmethod)):
        return False
    try:
        return bool(inspect.signature(getattr(problem, name)).bind(*range(ARGUMENTS[meant])))
    except (TypeError, ValueError):
        return False


def refuse_misnamed(problem: Problem | Phase) -> None:
    """An attribute that nothing uses, with nearly the name and quite the form of one that the solver reads."""
    own, base = _own_attributes(problem), Phase if isinstance(problem, Phase) else Problem
    known = {*vars(base), *base.__annotations__}
    absent = [meant for meant in OTHER_NAMES if meant in known and getattr(problem, meant) is getattr(base, meant)]
    for name in (name for name in own if name not in known):
        likeness = {
            meant: max(
                difflib.SequenceMatcher(None, name.lower(), word).ratio() for word in (meant, *OTHER_NAMES[meant])
            )
            for meant in absent
            if _could_be(problem, name, meant)
        }
        if max(likeness.values(), default=0) >= LIKENESS and name not in _used_names(problem):
            nearest = max(likeness, key=likeness.__getitem__)
            raise InputError(
                f"{type(problem).__name__}.{name} would be ignored. Did you mean {nearest}? If it is your own, "
                "start its name with an underscore."
            )


def misnamed_phases(problem: Problem) -> str | None:
    return next((name for name, value in _own_attributes(problem).items() if _are_phases(value)), None)


def objects_in(problem: Problem, kind: type) -> Iterator[tuple[str, Any]]:
    """Those of a `kind` among the attributes of the problem and its phases, and what their functions see."""
    return (
        (name, value) for part in parts_of(problem) for name, value in _seen(part).items() if isinstance(value, kind)
    )


def _seen(problem: Problem | Phase) -> dict[str, Any]:
    seen: dict[str, Any] = {}
    for holder in (*reversed(type(problem).__mro__), problem):
        seen |= getattr(holder, "__dict__", {})
    for registry in ("_modules", "_parameters", "_buffers"):
        seen |= seen.pop(registry, {})
    for function in [value for value in seen.values() if inspect.isfunction(value)]:
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        seen |= {name: cell.cell_contents for name, cell in cells if name != "__class__"}
        seen |= {
            name: function.__globals__[name] for name in _names_in(function.__code__) if name in function.__globals__
        }
    return seen


def held_elsewhere(problem: Problem, device: torch.device) -> dict[str, torch.device]:
    """The problem's tensors and networks that are not on `device`, by name. A lone number on the CPU fits anywhere."""
    found = {}
    for name, held in objects_in(problem, object):
        for part in (part for part in _tensors_in(held) if part.dim() or part.device.type != "cpu"):
            if part.device.type != device.type or device.index not in (None, part.device.index):
                found[name] = part.device
    return found


def _tensors_in(held: Any) -> list[Tensor]:
    if isinstance(held, nn.Module):
        return [*held.parameters(), *held.buffers()]
    parts = held.values() if type(held) is dict else held if type(held) in (list, tuple) else [held]
    return [part for part in parts if isinstance(part, Tensor)]


def device_advice(problem: Problem, device: torch.device, error: Exception) -> str:
    """For a method that has raised `error`, if the devices may be the cause."""
    elsewhere = held_elsewhere(problem, device) if re.search("device|cuda|cpu", str(error.__cause__), re.I) else {}
    for name, place in elsewhere.items():
        accelerator = "cpu" if place.type == "cpu" else "gpu"
        other = f", or set trainer.accelerator={accelerator}" * (place.type != device.type)
        return f'`{name}` is on {place}, but the run is on {device}. Move it with {name}.to("{device}"){other}.'
    return ""


def network_advice(problem: Problem) -> str:
    """What is wrong with a network in the problem, for a method that has failed a test; or nothing."""
    random = (nn.modules.dropout._DropoutNd, nn.modules.batchnorm._BatchNorm, nn.RReLU)
    for name, network in objects_in(problem, nn.Module):
        if any(weight.is_floating_point() and weight.dtype != float64 for weight in network.parameters()):
            return f"The network `{name}` is not in float64, which the solver needs: call {name}.double()."
        if layer := next((part for part in network.modules() if isinstance(part, random) and part.training), None):
            return f"The network `{name}` has a {type(layer).__name__} in training mode: call {name}.eval()."
    return ""
