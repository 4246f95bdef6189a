"""First guesses: rough trajectories from which Newton's method starts."""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from fourier_ocp.bases.series import DEFAULT_PERIOD, series
from fourier_ocp.errors import InputError
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.members.probes import control_sizes, probing_controls
from fourier_ocp.members.rollout import Rollout, even_grid, flight, roll_out, rollout_grid, stable_steps, through_phases
from fourier_ocp.modes import ordinary
from fourier_ocp.problems.differences import end_slopes
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.preflight import explain_non_finite
from fourier_ocp.tuning import (
    AMPLITUDES,
    DECADES,
    GUESS_MISFIT,
    GUESS_TERMS,
    GUESS_TIMES,
    HORIZON_SPREAD,
    HUGE,
    IMPLICIT_STEPS,
    NO_GUIDE,
    NUDGE,
    WILD_GUESS,
)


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
    times, stiff = (steps or IMPLICIT_STEPS) * model.phases + 1, steps is None
    if not m:
        # Nothing can be probed, or keep a plant from blowing up.
        horizon = members.new_full((len(members),), model.horizon)
        guess = roll_out(model, members, rest.expand(len(members), times, 0), horizon, stiff)
        return _finite(model, user_guess(model, members, rest) if "guess" in model.methods else guess), rest
    probes = probing_controls(model, rest)
    # The probed member is off the centre, which is often an equilibrium with nothing to see.
    rows = torch.cat([members, members[-1:].expand(len(probes), -1)])
    controls = torch.cat([rest.expand(len(members), -1), probes])[:, None].expand(-1, times, -1)
    rolled = roll_out(model, rows, controls, rows.new_full((len(rows),), model.horizon), stiff)
    guess, probed = rolled[: len(members)], rolled[len(members) :]
    costs = rolled.costs(model)
    resting_costs, costs = costs[: len(members)], costs[len(members) :]

    failed, blows_up = not resting_costs.isfinite().all(), not (guess.x.abs() < HUGE).all()
    if failed and not costs.isfinite().any():
        guess, probed = guess.held(model), probed.held(model)
        resting_costs, costs = guess.costs(model), probed.costs(model)
    if (probes[costs.argmin()] - rest).abs().max() >= 10.0**DECADES and model.watches_path:
        # The cost falls without end, and only the limits on the states tell how far the control can go.
        costs = torch.where((probed.breaches(model) <= guess[-1:].breaches(model)).all(1), costs, math.inf)
    sizes = control_sizes(model, rest, guess[-1:], resting_costs[-1], probed, costs)
    if blows_up and model.watches_path and (keeps := _keep_what_it_breaks(model, probed, guess[-1:], costs)).any():
        # It has run wild beyond a limit, such as the ground, and tells nothing about any size.
        failed, costs, sizes = True, costs.masked_fill(~keeps, math.inf), torch.full_like(sizes, math.inf)
    best = int(costs.argmin())
    if failed and costs[best].isfinite():
        # What it takes to keep the plant in hand is a size too. So is what a cost needs that is infinite at rest.
        needed = (probes[best] - rest).abs()
        sizes = torch.where(
            (needed > 0) & (blows_up | sizes.isinf()), torch.maximum(sizes.nan_to_num(posinf=0.0), needed), sizes
        )
    sizes = torch.minimum(sizes.nan_to_num(posinf=1.0), (model.control_high - model.control_low) / 2)
    on_bound = bool(((rest == model.control_low) | (rest == model.control_high)).any())
    if failed or on_bound:
        level = probes[best] if costs[best].isfinite() else rest
        if not blows_up and ((level - rest).abs() > NO_GUIDE * sizes).any():
            level = rest + (level - rest).clamp(-sizes, sizes)
        level = inside_bounds(model, level, sizes)
        guess = roll_out(model, members, level.expand(len(members), times, m), guess.horizon, stiff)
    guess.u = inside_bounds(model, guess.u + NUDGE * sizes * (1 - even_grid(model, times)[:, None] / 2), sizes)
    if "guess" in model.methods:
        guess = user_guess(model, members, sizes)
    return _finite(model, guess), sizes


def _keep_what_it_breaks(model: Model, probed: Rollout, guess: Rollout, costs: Tensor) -> Tensor:
    """Which of `probed` have a cost, and keep all the limits that `guess` breaks."""
    broken = guess.breaches(model)[0] != 0
    return (probed.breaches(model)[:, broken] == 0).all(1) & costs.isfinite() & broken.any()


def other_guesses(model: Model, members: Tensor, horizon: Tensor, control: Tensor, sizes: Tensor) -> list[Rollout]:
    """A flight, holding still, and a straight line to the terminal constraints; in mid-range, or else at `control`."""
    low, high = model.control_low, model.control_high
    level = torch.where((high - low).isfinite(), (low + high) / 2, control).expand(len(members), -1)[:, None]
    flown = flight(model, members, lambda at: level.expand(-1, len(at), -1), horizon)
    guesses = [flown, flown.held(model)]
    if model.terminal_count:
        shares = even_grid(model, (flown.x.shape[1] - 1) // model.phases + 1)[:, None]

        def line(phase: int, start: Tensor) -> Tensor:
            return torch.lerp(start[:, None], _nearest_target(model, members, phase, start, sizes)[:, None], shares)

        guesses.append(Rollout(members, through_phases(model, members, line), flown.u, horizon))
    return [guess for guess in guesses if guess.costs(model).isfinite().all()]


def _nearest_target(model: Model, members: Tensor, phase: int, x: Tensor, sizes: Tensor) -> Tensor:
    """Gauss and Newton's method on a phase's terminal constraints, from its start `x`."""
    if model.chain and model.chain.free:
        # The phase keeps the guess of its length.
        x, sizes = x.clone(), sizes * (model.tensor(range(len(sizes))) < model.chain.stretch)
        x[:, model.chain.stretch + 1] += model.chain.spans[phase].length[0]
    sizes_with_choices, (low, high) = torch.cat([sizes, model.choice_sizes]), model.tensor(model.state_limits).T
    end, first = x.new_full((len(x),), phase + 0.5 if model.chain else model.horizon), model.end_inequality_slots
    for _ in range(8):
        values, changes = end_slopes(model, model.phase_constraints, end, members, x, sizes_with_choices)
        misses = torch.cat([values[:, :first].clamp(min=0), values[:, first:]], 1)[..., None]
        changes = changes[..., : len(sizes)] * (misses == values[..., None])
        rows = changes.abs().amax(-1, keepdim=True) + 1e-300
        step = torch.linalg.pinv(changes / rows, rtol=1e-6) @ (misses * changes.any(-1, keepdim=True) / rows)
        x = (x - sizes * step[..., 0].nan_to_num(0, 0, 0)).clamp(low, high)
    return x


def user_guess(model: Model, members: Tensor, sizes: Tensor) -> Rollout:
    """At as many times as it takes for straight lines between them to follow it."""
    times = (GUESS_TIMES[-1] - 1) * model.phases + 1
    t = (model.horizon * rollout_grid(model, times)).expand(len(members), -1)
    x0, p = model.split(members[:, None].expand(-1, times, -1))
    with ordinary():
        x, u = (model.tensor(part).clone() for part in model.methods["guess"](t.clone(), x0.clone(), p.clone()))
    values = torch.cat([x, u], -1).nan_to_num(0, 0, 0)
    allowed = GUESS_MISFIT * (values.amax(1, keepdim=True) - values.amin(1, keepdim=True)) + 1e-12 * values[:, :1].abs()
    for count in GUESS_TIMES:
        kept = slice(None, None, (GUESS_TIMES[-1] - 1) // (count - 1))
        lines = interpolate(values[:, kept].mT, times, mode="linear", align_corners=True).mT
        if ((lines - values).abs().mean(1, keepdim=True) <= allowed).all():
            break
    return Rollout(members, x[:, kept], inside_bounds(model, u[:, kept], sizes / 10), t[:, -1].clone())


def _finite(model: Model, guess: Rollout) -> Rollout:
    lost = ~guess.costs(model).isfinite()
    if lost.any():
        guess = guess.map(torch.clone)
        guess[lost] = guess.held(model)[lost]
        if not (finite := guess.costs(model).isfinite()).any():
            explain_non_finite(model, *guess[~finite].points(model))
            raise InputError(f"{model.name}'s cost overflows at every first guess. Give a `guess` method.")
    return guess


def random_guesses(
    model: Model, scales: Scales, members: Tensor, horizon: Tensor, turning: Tensor, count: int, seed: int
) -> Rollout:
    """`count` guesses for each member, guess by guess: flights of random controls, from random choices.

    They come in mirrored pairs, which tend to find mirrored branches. `turning` holds the plant's own `turnings`.
    """
    generator, pairs, m = torch.Generator().manual_seed(seed), (count + 1) // 2, len(model.controls)
    # Each member begins elsewhere in the list, so that a few guesses for each cover all of it.
    places = (torch.arange(pairs)[:, None] + pairs * torch.arange(len(members))) % len(AMPLITUDES)
    amplitudes = model.tensor(AMPLITUDES)[places]

    def normal(*shape: int) -> Tensor:
        return model.tensor(torch.randn(pairs, len(members), *shape, generator=generator, dtype=torch.float64))

    def mirrored(values: Tensor, sign: float = -1.0) -> Tensor:
        return torch.stack([values, sign * values], 1).flatten(0, 1)[:count].flatten(0, 1)

    terms = mirrored(normal(m, len(GUESS_TERMS) + 2) * amplitudes[..., None, None])
    picks = torch.randint(max(1, len(turning)), places.shape, generator=generator)
    tones = mirrored((turning if len(turning) else turning.new_zeros(1))[picks], 1.0)[:, None]
    # Every third pair is at the plant's own rate, and every third at twice that.
    tones = tones * mirrored(model.tensor(torch.arange(pairs) % 3)[:, None].expand(-1, len(members)), 1.0)[:, None]

    def controls(fractions: Tensor) -> Tensor:
        smooth = series(2 * fractions - 1, len(GUESS_TERMS), DEFAULT_PERIOD) * model.tensor(GUESS_TERMS)[:, None]
        ringing = torch.stack([(tones * fractions).cos(), (tones * fractions).sin()], 1)
        waves = torch.where(tones[..., None] > 0, terms[..., -2:] @ ringing, terms[..., :-2] @ smooth).mT
        return inside_bounds(model, resting_control(model) + scales.control_reach * waves, scales.control_reach)

    horizons = (horizon.repeat(count) * mirrored(HORIZON_SPREAD * normal()).exp()).clamp(*model.horizon_limits)
    guesses = model.family.choices(members).repeat(count, 1)
    choices = guesses + scales.choice * mirrored(normal(len(scales.choice)) * amplitudes[..., None])
    choices = torch.lerp(choices.clamp(model.choice_low, model.choice_high), guesses, NUDGE)
    stretches = None
    if model.chain is not None:
        lengths, shortest, longest = model.tensor([span.length for span in model.chain.spans]).T
        stretches = mirrored(HORIZON_SPREAD * normal(model.phases)).exp().clamp(shortest / lengths, longest / lengths)
    rolled = flight(model, model.family.with_choices(members.repeat(count, 1), choices), controls, horizons, stretches)
    reach = ((rolled.x - rolled.held(model).x) / scales.state).abs().amax((1, 2))
    wild = ~(reach < WILD_GUESS * mirrored(amplitudes, 1.0).clamp(min=1)) | ~rolled.costs(model).isfinite()
    return rolled.with_rows(wild, rolled.held(model)[wild])
