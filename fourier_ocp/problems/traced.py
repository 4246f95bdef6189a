"""A problem's methods as a graph: their tracing, and the tests that the graph is true to them."""

import math
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.errors import is_out_of_memory
from fourier_ocp.graph.arrays import from_arrays, to_arrays
from fourier_ocp.graph.evaluation import Evaluation
from fourier_ocp.graph.nodes import Graph, Node, Untraceable, reached
from fourier_ocp.graph.selection import among, only_where, selected
from fourier_ocp.graph.tracer import Tracer
from fourier_ocp.graph.weights import LETTER, Weights
from fourier_ocp.modes import ordinary
from fourier_ocp.problems.base import Made, Problem
from fourier_ocp.problems.methods import METHODS, PATH, UserMethod, defined
from fourier_ocp.problems.table import extent, recorded_lookups

# Larger methods take too long to trace and to differentiate.
MOST_NODES = 25_000
# In all the tables that a graph holds.
MOST_NUMBERS = 20_000_000
# A graph may differ from its method by the first share of the values at hand, and the second of those that are usual.
LOCAL, USUAL = 1e-9, 1e-12


class Reading(NamedTuple):
    """Where a method reads a table: the argument, and what the grid covers."""

    argument: Node
    low: float
    high: float


@dataclass(eq=False)
class Traced:
    """The inputs are named by the letters of `METHODS`, and `t` is the absolute time."""

    outputs: dict[str, list[Node]]
    names: dict[str, list[str]]  # of the constraints, where a method gives a dictionary
    readings: dict[str, list[Reading]]
    # The `controls`, all `bounds`, the `horizon` with its limits, and whether the states are `shares`.
    declared: dict[str, Any] = field(default_factory=dict)
    usual_sizes: dict[str, Tensor] = field(default_factory=dict)  # [outputs], of the values that were compared so far
    weights: Weights | None = None  # where the trainable tensors are inputs, which no file can hold

    def as_arrays(self) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
        """A description in plain values, and the graph's rows and numbers."""
        arguments = {name: [reading.argument for reading in self.readings[name]] for name in self.outputs}
        rows, numbers, places = to_arrays(
            [node for name, nodes in self.outputs.items() for node in nodes + arguments[name]]
        )
        left = iter(places)
        methods = {
            name: {
                "outputs": [next(left) for _ in nodes],
                "names": self.names[name],
                "tables": [[next(left), low, high] for _, low, high in self.readings[name]],
            }
            for name, nodes in self.outputs.items()
        }
        return {"methods": methods, **self.declared}, rows, numbers

    @classmethod
    def from_arrays(
        cls, described: dict[str, Any], rows: np.ndarray, numbers: np.ndarray, widths: dict[str, int]
    ) -> "Traced":
        """`widths` are the counts of inputs by letter. Anything amiss raises a ValueError, or an error of lookup."""
        nodes, traced = from_arrays(rows, numbers, widths, MOST_NODES), cls({}, {}, {})

        def node_at(row: Any) -> Node:
            if not (isinstance(row, int) and 0 <= row < len(nodes)):
                raise ValueError("an output of its graph refers to nothing")
            return nodes[row]

        traced.declared = {key: described[key] for key in ("controls", "bounds", "horizon", "shares")}
        for name in sorted(described["methods"], key=list(METHODS).index):
            method = described["methods"][name]
            if not all(isinstance(part, list) and len(part) <= MOST_NODES for part in method.values()):
                raise ValueError(f"its graph of {name} is too large, or has the wrong form")
            own = traced.outputs[name] = [node_at(row) for row in method["outputs"]]
            traced.readings[name] = [
                Reading(node_at(row), float(low), float(high)) for row, low, high in method["tables"]
            ]
            names = traced.names[name] = method["names"]
            used = reached([*own, *(reading.argument for reading in traced.readings[name])])
            count = 1 if name.endswith("cost") else widths["x"] if name in ("dynamics", "jump") else len(own)
            sound = (
                len(own) == count
                and {node.detail[0] for node in used if node.operation == "input"} <= {*METHODS[name].letters}
                and len(names) in (0, len({*filter(None, names)}) * bool(METHODS[name].label))
                and len(names) in (0, count)
                and all(isinstance(label, str) for label in names)
                and all(0 < high - low < math.inf for _, low, high in traced.readings[name])
            )
            if not sound:
                raise ValueError(f"its graph of {name} does not fit the problem")
        if "dynamics" not in traced.outputs or not any(name.endswith("cost") for name in traced.outputs):
            raise ValueError("its graph lacks the dynamics or a cost")
        return traced

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickling the nodes themselves would recurse too deeply."""
        widths = dict.fromkeys("tsup", MOST_NODES) | {"x": len(self.outputs["dynamics"])}
        return Traced.from_arrays, (*self.as_arrays(), widths)

    @cached_property
    def _along_the_path(self) -> list[Node]:
        return reached([node for name, nodes in self.outputs.items() if METHODS[name].place == PATH for node in nodes])

    def reads_state(self, column: int) -> bool:
        """Whether any method along the path does."""
        return any(node.operation == "input" and node.detail == ("x", column) for node in self._along_the_path)

    @property
    def reads_time(self) -> bool:
        nodes = self._along_the_path
        times = {node for node in nodes if node.operation == "input" and node.detail[0] == "t"}
        if "jump" not in self.outputs:
            return bool(times)
        # Picking the phase does not count.
        times |= {node for node in nodes if node.operation == "pick" and node.operands[1] in times}
        return any(node not in times and node.operation != "floor" and times & {*node.operands} for node in nodes)

    @property
    def largest(self) -> str:
        return max(self.outputs, key=lambda name: len(reached(self.outputs[name])))

    @cached_property
    def _evaluations(self) -> dict[str, Evaluation]:
        return {name: Evaluation(nodes) for name, nodes in self.outputs.items()}

    def evaluate(self, name: str, t: Tensor, *others: Tensor) -> Tensor:
        """[..., outputs], in torch."""
        arguments = dict(zip(METHODS[name].letters, (t[..., None], *others), strict=True))
        return self._evaluations[name](arguments | ({LETTER: self.weights.values().to(t)} if self.weights else {}))

    def compare(self, title: str, name: str, real: Tensor, traced: Tensor, everywhere: bool) -> None:
        """The method's own values with the graph's. Unless `everywhere`, only where the method's are all finite."""
        real, traced = real.flatten(0, -2).cpu(), traced.flatten(0, -2).cpu()
        # One huge value, as of an exponential far from the path, must not hide the errors on every later flight.
        sizes = real.nan_to_num(0, 0, 0).abs()
        middle = sizes.where(sizes > 0, math.nan).nanmedian(0).values.nan_to_num()
        usual = self.usual_sizes[name] = middle.maximum(self.usual_sizes.get(name, middle))
        # A product with zero is left out of the graph, so a NaN spreads less far there.
        finite = real.isfinite().all(1, keepdim=True)
        wrong = ~((real - traced).abs() <= LOCAL * sizes.amax(0) + USUAL * usual) & finite
        wrong |= ~real.isfinite() & traced.isfinite().all(1, keepdim=True) & everywhere
        if wrong.any():
            at = tuple(wrong.nonzero()[0].tolist())
            raise Untraceable(
                f"{title}.{name} disagrees with its trace: it gives {float(real[at]):.12g} where the trace gives "
                f"{float(traced[at]):.12g}"
            )


@ordinary()
def trace(problem: Problem, point: Mapping[str, Tensor], declared: dict[str, Any], learns: bool = False) -> Traced:
    """At the first `point` of each phase, which has each argument by its letter, and absolute time.

    If it `learns`, it has weights.
    """
    graph, weights = Graph(MOST_NODES), Weights() if learns else None
    pieces = [
        _trace_piece(graph, weights, piece, {letter: part[index : index + 1] for letter, part in point.items()})
        for index, piece in enumerate(problem.pieces() if isinstance(problem, Made) else [problem])
    ]
    if len(pieces) == 1:
        return replace(pieces[0], declared=declared)
    whole = graph("floor", graph.input(("t", 0)))
    index = whole - graph("equal", whole, len(pieces))
    traced = Traced({}, pieces[0].names, {}, declared, weights=weights)
    for name in pieces[0].outputs:
        traced.outputs[name] = [
            selected(index, own) for own in zip(*(one.outputs[name] for one in pieces), strict=True)
        ]
        traced.readings[name] = [
            Reading(only_where(among(index, [phase], len(pieces)), argument, (low + high) / 2), low, high)
            for phase, piece in enumerate(pieces)
            for argument, low, high in piece.readings[name]
        ]
    return traced


def _trace_piece(graph: Graph, weights: Weights | None, problem: Problem, point: Mapping[str, Tensor]) -> Traced:
    traced = Traced({}, {}, {}, weights=weights)
    for name in defined(problem):
        tracer, method = Tracer(graph, traced.weights), UserMethod(problem, name, 0.0)
        arguments = [point[letter].clone(memory_format=torch.contiguous_format) for letter in METHODS[name].letters]
        try:
            for letter, argument in zip(METHODS[name].letters, arguments, strict=True):
                tracer.shadow.write(argument, np.array(graph.inputs(letter, argument.numel()), object))
            with recorded_lookups() as lookups, tracer.tracing():
                value = method(*arguments)
            traced.outputs[name] = list(tracer.shadow.read(value).flat)
            traced.readings[name] = [
                Reading(node, *extent(table, axis))
                for table, axis, given in lookups
                for node in dict.fromkeys(tracer.shadow.read(given).flat)
            ]
            # The file's reader has the same limits.
            if graph.table_numbers + len(graph.nodes) > MOST_NUMBERS:
                raise Untraceable(f"its tables hold more than {MOST_NUMBERS:,} numbers")
            if max(len(traced.outputs[name]), len(traced.readings[name])) > MOST_NODES:
                raise Untraceable(f"it gives, or looks up, more than {MOST_NODES:,} values")
        except Exception as error:
            if is_out_of_memory(error):
                raise
            cause = error if isinstance(error, Untraceable) else f"{type(error).__name__}: {error}"
            raise Untraceable(f"{method.title} cannot be traced{_line(error)}: {str(cause).rstrip('.')}") from error
        traced.names[name] = _distinct(method.names, name)
    return traced


def _line(error: Exception) -> str:
    """The innermost one of the user's own."""
    packages = [Path(module.__file__ or "").parent for module in (torch, np, traceback)] + [Path(__file__).parents[1]]
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not any(map((path := Path(frame.filename)).is_relative_to, packages)):
            return f" at line {frame.lineno} of {path.name}"
    return ""


def _distinct(names: list[str], method: str) -> list[str]:
    """A key may be the name of another key's column. The model marks the second in the same way."""
    found: dict[str, None] = {}
    for name in names:
        while name in found:
            name = f"{name} ({method})"
        found[name] = None
    return list(found)
