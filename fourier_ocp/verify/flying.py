"""A solution under the true dynamics: its feedback law if it has one, and otherwise its open-loop control."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.timeline import Timeline
from fourier_ocp.cores import using_cores
from fourier_ocp.members.answers import Answers
from fourier_ocp.members.rollout import even_grid, steered
from fourier_ocp.members.simulation import Simulation, simulate
from fourier_ocp.modes import own_torch_modes
from fourier_ocp.optim.engine import with_true_methods
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.verify.described import Described, stored_typical_cost


@dataclass(frozen=True, eq=False)
class Simulated:
    """Where a state blows up, the paths are NaN from there on, and `cost` and `miss` are infinite."""

    t: Any  # [times]; under a free horizon [members, times]
    state: Any  # [members, times, states]
    control: Any  # [members, times, controls]
    cost: Any  # [members]
    miss: Any  # [members]: the worst scaled breach of a constraint


def flight_tolerance(record: dict[str, Any]) -> float:
    return min(record["aim"], 1e-5) / 10


@own_torch_modes()
def fly(
    solver: MemberSolver, answer: Described, law: Law | None, members: Tensor, times: int = 201, start: float = 0.0
) -> Simulated:
    """At even times. A `law` may take over at the fraction `start` of the horizon, from the states in `members`."""
    with torch.no_grad(), using_cores():
        if law is None:
            plan = Answers(answer.atlas, solver).curves(members)
        else:
            plan = steered(solver.model, law, members, solver.grid.mesh, solver.scales.state, start)
    return fly_plan(solver, answer.record, plan, times, law, start)


@own_torch_modes()
def fly_plan(
    solver: MemberSolver, record: dict[str, Any], plan: Curves, times: int, law: Law | None = None, start: float = 0.0
) -> Simulated:
    model, timeline = solver.model, Timeline(solver.model.family, plan)
    shares = start + (1 - start) * even_grid(model, times)
    flown = fly_at(solver, record, plan, fractions := timeline.fractions(shares), law)
    with torch.no_grad():
        t, p = timeline.horizon[:, None] * shares, model.parameters_along(plan.members, times)
        control = timeline.read("control", fractions) if law is None else law(t, flown.path, p)
    t = model.family.outer.start_time + (t if model.free or (model.chain and model.chain.free) else t[0])
    return Simulated(t, timeline.named("state", fractions, flown.path), control, flown.cost, flown.miss)


@own_torch_modes()
def fly_at(
    solver: MemberSolver, record: dict[str, Any], plan: Curves, at: Tensor, law: Law | None = None
) -> Simulation:
    """With the solver's own states, at the fractions `at` of its horizon."""
    model, tolerance = solver.model, flight_tolerance(record)
    with torch.no_grad(), using_cores():
        flight = partial(simulate, model, solver.scales, plan, tolerance, stored_typical_cost(record), law=law, at=at)
        return with_true_methods(model, "auto", flight)
