"""A problem that is made from a graph and plain declarations, as a solution file holds them."""

from functools import cached_property
from typing import Any

from torch import Tensor

from fourier_ocp.graph.evaluation import Evaluation
from fourier_ocp.problems.base import Box, Free, Made, Simplex
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.methods import METHODS
from fourier_ocp.problems.table import Table, is_recording
from fourier_ocp.problems.traced import Traced


class _Method:
    def __init__(self, traced: Traced, name: str) -> None:
        self.traced, self.name, self.readings = traced, name, traced.readings[name]
        self.arguments = Evaluation([reading.argument for reading in self.readings])

    @cached_property
    def tables(self) -> list[Table]:
        """They stand in for the problem's own, so that a path which leaves a grid is still noticed."""
        return [Table([low, high], [0, 0], "linear") for _, low, high in self.readings]

    def __call__(self, t: Tensor, *others: Tensor) -> Any:
        if self.readings and is_recording():
            arguments = self.arguments(dict(zip(METHODS[self.name].letters, (t[..., None], *others), strict=True)))
            for table, argument in zip(self.tables, arguments.unbind(-1), strict=True):
                table(argument)
        values = self.traced.evaluate(self.name, t, *others)
        if names := self.traced.names[self.name]:
            return dict(zip(names, values.unbind(-1), strict=True))
        return values[..., 0] if self.name.endswith("cost") else values


class StoredProblem(Made):
    family: Family
    traced: Traced

    def __reduce__(self) -> tuple[Any, ...]:
        """Its class is made anew, since pickle could not find it by its name."""
        return stored_problem, (type(self).__name__, self.family, self.traced)


def stored_problem(name: str, family: Family, traced: Traced) -> StoredProblem:
    declared = traced.declared
    n, (horizon, shortest, longest) = len(family.states), declared["horizon"]
    values: list[Any] = [low if low == high else (low, high) for low, high in zip(family.low, family.high, strict=True)]
    for column, low, high in family.free:
        values[column] = Free(family.low[column], low, high)
    states, parameters = (
        dict(zip(*part, strict=True)) for part in ((family.states, values[:n]), (family.parameters, values[n:]))
    )
    on_simplex = Simplex(family.low[0]) if family.simplex else Simplex(at=family.low[: family.given])
    attributes = {
        "family": family,
        "traced": traced,
        "states": family.states,
        "controls": tuple(declared["controls"]),
        "horizon": horizon if shortest == longest else Free(horizon, shortest, longest),
        "initial": on_simplex if declared["shares"] else Box(**states),
        "parameters": Box(**parameters),
        "bounds": dict(zip((*family.states, *declared["controls"]), declared["bounds"], strict=True)),
        "start_time": family.start_time,
    }
    return type(name, (StoredProblem,), attributes | {method: _Method(traced, method) for method in traced.outputs})()
