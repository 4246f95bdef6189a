"""Solves the field problems and the switching families with CasADi + IPOPT and writes tests/data/field_references.json.

Run it from the repository's root: python -m benchmarks.field_references [NAME ...]
"""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import torch

from benchmarks.peers.radau import Mesh
from fourier_ocp import Free, Problem
from tests.field_problems import FIELD_PROBLEMS
from tests.switching_problems import SWITCHING_PROBLEMS

OUTPUT = Path(__file__).parents[1] / "tests" / "data" / "field_references.json"
MEMBERS, STARTS = 8, 4
SEARCH_MESH, CHECK_MESH, FINAL_MESH = Mesh(25, 4), Mesh(150, 4), Mesh(400, 4)
IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0.0, "max_iter": 500}

Formula = Callable[..., Any] | None


@dataclass(frozen=True)
class Model:
    """A problem's formulas in CasADi, with the hand-picked sizes that scale it and centre its first guess."""

    state_sizes: list[float]
    control_sizes: list[float]
    cost_size: float
    dynamics: Formula
    running_cost: Formula
    terminal_cost: Formula = None
    terminal_constraints: Formula = None
    path_constraints: Formula = None
    terminal_sizes: tuple[float, ...] = ()
    path_sizes: tuple[float, ...] = ()
    # On a coarse mesh IPOPT would make these first states negative, which no true trajectory does.
    positive_states: int = 0
    # Where there are several optima, a state on the way to each.
    detours: tuple[list[float], ...] = ()


def _reactor_dynamics(t: ca.SX, x: ca.SX, u: ca.SX, p: ca.SX) -> list[ca.SX]:
    reaction = 1.2e9 * ca.exp(-8750 / x[1]) * x[0]
    return [(1000 - x[0]) / 60 - reaction, (350 - x[1]) / 60 + 0.209 * reaction + 0.0349 * (u[0] - x[1])]


MODELS = {
    "stirred_reactor": Model(
        [500, 350], [300], 100,
        _reactor_dynamics,
        lambda t, x, u, p: (x[0] / 50 - 10) ** 2 + (x[1] / 5 - 70) ** 2 + (u[0] / 10 - 30) ** 2,
    ),
    "epidemic": Model(
        [5e6, 1e5], [0.03], 1e9,
        lambda t, x, u, p: [-x[0] * (p[0] * x[1] / 5e6 + u[0]), x[1] * (p[0] * x[0] / 5e6 - 0.1)],
        lambda t, x, u, p: 200 * x[1] + 2e10 * u[0] ** 2,
        positive_states=2,
    ),
    "optimal_growth": Model(
        [2e5], [4e4], 10,
        lambda t, x, u, p: [1000 * x[0] ** 0.33 - 0.06 * x[0] - u[0]],
        lambda t, x, u, p: ca.exp(-p[0] * t) * ca.log(1e4 / u[0]),
        terminal_cost=lambda t, x, p: 4 * ca.exp(-p[0] * t) * ca.log(1e5 / x[0]),
    ),
    "drug_dosing": Model(
        [2e-6, 2e-6], [1e-5], 1e-11,
        lambda t, x, u, p: [u[0] / 15 - p[0] * x[0] / (2e-6 + x[0]) + 0.3 * (x[1] - x[0]), 0.4 * (x[0] - x[1])],
        lambda t, x, u, p: (x[1] - p[1]) ** 2 + (u[0] / 10) ** 2,
        terminal_cost=lambda t, x, p: 5 * (x[0] - p[1]) ** 2,
    ),
    "lunar_lander": Model(
        [2000, 50, 8000], [2e4], 30,
        lambda t, x, u, p: [x[1], u[0] / x[2] - 1.62, -u[0] / 3050],
        lambda t, x, u, p: 0.1 + (u[0] / 26000) ** 2,
        terminal_constraints=lambda t, x, p: [x[0], x[1]], terminal_sizes=(2000, 50),
    ),
    "servo_motor": Model(
        [3, 100, 3], [5], 0.5,
        lambda t, x, u, p: [x[1], 2500 * x[2] - 0.5 * x[1], 400 * u[0] - 480 * x[2] - 20 * x[1]],
        lambda t, x, u, p: 1.2 * x[2] ** 2 + 0.2 * u[0] ** 2,
        terminal_constraints=lambda t, x, p: [x[0] - 3, x[1]], terminal_sizes=(3, 100),
        path_constraints=lambda t, x, u, p: [u[0] * x[2] - 13], path_sizes=(13,),
    ),
    "advertising": Model(
        [4e5], [1e5], 1e7,
        lambda t, x, u, p: [ca.sqrt(u[0]) * (100 - x[0] / 1e4) - p[0] * x[0]],
        lambda t, x, u, p: u[0] - x[0] * (1 + ca.sin(ca.pi * t / 26) / 2),
        terminal_cost=lambda t, x, p: -8 * x[0],
    ),
    "thermal_runaway": Model(
        [350], [20], 1e6,
        lambda t, x, u, p: [(10 * ca.exp((x[0] - 350) / 12) + p[0] * (1 + ca.sin(ca.pi * t / 600)) - u[0]) / 900],
        lambda t, x, u, p: u[0] ** 2 + (x[0] - 320) ** 2 / 2,
    ),
    "cubic_drive": Model(
        [8], [1], 10,
        lambda t, x, u, p: [u[0] ** 3 - x[0] ** 2 / 100],
        lambda t, x, u, p: u[0] ** 4,
        terminal_constraints=lambda t, x, p: [x[0] - p[0]], terminal_sizes=(8,),
    ),
    "unicycle": Model(
        [5, 2, 1], [0.5, 0.2], 3,
        lambda t, x, u, p: [u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1]],
        lambda t, x, u, p: u[0] ** 2 + 2 * u[1] ** 2,
        terminal_constraints=lambda t, x, p: [x[0], x[1], x[2]], terminal_sizes=(5, 2, 1),
    ),
    "fishery": Model(
        [1], [0.5], 1, lambda t, x, u, p: [x[0] * (1 - x[0] - u[0])], lambda t, x, u, p: (0.1 - x[0]) * u[0],
    ),
    "two_berths": Model(
        [1], [1], 1, lambda t, x, u, p: [u[0]], lambda t, x, u, p: u[0] ** 2 / 2,
        terminal_cost=lambda t, x, p: (x[0] ** 2 - 1) ** 2 + 0.1 * x[0] + 1, detours=([-1], [1]),
    ),
    "docking": Model(
        [1, 1], [0.5, 0.5], 1, lambda t, x, u, p: [x[1], u[0] - u[1] - 0.2 * x[1]], lambda t, x, u, p: u[0] + u[1],
        terminal_constraints=lambda t, x, p: [x[0], x[1]], terminal_sizes=(1, 1),
    ),
    "lift": Model(
        [1, 1], [0.5], 1, lambda t, x, u, p: [x[1], u[0]], None, terminal_cost=lambda t, x, p: t,
        terminal_constraints=lambda t, x, p: [x[0], x[1]], terminal_sizes=(1, 1),
    ),
    "engine": Model(
        [2], [1], 1,
        lambda t, x, u, p: [u[0] - 0.1 * x[0] ** 2], lambda t, x, u, p: (x[0] - 3) ** 2 + 0.2 * u[0] ** 2,
        path_constraints=lambda t, x, u, p: [u[0] * x[0] - 3], path_sizes=(3,),
    ),
    "heater": Model(
        [15, 15], [5], 10,
        lambda t, x, u, p: [u[0] + 0.8 * (x[1] - x[0]), 0.3 * (x[0] - x[1]) + 0.1 * (5 - x[1])],
        lambda t, x, u, p: (x[0] - 20) ** 2 + 0.05 * u[0] ** 2,
    ),
    "island": Model(
        [7, 2], [7, 2], 40, lambda t, x, u, p: [u[0], u[1]], lambda t, x, u, p: u[0] ** 2 + u[1] ** 2,
        terminal_constraints=lambda t, x, p: [x[0] - 3, x[1] - 0.6], terminal_sizes=(7, 2),
        path_constraints=lambda t, x, u, p: [1 - x[0] ** 2 - x[1] ** 2], path_sizes=(10,), detours=([0, -2], [0, 2]),
    ),
}  # fmt: skip
PROBLEMS = FIELD_PROBLEMS | {name: make for name, (make, _) in SWITCHING_PROBLEMS.items()}


class Trajectory(NamedTuple):
    mesh: Mesh
    values: np.ndarray  # [states + controls, nodes], in physical units
    horizon: float
    cost: float = np.inf


def parameter_ranges(problem: Problem) -> list[tuple[float, float]]:
    return list(problem.parameters.ranges.values()) if problem.parameters else []


def compile_formula(problem: Problem, model: Model, method: str) -> ca.Function:
    """The method as a function of (t, x, u, p); an absent cost is zero, and absent constraints are empty."""
    counts = (1, len(problem.states), len(problem.controls), len(parameter_ranges(problem)))
    t, x, u, p = (ca.SX.sym(name, count) for name, count in zip("txup", counts, strict=True))
    formula = getattr(model, method)
    if formula is None:
        value = ca.SX(int(method.endswith("cost")), 1)
    else:
        value = formula(t, x, p) if method.startswith("terminal") else formula(t, x, u, p)
    return ca.Function(method, [t, x, u, p], [ca.vcat(value) if isinstance(value, list) else value])


def check_models_agree(problem: Problem, model: Model, rng: np.random.Generator) -> None:
    horizon = problem.horizon.guess if isinstance(problem.horizon, Free) else problem.horizon
    for method in ("dynamics", "running_cost", "terminal_cost", "terminal_constraints", "path_constraints"):
        if getattr(problem, method) is None and getattr(model, method) is None:
            continue
        function = compile_formula(problem, model, method)
        for _ in range(20):
            x, u = (rng.uniform(0.5, 1.2, len(sizes)) * sizes for sizes in (model.state_sizes, model.control_sizes))
            t, p = rng.uniform(0, horizon), [rng.uniform(*limits) for limits in parameter_ranges(problem)]
            arguments = (t, x, p) if method.startswith("terminal") else (t, x, u, p)
            expected = getattr(problem, method)(*(torch.tensor(each, dtype=torch.float64) for each in arguments))
            np.testing.assert_allclose(function(t, x, u, p).full().ravel(), expected, rtol=1e-10, err_msg=method)


class Transcription:
    """The scaled nonlinear program of one problem on one mesh, with x0 and p as its parameters."""

    def __init__(self, problem: Problem, model: Model, mesh: Mesh) -> None:
        self.mesh, self.cost_size = mesh, model.cost_size
        horizon = problem.horizon
        self.time_size, *time_limits = (
            (horizon.guess, horizon.low, horizon.high) if isinstance(horizon, Free) else (horizon,) * 3
        )
        sizes = np.array(model.state_sizes + model.control_sizes, dtype=float)
        self.sizes = np.r_[np.tile(sizes, mesh.size), self.time_size]
        limits = [(problem.bounds or {}).get(name, (None, None)) for name in (*problem.states, *problem.controls)]
        low, high = np.array(limits * mesh.size + [time_limits], dtype=float).T / self.sizes
        low[np.r_[np.tile(np.arange(len(sizes)) < model.positive_states, mesh.size), False]] = 0

        program = self._program(problem, model)
        inequalities = len(model.path_sizes) * mesh.size
        self.limits = {
            "lbx": np.where(np.isnan(low), -np.inf, low),
            "ubx": np.where(np.isnan(high), np.inf, high),
            "lbg": np.r_[np.zeros(program["g"].numel() - inequalities), np.full(inequalities, -np.inf)],
            "ubg": 0,
        }
        options = {"ipopt": IPOPT, "print_time": False, "show_eval_warnings": False}
        self.solver = ca.nlpsol("reference", "ipopt", program, options)

    def _program(self, problem: Problem, model: Model) -> dict[str, ca.SX]:
        mesh, states = self.mesh, len(problem.states)
        unknowns = ca.SX.sym("unknowns", len(self.sizes))
        x0, p = ca.SX.sym("x0", states), ca.SX.sym("p", len(parameter_ranges(problem)))
        physical = unknowns * self.sizes
        values, horizon = ca.reshape(physical[:-1], -1, mesh.size), physical[-1]
        t, x, u = horizon * ca.DM(mesh.nodes).T, values[:states, :], values[states:, :]

        def along(method: str) -> ca.SX:
            return compile_formula(problem, model, method).map(mesh.size)(t, x, u, p)

        def at_end(method: str) -> ca.SX:
            return compile_formula(problem, model, method)(horizon, x[:, -1], u[:, -1], p)

        points, starts = ca.horzcat(x0, x), range(0, mesh.size, mesh.degree)
        slopes = ca.hcat([points[:, start : start + mesh.degree + 1] @ mesh.differentiation for start in starts])
        defects = ca.vec(slopes - horizon * along("dynamics")) / np.tile(model.state_sizes, mesh.size) / mesh.intervals
        cost = horizon * along("running_cost") @ np.tile(mesh.weights, mesh.intervals) + at_end("terminal_cost")
        constraints = ca.vertcat(
            defects,
            at_end("terminal_constraints") / np.array(model.terminal_sizes),
            ca.vec(along("path_constraints")) / np.tile(model.path_sizes, mesh.size),
        )
        return {"x": unknowns, "p": ca.vertcat(x0, p), "f": cost / model.cost_size, "g": constraints}

    def solve(self, member: np.ndarray, guess: Trajectory) -> Trajectory:
        """The local optimum reached from `guess`; its cost is infinite if IPOPT fails."""
        values = guess.values @ guess.mesh.interpolation(self.mesh.nodes)
        result = self.solver(x0=np.r_[values.T.ravel(), guess.horizon] / self.sizes, p=member, **self.limits)
        physical = result["x"].full().ravel() * self.sizes
        cost = float(result["f"]) * self.cost_size if self.solver.stats()["success"] else np.inf
        return Trajectory(self.mesh, physical[:-1].reshape(self.mesh.size, -1).T, physical[-1], cost)


def choose_members(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """Rows of x0 then p: two opposite corners of the family, and random points inside it."""
    low, high = np.array([problem.initial.ranges[name] for name in problem.states] + parameter_ranges(problem)).T
    if (low == high).all():
        return low[None]
    return np.vstack([low, high, rng.uniform(low, high, (MEMBERS - 2, len(low)))])


def first_guesses(model: Model, x0: np.ndarray, horizon: float, rng: np.random.Generator) -> list[Trajectory]:
    """The state held at x0, under the typical control and then under random ones."""
    mesh = Mesh(3, 1)
    factors = [np.ones(mesh.size), *rng.uniform(0.2, 1.8, (STARTS - 1, len(model.control_sizes), mesh.size))]
    states, sizes = np.tile(x0[:, None], mesh.size), np.array(model.control_sizes)[:, None]
    guesses = [Trajectory(mesh, np.vstack([states, sizes * factor]), horizon * factor.mean()) for factor in factors]
    ways = (np.tile(np.r_[detour, model.control_sizes][:, None], mesh.size) for detour in model.detours)
    return guesses + [Trajectory(mesh, values, horizon) for values in ways]


def solve_references(name: str) -> list[dict[str, Any]]:
    problem, model, rng = PROBLEMS[name](), MODELS[name], np.random.default_rng(0)
    check_models_agree(problem, model, rng)
    search, check, final = (Transcription(problem, model, mesh) for mesh in (SEARCH_MESH, CHECK_MESH, FINAL_MESH))
    members, states = choose_members(problem, rng), len(problem.states)
    optima, changes = [], []
    for member in members:
        guesses = first_guesses(model, member[:states], search.time_size, rng) + optima[-1:]
        best = min((search.solve(member, guess) for guess in guesses), key=lambda trajectory: trajectory.cost)
        coarse = check.solve(member, best)
        optima.append(final.solve(member, coarse))
        changes.append(abs(optima[-1].cost - coarse.cost))
    if not np.isfinite(changes).all():
        raise RuntimeError(f"IPOPT failed on {name} at {members[~np.isfinite(changes)].tolist()}")

    # The barrier leaves a bias of about IPOPT's tolerance for each bound, which refinement alone would not show.
    accuracy = max(max(changes) / np.mean([abs(optimum.cost) for optimum in optima]), IPOPT["tol"] * FINAL_MESH.size)
    sizes = dict(zip((*problem.states, *problem.controls), model.state_sizes + model.control_sizes, strict=True))
    sizes |= {"terminal_constraints": model.terminal_sizes, "path_constraints": model.path_sizes}
    sampling = FINAL_MESH.interpolation(np.linspace(0, 1, 11))
    return [
        {
            "x0": member[:states].tolist(),
            "p": member[states:].tolist(),
            "cost": optimum.cost,
            "horizon": optimum.horizon,
            "control": [[float(f"{u:.8g}") for u in row] for row in (optimum.values[states:] @ sampling).T],
            "accuracy": float(f"{accuracy:.1g}"),
            "sizes": {key: size for key, size in sizes.items() if size},
        }
        for member, optimum in zip(members, optima, strict=True)
    ]


def write_references(references: dict[str, list[dict[str, Any]]]) -> None:
    """One member to a line, so that a change shows in a diff."""
    blocks = [
        f'"{name}":[\n' + ",\n".join(json.dumps(member, separators=(",", ":")) for member in members) + "\n]"
        for name, members in references.items()
    ]
    OUTPUT.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def main(names: list[str]) -> None:
    references = json.loads(OUTPUT.read_text()) if names else {}
    for name in names or PROBLEMS:
        references[name] = solve_references(name)
        print(f"{name}: {len(references[name])} members, costs good to {references[name][0]['accuracy']:.0e}")
        write_references(references)


if __name__ == "__main__":
    main(sys.argv[1:])
