"""The evidence for a controller: its flights beside those of a finer one, and a long one that shows it settle."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.curves import Rows
from fourier_ocp.cores import spread
from fourier_ocp.loop.flying import CALM, Held, Plant, World, by_controller
from fourier_ocp.loop.planner import Design, Planner, periods_in
from fourier_ocp.members.breaches import end_names
from fourier_ocp.optim.engine import require_true_trace
from fourier_ocp.optim.stepping import Step
from fourier_ocp.problems.methods import END, PATH
from fourier_ocp.tuning import (
    CANCELLED,
    CHECKED_PERIODS,
    FINER,
    FLIGHT_EXACTNESS,
    GROWN,
    LEAST_FINER,
    LONG_PERIODS,
    PLAN_SEGMENTS,
    SHARPER,
)
from fourier_ocp.verify.verdict import worst_of_each

COMPARED_POINTS = 4096


@dataclass
class LoopCheck(Rows):
    members: Tensor
    cost: Tensor  # [members], like all that follow unless they say otherwise
    finer_cost: Tensor
    miss: Tensor
    finer_miss: Tensor
    breaches: Tensor  # [members, constraints]: each one's worst, those at the end first
    scaled: Tensor
    times: Tensor
    statuses: Tensor  # [members, statuses]: how many steps had each
    most_steps: Tensor

    def gap(self, typical_cost: float) -> Tensor:
        """No loop is optimal, so one that costs less than the finer one is not at fault."""
        known = self.cost.isfinite() & self.finer_cost.isfinite()
        return torch.where(known, (self.cost - self.finer_cost).clamp(min=0) / typical_cost, math.inf)

    def error(self, typical_cost: float) -> Tensor:
        return self.gap(typical_cost).maximum(self.miss)


@dataclass(frozen=True)
class LoopExaminer:
    planner: Planner
    design: Design

    @cached_property
    def plant(self) -> Plant:
        planner = self.planner
        return Plant(planner.model, planner.scales, self.design.period, min(self.design.aim, 1e-4) / FLIGHT_EXACTNESS)

    @property
    def periods(self) -> int:
        return periods_in(self.planner.model.horizon, self.design.period)

    def on(self, segments: int) -> "LoopExaminer":
        return replace(self, design=replace(self.design, segments=segments))

    @property
    def finer(self) -> "LoopExaminer":
        """Segments of one period each meet every step of a tariff. Two to a period only follow the states better."""
        wanted, periods = max(FINER * self.design.segments, LEAST_FINER), max(self.periods, 2)
        segments = next((count for count in PLAN_SEGMENTS if count >= wanted), wanted)
        if periods <= segments * (FINER if self.planner.model.breaks else 1.5):
            segments = periods * (2 if 2 * periods <= LEAST_FINER or self.design.segments >= periods else 1)
        return replace(self, design=replace(self.design, segments=segments, aim=self.design.aim / SHARPER))

    def duration(self, horizons: float, least: int, most: int) -> float:
        """Of a receding flight, within those counts of periods. Its plans stay on the data of any table in time."""
        model, periods = self.planner.model, min(max(horizons * self.periods, least), max(most, self.periods))
        readings = [one for own in model.traced.readings.values() for one in own] if model.traced else []
        ends = [one.high for one in readings if one.argument.operation == "input" and one.argument.detail[0] == "t"]
        covered = min(ends, default=math.inf) - model.family.start_time - model.horizon
        return self.design.period * max(math.floor(min(periods, covered / self.design.period)), self.periods)

    @property
    def usual_duration(self) -> float:
        return self.duration(*CHECKED_PERIODS)

    @torch.no_grad()
    def flown(self, members: Tensor, duration: float | None = None, world: World = CALM) -> Held:
        pilot = by_controller(self.planner, self.design, members, duration or self.usual_duration)
        return self.plant.flight(members, pilot, world, self.design.receding)

    def both(self, members: Tensor) -> list[Held]:
        return spread(lambda examiner: examiner.flown(members), [self, self.finer])

    def typical_cost(self, costs: Tensor) -> float:
        return max(
            float(costs[costs.isfinite()].abs().mean().nan_to_num()), CANCELLED * float(self.planner.scales.cost)
        )

    def compared(self, own: Held, finer: Held) -> LoopCheck:
        self._compare_with_methods(own)
        scaled, period = (counted := self._counted(own, finer)).max(1)
        size, ends = own.breaches.gather(1, period[:, None])[:, 0], own.length.sum(1, keepdim=True)
        statuses = (own.status[..., None] == torch.arange(max(Step) + 1, device=ends.device)) & (
            own.length[..., None] > 0
        )
        return LoopCheck(
            members=own.members,
            cost=own.cost,
            finer_cost=finer.cost,
            miss=replace(own, scaled=counted).miss,
            finer_miss=replace(finer, scaled=self._counted(finer, finer)).miss,
            breaches=torch.cat([own.end_breaches, size], 1),
            scaled=torch.cat([own.end_scaled, scaled], 1),
            times=torch.cat([ends.expand_as(own.end_scaled), period.double() * self.design.period], 1),
            statuses=statuses.sum(1),
            most_steps=own.steps.amax(1),
        )

    def _counted(self, own: Held, finer: Held) -> Tensor:
        """From a start outside a limit, only what the finer loop does better counts, until that one is back inside."""
        model, (x, p), t = self.planner.model, self.planner.model.split(own.members), torch.zeros_like(own.cost)
        outside = model.inequalities(t, x, finer.u[:, 0], p, t + model.horizon)[:, None] > 0
        returning = (finer.scaled > self.design.aim / SHARPER).cummin(1).values & outside
        returning &= (returning.sum(1) < (finer.length > 0).sum(1, keepdim=True))[:, None]
        allowed = pad(finer.scaled * returning, (0, 0, 0, own.scaled.shape[1] - finer.scaled.shape[1]))
        return (own.scaled - allowed).clamp(min=0)

    def _compare_with_methods(self, held: Held) -> None:
        """The engine flew the graph. That was the problem's own flight only if its methods give the same on the way."""
        model, whole = self.planner.model, held.cost.isfinite()
        rows, periods = ((held.length > 0) & whole[:, None]).nonzero().T
        rows, periods = (part[:: len(part) // COMPARED_POINTS + 1] for part in (rows, periods))
        if len(rows):
            t = periods.double() * self.design.period + 0.382 * held.length[rows, periods]
            require_true_trace(
                model, model.point(t, held.x[rows, periods], held.u[rows, periods], held.members[rows]), PATH
            )
            require_true_trace(
                model,
                model.point(held.length.sum(1)[whole], held.end[whole], held.u[whole, -1], held.members[whole]),
                END,
            )

    def unstable(self, members: Tensor) -> Tensor:
        """[members]: those whose cost runs away in a long receding flight, or ends far higher and far from any plan."""
        model, short = self.planner.model, self.flown(members, self.periods * self.design.period)
        usual = max(
            float(self._rates(short).abs().nan_to_num(0, 0, 0).max()),
            CANCELLED * float(self.planner.scales.cost) / model.horizon,
        )
        held = self.flown(members, self.duration(*LONG_PERIODS), World(most_rate=GROWN**12 * usual))
        if held.length.shape[1] < 4:
            return held.cost.isinf()
        *_, second, third, fourth = (part.mean(1) for part in self._rates(held).tensor_split(4, 1))
        seen = torch.cat([short.x, short.end[:, None]], 1).flatten(0, 1)
        far = ((held.end - seen.mean(0)).abs() > GROWN * (seen - seen.mean(0)).abs().amax(0)).any(1)
        steady = model.traced is not None and not model.traced.reads_time
        rising = (fourth - third > 1.02 * (third - second)) & (third - second > CANCELLED * usual) & steady
        return held.cost.isinf() | rising | (far & (fourth > GROWN * usual))

    def _rates(self, held: Held) -> Tensor:
        """[members, periods]: the running cost, with the terminal one spread over a horizon."""
        model, count = self.planner.model, held.length.shape[1]
        t = model.horizon + self.design.period * model.tensor(range(count)).expand_as(held.length)
        final = model.terminal_cost(t, held.x, model.parameters_along(held.members, count))
        return held.running / self.design.period + final / model.horizon

    def worst_violations(self, check: LoopCheck) -> list[dict[str, Any]]:
        """The largest scaled one first."""
        model = self.planner.model
        worst, rows = torch.where(check.cost.isfinite()[:, None], check.scaled, 0).max(0)
        found = [
            {
                "name": name,
                "time": model.family.start_time + float(check.times[row, place]),
                "member": model.family.describe(check.members[row]),
                "size": float(check.breaches[row, place]),
                "scaled": float(worst[place]),
            }
            for place, (name, row) in enumerate(zip(end_names(model) + model.inequality_names(), rows, strict=True))
            if worst[place] > 0
        ]
        return worst_of_each(found)
