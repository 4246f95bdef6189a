"""A problem's traced methods, put together as the tapes that each job runs."""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from fourier_ocp.graph.nodes import Graph, Node, Untraceable, unchanged_by
from fourier_ocp.graph.selection import only_where
from fourier_ocp.graph.weights import LETTER
from fourier_ocp.optim.native import library
from fourier_ocp.optim.native.records import Record
from fourier_ocp.optim.native.tapes import tape, terms
from fourier_ocp.problems import differences
from fourier_ocp.problems.methods import END, METHODS
from fourier_ocp.problems.model import Model

# Beyond this many nodes for a step's derivatives, torch's products of whole matrices are quicker than a tape.
MOST_NODES = 300_000


class _Point:
    """The arguments of the methods, as nodes. `t` counts from the start."""

    def __init__(self, model: Model, t: Node, **others: Sequence[Node]) -> None:
        assert model.traced is not None
        self.outputs, self.graph = model.traced.outputs, t.graph
        named = others | {
            "t": [t + model.family.start_time],
            LETTER: t.graph.inputs(LETTER, len(model.traced.weights or ())),
        }
        self.inputs = {(letter, place): node for letter, nodes in named.items() for place, node in enumerate(nodes)}

    def __call__(self, *methods: str) -> list[Node]:
        """An absent cost is zero, and absent constraints are none."""
        found = []
        for name in methods:
            absent = [self.graph.zero] * name.endswith("cost")
            found += self.graph.copies(self.outputs[name], self.inputs) if name in self.outputs else absent
        return found


class Program:
    """Each tape has a graph of its own. Those that not every run needs are made on demand."""

    def __init__(self, model: Model) -> None:
        self.model, self.n, self.m = model, len(model.states), len(model.controls)
        self.columns, weights = len(model.family.names), model.traced.weights if model.traced else None
        self._tape, self._terms_of = partial(tape, weights=weights), partial(terms, weights=weights)
        try:
            self._equations = {model.free: self._terms(model.free, MOST_NODES)}
        except Untraceable as error:
            assert model.traced is not None
            largest = model.traced.largest
            raise Untraceable(f"{model.name}.{largest} is too large for a tape: with its derivatives {error}") from None
        self.plant = self._plant()

    def equations(self, timed: bool) -> dict[str, Record]:
        """With `timed`, there are slopes by a point's time and its segment's length too."""
        if timed not in self._equations:
            self._equations[timed] = self._terms(timed)
        return self._equations[timed]

    def _terms(self, timed: bool, most_nodes: float = math.inf) -> dict[str, Record]:
        graph, n, family = Graph(most_nodes), self.n, self.model.family
        changes, u, offsets = graph.inputs("x", n), graph.inputs("u", self.m), graph.inputs("choice", len(family.free))
        (t, length), given = graph.inputs("time", 2), graph.inputs("member", self.columns)
        horizon, member = graph.inputs("horizon", int(self.model.free)), list(given)
        for column, offset in zip(family.free_columns, offsets, strict=True):
            member[column] += offset
        x = [change + start for change, start in zip(changes, member, strict=False)]
        chain, point = self.model.chain, partial(_Point, self.model, s=member[:n], u=u, p=member[n:])
        end = horizon[0] if horizon else t if chain else graph.constant(self.model.horizon)
        at, at_end = point(t, x=x), point(end, x=x)
        *rates, cost = (rate * length for rate in at("dynamics", "running_cost"))
        ends = at_end(*(name for name, kind in METHODS.items() if kind.label and kind.place == END), "terminal_cost")
        on_path, starts, marks = at, graph.inputs("start", n * bool(chain)), graph.inputs("mark", 4 * bool(chain))
        if chain is not None:
            kick, freeing, first, last = marks
            before = [change + start for change, start in zip(starts, member, strict=False)]
            pairs = zip(point(t - 1, x=before)("jump"), before, strict=True)
            jumps = [graph.zero if new is old else new - old for new, old in pairs]
            rates = [rate + kick * only_where(kick, jump) for rate, jump in zip(rates, jumps, strict=True)]
            if chain.free:
                rates[chain.stretch] += freeing * (x[chain.stretch] - 1)
            on_path = point(t, x=[state + only_where(first, jump) for state, jump in zip(x, jumps, strict=True)])
            ends = [only_where(last, end, -(slot < self.model.end_inequality_slots)) for slot, end in enumerate(ends)]
        outputs = {
            "at_nodes": [*rates, *at("path_equalities"), cost],
            "on_path": [*on_path("path_constraints"), graph.zero],
            "at_end": ends,
        }
        variables, given = [*changes, *u, *horizon, *offsets, *starts, t, length], given + marks
        return {
            name: self._terms_of(variables, variables[: None if timed else -2], given, own)
            for name, own in outputs.items()
        }

    def _plant(self) -> Record:
        graph, model = Graph(), self.model
        t, x, u = graph.input(("t", 0)), graph.inputs("x", self.n), graph.inputs("u", self.m)
        p = graph.inputs("p", self.columns - self.n)
        at, inputs = _Point(model, t, x=x, u=u, p=p), [t, *x, *u, *p]
        return Record(
            "Plant",
            states=self.n,
            controls=self.m,
            columns=self.columns,
            choices=len(model.family.free),
            limits=len(model.limits),
            paths=model.path_count,
            equalities=model.equality_count,
            inset=model.inset,
            step=differences.STEP,
            rates=self._tape(inputs, at("dynamics", "running_cost")),
            path=self._tape(inputs, at("path_constraints", "path_equalities")),
            choice_column=model.family.free_columns,
            limit_column=[column for column, _, _ in model.limits],
            limit_sign=[sign for _, sign, _ in model.limits],
            limit=[limit for _, _, limit in model.limits],
        )

    @cached_property
    def sweep(self) -> dict[str, Record]:
        graph, family = Graph(), self.model.family
        t, u, inputs = graph.input(("t", 0)), graph.inputs("u", self.m), graph.inputs("z", len(family.inputs))
        member = [graph.constant(value) for value in family.low]
        for column, node in zip(family.inputs, inputs, strict=True):
            member[column] = node
        at, variables = _Point(self.model, t, x=member[: self.n], u=u, p=member[self.n :]), [*u, *inputs]
        return {
            "rates": self._terms_of(variables, variables, [t], at("dynamics", "running_cost")),
            "final_cost": self._terms_of(variables, variables, [t], at("terminal_cost")),
        }

    @cached_property
    def _methods(self) -> dict[str, Record]:
        assert self.model.traced is not None
        widths, found = {"t": 1, "s": self.n, "x": self.n, "u": self.m, "p": self.columns - self.n}, {}
        for name in self.model.traced.outputs:
            graph = Graph()
            inputs = {letter: graph.inputs(letter, widths[letter]) for letter in METHODS[name].letters}
            ordered = [node for nodes in inputs.values() for node in nodes]
            found[name] = self._tape(ordered, _Point(self.model, inputs.pop("t")[0], **inputs)(name))
        return found

    @cached_property
    def jump(self) -> Record:
        return self._methods["jump"] if self.model.chain else self._tape([], [])

    def evaluate(self, name: str, t: Tensor, *others: Tensor) -> Tensor:
        """A method's values [..., outputs], for times that count from the start."""
        return self._values(self._methods[name], torch.cat([t[..., None], *others], -1))

    @cached_property
    def _hamiltonian(self) -> tuple[Record, Record]:
        """A tape for all that no control changes, and one for the rest."""
        graph = Graph()
        t, x, u = graph.input(("t", 0)), graph.inputs("x", self.n), graph.inputs("u", self.m)
        p, costate = graph.inputs("p", self.columns - self.n), graph.inputs("costate", self.n)
        at = _Point(self.model, t, x=x, u=u, p=p)
        pushes = (weight * rate for weight, rate in zip(costate, at("dynamics"), strict=True))
        outputs = [sum(pushes, graph.zero) + at("running_cost")[0], *at("path_constraints", "path_equalities")]
        shared = unchanged_by(u, outputs)
        return self._tape([t, *x, *p, *costate], shared), self._tape([*shared, *u], outputs)

    def hamiltonian(self, t: Tensor, x: Tensor, controls: Tensor, p: Tensor, costate: Tensor) -> Tensor:
        once, each = self._hamiltonian
        return self._values(each, self._values(once, torch.cat([t[..., None], x, p, costate], -1)), controls)

    def _values(self, own: Record, points: Tensor, variations: Tensor | None = None) -> Tensor:
        """At `points` [..., inputs], or at copies of them with further inputs `variations` [copies, ..., varied]."""
        shape = (points if variations is None else variations).shape[:-1]
        points = points.reshape(points.shape[:-1].numel(), points.shape[-1])
        variations = points[None, :, :0] if variations is None else variations
        sizes = {"copies": len(variations), "count": len(points), "inputs": points.shape[1], "outputs": own["outputs"]}
        varied = own["inputs"] - points.shape[1]
        arrays = {"points": points, "variations": variations.reshape(len(variations), len(points), varied)}
        job = Record("TapeJob", **sizes, **arrays, varied=varied, tape=own)
        library.run("evaluate", len(points), self.model.keep_time, job.address)
        return job["values"].view(*shape, own["outputs"])
