"""First guesses, and the sizes of the controls, found by trying controls of every magnitude."""

import math

import torch
from torch import Tensor

from fourier_ocp.bases.series import DEFAULT_PERIOD, series
from fourier_ocp.errors import InputError
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.preflight import explain_non_finite
from fourier_ocp.solver.rollout import Rollout, even_grid, roll_out, stable_steps

DECADES = 15
# A control has reached its natural size when it changes the cost, or a missed constraint, by this share.
NOTICEABLE = 0.3
# Zero is often a saddle, where Newton's method would stay. The start is moved off it by this share of the size.
NUDGE = 0.05


def resting_control(model: Model) -> Tensor:
    """Zero where the bounds allow it; else the middle of the bounds, or the only one."""
    low, high = model.control_low, model.control_high
    outside = torch.where(low.isfinite() & high.isfinite(), (low + high) / 2, torch.where(low.isfinite(), low, high))
    return torch.where((low < 0) & (high > 0), 0.0, outside)


def inside_bounds(model: Model, u: Tensor, sizes: Tensor) -> Tensor:
    margin = NUDGE * torch.minimum(sizes, model.control_high - model.control_low)
    return u.clamp(model.control_low + margin, model.control_high - margin)


def first_guess(model: Model, members: Tensor) -> tuple[Rollout, Tensor, Rollout]:
    """A guess for each member, each control's size, and rollouts that show how far controls of that size reach."""
    rest, m = resting_control(model), len(model.controls)
    times = stable_steps(model, members, rest) + 1
    magnitudes = torch.logspace(-DECADES, DECADES, 4 * DECADES + 1, dtype=torch.float64, device=model.device)
    # Each control alone, and then all together, since one may act only through another.
    directions = torch.cat([torch.eye(m), torch.ones(int(m > 1), m)]).to(rest)
    changes = directions[:, None, None] * (rest.new_tensor([[1], [-1]]) * magnitudes)[..., None]
    probes = (rest + changes).clamp(model.control_low, model.control_high).flatten(0, 2)
    # The probed member is off the centre, which is often an equilibrium with nothing to see.
    rows = torch.cat([members, members[-1:].expand(len(probes), -1)])
    controls = torch.cat([rest.expand(len(members), -1), probes])[:, None].expand(-1, times, -1)
    rolled = roll_out(model, rows, controls, rows.new_full((len(rows),), model.horizon))
    guess, probed = rolled[: len(members)], rolled[len(members) :]
    costs = rolled.costs(model)[0]
    resting_costs, costs = costs[: len(members)], costs[len(members) :]

    failed = not resting_costs.isfinite().all()
    if failed and not costs.isfinite().any():
        guess, probed = guess.held(model), probed.held(model)
        resting_costs, costs = guess.costs(model)[0], probed.costs(model)[0]
    best = int(costs.argmin())
    sizes = _control_sizes(model, guess[-1:], resting_costs[-1], probed, costs, magnitudes, changes.shape[:3])
    on_bound = bool(((rest == model.control_low) | (rest == model.control_high)).any())
    if failed or on_bound:
        level = probes[best] if costs[best].isfinite() else rest
        sizes = torch.maximum(sizes, (level - rest).abs()) if failed else sizes
        level = inside_bounds(model, level, sizes)
        guess = roll_out(model, members, level.expand(len(members), times, m), guess.horizon)
    guess.u = inside_bounds(model, guess.u + NUDGE * sizes * (1 - even_grid(model, times)[:, None] / 2), sizes)
    if model.problem.guess is not None:
        guess = user_guess(model, members, sizes)
    guess = _finite(model, guess)
    reach = probed[((probes - rest).abs() <= sizes).all(1) & costs.isfinite()]
    return guess, sizes, reach


def user_guess(model: Model, members: Tensor, sizes: Tensor, times: int = 49) -> Rollout:
    t = (model.horizon * even_grid(model, times)).expand(len(members), -1)
    x0, p = model.split(members[:, None].expand(-1, times, -1))
    x, u = (model.tensor(part).clone() for part in model.problem.guess(t, x0, p))
    return Rollout(members, x, inside_bounds(model, u, sizes / 10), t[:, -1].clone())


def _finite(model: Model, guess: Rollout) -> Rollout:
    lost = ~guess.costs(model)[0].isfinite()
    if lost.any():
        guess = guess.map(torch.clone)
        guess[lost] = guess.held(model)[lost]
        if not (finite := guess.costs(model)[0].isfinite()).any():
            explain_non_finite(model, *guess[~finite].points(model))
            raise InputError(f"{model.name}'s cost overflows at every first guess. Give a `guess` method.")
    return guess


def _control_sizes(
    model: Model,
    base: Rollout,
    base_cost: Tensor,
    probed: Rollout,
    costs: Tensor,
    magnitudes: Tensor,
    shape: torch.Size,
) -> Tensor:
    """The least magnitude at which each control matters, short of where its effect stops growing."""

    def first(reached: Tensor) -> Tensor:
        """[directions, signs, magnitudes, ...] -> [directions, ...]: infinite where it never happens."""
        hit = reached.any(1).movedim(1, -1)
        return torch.where(hit.any(-1), magnitudes[hit.int().argmax(-1)], math.inf)

    costs = costs.view(shape)
    size = first(((costs - base_cost).abs() > NOTICEABLE * base_cost.abs()) & costs.isfinite() & (base_cost != 0))
    lowest, place = costs.amin(1).min(1)
    clearly_better = (base_cost - lowest > 1e-3 * base_cost.abs()) & (place < len(magnitudes) - 1) & lowest.isfinite()
    best = first(costs <= lowest[:, None, None])
    size = torch.where(clearly_better, torch.maximum(size.nan_to_num(posinf=0.0), best), size)

    if model.problem.terminal_constraints is not None:
        # The whole path counts, since an oscillator can return to where it would have been.
        def along(rollout: Rollout) -> Tensor:
            t, x, _, p = rollout.points(model)
            return model.terminal_constraints(t[:, -1:].expand_as(t), x, p)

        resting = along(base)
        missed = resting[0, -1].abs()
        moved = (along(probed) - resting).abs().amax(1).view(*shape, -1)
        needed = first((moved > NOTICEABLE * missed) & moved.isfinite() & (missed > 0))
        typical = torch.where(needed.isfinite(), needed, math.nan).log().nanmean(1).exp()
        size = torch.where(typical.isfinite(), typical, size)

    # An angle, for one, has no more effect beyond a few radians.
    effect = (probed.x - base.x).abs().amax(1).view(*shape, -1).amax(1)
    visible = effect[:, :-2] > 1e-9 * base.x.abs().amax((0, 1))
    grows = (effect[:, 2:] > 2 * effect[:, :-2]) & visible
    size = torch.minimum(size, first((visible.any(-1) & ~grows.any(-1))[:, None]))

    m = len(model.controls)
    size = torch.where(size[:m].isfinite(), size[:m], size[-1]).nan_to_num(nan=1.0, posinf=1.0)
    return torch.minimum(size, (model.control_high - model.control_low) / 2)


def random_guesses(model: Model, scales: Scales, members: Tensor, count: int, seed: int) -> Rollout:
    """`count` guesses for each member, guess by guess: rollouts of smooth random controls, the same for all members."""
    generator, m = torch.Generator().manual_seed(seed), len(model.controls)
    times = max(stable_steps(model, members, scales.control_offset), 24) + 1
    shapes = series(2 * even_grid(model, times) - 1, 6, DEFAULT_PERIOD)
    draws = model.tensor(torch.randn((count + 1) // 2, m, len(shapes), generator=generator, dtype=torch.float64))
    # Each draw is also used with the other sign, which tends to find the mirrored branch.
    amplitudes = model.tensor([0.5, 1.5, 0.15])[torch.arange(len(draws)) % 3, None, None]
    waves = (torch.stack([draws * amplitudes, -draws * amplitudes], 1).flatten(0, 1)[:count] @ shapes).mT
    # The strongest draws also leave the neighbourhood of what has been found, and spread around the resting control.
    wide, rest = (torch.arange(count, device=model.device) // 2 % 3 == 1)[:, None, None], resting_control(model)
    around_rest = rest + torch.maximum(scales.control, (scales.control_offset - rest).abs()) * waves
    u = inside_bounds(
        model, torch.where(wide, around_rest, scales.control_offset + scales.control * waves), scales.control
    )
    stretch = model.tensor(torch.rand(count, generator=generator, dtype=torch.float64)) - 0.5
    horizon = (scales.horizon * (1.5 * stretch).exp()).clamp(*model.horizon_limits)
    rolled = roll_out(
        model, members.repeat(count, 1), *(part.repeat_interleave(len(members), 0) for part in (u, horizon))
    )
    far = ~(((rolled.x - scales.state_offset) / scales.state).abs().amax((1, 2)) < 30)
    rolled[far] = rolled.held(model)[far]
    return rolled
