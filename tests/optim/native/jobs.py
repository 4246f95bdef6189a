"""Each job of the engines as a function of some members' curves, and cases to run them on."""

from dataclasses import dataclass, replace
from functools import cache

import pytest
import torch
from judge import DATA
from kinds import MEMBERS, prepared, torch_steps
from stored_problems import Descent, Launch, Steered, Toll, Tuning

from fourier_ocp import load
from fourier_ocp.bases.curves import Curves, Rows
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import CPU, Grid
from fourier_ocp.feedback.mesh import places
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.members.rollout import Rollout
from fourier_ocp.optim.backend import Engine, Polish
from fourier_ocp.optim.engine import choose_engine
from fourier_ocp.optim.flight import Care
from fourier_ocp.optim.members import WARM, MemberSolver
from fourier_ocp.optim.native import build
from fourier_ocp.optim.newton import Budget, Outset
from fourier_ocp.problems.model import Model
from fourier_ocp.solution.solution import Solution, solvers_of

STORED = {
    "release_1d5c77e/simplex": None,
    "release_1d5c77e/choices": Launch(),
    "release_1d5c77e/design": Tuning(),
    "release_1d5c77e/switches": None,
    "release_1d5c77e/feedback": Steered(),
    "version_1/box": Descent(),
    "version_2/segments": Toll(),
}
WITH_LAW = "release_1d5c77e/feedback"
TOLERANCE = 1e-9


@dataclass
class Case:
    solver: MemberSolver
    curves: Curves
    solution: Solution | None = None

    @property
    def outset(self):
        return Outset(self.solver.scales, *WARM, WARM[1])


@dataclass
class Paths(Rows):
    values: torch.Tensor


@cache
def case(name):
    """A stored solution's answers, or where torch's first steps on one of the kinds have led."""
    if name not in STORED:
        solver = prepared(name)[0]
        return Case(solver, Engine(solver.model).curves(solver.barrier, torch_steps(name)[-1]))
    solution = load(DATA / name, problem=STORED[name])
    members = solution.family.sample(MEMBERS, torch.Generator().manual_seed(0))
    return Case(solvers_of(solution).on(CPU), solution.atlas.curves(members), solution)


def even(times):
    return torch.linspace(0, 1, times, dtype=torch.float64)


def start(engine, own, curves):
    return engine.start(own.solver.barrier, curves, own.outset)


def minimise(engine, own, curves):
    iterate, solver = start(engine, own, curves), own.solver
    engine.minimise(solver.barrier, solver.rule, Budget(12, 12, updates=True), iterate, torch.arange(len(curves)))
    return iterate


def finish(engine, own, curves):
    """Members take different counts of steps, so lanes are refilled on the way."""
    iterate, solver = engine.start(own.solver.barrier, curves, prepared(JOBS[finish])[2]), own.solver
    engine.minimise(solver.barrier, solver.rule, Budget(30, 60, updates=True), iterate, torch.arange(len(curves)))
    return iterate


def convert(engine, own, curves):
    return engine.curves(own.solver.barrier, start(engine, own, curves))


def polished(engine, own, members):
    solver, budget = own.solver, Budget(30, 100, updates=True)
    return engine.polisher(solver.barrier, Polish(solver.rule, budget, (own.outset,), 1), own.solution.atlas, 0).solve(
        members
    )


def adjoint(engine, own, curves):
    iterate = minimise(engine, own, curves)
    return engine.adjoint(own.solver.barrier, iterate.with_penalty(1e4), iterate.unknowns.cos(), iterate.estimate.sin())


def polish(engine, own, curves):
    return polished(engine, own, own.solution.family.with_guesses(curves.members))[0]


def fly(engine, own, curves, law=None, pieces=1):
    """From that many intervals on each segment."""
    scales, knots = own.solver.scales, curves.knots if law is None else law.knots / law.knots[-1]
    knots = knots.expand(len(curves), -1)
    inner = knots[:, :-1, None] + knots.diff()[..., None] * even(pieces + 1)[:-1]
    knots = torch.cat([inner.flatten(1), knots[:, -1:]], 1)
    care = Care(TOLERANCE, float(scales.cost), samples=128, most_intervals=2000, tracks_growth=True)
    return engine.simulate(scales, curves, knots, even(7).expand(len(curves), -1), care, law)


def fly_law(engine, own, curves):
    return fly(engine, own, curves, own.solution.law)


def breaches(engine, own, curves):
    return Paths(engine.breaches(own.solver.scales, curves, 9))


def roll_out(engine, own, curves, stiff=False):
    return Paths(engine.roll_out(curves.members, _each(curves, Curves.control_at, even(21)), curves.horizon, stiff))


def roll_out_stiffly(engine, own, curves):
    return roll_out(engine, own, curves, stiff=True)


def steer(engine, own, curves):
    times, sizes = own.solver.model.horizon * even(25) ** 1.5, own.solver.scales.state
    return Paths(torch.cat(engine.steer(own.solution.law, curves.members, times, sizes), -1))


def sweep(engine, own, curves, bounded=True):
    knots = own.solver.model.tensor([0, 0.2, 0.35, 0.7, 1])
    return engine.sweep(own.solver.scales, curves, places(knots), bounded)


def evaluate(engine, own, curves):
    u, (x, p) = _each(curves, Curves.control_at, even(1))[:, 0], own.solver.model.split(curves.members)
    return Paths(engine.evaluate("dynamics", curves.horizon, x, u, p))


def hamiltonian(engine, own, curves):
    x, u = (_each(curves, quantity, even(9)) for quantity in (Curves.state_at, Curves.control_at))
    t, p = curves.horizon[:, None] * even(9), own.solver.model.parameters_along(curves.members, 9)
    return Paths(engine.hamiltonian(t, x, torch.stack([u, u / 2, u + 0.1]), p, 2 - x).transpose(0, 1))


def _each(curves, quantity, fractions):
    """Torch's own products may round with the size of a batch."""
    return torch.cat([quantity(curves[[row]], fractions) for row in range(len(curves))])


def resting(problem, members):
    """A case with unit scales, whose plan stays at the start with a control of 1."""
    model = Model(problem)
    choose_engine(model, "native")
    members, (n, m) = model.tensor(members), map(len, (model.states, model.controls))
    x, u = members[:, None, :n].expand(-1, 2, -1), members.new_ones(len(members), 2, m)
    scales = Scales.from_lists(model, {"state": [1.0] * n, "control": [1.0] * m, "cost": 1.0})
    solver = MemberSolver(model, Grid(Mesh.even(4), 1, 1), scales, UpdateRule.aiming_at(1e-4))
    return Case(solver, Rollout(members, x, u, members.new_full((len(members),), model.horizon)).curves(model))


def narrow_twin(variant):
    """The variant of one lane that the same processors use. Others may differ in whether they fuse products."""
    return [own for own in build.variants() if own.lanes == 1 and own.needs <= variant.needs][-1]


def spoilt(curves, values):
    """With these values, by row, for the first state."""
    members, state = curves.members.clone(), curves.state.clone()
    for row, value in values.items():
        members[row, 0] = state[row, 0] = value
    return replace(curves, members=members, state=state)


# Each job, on the case that has most for it to do.
JOBS = {
    start: "everything",
    minimise: "everything",
    finish: "an integral constraint",
    convert: "everything",
    polish: "version_1/box",
    adjoint: "everything",
    fly: "everything",
    fly_law: WITH_LAW,
    breaches: "everything",
    roll_out: "everything",
    roll_out_stiffly: "everything",
    steer: WITH_LAW,
    sweep: WITH_LAW,
    evaluate: "everything",
    hamiltonian: "everything",
}


def each_job(test):
    return pytest.mark.parametrize("job", JOBS, ids=lambda job: job.__name__)(test)
