"""A problem as people solve it today: Radau collocation in CasADi, one initial state at a time."""

import contextlib
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import torch

from benchmarks.peers.radau import Mesh
from benchmarks.peers.symbols import formula
from fourier_ocp import Problem
from fourier_ocp.problems.methods import METHODS
from fourier_ocp.problems.model import Model

QUIET = {"ipopt": {"print_level": 0, "sb": "yes"}, "fatrop": {"print_level": 0}}
WARM_IPOPT = {"warm_start_init_point": "yes", "min_refinement_steps": 0, "fast_step_computation": "yes"}
COMPILED = {
    "jit": True,
    "compiler": "shell",
    "jit_options": {"flags": ["-O2", "-march=native"], "cleanup": False},
    "jit_cleanup": False,
}


class Solves(NamedTuple):
    controls: np.ndarray  # [members, nodes, controls]
    costs: np.ndarray  # [members], as the solver claims them; NaN if the last solve failed
    seconds: float
    horizons: np.ndarray  # [members]


@cache
def _formulas(problem: Problem) -> tuple[Model, ca.Function, ca.Function]:
    """Along the path, the rates, the running cost and the inequalities; at the end, the cost and the constraints."""
    model = Model(problem)
    n, m, q = len(model.states), len(model.controls), len(model.family.parameters)
    assert not (model.family.free or model.equality_count)
    # A method's first call notes its point, which is no part of the formula.
    for name in METHODS:
        model.call(name, model.any_point())
    along = formula(lambda *point: torch.cat([model.rates(*point), model.path_constraints(*point)], -1), n, m, q)

    def at_end(t: Any, x0: Any, x: Any, p: Any) -> Any:
        return torch.cat([model.terminal_cost(t, x, p)[..., None], model.end_constraints(t, x0, x, p)], -1)

    return model, along, formula(at_end, n, n, q)


@dataclass(frozen=True)
class Collocation:
    """Built once, on first use. The unknowns are in stage order, as Fatrop needs, and a free horizon is a state."""

    problem: Problem
    mesh: Mesh
    solver: str
    tolerance: float = 1e-6  # looser than the default, which saves iterations and leaves the mesh as the limit
    barrier: float | None = 1e-7  # the first, for warm starts; none for the solver's own defaults
    bounded: bool = True  # bounds that are never active are better left out
    compiled: bool = False
    held: bool = False  # one control on each interval, which keeps its bounds between the nodes too
    # A typical member's states and controls at fractions of the horizon, and that horizon. It gives the first solve
    # its start, and all variables their scales.
    typical: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, float]] | None = None

    @property
    def name(self) -> str:
        return f"{self.solver}, {self.mesh.intervals} × degree {self.mesh.degree}" + " held" * self.held

    def in_c(self) -> "Collocation":
        return replace(self, compiled=True)

    def built(self) -> "Collocation":
        assert self._program
        return self

    def _options(self) -> dict[str, Any]:
        own = QUIET[self.solver] | {"tol": self.tolerance}
        if self.barrier is not None:
            own |= {"mu_init": self.barrier} | (WARM_IPOPT if self.solver == "ipopt" else {})
        options = {self.solver: own, "print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        options |= {"structure_detection": "auto"} if self.solver == "fatrop" else {}
        return options | (COMPILED if self.compiled else {})

    @cached_property
    def _program(self) -> tuple[ca.Function, dict[str, ca.DM], ca.Function, ca.Function]:
        """The solver, its limits, the plainest start for an initial state, and the controls and the horizon."""
        (model, along, at_end), mesh, staged = _formulas(self.problem), self.mesh, self.solver == "fatrop"
        n, free, member = len(model.states), int(model.free), ca.SX.sym("member", len(model.family.names))
        x0, p = ca.vertsplit(member, [0, n, member.numel()])
        unknowns, guesses, limits, rows, equal, cost, controls = [], [], [], [], [], 0, []

        rest, usual = np.clip(0, *np.reshape(model.control_limits, (-1, 2)).T), model.horizon
        x_size, u_size = np.ones(n), np.ones(len(rest))
        if self.typical is not None:
            *paths, usual = self.typical(np.linspace(0, 1, 50))
            x_size, u_size = (2 ** np.log2(np.abs(path).max(0) + 1e-3).round() for path in paths)
        knot_size = np.r_[x_size, [2 ** np.log2(usual).round() if self.typical else 1] * free]

        def guess_at(fractions: np.ndarray) -> tuple[Any, Any]:
            if self.typical is None:
                return ca.repmat(x0, 1, len(fractions)), ca.repmat(rest, 1, len(fractions))
            x, u, _ = self.typical(fractions)
            return ca.DM(x.T), ca.DM(u.T)

        def variable(guess: Any, ranges: list[tuple[float, float]], sizes: np.ndarray) -> ca.SX:
            columns = guess.shape[1]
            unknowns.append(ca.SX.sym("z", len(ranges) * columns))
            guesses.append(ca.vec(ca.diag(1 / sizes) @ guess))
            limits.extend([*np.reshape(ranges, (-1, 2)) / sizes[:, None]] * columns)
            return ca.diag(sizes) @ unknowns[-1].reshape((len(ranges), columns))

        def require(values: ca.SX, equality: bool = True) -> None:
            rows.append(ca.vec(values))
            equal.extend([equality] * values.numel())

        def knot(fraction: float) -> ca.SX:
            ranges = [(-np.inf, np.inf)] * n + [model.horizon_limits] * free
            return variable(ca.vertcat(guess_at(np.array([fraction]))[0], *[usual] * free), ranges, knot_size)

        length = [variable(ca.DM(usual), [model.horizon_limits], knot_size[n:])] if free and not staged else []
        start = knot(0) if staged else ca.vertcat(x0, *length)
        for interval, fractions in enumerate(mesh.nodes.reshape(mesh.intervals, -1)):
            horizon = start[n] if free else model.horizon
            x, u = guess_at(fractions)
            x, u = variable(x, model.state_limits, x_size), u[:, 0] if self.held else u
            u = ca.repmat(variable(u, model.control_limits, u_size), 1, mesh.degree if self.held else 1)
            rates, running, path = ca.vertsplit(
                along(horizon * ca.DM(fractions).T, x, u, p), [0, n, n + 1, along.size1_out(0)]
            )
            cost += horizon * running @ mesh.weights
            controls.append(ca.vec(u))
            following = end = ca.vertcat(x[:, -1], *[horizon] * free)
            if staged:
                require(((following := knot(fractions[-1])) - end) / knot_size)
                require((start[:n] - x0) / x_size if not interval else ca.SX(0, 1))
            require(ca.diag(1 / x_size) @ (ca.horzcat(start[:n], x) @ mesh.differentiation - horizon * rates))
            require(path, equality=False)
            start = following
        final = at_end(start[n] if free else model.horizon, x0, start[:n], p)
        _, below, equal_to = ca.vertsplit(final, [0, 1, 1 + model.terminal_inequality_count, final.numel()])
        require(equal_to)
        require(below, equality=False)

        variables = ca.vcat(unknowns)
        program = {"x": variables, "p": member, "f": cost + final[0], "g": ca.vcat(rows)}
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            solver = ca.nlpsol("peer", self.solver, program, self._options() | {"equality": equal})
        bounds = {"lbg": ca.DM(np.where(equal, 0, -np.inf)), "ubg": ca.DM(0)}
        bounds |= dict(zip(("lbx", "ubx"), map(ca.DM, np.array(limits).T), strict=True)) if self.bounded else {}
        first = ca.Function("first", [member], [ca.SX(ca.vcat(guesses))])
        picked = ca.Function("u", [variables], [ca.vertcat(*controls, horizon)])
        return solver, bounds, first, picked

    def solve(self, members: np.ndarray) -> Solves:
        """From the middle outwards. Each starts from its nearest solved neighbour, whose search is not timed."""
        solver, bounds, first, picked = self._program
        places = (members - members.mean(0)) / (np.ptp(members, 0) + 1e-300)
        ranked = places[order := np.argsort(np.linalg.norm(places, axis=1))]
        nearest = [int(np.square(ranked[:row] - ranked[row]).sum(1).argmin()) for row in range(1, len(ranked))]
        starts = [ca.DM(member) for member in members[order]]
        cold = first(starts[0])
        started = time.perf_counter()
        results = [solver(p=starts[0], x0=cold, **bounds)]
        for start, donor in zip(starts[1:], nearest, strict=True):
            known = results[donor]
            duals = {"lam_x0": known["lam_x"]} if self.bounded else {}
            results.append(solver(p=start, x0=known["x"], lam_g0=known["lam_g"], **duals, **bounds))
        seconds = time.perf_counter() - started
        results = [results[place] for place in order.argsort()]
        found = picked(ca.hcat([result["x"] for result in results])).full().T
        costs = np.array([float(result["f"]) for result in results])
        controls = found[:, :-1].reshape(len(members), self.mesh.size, -1)
        return Solves(controls, costs if solver.stats()["success"] else np.nan * costs, seconds, found[:, -1])

    def control_function(self, controls: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        low, high = np.array(_formulas(self.problem)[0].control_limits).T
        return lambda fractions: (self.mesh.interpolation(fractions).T @ controls).clip(low, high)
