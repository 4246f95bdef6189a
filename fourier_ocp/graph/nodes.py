"""Scalar expressions. Equal ones are one node, constants are folded, and products with zero are dropped."""

import math
import operator
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import Any, Union

import numpy as np
import torch
from torch import Tensor

Number = Union["Node", float]
Name = tuple[str, int]  # of an input: a letter, and a place along that argument's last axis


class Untraceable(Exception):
    """The message says what stands in the way."""


def _search(table: Tensor, value: Tensor) -> Tensor:
    return torch.searchsorted(table, value.detach().contiguous(), right=True).to(value)


def _fetch(table: Tensor, place: Tensor) -> Tensor:
    inside = (place >= 0) & (place < len(table))
    return torch.where(inside, table[torch.where(inside, place, 0).long()], math.nan)


FUNCTIONS = (
    "sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh",
    "asinh", "acosh", "atanh", "erf", "erfc", "floor", "round",
)  # fmt: skip
# Each operation's count of operands, and its meaning. A truth is 1 or 0.
OPERATIONS: dict[str, tuple[int, Callable[..., Tensor]]] = {
    **{name: (1, getattr(torch, name)) for name in ("neg", *FUNCTIONS)},
    **{name: (2, getattr(torch, name)) for name in ("add", "sub", "mul", "div", "pow", "atan2", "fmod")},
    "less": (2, lambda a, b: (a < b).to(a)),
    "equal": (2, lambda a, b: (a == b).to(a)),
    "pick": (3, lambda test, a, b: torch.where(test != 0, a, b)),
    "single": (1, lambda a: a.float().to(a)),
    "finite": (1, lambda a: a.nan_to_num(0, 0, 0)),
    # These two get their table first: how many of its entries are at most a value; and its entry at a place, or NaN.
    "search": (1, _search),
    "fetch": (1, _fetch),
}
ON_TABLES = ("search", "fetch")
# Their slopes are zero wherever they exist.
STEPS = {"less", "equal", "floor", "round", *ON_TABLES}
_PLAIN = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "neg": operator.neg}
# A graph may be worked on for this many steps for each node that it may hold. A step need not make a node.
STEPS_PER_NODE = 5
# Whole powers up to this one become products.
HIGHEST_POWER = 8


class Node:
    """`detail` is a constant's value, an input's name, or a table. `inputs` has a bit for each that it varies with."""

    __slots__ = "detail", "graph", "inputs", "number", "operands", "operation"

    def __init__(self, graph: "Graph", operation: str, operands: tuple["Node", ...], detail: Any, inputs: int) -> None:
        self.graph, self.operation, self.operands, self.detail, self.inputs = graph, operation, operands, detail, inputs
        self.number = len(graph.nodes)

    @property
    def is_constant(self) -> bool:
        return self.operation == "constant"

    def _with(self, operation: str, other: Any, first: bool = True) -> "Node":
        if not isinstance(other, Node | float | int):
            return NotImplemented
        return self.graph(operation, self, other) if first else self.graph(operation, other, self)

    def __add__(self, other: Any) -> "Node":
        return self._with("add", other)

    def __mul__(self, other: Any) -> "Node":
        return self._with("mul", other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> "Node":
        return self._with("sub", other)

    def __rsub__(self, other: Any) -> "Node":
        return self._with("sub", other, first=False)

    def __truediv__(self, other: Any) -> "Node":
        return self._with("div", other)

    def __rtruediv__(self, other: Any) -> "Node":
        return self._with("div", other, first=False)

    def __neg__(self) -> "Node":
        return self.graph("neg", self)


class Graph:
    """Nodes are numbered in the order of their making, so each comes after its operands."""

    def __init__(self, most_nodes: float = math.inf) -> None:
        self.most_nodes, self._steps = most_nodes, 0
        self.nodes: list[Node] = []
        self._known: dict[object, Node] = {}
        self._tables: dict[bytes, np.ndarray] = {}
        self._input_count = 0
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def _put(self, key: object, operation: str, operands: tuple[Node, ...], detail: Any, inputs: int) -> Node:
        if len(self.nodes) >= self.most_nodes:
            raise Untraceable(f"it takes more than {self.most_nodes:,} scalar operations")
        node = self._known[key] = Node(self, operation, operands, detail, inputs)
        self.nodes.append(node)
        return node

    def count_step(self) -> None:
        self._steps += 1
        if self._steps > STEPS_PER_NODE * self.most_nodes:
            raise Untraceable(f"it takes more than {STEPS_PER_NODE * self.most_nodes:,} steps to differentiate")

    def constant(self, value: float) -> Node:
        key = (value := float(value)).hex()
        return self._known.get(key) or self._put(key, "constant", (), value, 0)

    def input(self, name: Name) -> Node:
        if name not in self._known:
            self._put(name, "input", (), name, 1 << self._input_count)
            self._input_count += 1
        return self._known[name]

    def inputs(self, letter: str, count: int) -> list[Node]:
        return [self.input((letter, place)) for place in range(count)]

    def table(self, values: Any) -> np.ndarray:
        """The one array that holds these values."""
        values = np.array(values, dtype=np.float64).ravel()
        return self._tables.setdefault(values.tobytes(), values)

    @property
    def table_numbers(self) -> int:
        return sum(map(len, self._tables.values()))

    def __call__(self, operation: str, *given: Number, table: np.ndarray | None = None) -> Node:
        operands = tuple([part if isinstance(part, Node) else self.constant(part) for part in given])
        if operation in ("add", "mul", "equal") and operands[0].number > operands[1].number:
            operands = operands[::-1]
        key = operation, id(table), *operands
        if (node := self._known.get(key) or self._simpler(operation, operands, table)) is not None:
            return node
        inputs = 0
        for operand in () if operation in STEPS else operands[operation == "pick" :]:
            inputs |= operand.inputs
        return self._put(key, operation, operands, table, inputs)

    def _simpler(self, operation: str, operands: tuple[Node, ...], table: np.ndarray | None) -> Node | None:
        """No rule here changes how a finite result is rounded, which would move a method's jumps."""
        a, b, zero, one = operands[0], operands[-1], self.zero, self.one
        if operation == "pick":
            return operands[1 if a.detail else 2] if a.is_constant else b if operands[1] is b else None
        if a.is_constant and b.is_constant:
            values = [operand.detail for operand in operands]
            if operation in _PLAIN:
                # Adding 0 makes a negative zero the zero that the rules below know.
                return self.constant(_PLAIN[operation](*values) + 0.0)  # type: ignore[operator]
            parts = ([] if table is None else [table]) + values
            arguments = [torch.from_numpy(np.asarray(part)) for part in parts]
            return self.constant(float(OPERATIONS[operation][1](*arguments)) + 0.0)
        # The two have the lowest numbers, so in a sum or a product they come first.
        if operation == "add":
            return b if a is zero else a - b.operands[0] if b.operation == "neg" else None
        if operation == "mul":
            return zero if a is zero else b if a is one else None
        if operation == "sub":
            # 0 − b is not −b where b is 0, and atan2 tells them apart.
            return a if b is zero else None
        if operation == "div":
            return a if a is zero or b is one else None
        if operation == "neg":
            return a.operands[0] if a.operation == "neg" else None
        return self._power(a, b.detail) if operation == "pow" and b.is_constant else None

    def _power(self, base: Node, exponent: float) -> Node | None:
        if abs(exponent) == 0.5 or (exponent.is_integer() and abs(exponent) <= HIGHEST_POWER):
            power = (
                self("sqrt", base) if abs(exponent) == 0.5 else math.prod([base] * abs(int(exponent)), start=self.one)
            )
            return power if exponent >= 0 else 1 / power
        return None

    def copies(self, outputs: Sequence[Node], inputs: Mapping[Name, Node]) -> list[Node]:
        """Of another graph's `outputs`, with these nodes in place of its inputs."""
        made: dict[Node, Node] = {}
        tables: dict[int, np.ndarray] = {}
        for node in reached(outputs):
            if not node.operands:
                made[node] = self.constant(node.detail) if node.is_constant else inputs[node.detail]
                continue
            if node.detail is not None and id(node.detail) not in tables:
                tables[id(node.detail)] = self.table(node.detail)
            made[node] = self(
                node.operation, *(made[part] for part in node.operands), table=tables.get(id(node.detail))
            )
        return [made[node] for node in outputs]


def reached(outputs: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """All that they need, each after its operands and as near to its first use as that allows.

    A node that is `known` needs no operands.
    """
    order, seen = [], set()
    pending = [(node, False) for node in outputs][::-1]
    while pending:
        node, ready = pending.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            pending += [(node, True), *((operand, False) for operand in node.operands[::-1] if node not in known)]
    return order


def unchanged_by(variables: Iterable[Node], outputs: Sequence[Node]) -> list[Node]:
    """The nodes that need none of the `variables`, and from which with those the `outputs` follow. None is constant."""
    changed, needed = set(variables), list(outputs)
    for node in reached(outputs):
        if not changed.isdisjoint(node.operands):
            changed.add(node)
            needed += node.operands
    return [node for node in dict.fromkeys(needed) if node not in changed and not node.is_constant]
