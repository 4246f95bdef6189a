"""Flights that are sampled and held: once in each period something reads the state, and gives a control to hold."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.curves import Curves, Rows
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.loop.planner import Design, Fleet, Planner, periods_in
from fourier_ocp.members.breaches import end_breaches
from fourier_ocp.members.rollout import even_grid
from fourier_ocp.members.simulation import FEW_INTERVALS
from fourier_ocp.optim.engine import engine_of
from fourier_ocp.optim.flight import Care, Flown
from fourier_ocp.optim.stepping import ENDED, LAST_PERIOD
from fourier_ocp.problems.model import Model
from fourier_ocp.tuning import LONGEST_FLIGHT, RUNAWAY_SIZES
from fourier_ocp.verify.flying import Simulated


class Order(NamedTuple):
    u: Tensor  # [members, controls]
    left: Tensor  # [members]: the time until the flight's end
    status: Tensor | int = 0  # of a controller's step
    steps: Tensor | int = 0
    seconds: float = 0.0


# From the time since the start, the measured states, and which members still fly.
Pilot = Callable[[float, Tensor, Tensor], Order]


@dataclass(frozen=True)
class World:
    """What a loop meets besides its model."""

    delay: int = 0  # in periods
    noise: Tensor | None = None  # [states]
    seed: int = 0
    pushes: tuple[tuple[int, Tensor], ...] = ()  # a period, and what is added to the states at its start
    most_rate: float = math.inf  # a flight is left once its running cost passes this


CALM = World()


@dataclass
class Held(Rows):
    """The second axis is the period. A member that has ended stays where it is, for a length of 0."""

    members: Tensor
    length: Tensor
    x: Tensor  # at each period's start
    u: Tensor
    running: Tensor  # its cost
    breaches: Tensor  # [members, periods, inequalities], in their own units
    scaled: Tensor
    status: Tensor
    steps: Tensor
    seconds: Tensor  # of each step, for all members together
    end: Tensor  # [members, states]
    cost: Tensor  # [members]: infinite for one that has not come to its end
    end_breaches: Tensor  # [members, constraints at the end]
    end_scaled: Tensor

    @property
    def miss(self) -> Tensor:
        worst = pad(torch.cat([self.scaled.flatten(1), self.end_scaled], 1), (0, 1)).amax(1)
        return torch.where(self.cost.isfinite(), worst, math.inf)


def by_controller(planner: Planner, design: Design, members: Tensor, duration: float) -> Pilot:
    """A receding one flies for `duration`."""
    fleet = Fleet(planner, design, len(members))
    plants = fleet.plants
    plants.p[:] = planner.model.split(members)[1]

    def pilot(t: float, x: Tensor, flying: Tensor) -> Order:
        plants.now[:], plants.x[:], plants.wanted[:] = t, x, flying
        started = time.perf_counter()
        fleet.step()
        seconds = time.perf_counter() - started
        left = torch.full_like(plants.left, duration - t) if design.receding else plants.left.clone()
        return Order(plants.u.clone(), left, plants.status.clone(), plants.steps.clone(), seconds)

    return pilot


def by_law(model: Model, law: Law, members: Tensor) -> Pilot:
    def pilot(t: float, x: Tensor, flying: Tensor) -> Order:
        now = torch.full_like(x[:, 0], t)
        return Order(law(now, x, model.split(members)[1]), model.horizon - now)

    return pilot


def by_plan(plan: Curves) -> Pilot:
    def pilot(t: float, x: Tensor, flying: Tensor) -> Order:
        # A period may start at a jump.
        return Order(plan.control_at((t * (1 + 1e-12) / plan.horizon[:, None]).clamp(max=1))[:, 0], plan.horizon - t)

    return pilot


@dataclass(frozen=True)
class Plant:
    model: Model
    scales: Scales
    period: float
    tolerance: float

    def _still(self, members: Tensor, u: Tensor, end: Tensor) -> Curves:
        x, clip = pad(self.model.split(members)[0][..., None], (0, 2)), Saturation.plain(self.model.control_limits)
        ends = members.new_zeros(len(members), self.model.terminal_count)
        return Curves(members, x, u[..., None], x, ends, end, end, Mesh.even(1), clip)

    def advanced(self, members: Tensor, u: Tensor, t: Tensor, length: Tensor) -> Flown:
        """From the states in `members` at the times `t`."""
        end, margin = t + length, ENDED * self.period
        first, last = float(t.max()) + margin, float(end.min()) - margin
        breaks = self.model.tensor([moment for moment in self.model.breaks if first < moment < last])
        knots = torch.cat([t[:, None], breaks.expand(len(t), -1), end[:, None]], 1) / end[:, None]
        care = Care(self.tolerance, float(self.scales.cost), 0, FEW_INTERVALS + len(breaks), tracks_growth=False)
        return engine_of(self.model).simulate(
            self.scales, self._still(members, u, end), knots, knots[:, :0], care, None
        )

    def flight(self, members: Tensor, pilot: Pilot, world: World = CALM, receding: bool = False) -> Held:
        model, period, (x, p) = self.model, self.period, self.model.split(members)
        flying, arrived = torch.ones_like(x[:, 0], dtype=torch.bool), torch.zeros_like(x[:, 0], dtype=torch.bool)
        generator, pushes = torch.Generator().manual_seed(world.seed), dict(world.pushes)
        longest = min(model.horizon_limits[1] + period, LONGEST_FLIGHT * model.horizon)
        orders: list[Order] = []
        periods: list[dict[str, Tensor]] = []
        while flying.any() and not (model.free and len(orders) > periods_in(longest, period)):
            t, x = len(orders) * period, x + pushes.get(len(orders), 0.0)
            draws = model.tensor(torch.randn(x.shape, generator=generator, dtype=torch.float64))
            orders.append(order := pilot(t, x if world.noise is None else x + world.noise * draws, flying))
            u, last = orders[max(len(orders) - 1 - world.delay, 0)].u, order.left <= period * (1 + LAST_PERIOD)
            length = torch.where(last, order.left.clamp(min=ENDED * period), period) * flying
            found, end, sound = self._period(torch.cat([x, p], 1), u, t, length, last)
            work = {name: flying * getattr(order, name) for name in ("status", "steps")}
            seconds = torch.full_like(length, order.seconds)
            periods.append(found | work | {"length": length, "x": x, "u": u, "seconds": seconds})
            sound &= found["running"] <= world.most_rate * period
            sound &= ((end - model.split(members)[0]).abs() < RUNAWAY_SIZES * self.scales.state).all(1)
            x, arrived, flying = torch.where(sound[:, None], end, x), arrived | (sound & last), sound & ~last
        along = {name: torch.stack([one[name] for one in periods], 1) for name in periods[0]}
        cost = along["running"].sum(1) + model.terminal_cost(horizon := along["length"].sum(1), x, p)
        cost = torch.where(arrived & cost.isfinite(), cost, math.inf)
        # A receding plan's end never comes.
        sizes, scaled, _ = (
            part * (not receding) for part in end_breaches(model, self.scales, self._still(members, u, horizon), x)
        )
        return Held(members=members, **along, end=x, cost=cost, end_breaches=sizes, end_scaled=scaled)

    def _period(
        self, members: Tensor, u: Tensor, t: float, length: Tensor, last: Tensor
    ) -> tuple[dict[str, Tensor], Tensor, Tensor]:
        """Its cost and breaches, the states at its end, and which members came there. Those of no length stay out."""
        rows, n = length.nonzero()[:, 0], len(self.model.states)
        some = self.advanced(members[rows], u[rows], torch.full_like(length[rows], t), length[rows])
        flown = some.map(lambda part: part.new_zeros(len(members), *part.shape[1:]).index_copy(0, rows, part))
        # The limits of a free horizon are for the flight's end.
        spans = [place for place, (column, _, _) in enumerate(self.model.limits) if column == n]
        for part in (flown.breaches, flown.scaled):
            part[:, spans] *= last[:, None]
        found = {"running": flown.running_cost, "breaches": flown.breaches, "scaled": flown.scaled}
        return found, flown.end, (flown.reached >= 1) & flown.scaled.isfinite().all(1)

    @torch.no_grad()
    def at_even_times(self, held: Held, times: int) -> Simulated:
        """A flight that failed has the others' length, and is NaN from its last period on."""
        model, lengths, whole = self.model, held.length.sum(1), held.cost.isfinite()
        t = (lengths if model.free else lengths.max().expand_as(lengths))[:, None] * even_grid(model, times)
        flown = (held.length > 0).sum(1, keepdim=True)
        period = (t / self.period + ENDED).long().minimum(flown - 1)
        rows, past = torch.arange(len(t), device=t.device)[:, None], t - period.double() * self.period
        x, u, lost = held.x[rows, period], held.u[rows, period], ~whole[:, None] & (period == flown - 1)
        if (inside := (past > ENDED * self.period) & ~lost).any():
            members = torch.cat([x, model.parameters_along(held.members, times)], -1)[inside]
            x[inside] = self.advanced(members, u[inside], (t - past)[inside], past[inside]).end
        x[lost], u[lost] = math.nan, math.nan
        return Simulated(model.family.start_time + (t if model.free else t[0]), x, u, held.cost, held.miss)
