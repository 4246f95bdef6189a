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


@cache
def _formulas(problem: Problem) -> tuple[Model, ca.Function, ca.Function]:
    """Along the path, the rates, the running cost and the inequalities; at the end, the cost and the equalities."""
    model = Model(problem)
    n, m = len(model.states), len(model.controls)
    assert not model.family.names[n:]
    assert not (model.family.free or model.equality_count or model.terminal_inequality_count)
    along = formula(lambda *point: torch.cat([model.rates(*point), model.path_constraints(*point)], -1), n, m, 0)

    def at_end(t: Any, x0: Any, x: Any, p: Any) -> Any:
        return torch.cat([model.terminal_cost(t, x, p)[..., None], model.end_constraints(t, x0, x, p)], -1)

    return model, along, formula(at_end, n, n, 0)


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

    @property
    def name(self) -> str:
        return f"{self.solver}, {self.mesh.intervals} × degree {self.mesh.degree}"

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
        """The solver, its limits, the plainest start for an initial state, and the controls among the unknowns."""
        (model, along, at_end), mesh, staged = _formulas(self.problem), self.mesh, self.solver == "fatrop"
        n, free, x0 = len(model.states), int(model.free), ca.SX.sym("x0", len(model.states))
        unknowns, guesses, limits, rows, equal, cost, controls = [], [], [], [], [], 0, []

        def variable(guess: Any, ranges: list[tuple[float, float]], columns: int = 1) -> ca.SX:
            unknowns.append(ca.SX.sym("z", len(ranges) * columns))
            guesses.append(ca.repmat(guess, columns))
            limits.extend(ranges * columns)
            return unknowns[-1].reshape((len(ranges), columns))

        def require(values: ca.SX, equality: bool = True) -> None:
            rows.append(ca.vec(values))
            equal.extend([equality] * values.numel())

        def knot() -> ca.SX:
            ranges = [(-np.inf, np.inf)] * n + [model.horizon_limits] * free
            return variable(ca.vertcat(x0, *[model.horizon] * free), ranges)

        rest = ca.DM([np.clip(0, low, high) for low, high in model.control_limits])
        start = (
            knot() if staged else ca.vertcat(x0, *([variable(model.horizon, [model.horizon_limits])] if free else []))
        )
        for interval, fractions in enumerate(mesh.nodes.reshape(mesh.intervals, -1)):
            horizon = start[n] if free else model.horizon
            x, u = variable(x0, model.state_limits, mesh.degree), variable(rest, model.control_limits, mesh.degree)
            rates, running, path = ca.vertsplit(
                along(horizon * ca.DM(fractions).T, x, u, []), [0, n, n + 1, along.size1_out(0)]
            )
            cost += horizon * running @ mesh.weights
            controls.append(ca.vec(u))
            following = end = ca.vertcat(x[:, -1], *[horizon] * free)
            if staged:
                require((following := knot()) - end)
                require(start[:n] - x0 if not interval else ca.SX(0, 1))
            require(ca.horzcat(start[:n], x) @ mesh.differentiation - horizon * rates)
            require(path, equality=False)
            start = following
        final = at_end(start[n] if free else model.horizon, x0, start[:n], [])
        require(ca.vertsplit(final, [0, 1, final.numel()])[1])

        variables = ca.vcat(unknowns)
        program = {"x": variables, "p": x0, "f": cost + final[0], "g": ca.vcat(rows)}
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            solver = ca.nlpsol("peer", self.solver, program, self._options() | {"equality": equal})
        bounds = {"lbg": ca.DM(np.where(equal, 0, -np.inf)), "ubg": ca.DM(0)}
        bounds |= dict(zip(("lbx", "ubx"), map(ca.DM, np.array(limits).T), strict=True)) if self.bounded else {}
        first, picked = (
            ca.Function("first", [x0], [ca.vcat(guesses)]),
            ca.Function("u", [variables], [ca.vcat(controls)]),
        )
        return solver, bounds, first, picked

    def solve(self, members: np.ndarray) -> Solves:
        """From the middle outwards. Each starts from its nearest solved neighbour, whose search is not timed."""
        solver, bounds, first, picked = self._program
        order = np.argsort(np.linalg.norm(members - members.mean(0), axis=1))
        ranked = members[order]
        nearest = [int(np.square(ranked[:row] - ranked[row]).sum(1).argmin()) for row in range(1, len(ranked))]
        starts = [ca.DM(member) for member in ranked]
        cold = first(starts[0])
        started = time.perf_counter()
        results = [solver(p=starts[0], x0=cold, **bounds)]
        for start, donor in zip(starts[1:], nearest, strict=True):
            known = results[donor]
            duals = {"lam_x0": known["lam_x"]} if self.bounded else {}
            results.append(solver(p=start, x0=known["x"], lam_g0=known["lam_g"], **duals, **bounds))
        seconds = time.perf_counter() - started
        results = [results[place] for place in order.argsort()]
        controls = (
            picked(ca.hcat([result["x"] for result in results])).full().T.reshape(len(members), self.mesh.size, -1)
        )
        costs = np.array([float(result["f"]) for result in results])
        return Solves(controls, costs if solver.stats()["success"] else np.nan * costs, seconds)

    def control_function(self, controls: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        low, high = np.array(_formulas(self.problem)[0].control_limits).T
        return lambda fractions: (self.mesh.interpolation(fractions).T @ controls).clip(low, high)
