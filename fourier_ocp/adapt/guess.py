"""First guesses: rough trajectories from which Newton's method starts."""

import torch
from torch import Tensor

from fourier_ocp.adapt.probes import control_sizes, probing_controls
from fourier_ocp.adapt.rollout import IMPLICIT_STEPS, Rollout, even_grid, flight, roll_out, stable_steps
from fourier_ocp.bases.series import DEFAULT_PERIOD, series
from fourier_ocp.errors import InputError
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.modes import ordinary
from fourier_ocp.problems.differences import end_slopes
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.preflight import explain_non_finite

# Zero is often a saddle, where Newton's method would stay. The start is moved off it by this share of the size.
NUDGE = 0.05
# The cheapest constant control is no guide this many sizes away: only a constraint would have stopped it.
RUNAWAY = 1e3


def resting_control(model: Model) -> Tensor:
    """Zero where the bounds allow it; else the middle of the bounds, or the only one."""
    low, high = model.control_low, model.control_high
    outside = torch.where(low.isfinite() & high.isfinite(), (low + high) / 2, torch.where(low.isfinite(), low, high))
    return torch.where((low < 0) & (high > 0), 0.0, outside)


def inside_bounds(model: Model, u: Tensor, sizes: Tensor) -> Tensor:
    margin = NUDGE * torch.minimum(sizes, model.control_high - model.control_low)
    return u.clamp(model.control_low + margin, model.control_high - margin)


def first_guess(model: Model, members: Tensor) -> tuple[Rollout, Tensor]:
    """A guess for each member, and each control's size."""
    rest, m = resting_control(model), len(model.controls)
    steps = stable_steps(model, members, rest)
    times, stiff = (steps or IMPLICIT_STEPS) + 1, steps is None
    if not m:
        # Nothing can be probed, or keep a plant from blowing up.
        horizon = members.new_full((len(members),), model.horizon)
        guess = roll_out(model, members, rest.expand(len(members), times, 0), horizon, stiff)
        return _finite(model, user_guess(model, members, rest) if model.problem.guess else guess), rest
    probes = probing_controls(model, rest)
    # The probed member is off the centre, which is often an equilibrium with nothing to see.
    rows = torch.cat([members, members[-1:].expand(len(probes), -1)])
    controls = torch.cat([rest.expand(len(members), -1), probes])[:, None].expand(-1, times, -1)
    rolled = roll_out(model, rows, controls, rows.new_full((len(rows),), model.horizon), stiff)
    guess, probed = rolled[: len(members)], rolled[len(members) :]
    costs = rolled.costs(model)
    resting_costs, costs = costs[: len(members)], costs[len(members) :]

    failed = not resting_costs.isfinite().all()
    if failed and not costs.isfinite().any():
        guess, probed = guess.held(model), probed.held(model)
        resting_costs, costs = guess.costs(model), probed.costs(model)
    best = int(costs.argmin())
    sizes = control_sizes(model, rest, guess[-1:], resting_costs[-1], probed, costs)
    if failed and costs[best].isfinite():
        # What it takes to keep the plant in hand is a size too.
        needed = (probes[best] - rest).abs()
        sizes = torch.where(needed > 0, torch.maximum(sizes.nan_to_num(posinf=0.0), needed), sizes)
    sizes = torch.minimum(sizes.nan_to_num(posinf=1.0), (model.control_high - model.control_low) / 2)
    on_bound = bool(((rest == model.control_low) | (rest == model.control_high)).any())
    if failed or on_bound:
        level = probes[best] if costs[best].isfinite() else rest
        if not failed and ((level - rest).abs() > RUNAWAY * sizes).any():
            level = rest + (level - rest).clamp(-sizes, sizes)
        level = inside_bounds(model, level, sizes)
        guess = roll_out(model, members, level.expand(len(members), times, m), guess.horizon, stiff)
    guess.u = inside_bounds(model, guess.u + NUDGE * sizes * (1 - even_grid(model, times)[:, None] / 2), sizes)
    if model.problem.guess is not None:
        guess = user_guess(model, members, sizes)
    return _finite(model, guess), sizes


def other_guesses(model: Model, members: Tensor, horizon: Tensor, control: Tensor, sizes: Tensor) -> list[Rollout]:
    """A flight, holding still, and a straight line to the terminal constraints; in mid-range, or else at `control`."""
    low, high = model.control_low, model.control_high
    level = torch.where((high - low).isfinite(), (low + high) / 2, control).expand(len(members), -1)[:, None]
    flown = flight(model, members, lambda at: level.expand(-1, len(at), -1), horizon)
    guesses = [flown, flown.held(model)]
    if model.terminal_count:
        x0, target = model.split(members)[0][:, None], _nearest_target(model, members, sizes)[:, None]
        x = torch.lerp(x0, target, even_grid(model, flown.x.shape[1])[:, None])
        guesses.append(Rollout(members, x, flown.u, horizon))
    return [guess for guess in guesses if guess.costs(model).isfinite().all()]


def _nearest_target(model: Model, members: Tensor, sizes: Tensor) -> Tensor:
    """Gauss and Newton's method on the terminal constraints, from the initial states."""
    x, sizes_with_choices = model.split(members)[0], torch.cat([sizes, model.choice_sizes])
    horizon, (low, high) = x.new_full((len(x),), model.horizon), model.tensor(model.state_limits).T
    for _ in range(8):
        values, changes = end_slopes(model, model.end_constraints, horizon, members, x, sizes_with_choices)
        misses = model.end_misses(values)[..., None]
        changes = changes[..., : len(sizes)] * (misses == values[..., None])
        rows = changes.abs().amax(-1, keepdim=True) + 1e-300
        step = torch.linalg.pinv(changes / rows, rtol=1e-6) @ (misses * changes.any(-1, keepdim=True) / rows)
        x = (x - sizes * step[..., 0].nan_to_num(0, 0, 0)).clamp(low, high)
    return x


def user_guess(model: Model, members: Tensor, sizes: Tensor, times: int = 49) -> Rollout:
    t = (model.horizon * even_grid(model, times)).expand(len(members), -1)
    x0, p = model.split(members[:, None].expand(-1, times, -1))
    with ordinary():
        x, u = (model.tensor(part).clone() for part in model.methods["guess"](t.clone(), x0.clone(), p.clone()))
    return Rollout(members, x, inside_bounds(model, u, sizes / 10), t[:, -1].clone())


def _finite(model: Model, guess: Rollout) -> Rollout:
    lost = ~guess.costs(model).isfinite()
    if lost.any():
        guess = guess.map(torch.clone)
        guess[lost] = guess.held(model)[lost]
        if not (finite := guess.costs(model).isfinite()).any():
            explain_non_finite(model, *guess[~finite].points(model))
            raise InputError(f"{model.name}'s cost overflows at every first guess. Give a `guess` method.")
    return guess


def random_guesses(model: Model, scales: Scales, members: Tensor, horizon: Tensor, count: int, seed: int) -> Rollout:
    """`count` guesses for each member, guess by guess: flights of smooth random controls, from random choices."""
    generator, m = torch.Generator().manual_seed(seed), len(model.controls)

    def drawn(components: int, terms: int) -> Tensor:
        normal = model.tensor(
            torch.randn((count + 1) // 2, components, terms, generator=generator, dtype=torch.float64)
        )
        normal = normal * model.tensor([0.5, 1.5, 0.15])[torch.arange(len(normal)) % 3, None, None]
        # Each draw is also used with the other sign, which tends to find the mirrored branch.
        return torch.stack([normal, -normal], 1).flatten(0, 1)[:count].repeat_interleave(len(members), 0)

    draws = drawn(m, 6)

    def controls(fractions: Tensor) -> Tensor:
        waves = (draws @ series(2 * fractions - 1, draws.shape[-1], DEFAULT_PERIOD)).mT
        return inside_bounds(model, resting_control(model) + scales.control * waves, scales.control)

    stretch = model.tensor(torch.rand(count, 1, generator=generator, dtype=torch.float64)) - 0.5
    horizons = (horizon * (1.5 * stretch).exp()).flatten().clamp(*model.horizon_limits)
    guesses = model.family.choices(members).repeat(count, 1)
    choices = guesses + scales.choice * drawn(len(scales.choice), 1)[..., 0]
    choices = torch.lerp(choices.clamp(model.choice_low, model.choice_high), guesses, NUDGE)
    rolled = flight(model, model.family.with_choices(members.repeat(count, 1), choices), controls, horizons)
    far = ~(((rolled.x - rolled.x[:, :1]) / scales.state).abs().amax((1, 2)) < 30) | ~rolled.costs(model).isfinite()
    rolled[far] = rolled.held(model)[far]
    return rolled
