"""Writes the optima of tests/phase_problems.py that the tests compare with, by CasADi and IPOPT.

Each phase has a Radau mesh and a length of its own. IPOPT starts from the package's answer.

python -m benchmarks.phase_references
"""

import json
import math
from typing import Any

import casadi as ca
import numpy as np
import torch

from benchmarks.peers.radau import Mesh
from benchmarks.peers.symbols import formula
from examples.two_stage_rocket import Rocket
from fourier_ocp import Free, Problem, Solution, solve
from fourier_ocp.problems.methods import METHODS, UserMethod, defined
from tests.judge import DATA
from tests.phase_problems import PHASED

MESH, MEMBERS = Mesh(100, 3), 3


def _within(program: ca.Opti, value: Any, limits: tuple[float | None, float | None]) -> None:
    for sign, limit in zip((1, -1), limits, strict=True):
        if limit is not None and math.isfinite(limit):
            program.subject_to(sign * (ca.vec(value) - limit) >= 0)


def optimum(problem: Problem, solution: Solution, x0: np.ndarray, p: np.ndarray) -> float:
    program, family, times = ca.Opti(), solution.family, solution.phase_times(x0, p)

    def unknown(guess: Any) -> Any:
        guess = np.atleast_2d(guess)
        sizes = np.abs(guess).max(1, keepdims=True, initial=0).clip(1e-2)
        program.set_initial(scaled := program.variable(*guess.shape), guess / sizes)
        return scaled * np.broadcast_to(sizes, guess.shape)

    member: list[Any] = [*solution.state(times[0], x0, p)[: len(x0)], *solution.design(x0, p)]
    for column, low, high in family.free:
        member[column] = unknown(member[column])
        _within(program, member[column], (low, high))
    first, parameters = ca.vertcat(*member[: len(x0)]), ca.vertcat(ca.MX(0, 1), *member[len(x0) :])
    start, now, cost = first, solution.start_time, 0
    for index, phase in enumerate(problem.phases):
        sizes = {"x": len(phase.states), "u": len(phase.controls), "p": len(p)}
        methods = {
            name: formula(UserMethod(phase, name, 0.0), *(sizes[letter] for letter in METHODS[name].letters[1:]))
            for name in defined(phase)
        }
        length = np.diff(times)[index]
        inside = times[index] + length * MESH.nodes * (1 - 1e-9)
        x = unknown(solution.state(inside, x0, p)[:, [*map(solution.states.index, phase.states)]].T)
        u = unknown(solution.control(inside, x0, p)[:, [*map(solution.controls.index, phase.controls)]].T)
        if isinstance(phase.horizon, Free):
            _within(program, length := unknown(length), phase.horizon.limits(0.0))
        point, points = (now + length * ca.DM(MESH.nodes * (1 - 1e-12)).T, x, u, parameters), ca.horzcat(start, x)
        along = {name: own.map(MESH.size)(*point) for name, own in methods.items() if "u" in METHODS[name].letters}
        for node in range(0, MESH.size, MESH.degree):
            slopes = points[:, node : node + MESH.degree + 1] @ MESH.differentiation
            program.subject_to(slopes == length * along["dynamics"][:, node : node + MESH.degree])
        now, rows = now + length, [*ca.vertsplit(points), *(ca.vertsplit(u) if phase.controls else [])]
        found = along | {name: own(now, x[:, -1], parameters) for name, own in methods.items() if name not in along}
        for name, row in zip((*phase.states, *phase.controls), rows, strict=True):
            # A given start is no unknown.
            _within(
                program, row[bool(index == 0 and name in phase.states) :], (phase.bounds or {}).get(name, (None,) * 2)
            )
            if index == 0 and name in family.free_names:
                _within(program, row[0], (phase.bounds or {}).get(name, (None,) * 2))
        for name in (name for name in found if METHODS[name].label):
            program.subject_to(ca.vec(found[name]) == 0 if METHODS[name].equality else ca.vec(found[name]) <= 0)
        if "running_cost" in found:
            cost += length * found["running_cost"] @ np.tile(MESH.weights, MESH.intervals)
        cost += found.get("terminal_cost", 0)
        for following in problem.phases[index + 1 : index + 2]:
            start = found["jump"] if phase.jump else x[[*map(phase.states.index, following.states)], -1]
    if problem.boundary_constraints is not None:
        both = formula(UserMethod(problem, "boundary_constraints", 0.0), len(x0), x.shape[0], len(p))
        program.subject_to(both(now, first, x[:, -1], parameters) == 0)
    program.minimize(cost / solution.metrics["typical_cost"])
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "mu_init": 1e-5, "bound_relax_factor": 0.0}
    program.solver("ipopt", {"print_time": False, "expand": True}, options)
    return float(program.solve().value(cost))


if __name__ == "__main__":
    references = {}
    for make in (Rocket, *PHASED):
        solution = solve(make(), tol=1e-3, polish=True)
        drawn = solution.family.sample(MEMBERS if solution.family.axes else 1, torch.Generator().manual_seed(5)).numpy()
        references[make.__name__] = [
            {"x0": x0.tolist(), "p": p.tolist(), "cost": optimum(make(), solution, x0, p)}
            for x0, p in zip(*np.split(drawn, [len(solution.family.states)], 1), strict=True)
        ]
    (DATA / "phase_references.json").write_text(json.dumps(references, allow_nan=False) + "\n")
