"""Makes controllers for a solved problem: its plans' problem with their scales, a mesh, and the plants' state."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.errors import InputError
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.members.rollout import even_grid
from fourier_ocp.modes import ordinary
from fourier_ocp.optim.engine import choose_engine, engine_of
from fourier_ocp.optim.newton import Outset
from fourier_ocp.optim.stepping import Loop, Plants, Step, blank_plan, plan_knots
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.planning import Planning, require_controller
from fourier_ocp.settings import require_above, require_whole
from fourier_ocp.tuning import ATTEMPTS, LEAST_EVENNESS, SCALE_SAMPLES, SLACK_PRICE, SLACK_SIZE, UNCHECKED_SEGMENTS
from fourier_ocp.verify.described import Described
from fourier_ocp.verify.samples import unseen_members

UNLIMITED = 2**30


@dataclass(frozen=True)
class Design:
    """All that is chosen of a controller."""

    period: float
    receding: bool
    segments: int
    aim: float
    max_steps: int = UNLIMITED


def design_of(
    solution: Described, model: Model, period: Any = None, receding: Any = None, max_steps: Any = None
) -> Design:
    """What is not given is the run's."""
    metrics, aim = solution.metrics, solution.metrics.get("controller_aim", solution.record["aim"])
    period = metrics.get("controller_period") if period is None else period
    receding = metrics.get("controller_receding", False) if receding is None else receding
    if period is None:
        raise InputError("This solution's run had no controller, so give its period, as in controller(period=0.05).")
    require_above("period", period)
    require_whole("max_steps", max_steps := UNLIMITED if max_steps is None else max_steps)
    if receding not in (True, False):
        raise InputError(f"receding must be True or False, not {receding!r}.")
    require_controller(model, period, receding)
    segments = metrics.get("controller_segments", max(UNCHECKED_SEGMENTS, solution.atlas.most_segments))
    segments = max(min(segments, periods_in(model.horizon, period)), 2)
    return Design(float(period), bool(receding), segments, aim, min(int(max_steps), UNLIMITED))


def periods_in(horizon: float, period: float) -> int:
    return max(1, math.ceil(horizon / period - 1e-6))


@ordinary(grad=True)
def _constraint_sizes(model: Model, scales: Scales, atlas: Atlas) -> dict[str, Tensor]:
    """How much each changes across the sizes of the states and controls, where the surfaces come nearest to it."""
    curves, fractions = atlas.curves(model.tensor(unseen_members(model.family, 8, 0))), even_grid(model, SCALE_SAMPLES)
    x, u = (part.clone().requires_grad_() for part in curves.at(fractions)[:2])
    t, p = curves.horizon[:, None] * fractions, model.parameters_along(curves.members, len(fractions)).clone()
    end, start = t[:, -1].clone().requires_grad_(), x[:, 0]
    kinds = {
        "path": model.path_constraints(t, x, u, p),
        "equalities": model.path_equalities(t, x, u, p),
        "end": model.end_constraints(end, start, x[:, -1], p[:, -1])[:, None],
    }

    def size(values: Tensor) -> float:
        if not values.requires_grad:
            return 1.0
        worst = values.flatten()[values.detach().nan_to_num(-math.inf).argmax()]
        slopes = torch.autograd.grad(worst, (x, u, end), retain_graph=True, materialize_grads=True)
        sizes = scales.state, scales.control, model.tensor(model.horizon * model.free)
        change = sum(float((slope.abs() * own).sum()) for slope, own in zip(slopes, sizes, strict=True))
        # An equality may have no slope where it holds.
        found = max(change, 1e-3 * float(values.detach().nan_to_num(0, 0, 0).abs().max()))
        return found if 0 < found < math.inf else 1.0

    return {name: model.tensor([*map(size, values.unbind(-1))]) for name, values in kinds.items()}


class Planner:
    def __init__(self, model: Model, scales: Scales, atlas: Atlas) -> None:
        self.model, self.scales, self.atlas = model, scales, atlas
        with ordinary():
            sizes = _constraint_sizes(model, copy.deepcopy(scales), copy.deepcopy(atlas))
            problem = Planning(model, scales.state, sizes, SLACK_PRICE * float(scales.cost))
            planning = self.planning = Model(problem, model.device)
            choose_engine(planning, "auto" if model.engine else "torch")
        planning.keep_time = model.keep_time  # type: ignore[method-assign]
        slacks = model.tensor([SLACK_SIZE] * (len(planning.controls) - len(model.controls)))
        choices = model.tensor([model.horizon] * model.free + [SLACK_SIZE] * (len(planning.family.free) - model.free))
        controls = torch.cat([scales.control, slacks])
        self.planning_scales = Scales(scales.state, controls, scales.cost, controls, choices)

    def loop(self, design: Design) -> Loop:
        periods, aim = self.model.horizon / design.period, min(design.aim, 1e-2)
        # Each period pays the barrier's price on a first segment.
        barrier = max(aim / 100 * min(1.0, 10 * design.segments / periods), 1e-11)
        rule = replace(UpdateRule(aim / 30, barrier, aim / 10), max_steps=UNLIMITED)
        outsets = tuple(
            Outset(self.planning_scales, penalty, *[max(near, barrier)] * 2) for penalty, near, _ in ATTEMPTS
        )
        evenness = min(max((design.segments - 1) / max(periods - 1, 1), LEAST_EVENNESS), 1.0)
        grain = design.period / max(design.segments // periods_in(self.model.horizon, design.period), 1)
        budgets = tuple(steps for *_, steps in ATTEMPTS)
        return Loop(design.period, design.receding, evenness, grain, design.max_steps, aim / 2, rule, outsets, budgets)


class Fleet:
    """Plants side by side, each with its own plan. `step` works on `plants` in place."""

    @ordinary()
    def __init__(self, planner: Planner, design: Design, count: int) -> None:
        model, engine, loop = planner.model, engine_of(planner.planning), planner.loop(design)
        self.planner, self.loop = planner, loop
        self.barrier = engine.barrier(planner.planning, Grid(Mesh.even(design.segments), 0, 0), loop.rule.barrier)

        def zeros(*shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
            return torch.zeros(shape, dtype=dtype, device=model.device)

        self.plants = Plants(
            now=zeros(1),
            x=zeros(count, len(model.states)),
            p=zeros(count, len(model.family.parameters)),
            wanted=zeros(count, dtype=torch.int32) + 1,
            plan=blank_plan(self.barrier, loop.outsets[0], count),
            status=zeros(count, dtype=torch.int32) + Step.NONE_YET,
            u=zeros(count, len(model.controls)),
            left=zeros(count),
            steps=zeros(count, dtype=torch.int32),
        )
        self.step = engine.stepper(self.barrier, loop, planner.atlas, self.plants)

    @property
    def knots(self) -> Tensor:
        """[plants, knots] of the plans, since the start."""
        return plan_knots(self.barrier, self.planner.atlas, self.plants.plan)
