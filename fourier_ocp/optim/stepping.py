"""One step of a controller, for plants side by side. Each solves the problem of problems/planning.py.

A plant goes through the attempts in turn, until one converges: from its last plan, shifted with its multipliers and
slacks; from the same under a wide barrier, which lets other limits become active; and from the surfaces.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.lagrangian.barrier import Barrier
from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.optim.newton import Budget, Outset
from fourier_ocp.problems.planning import Clock, knot_times

SHIFTED, RECENTRED, FROM_SURFACE = range(3)
# What is left of a fixed horizon is the last period if it is within this share of one. Below the second, it is nothing.
LAST_PERIOD, ENDED = 1e-6, 1e-7
# A restart under a free horizon expects at least this share of the surfaces' to be left.
LEAST_LEFT = 0.05
# A barrier moves a receding plant's point of rest. So below this many sizes in a horizon it shrinks with the speed, by
# at most this factor in a step, and down to the last.
SLOW, CALMING, LEAST_BARRIER = 0.1, 0.3, 1e-11
# An unfinished plan with this much left to gain, under the final barrier, is stuck on the wrong limits.
JAMMED = 0.1
# The first period takes over the controls of a segment of fewer periods than this, and else keeps its own.
SHORT_SEGMENT = 1.5
# The most in one outer iteration.
INNER_STEPS = 30


class Step(IntEnum):
    """How one ended, as the exported C numbers it."""

    NONE_YET = -1
    OPTIMAL = 0
    FAILED = 2
    UNFINISHED = 3
    RELAXED = 4


@dataclass(frozen=True)
class Loop:
    period: float
    receding: bool
    evenness: float
    grain: float
    max_steps: int
    relaxed_from: float  # a slack of this size
    rule: UpdateRule
    outsets: tuple[Outset, ...]  # for each attempt
    budgets: tuple[int, ...]


@dataclass
class Plants:
    """What a step reads, and then what it writes. All but `now` have a row for each plant."""

    now: Tensor  # [1], since the start
    x: Tensor
    p: Tensor
    wanted: Tensor  # the others are left as they are
    plan: Iterate
    status: Tensor
    u: Tensor
    left: Tensor  # the plan's length from now on
    steps: Tensor


def blank_plan(barrier: Barrier, outset: Outset, count: int) -> Iterate:
    own = barrier.transcription
    members = own.model.tensor(own.model.family.centre()).expand(count, -1)
    x = members[:, None, : own.states].expand(-1, 2 * own.segments + 1, -1)
    u = members.new_zeros(count, 1, own.controls)
    plan = own.start(_through(barrier, members, x, u.expand(-1, x.shape[1], -1), x), outset.scales, 0.0, 0.0)
    return replace(plan, duals=members.new_zeros(count, own.segments, len(barrier)))


def _through(barrier: Barrier, members: Tensor, x: Tensor, u: Tensor, costate: Tensor) -> Curves:
    """From values [members, 2·segments + 1, ...] at the knots and middles: straight lines, and constant controls."""

    def lines(values: Tensor) -> Tensor:
        start, end = values[:, :-1:2].mT, values[:, 2::2].mT
        return torch.stack([(end + start) / 2, (end - start) / 2, torch.zeros_like(end)], -1).flatten(2)

    own, ones = barrier.transcription, torch.ones_like(members[:, 0])
    drive = pad(u[:, 1::2], (0, own.controls - u.shape[-1])).mT
    ends = members.new_zeros(len(x), own.model.terminal_count)
    clip = Saturation.plain(own.model.control_limits)
    return Curves(members, lines(x), drive, lines(costate), ends, ones, 0 * ones, own.mesh, clip)


def plan_knots(barrier: Barrier, atlas: Atlas, plan: Iterate) -> Tensor:
    """[plants, knots], since the start."""
    own, first = barrier.transcription, len(atlas.family.names) + len(atlas.family.states)
    members = own.model.family.with_choices(
        plan.members, own.model.family.choices(plan.members) + own.offsets(plan.unknowns)
    )
    return _knots(members[:, first : first + len(Clock)], own.segments, atlas.free)


def _knots(clock: Tensor, segments: int, free: bool) -> Tensor:
    return knot_times(clock.split(1, 1), torch.arange(segments + 1).to(clock), free)


def segments_at(knots: Tensor, times: Tensor) -> Tensor:
    """Among those that have a length."""
    found = torch.searchsorted(knots[:, 1:-1].contiguous(), times.contiguous(), right=True)
    return found.minimum((knots[:, 1:] < knots[:, -1:]).sum(1, keepdim=True))


def planned_states(barrier: Barrier, plan: Iterate, knots: Tensor, times: Tensor) -> Tensor:
    """[plants, times, states]. The last parabola goes on for as long again."""
    segment, rows = segments_at(knots, times), torch.arange(len(plan), device=times.device)[:, None]
    start, end = knots.gather(1, segment), knots.gather(1, segment + 1)
    s = ((times - start) / (end - start)).clamp(0, 2)
    weights = torch.stack([(3 * s - 1) * (s - 1), 4.5 * s * (1 - s), s * (3 * s - 1) / 2], -1)
    changes = barrier.transcription.changes(plan.unknowns)[rows, segment]
    return plan.members[:, None, : changes.shape[-1]] + (weights[..., None] * changes).sum(2)


class Solver(Protocol):
    """What a step needs of an engine."""

    def start(self, barrier: Barrier, curves: Curves, outset: Outset) -> Iterate: ...

    def curves(self, barrier: Barrier, iterate: Iterate) -> Curves: ...

    def minimise(self, barrier: Barrier, rule: UpdateRule, budget: Budget, iterate: Iterate, rows: Tensor) -> None: ...


@dataclass
class Stepper:
    engine: Solver
    barrier: Barrier
    loop: Loop
    atlas: Atlas
    plants: Plants

    def __post_init__(self) -> None:
        family, self.own = self.atlas.family, self.barrier.transcription
        self.n, self.m, self.columns = len(family.states), len(self.atlas.saturation.low), len(family.names)
        self.clock = slice(self.columns + self.n, self.columns + self.n + len(Clock))

    def __call__(self) -> None:
        plants, loop, plan, done = self.plants, self.loop, self.plants.plan, len(self.loop.budgets)
        members, before, wanted = self._members(), plants.status.clone(), plants.wanted.bool()
        jammed = (before == Step.UNFINISHED) & (plan.barrier <= loop.rule.barrier) & (plan.gain > JAMMED)
        due = torch.where((before == Step.NONE_YET) | (before == Step.FAILED), FROM_SURFACE, jammed.long())
        ended = (members[:, self.clock][:, Clock.FIRST] <= ENDED * loop.period) & (before != Step.NONE_YET)
        due[~wanted | (ended & (not self.atlas.free))] = done
        plants.steps[wanted], plants.status[due < done] = 0, Step.FAILED
        inside = self._inside(members)
        patches, firsts = self.atlas.tree.locate(inside), self.atlas.first_branches.to(inside.device)
        first, end = firsts[patches], firsts[patches + 1]
        for attempt in range(done):
            for place in range(self.atlas.most_branches if attempt >= FROM_SURFACE else 1):
                rows = ((due == attempt) & (plants.steps < loop.max_steps) & (first + place < end)).nonzero()[:, 0]
                if len(rows) and attempt >= FROM_SURFACE:
                    guess = self._guess(members[rows], inside[rows], first[rows] + place)
                    trial = self.engine.start(self.barrier, guess, loop.outsets[attempt])
                    blank = (before[rows] == Step.NONE_YET) & (plants.steps[rows] == 0)
                    plan[rows[blank]] = trial[blank]
                    self._try(attempt, rows, trial)
                elif len(rows):
                    self._try(attempt, rows, self._from_plan(attempt, members[rows], rows))
            # Another valley may keep the limits.
            doubted = (plants.status == Step.RELAXED) & (before != Step.RELAXED) & (attempt < FROM_SURFACE)
            following = torch.where(plants.status == Step.FAILED, attempt + 1, torch.where(doubted, FROM_SURFACE, done))
            due = torch.where(due == attempt, following, due)
        knots = plan_knots(self.barrier, self.atlas, plan)
        segment = segments_at(knots, (plants.now + ENDED * loop.period).expand(len(plan), 1))[:, 0]
        u = self.own.control_coefficients(plan.unknowns)[torch.arange(len(plan)), segment, 0, : self.m]
        plants.u[wanted] = u.clamp(
            *(end[: self.m] for end in (self.own.model.control_low, self.own.model.control_high))
        )[wanted]
        plants.left[wanted] = (knots[:, -1] - plants.now).clamp(min=0)[wanted]

    def _members(self) -> Tensor:
        """With the choices at their guesses, but for the rest of a free horizon, which the last plan gives."""
        plants, loop, horizon = self.plants, self.loop, self.atlas.branches[0].horizon_limits[1]
        members = self.own.model.tensor(self.own.model.family.centre()).repeat(len(plants.x), 1)
        members[:, : self.clock.start], now = torch.cat([plants.x, plants.p, plants.x], 1), plants.now
        clock, goes_on = members[:, self.clock], (plants.status != Step.NONE_YET) & (not loop.receding)
        clock[:, Clock.BEGAN], clock[:, Clock.NOW] = now, now
        clock[:, Clock.COUNT] = self.own.segments
        clock[:, Clock.EVENNESS] = loop.evenness
        clock[:, Clock.GRAIN] = loop.grain
        kept = slice(self.columns, self.clock.start + 1)
        members[goes_on, kept] = plants.plan.members[goes_on, kept]
        if self.atlas.free:
            self._set_length(clock, plan_knots(self.barrier, self.atlas, plants.plan)[:, -1] - now)
        else:
            self._set_length(clock, (horizon - now * (not loop.receding)).expand(len(clock)))
        return members

    def _set_length(self, clock: Tensor, left: Tensor) -> None:
        period, left = self.loop.period, left.clamp(min=ENDED * self.loop.period)
        last, free = left <= period * (1 + LAST_PERIOD), self.atlas.free
        clock[:, Clock.FIRST] = torch.where(last, left * (not free), period)
        clock[:, Clock.REST] = torch.where(last, left * free, left - period)

    def _inside(self, members: Tensor) -> Tensor:
        """The family's nearest member to the flight's first state, with the present parameters."""
        family = self.atlas.family
        p, origin = members[:, self.n : self.clock.start].split([self.columns - self.n, self.n], 1)
        return torch.cat([origin, p], 1).clamp(*members.new_tensor([family.low, family.high]))

    def _guess(self, members: Tensor, inside: Tensor, branches: Tensor) -> Curves:
        """What is left of the surfaces' path, stretched to the plan's length, and moved at its start to the state."""
        rows = [(branches == branch).nonzero()[:, 0] for branch in branches.unique()]
        path = Curves.in_order((own, self.atlas.branches[int(branches[own[0]])].curves(inside[own])) for own in rows)
        clock = members[:, self.clock]
        past = clock[:, Clock.NOW] - clock[:, Clock.BEGAN]
        if self.atlas.free:
            self._set_length(clock, (path.horizon - past).maximum(LEAST_LEFT * path.horizon))
        knots = _knots(clock, self.own.segments, self.atlas.free) - clock[:, Clock.NOW, None]
        times = torch.cat(
            [torch.stack([knots[:, :-1], knots[:, :-1] + knots.diff() / 2], 2).flatten(1), knots[:, -1:]], 1
        )
        x, u, costate = path.at((past[:, None] + times) / (past[:, None] + knots[:, -1:]))
        x = x + (members[:, None, : self.n] - x[:, :1]) * (1 - times / knots[:, -1:])[..., None]
        return _through(self.barrier, members, x, u, costate)

    def _from_plan(self, attempt: int, members: Tensor, rows: Tensor) -> Iterate:
        own, loop, old = self.own, self.loop, self.plants.plan[rows]
        trial, each = old.reopened(), torch.arange(len(old), device=members.device)[:, None]
        before = plan_knots(self.barrier, self.atlas, old)
        after = _knots(members[:, self.clock], own.segments, self.atlas.free)
        found, ends = segments_at(before, after[:, :-1] + after.diff() / 2), own.model.terminal_count
        # The first segment has other constraints than the rest, and the last has those at the end.
        source = torch.where(after.diff() > 0, found.clamp(min=1), torch.arange(own.segments, device=members.device))
        source[:, 0] = 0
        for name in ("slacks", "duals", "multipliers", "estimate", "row_sizes"):
            width = getattr(old, name).shape[-1] - ends
            getattr(trial, name)[..., :width] = getattr(old, name)[each, source, :width]
        nodes = after[:, :-1, None] + after.diff()[..., None] * own.radau.points[1:]
        changes = planned_states(self.barrier, old, before, nodes.flatten(1)) - members[:, None, : self.n]
        trial.members, border = own.model.family.with_guesses(members), own.border(old.unknowns).clone()
        if self.atlas.free:
            border[:, 0] = (members - trial.members)[:, self.clock][:, Clock.REST]
        controls = own.control_coefficients(old.unknowns)[each, source]
        first = (found[:, :1] * (before.diff().gather(1, found[:, :1]) < SHORT_SEGMENT * loop.period))[:, 0]
        bounds = int((self.barrier.places < own.coefficients.start + self.m).sum())
        controls[:, 0, :, : self.m] = own.control_coefficients(old.unknowns)[each[:, 0], first, :, : self.m]
        trial.duals[:, 0, :bounds] = old.duals[each[:, 0], first, :bounds]
        trial.unknowns = own.pack(changes.unflatten(1, nodes.shape[1:]), controls, border)
        if attempt == RECENTRED:
            return self.engine.start(self.barrier, self.engine.curves(self.barrier, trial), loop.outsets[attempt])
        moved = ((members - old.members)[:, : self.n].abs() / old.sizes[:, 0, : self.n]).amax(1)
        speed = moved * (after[:, -1] - after[:, 0]) / loop.period if loop.receding else torch.full_like(moved, SLOW)
        calm = (loop.rule.barrier * speed / SLOW).maximum(CALMING * old.barrier).clamp(LEAST_BARRIER, loop.rule.barrier)
        trial.barrier = torch.where(old.barrier > loop.rule.barrier, old.barrier, calm)
        trial.penalty = (old.penalty / loop.rule.penalty_factor).clamp(min=loop.outsets[SHIFTED].penalty)
        trial.gain[:], trial.violation[:], trial.steps[:], trial.setbacks[:] = math.inf, math.inf, 0, 0
        return trial

    def _try(self, attempt: int, rows: Tensor, trial: Iterate) -> None:
        """A solved plan takes the place of the last, unless this step has found a better one."""
        plants, loop, own = self.plants, self.loop, self.own
        budgets = (loop.max_steps - plants.steps[rows]).clamp(max=loop.budgets[attempt])
        for budget in budgets.unique().tolist():
            chosen = (budgets == budget).nonzero()[:, 0]
            self.engine.minimise(self.barrier, loop.rule, Budget(INNER_STEPS, budget, updates=True), trial, chosen)
        plants.steps[rows] += trial.steps.int()
        status, spent = plants.status[rows], plants.steps[rows] >= loop.max_steps
        unsolved = (status == Step.FAILED) | (status == Step.UNFINISHED)
        better = trial.converged & (unsolved | (trial.cost < plants.plan.cost[rows]))
        begun = spent & (status == Step.FAILED) & (trial.outcome != Outcome.NON_FINITE) & trial.cost.isfinite()
        slacks = (
            own.control_coefficients(trial.unknowns)[..., self.m :].flatten(1),
            own.offsets(trial.unknowns)[:, int(self.atlas.free) :],
        )
        relaxed = (torch.cat(slacks, 1) > loop.relaxed_from).any(1)
        found = torch.where(better, torch.where(relaxed, Step.RELAXED, Step.OPTIMAL), Step.UNFINISHED).int()
        plants.plan[rows[better | begun]], plants.status[rows[better | begun]] = (
            trial[better | begun],
            found[better | begun],
        )
