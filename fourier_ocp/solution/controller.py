"""The model predictive controller that users hold."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.segment import CPU
from fourier_ocp.errors import InputError
from fourier_ocp.lagrangian.barrier import Barrier
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.loop.planner import Design, Fleet, Planner
from fourier_ocp.modes import own_torch_modes, solver_mode
from fourier_ocp.optim.stepping import ENDED, Step, planned_states, segments_at
from fourier_ocp.problems.base import finite_number
from fourier_ocp.problems.inputs import SLACK, as_float64, plain_array
from fourier_ocp.solution.queries import Reply, read_members

STATUSES = {int(status): status.name.lower() for status in Step if status >= 0}
PLAIN = Reply(as_tensor=False, single=True)


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A controller's plan as it stood. `t` is one absolute time, or `[times]`. Later times get the last values."""

    _barrier: Barrier
    _iterate: Iterate
    _knots: Tensor
    _start_time: float
    _controls: int
    _reply: Reply

    def control(self, t: Any) -> Any:
        """`[times, controls]`, with an axis of plants before them if there are several."""
        return self._read(t, "control")

    def state(self, t: Any) -> Any:
        """`[times, states]`, likewise."""
        return self._read(t, "state")

    @own_torch_modes()
    def _read(self, t: Any, name: str) -> Any:
        given, knots = as_float64(t, "t", CPU).detach(), self._knots
        times, margin = torch.atleast_1d(given - self._start_time), ENDED * (knots[:, 1:2] - knots[:, :1])
        if given.dim() > 1 or (times < knots[:, :1] - SLACK * (knots[:, -1:] - knots[:, :1])).any():
            first = self._start_time + float(knots[:, 0].max())
            raise InputError(f"t must be one time or a list of them, from the plan's start at {first:.12g} on.")
        times = times.clamp(knots[:, :1], knots[:, -1:])
        if name == "state":
            found = planned_states(self._barrier, self._iterate, knots, times)
        else:
            controls = self._barrier.transcription.control_coefficients(self._iterate.unknowns)[:, :, 0]
            found = controls[torch.arange(len(knots))[:, None], segments_at(knots, times + margin), : self._controls]
        return self._reply(found if given.dim() else found[:, 0])


class Controller:
    """Plans anew from the measured state at each `step`. Made by `Solution.controller`, for one thread at a time."""

    def __init__(self, planner: Planner, design: Design) -> None:
        model = planner.model
        self._planner, self._design, self._family = planner, design, model.family
        self._end = math.inf if design.receding or model.free else model.horizon * (1 + SLACK)
        self._shapes = (len(model.states),), (len(model.family.parameters),)
        self._fixed = np.array([model.family.fixed.get(name, math.nan) for name in model.family.parameters])
        self._last, self._reply = -math.inf, PLAIN
        self._make_room(1)

    @property
    def period(self) -> float:
        """How long each control is held."""
        return self._design.period

    @property
    def receding(self) -> bool:
        """Whether the plan always ends one horizon ahead, or else at the problem's final time."""
        return self._design.receding

    @own_torch_modes()
    def _make_room(self, count: int) -> None:
        self._fleet = Fleet(self._planner, self._design, count)
        plants, native = self._fleet.plants, self._planner.planning.engine is not None
        self._now, self._x, self._p, self._u, self._status = (
            part.numpy() for part in (plants.now, plants.x, plants.p, plants.u, plants.status)
        )
        self._step = self._fleet.step if native else partial(_in_torch, self._fleet)

    def reset(self) -> None:
        """Forget the plan. The next step starts a new flight, at any time and with any count of plants."""
        self._status[:], self._last = Step.NONE_YET, -math.inf

    def step(self, t: float, x: Any, p: Any = None) -> Any:
        """`[controls]`, within their bounds, to hold from `t` for one period. Rows of `x` are plants side by side."""
        now = (t if type(t) is float else finite_number(t, "t")) - self._family.start_time
        if not max(self._last, -SLACK * self.period) <= now <= self._end or now == math.inf:
            raise InputError(self._wrong_time(finite_number(t, "t")))
        if not self._takes_quickly(plain_array(x), self._fixed if p is None else plain_array(p)):
            self._take(x, p)
        self._now[0] = self._last = now
        self._step()
        return self._u[0].copy() if self._reply is PLAIN else self._reply(self._fleet.plants.u.clone())

    def _takes_quickly(self, x: np.ndarray | None, p: np.ndarray | None) -> bool:
        """One sound plant in plain arrays, where torch would take longer than the step."""
        if x is None or p is None or (x.shape, p.shape) != self._shapes or len(self._x) > 1:
            return False
        if sound := math.isfinite(sum(x.tolist()) + sum(p.tolist())):
            self._x[0], self._p[0], self._reply = x, p, PLAIN
        return sound

    def _take(self, x: Any, p: Any) -> None:
        members, reply = read_members(self._family, x, p, state_label="x")
        if not len(members):
            raise InputError("x has no rows, so there is no plant to step.")
        if len(members) != len(self._x):
            if self._last > -math.inf:
                raise InputError(
                    f"x has {len(members)} row(s), but this controller has the plans of {len(self._x)} plant(s). Keep "
                    "their count, or call reset() first."
                )
            self._make_room(len(members))
        self._x[:], self._p[:] = np.split(members.detach().cpu().numpy(), self._shapes[0], 1)
        self._reply = reply

    def _wrong_time(self, t: float) -> str:
        start = self._family.start_time
        if t - start < self._last:
            return f"Time runs backwards: t={t:.12g} follows {start + self._last:.12g}. Call reset() for a new flight."
        if t < start:
            return f"t={t:.12g} lies before the problem's start_time, {start:.12g}."
        return (
            f"t={t:.12g} lies past the problem's end, {start + self._planner.model.horizon:.12g}. Stop there, call "
            "reset() for a new flight, or use receding=True to plan one horizon ahead at any time."
        )

    @property
    def status(self) -> Any:
        """Of the last step: `optimal`, `unfinished`, `relaxed` or `failed`; a list for several plants. Or None."""
        if self._last == -math.inf:
            return None
        found = [STATUSES[status] for status in self._status.tolist()]
        return found[0] if self._reply.single else found

    @property
    def time_left(self) -> Any:
        """From the last step to its plan's end; an array for several plants. At first None."""
        if self._last == -math.inf:
            return None
        left = self._fleet.plants.left.numpy()
        return float(left[0]) if self._reply.single else left.copy()

    @property
    def plan(self) -> Plan | None:
        """The present one, with its `control(t)` and `state(t)`. At first None."""
        if self._last == -math.inf:
            return None
        fleet, controls = self._fleet, len(self._planner.model.controls)
        kept = fleet.plants.plan.map(torch.clone)
        return Plan(fleet.barrier, kept, fleet.knots, self._family.start_time, controls, self._reply)

    def __reduce__(self) -> Any:
        raise InputError(
            "A controller cannot be copied or pickled. Pass its solution on, and call `controller()` there."
        )

    def __repr__(self) -> str:
        design, model = self._design, self._planner.model
        kind = "receding" if design.receding else "free" if model.free else "shrinking"
        return f"<Controller of {model.name}: period {design.period:g}, a {kind} horizon, {design.segments} segments>"


@own_torch_modes()
def _in_torch(fleet: Fleet) -> None:
    with solver_mode():
        fleet.step()
