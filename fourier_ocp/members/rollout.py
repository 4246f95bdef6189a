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
from fourier_ocp.optim.engine import engine_of
from fourier_ocp.problems.differences import state_slopes
from fourier_ocp.problems.model import Model
from fourier_ocp.tuning import HUGE, IMPLICIT_STEPS, LEAST_STEPS, MOST_STEPS


@dataclass
class Rollout(Rows):
    members: Tensor
    x: Tensor  # [members, times, states]
    u: Tensor  # [members, times, controls]
    horizon: Tensor  # [members]

    def points(self, model: Model) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        times = self.x.shape[1]
        t = self.horizon[:, None] * even_grid(model, times)
        return t, self.x, self.u, model.parameters_along(self.members, times)

    def costs(self, model: Model) -> Tensor:
        """Infinite where anything along the way is not finite."""
        t, x, u, p = self.points(model)
        running, terminal = model.running_cost(t, x, u, p), model.terminal_cost(t[:, -1], x[:, -1], p[:, -1])
        cost = torch.trapezoid(running, t) + terminal
        others = [x, model.dynamics(t, x, u, p), model.inequalities(t, x, u, p, t)]
        others.append(model.end_constraints(t[:, -1], x[:, 0], x[:, -1], p[:, -1]))
        finite = cost.isfinite() & torch.cat([other.flatten(1) for other in others], 1).isfinite().all(1)
        return torch.where(finite, cost, math.inf)

    def breaches(self, model: Model) -> Tensor:
        """[members, inequalities]: the worst of each along the way."""
        t, x, u, p = self.points(model)
        return model.inequalities(t, x, u, p, t[:, -1:].expand_as(t)).amax(1).clamp(min=0)

    def held(self, model: Model) -> "Rollout":
        """The same controls with the states kept at their start: a guess that cannot blow up."""
        return Rollout(
            self.members, model.split(self.members)[0][:, None].expand_as(self.x).clone(), self.u, self.horizon
        )

    def halted(self, model: Model) -> "Rollout":
        """Each member stays where it was before it left its bounds or blew up."""
        (low, high), finite = model.tensor(model.state_limits).T, (self.x.abs() < HUGE).all(-1)
        inside = ((self.x >= low) & (self.x <= high)).all(-1) & finite
        # The last steps before a blow-up are far out already.
        last = inside.cumprod(1).sum(1, keepdim=True) - torch.where(finite.all(1), 1, 4)[:, None]
        times = torch.minimum(torch.arange(inside.shape[1], device=inside.device), last.clamp(min=0))
        return Rollout(self.members, self.x.gather(1, times[..., None].expand_as(self.x)), self.u, self.horizon)

    def curves(self, model: Model) -> Curves:
        """Straight lines between the times."""
        state, drive = (
            torch.stack([part[:, 1:] + part[:, :-1], part.diff(dim=1)], -1).transpose(1, 2).flatten(2) / 2
            for part in (self.x, self.u)
        )
        return Curves(
            self.members, state, drive, torch.zeros_like(state), state.new_zeros(len(self), model.terminal_count),
            self.horizon, torch.zeros_like(self.horizon), Mesh.even(self.x.shape[1] - 1),
            Saturation.plain(model.control_limits),
        )  # fmt: skip


def standing_still(model: Model, members: Tensor) -> Curves:
    """Without any call of the problem's methods."""
    x = model.split(members)[0][:, None].expand(-1, 2, -1)
    u = x.new_zeros(len(x), 2, len(model.controls))
    return Rollout(members, x, u, x.new_full((len(x),), model.horizon)).curves(model)


def even_grid(model: Model, times: int) -> Tensor:
    return torch.linspace(0, 1, times, dtype=torch.float64, device=model.device)


def stable_steps(model: Model, members: Tensor, u: Tensor) -> int | None:
    """Enough Runge-Kutta steps for the fastest mode at the members' start, or None if the plant is too stiff."""
    (x, p), t, u = model.split(members), members.new_zeros(len(members)), u.expand(len(members), -1)

    def steps_at(x: Tensor) -> tuple[float, Tensor]:
        rate, jacobian = state_slopes(model, t, x, u, p, torch.where(x == 0, 1, x.abs()))
        return float(2 * torch.linalg.eigvals(jacobian.cpu()).abs().max() * model.horizon), rate

    steps, rate = steps_at(x)
    # A fast mode may only wake after the start, as that of a reaction between products does.
    stiff = steps >= MOST_STEPS or steps_at(x + model.horizon / MOST_STEPS * rate)[0] >= MOST_STEPS
    return None if stiff else max(int(steps * (1 + 1e-6)), LEAST_STEPS)


def roll_out(model: Model, members: Tensor, u: Tensor, horizon: Tensor, stiff: bool = False) -> Rollout:
    """Under the controls `u` [members, times, controls]: classical Runge-Kutta, or else an implicit Euler."""
    return Rollout(members, engine_of(model).roll_out(members, u, horizon, stiff), u, horizon)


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


def flight(model: Model, members: Tensor, controls: Callable[[Tensor], Tensor], horizon: Tensor) -> Rollout:
    """Under `controls` of the horizon's fraction."""
    steps = stable_steps(model, members, controls(even_grid(model, 1))[:, 0])
    u = controls(even_grid(model, max(steps or 0, IMPLICIT_STEPS) + 1))
    return roll_out(model, members, u, horizon, stiff=steps is None).halted(model)
