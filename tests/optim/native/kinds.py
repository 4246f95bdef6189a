"""A small problem for each kind of row and unknown, and the means to compare the two engines on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import torch
from hard_problems import Everything, Unreachable, solver_at_guess
from phase_problems import Courier, Crossing, Doses, Limp
from stored_problems import Tuning

from fourier_ocp import Box, Problem
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.optim.backend import Engine
from fourier_ocp.optim.engine import choose_engine
from fourier_ocp.optim.newton import Budget, Outset
from fourier_ocp.problems.game import CirculantGame

# They fill the widest lanes once, and leave some over at every width.
MEMBERS = 11
STEPS = 6


class Plain(Problem):
    """`Everything` without any constraint, and with nothing free but the controls."""

    states, controls, horizon = Everything.states, Everything.controls, 1.5
    initial, parameters = Box(a=(0.5, 1.0), b=0.2), Box(k=(1.0, 2.0), design=0.7)
    dynamics, running_cost, terminal_cost = Everything.dynamics, Everything.running_cost, Everything.terminal_cost


def plain_with(*methods, **attributes):
    """`methods` are those of `Everything`."""
    return type("Plain", (Plain,), {name: getattr(Everything, name) for name in methods} | attributes)()


class Lopsided(Problem):
    """Its units are far from each other, and one state is far from zero."""

    states, controls, horizon = ("far", "tiny"), ("force",), 40.0
    initial = Box(far=(6.0e4, 6.1e4), tiny=(1e-4, 2e-4))

    def dynamics(self, t, x, u, p):
        return torch.stack([1e5 * x[..., 1], 1e-9 * u[..., 0] - 1e2 * x[..., 1] ** 2], -1)

    def running_cost(self, t, x, u, p):
        return 10 * (x[..., 0] - 6.05e4) ** 2 + u[..., 0] ** 2


class Budgeted(Problem):
    """An integral constraint is a further state, with a limit at the end."""

    states, controls, horizon, initial = ("x", "spent"), ("u",), 1.0, Box(x=(1.0, 2.0), spent=0.0)

    def dynamics(self, t, x, u, p):
        return torch.cat([u - x[..., :1].sin(), u**2 + x[..., :1] ** 2], -1)

    def running_cost(self, t, x, u, p):
        return x[..., 0] ** 2 + u[..., 0] ** 2 / 10

    def terminal_inequalities(self, t, x, p):
        return x[..., 1:] - 1.9


def pushes(rows):
    """Whether the steps moved the multipliers of those rows by more than the barrier alone would."""
    return lambda own, first, last: (
        (last.estimate - first.estimate)[..., getattr(own.transcription, rows)].abs().max() > 0.1
    )


def moves(part):
    return lambda own, first, last: (
        (getattr(own.transcription, part)(last.unknowns - first.unknowns).abs() > 1e-3).any(0).all()
    )


def touches(own, first, last):
    return (last.duals > 10 * own.strength(last) / own.sizes(last)).any()


def has(condition):
    return lambda own, first, last: condition(own.transcription)


THREE, BOUNDS = Mesh.at([0, 0.2, 0.7, 1]), {"both": (-0.05, 0.02), "one": (0.3, None)}
JOINED = replace(Mesh.even(5), junctions=(1, 3))


@dataclass
class Kind:
    problem: Problem
    shows: Callable  # from the barrier and the first and last iterates: whether the steps met this kind
    grid: Grid = field(default=Grid(THREE, 1, 1))
    penalty: float = 1e2
    drive: float = 0.0  # how far the guess's drive is moved
    warm: bool = True  # whether the guess has multipliers


KINDS = {
    "dynamics": Kind(Plain(), pushes("dynamics_rows")),
    "a cold start": Kind(
        plain_with("path_equalities"), lambda own, first, last: not first.multipliers.any(), warm=False
    ),
    "path inequalities": Kind(plain_with("path_constraints", horizon=0.99), pushes("path_rows")),
    "path equalities": Kind(plain_with("path_equalities"), pushes("equality_rows")),
    "state bounds": Kind(plain_with(bounds={"b": (-0.1, 0.25), "a": (None, 1.2)}), touches),
    "control bounds": Kind(plain_with(bounds=BOUNDS), touches),
    "control bounds on a series": Kind(plain_with(bounds=BOUNDS), touches, Grid(Mesh(), 3, 3)),
    "a drive beyond its bounds": Kind(plain_with(bounds=BOUNDS), touches, drive=2.0),
    "terminal equalities": Kind(plain_with("terminal_constraints"), pushes("end_rows")),
    "terminal inequalities": Kind(
        plain_with(terminal_inequalities=lambda _, t, x, p: 3 - x**2 * p), pushes("end_rows")
    ),
    "boundary constraints": Kind(plain_with("boundary_constraints", "initial"), pushes("end_rows")),
    "an integral constraint": Kind(Budgeted(), pushes("end_rows")),
    "out of reach": Kind(Unreachable(), touches),
    "a free horizon": Kind(plain_with("horizon"), moves("horizon")),
    "pinned knots": Kind(plain_with("horizon", breaks=(0.3,)), moves("horizon"), Grid(THREE.pinned(0.3, 1.5), 1, 1)),
    "a free start": Kind(plain_with("initial"), moves("offsets")),
    "a free parameter": Kind(plain_with("parameters"), moves("offsets")),
    "a late start": Kind(plain_with(start_time=0.4), has(lambda own: own.model.family.start_time)),
    "junctions": Kind(plain_with(bounds=BOUNDS), moves("shifts"), Grid(JOINED, 1, 1)),
    "holds": Kind(
        plain_with("path_constraints", bounds=BOUNDS | {"b": (None, 0.4)}),
        lambda own, first, last: own.hold.pulled.any(1).all() and own.hold.slopes.any(),
        Grid(replace(JOINED, held=((0,), (3, 1), (3, 1), (6,), (10,))), 1, 1),
    ),
    "scales": Kind(Lopsided(), lambda own, first, last: last.sizes.max() > 1e6 * last.sizes.min()),
    "a shift": Kind(
        plain_with(running_cost=lambda _, t, x, u, p: (u**2 - 1).square().sum(-1)),
        lambda own, first, last: last.bent_steps.all(),
    ),
    "corrections": Kind(plain_with("terminal_constraints"), pushes("end_rows"), penalty=1e3),
    "no controls": Kind(Tuning(), moves("offsets")),
    "one segment": Kind(Plain(), has(lambda own: own.segments == 1), Grid(Mesh(), 3, 3)),
    "constants": Kind(Plain(), has(lambda own: own.rule.size == 1), Grid(THREE, 0, 0)),
    "polynomials": Kind(Plain(), has(lambda own: own.mesh.period == math.inf), Grid(THREE, 2, 2)),
    "series on segments": Kind(Plain(), has(lambda own: own.mesh.period == 2), Grid(Mesh.even(2, 2.0), 2, 2)),
    "fewer cosines": Kind(Plain(), has(lambda own: own.rule.size == 5), Grid(Mesh(), 3, 1)),
    "a simplex": Kind(CirculantGame(), has(lambda own: own.model.shares), Grid(Mesh(), 4, 4)),
    "phases": Kind(Crossing(), pushes("end_rows"), Grid(Mesh.even(6), 1, 1)),
    "phases with junctions": Kind(Courier(), moves("shifts"), Grid(replace(Mesh.even(4), junctions=(1, 3)), 1, 1)),
    "jumps by a choice": Kind(Doses(), moves("offsets"), Grid(Mesh.even(3), 1, 1)),
    "jumps from a free start": Kind(Limp(), moves("offsets"), Grid(Mesh.even(2, 8.0), 2, 2)),
    "everything": Kind(Everything(), moves("border"), Grid(JOINED, 1, 1)),
}


@cache
def prepared(name):
    """A kind's solver, its guesses, and what they start with."""
    kind = KINDS[name]
    solver, guess = solver_at_guess(kind.problem, kind.grid, MEMBERS)
    choose_engine(solver.model, "native")
    guess = replace(guess, drive=guess.drive + kind.drive * torch.linspace(-1, 1, guess.drive.shape[-1]))
    if kind.warm:
        scales = solver.scales
        costate = (scales.cost / scales.state)[:, None] * torch.tensor([0.05, 0.001]).repeat(len(guess.mesh))
        guess = replace(guess, costate=guess.costate + costate, terminal_multipliers=guess.terminal_multipliers + 0.1)
    return solver, guess, Outset(solver.scales, kind.penalty, 1e-2, 1e-3)


def copy(rows):
    return rows.map(torch.clone)


def stepped(engine, solver, iterate):
    """The update rule follows every second step at the latest."""
    iterate = copy(iterate)
    engine.minimise(solver.barrier, solver.rule, Budget(2, 1, updates=True), iterate, iterate.running.nonzero()[:, 0])
    return iterate


@cache
def torch_steps(name):
    solver, guess, outset = prepared(name)
    engine = Engine(solver.model)
    path = [engine.start(solver.barrier, guess, outset)]
    while len(path) <= STEPS and path[-1].running.any():
        path.append(stepped(engine, solver, path[-1]))
    return path


def assert_near(found, expected, tolerance, floors=None):
    """Each field of each member, relative to its largest entry or its floor."""
    assert found.tensors().keys() == expected.tensors().keys()
    for name, wanted in expected.tensors().items():
        own, wanted = (part.reshape(len(part), -1).double() for part in (getattr(found, name), wanted))
        assert getattr(found, name).shape == getattr(expected, name).shape, name
        if wanted.numel():
            floor = torch.as_tensor((floors or {}).get(name, 0.0), dtype=torch.float64)
            sizes = wanted.nan_to_num(0, 0, 0).abs().amax(1).maximum(floor)
            errors = torch.where(own == wanted, 0, (own - wanted).abs() / sizes[:, None])
            assert errors.max() <= tolerance, f"{name} is off by {errors.max():.1e}"


def assert_identical(found, expected):
    torch.testing.assert_close(found.tensors(), expected.tensors(), rtol=0, atol=0, equal_nan=True)
