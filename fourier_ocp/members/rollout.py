"""Rough, cheap simulations on an even grid, from which first guesses are made."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves, Rows
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.timeline import Timeline
from fourier_ocp.optim.engine import engine_of
from fourier_ocp.problems.differences import state_slopes
from fourier_ocp.problems.model import Model
from fourier_ocp.tuning import HUGE, IMPLICIT_STEPS, LEAST_STEPS, MOST_STEPS


@dataclass
class Rollout(Rows):
    """Each phase has equally many steps. The time between two of them belongs to the earlier, before its jump."""

    members: Tensor
    x: Tensor  # [members, times, states]
    u: Tensor  # [members, times, controls]
    horizon: Tensor  # [members]

    def points(self, model: Model) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        times = self.x.shape[1]
        t = self.horizon[:, None] * rollout_grid(model, times)
        return t, self.x, self.u, model.parameters_along(self.members, times)

    def ends(self, model: Model) -> Tensor:
        """The last states of each phase, side by side."""
        steps = (self.x.shape[1] - 1) // model.phases
        return self.x[:, steps::steps].flatten(1)

    def costs(self, model: Model) -> Tensor:
        """Infinite where anything along the way is not finite."""
        t, x, u, p = self.points(model)
        ends = self.ends(model)
        running, terminal = model.running_cost(t, x, u, p), model.terminal_cost(t[:, -1], ends, p[:, -1])
        cost = torch.trapezoid(running, t) + terminal
        others = [x, model.dynamics(t, x, u, p), model.inequalities(t, x, u, p, t)]
        others.append(model.end_constraints(t[:, -1], x[:, 0], ends, p[:, -1]))
        finite = cost.isfinite() & torch.cat([other.flatten(1) for other in others], 1).isfinite().all(1)
        return torch.where(finite, cost, math.inf)

    def breaches(self, model: Model) -> Tensor:
        """[members, inequalities]: the worst of each along the way."""
        t, x, u, p = self.points(model)
        return model.inequalities(t, x, u, p, t[:, -1:].expand_as(t)).amax(1).clamp(min=0)

    def held(self, model: Model) -> "Rollout":
        """The same controls with the states kept at each phase's start: a guess that cannot blow up."""
        steps = (self.x.shape[1] - 1) // model.phases
        x = through_phases(model, self.members, lambda _, start: start[:, None].expand(-1, steps + 1, -1))
        return replace(self, x=x.clone())

    def halted(self, model: Model) -> "Rollout":
        """Each member stays where it was before it left its bounds or blew up, until its phase ends."""
        if model.phases == 1:
            return replace(self, x=_halted(model, self.x))
        pieces = _halted(model, self.x[:, 1:].reshape(len(self) * model.phases, -1, self.x.shape[2]))
        return replace(self, x=torch.cat([self.x[:, :1], pieces.view_as(self.x[:, 1:])], 1))

    def curves(self, model: Model) -> Curves:
        """Straight lines between the times. The first of a later phase is level, and so does not smear the jump."""

        def lines(values: Tensor) -> Tensor:
            first, last, steps = values[:, :-1].clone(), values[:, 1:], (values.shape[1] - 1) // model.phases
            first[:, steps::steps] = last[:, steps::steps]
            return torch.stack([last + first, last - first], -1).transpose(1, 2).flatten(2) / 2

        state, drive = lines(self.x), lines(self.u)
        return Curves(
            self.members, state, drive, torch.zeros_like(state), state.new_zeros(len(self), model.terminal_count),
            self.horizon, torch.zeros_like(self.horizon), Mesh.even(self.x.shape[1] - 1),
            Saturation.plain(model.control_limits),
        )  # fmt: skip


def _halted(model: Model, x: Tensor) -> Tensor:
    (low, high), finite = model.tensor(model.state_limits).T, (x.abs() < HUGE).all(-1)
    inside = ((x >= low) & (x <= high)).all(-1) & finite
    # The last steps before a blow-up are far out already.
    last = inside.cumprod(1).sum(1, keepdim=True) - torch.where(finite.all(1), 1, 4)[:, None]
    times = torch.minimum(torch.arange(inside.shape[1], device=inside.device), last.clamp(min=0))
    return x.gather(1, times[..., None].expand_as(x))


def through_phases(
    model: Model, members: Tensor, path: Callable[[int, Tensor], Tensor], stretches: Tensor | None = None
) -> Tensor:
    """The states of a rollout, from each phase's `path(phase, start)`. The next starts from where that would halt."""
    (x, p), pieces = model.split(members), list[Tensor]()
    for phase in range(model.phases):
        if phase:
            x = model.jump(x.new_full((len(x),), phase - 0.5), _halted(model, pieces[-1])[:, -1], p)
        if stretches is not None and model.chain and model.chain.free:
            x = x.clone()
            x[:, model.chain.stretch] = stretches[:, phase]
        pieces.append(path(phase, x))
    return torch.cat([pieces[0], *(piece[:, 1:] for piece in pieces[1:])], 1) if pieces[1:] else pieces[0]


def standing_still(model: Model, members: Tensor) -> Curves:
    """Without any call of the problem's methods."""
    x = model.split(members)[0][:, None].expand(-1, model.phases + 1, -1)
    u = x.new_zeros(*x.shape[:2], len(model.controls))
    return Rollout(members, x, u, x.new_full((len(x),), model.horizon)).curves(model)


def even_grid(model: Model, times: int) -> Tensor:
    return torch.linspace(0, 1, times, dtype=torch.float64, device=model.device)


def rollout_grid(model: Model, times: int) -> Tensor:
    fractions = even_grid(model, times)
    return fractions if model.phases == 1 else (fractions - model.inset * (fractions < 1)).clamp(min=0)


def stable_steps(model: Model, members: Tensor, u: Tensor) -> int | None:
    """Enough Runge-Kutta steps in a phase for the fastest mode at any one's start, or None for a stiff plant."""
    x = through_phases(model, members, lambda _, start: start[:, None].expand(-1, 2, -1))[:, 1:].nan_to_num(0, 0, 0)
    t, length = model.tensor(range(model.phases)).expand(x.shape[:2]), model.horizon / model.phases
    u, p = u.expand(len(members), -1)[:, None].expand(*t.shape, -1), model.parameters_along(members, model.phases)

    def steps_at(x: Tensor) -> tuple[float, Tensor]:
        rate, jacobian = state_slopes(model, t, x, u, p, torch.where(x == 0, 1, x.abs()))
        return float(2 * torch.linalg.eigvals(jacobian.cpu()).abs().max() * length), rate

    steps, rate = steps_at(x)
    # A fast mode may only wake after the start, as that of a reaction between products does.
    stiff = steps >= MOST_STEPS or steps_at(x + length / MOST_STEPS * rate)[0] >= MOST_STEPS
    return None if stiff else max(int(steps * (1 + 1e-6)), LEAST_STEPS)


def roll_out(
    model: Model, members: Tensor, u: Tensor, horizon: Tensor, stiff: bool = False, stretches: Tensor | None = None
) -> Rollout:
    """Under the controls `u` [members, times, controls]: classical Runge-Kutta, or else an implicit Euler."""
    engine, steps, inset = engine_of(model), (u.shape[1] - 1) // model.phases, model.inset * model.horizon
    if model.phases == 1:
        return Rollout(members, engine.roll_out(members, u, horizon, stiff), u, horizon)

    def path(phase: int, start: Tensor) -> Tensor:
        begun, own = torch.cat([start, model.split(members)[1]], 1), u[:, phase * steps : (phase + 1) * steps + 1]
        return engine.roll_out(begun, own, torch.full_like(horizon, 1 - 2 * inset), stiff, phase + inset)

    return Rollout(members, through_phases(model, members, path, stretches), u, horizon)


def steered(model: Model, law: Law, members: Tensor, mesh: Mesh, sizes: Tensor, start: float = 0.0) -> Curves:
    """Under `law`, from `members` at the fraction `start`.

    The steps follow the law's segments and those of `mesh`. None goes further than the states' `sizes`, so a law that
    fails still gives finite curves.
    """
    knots = mesh.split([2] * len(mesh)).fractions(model.tensor([model.horizon])), law.knots / model.horizon
    fractions = torch.cat([*knots, (knots[1][1:] + knots[1][:-1]) / 2]).clamp(start, 1).sort().values
    fractions = fractions[torch.cat([fractions.diff() > 1e-14, fractions[-1:] > 0])]
    x, u = engine_of(model).steer(law, members, model.horizon * fractions, sizes)
    curves = Rollout(members, x, u, x.new_full((len(x),), model.horizon)).curves(model)
    return replace(curves, mesh=Mesh.at(fractions.tolist()))


def flight(
    model: Model,
    members: Tensor,
    controls: Callable[[Tensor], Tensor],
    horizon: Tensor,
    stretches: Tensor | None = None,
) -> Rollout:
    """Under `controls` of the horizon's fraction. Without `stretches` [members, phases], each phase lasts its guess."""
    steps = stable_steps(model, members, controls(even_grid(model, 1))[:, 0])
    u = controls(rollout_grid(model, max(steps or 0, IMPLICIT_STEPS) * model.phases + 1))
    return roll_out(model, members, u, horizon, steps is None, stretches).halted(model)


def flight_of(model: Model, curves: Curves) -> Rollout:
    """Under their control, and for their lengths."""
    guesses = model.tensor([span.length[0] for span in model.chain.spans] if model.chain else [1.0])
    stretches = Timeline(model.family, curves).lengths / guesses
    return flight(model, curves.members, curves.control_at, curves.horizon, stretches)
