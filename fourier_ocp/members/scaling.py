"""Measures a problem's scales on trajectories. Every size is read from the problem, so its units do not matter."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.segment import radau
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.members.guess import resting_control
from fourier_ocp.members.hamiltonian import onto_equalities
from fourier_ocp.members.residuals import sample
from fourier_ocp.members.rollout import Rollout
from fourier_ocp.problems.differences import alike, end_slopes, slopes
from fourier_ocp.problems.model import Model
from fourier_ocp.tuning import (
    CANCELLED,
    LEAST_CONTROL,
    LEAST_COST,
    LEAST_STATE,
    LOOSE,
    SCALE_SAMPLES,
    SHARING_MEMBERS,
    ZERO,
)


def _positive(*choices: Tensor) -> Tensor:
    """The first usable choice in each place, or 1."""
    result = torch.ones_like(choices[0])
    for choice in reversed(choices):
        result = torch.where(choice.isfinite() & (choice > 0), choice, result)
    return result


def _spread(values: Tensor) -> Tensor:
    low, high = values.flatten(0, -2).aminmax(dim=0)
    # A spread at the level of rounding is none.
    return torch.where(high - low > 1e-14 * high.abs(), high - low, 0)


def _in_use(model: Model, t: Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """What a phase leaves idle says nothing about a size, and is replaced by the mean of the others."""
    if model.chain is None:
        return x, u
    values, used = torch.cat([x, u], -1), model.in_use(t)
    means = torch.where(used, values, math.nan).flatten(0, -2).nanmean(0)
    return model.split(torch.where(used, values, means))


def _with_stretch(model: Model, state: Tensor, x: Tensor) -> Tensor:
    """A length is as large as its value, however little it varies."""
    if not (model.chain and model.chain.free):
        return state
    return torch.where(
        model.tensor(range(len(state))) == model.chain.stretch, x[..., model.chain.stretch].mean(), state
    )


def _terminal_cost_size(model: Model, t: Tensor, members: Tensor, x: Tensor, state: Tensor, choice: Tensor) -> Tensor:
    """How much the terminal cost changes over the sizes of the states and the choices, and over a free horizon."""

    def cost(t: Tensor, x0: Tensor, x: Tensor, p: Tensor) -> Tensor:
        return model.terminal_cost(t, x, p)[..., None]

    return end_slopes(model, cost, t, members, x, torch.cat([state, choice]))[1].abs().sum(-1).mean()


def _choice_sizes(model: Model, members: Tensor, state: Tensor, least: Tensor) -> Tensor:
    """A parameter is as large as its value, and a start as its state or its way from the guess."""
    family, n = model.family, len(state)
    moves = (members - family.with_guesses(members))[:, :n].abs().amax(0)
    sizes = family.choices(torch.cat([torch.maximum(state, moves), members[:, n:].abs().amax(0)]))
    is_parameter = model.tensor([column >= n for column in family.free_columns])
    return torch.maximum(sizes, least * is_parameter).minimum(model.choice_high - model.choice_low)


def guessed_scales(model: Model, guess: Rollout, control: Tensor) -> Scales:
    """A state that the guess hardly moves takes its size from what would move it."""
    t, x, u, p = guess.points(model)
    x, u = _in_use(model, t, x, u)
    widths = model.tensor([high - low for low, high in model.state_limits])
    n, horizon, spread = len(model.states), guess.horizon.mean(), torch.minimum(_spread(x), widths)

    def dynamics(moved: Tensor) -> Tensor:
        times, parameters = alike(moved, t, p)
        return model.dynamics(times, moved[..., :n], moved[..., n:], parameters)

    steps = torch.cat([_positive(spread, x.abs().mean((0, 1))), control])
    # What changes as much with the last digits of a state, as cos(π/2) does, is only rounding.
    points = torch.cat([torch.stack([x, x * (1 + 1e-12)]), u.expand(2, *u.shape)], -1)
    rates, jacobian = (
        (own.abs() * (own.abs() > (other - own).abs())).nan_to_num(0, 0, 0).mean((0, 1))
        for own, other in slopes(dynamics, points, steps)
    )
    # A state that decays gets no further than where its decay balances what drives it.
    decay = jacobian.diagonal().clone()
    jacobian.diagonal().zero_()
    state = spread
    # Unmoved states may hold each other up, as in diffusion, where a chain of decays would die out at once.
    unmoved = jacobian[:, :n] * (spread == 0) * (spread == 0)[:, None]
    driven = (rates + jacobian @ torch.cat([spread, control])) * (spread == 0)
    balance = torch.linalg.solve_ex(torch.diag(4 / horizon + decay) - unmoved, driven).result
    if (balance >= 0).all():
        state = torch.where(spread > 0, spread, torch.minimum(balance, widths))
    for _ in range(n):
        reach = (rates + jacobian @ torch.cat([state, control])) / (4 / horizon + decay)
        # A move far below a state's reach is only rounding.
        reach = torch.minimum(reach, widths)
        state = torch.where(state > 1e-6 * reach, state, reach)
    state = torch.maximum(state, 1e-2 * reach)
    # What drives a state may have no slope at rest, as the square in an integral has none.
    pushed = (u + control).clamp(model.control_low, model.control_high)
    driven = model.dynamics(t, (x + state).clamp(*model.tensor(model.state_limits).T), pushed, p).abs().mean((0, 1))
    reach = torch.minimum(driven.nan_to_num(0, 0, 0) / (4 / horizon + decay), widths)
    state = _positive(torch.where((spread > 0) | (state > 1e-4 * reach), state, reach), x.abs().mean((0, 1)))
    state = _with_stretch(model, state, x)

    # The guess may cost nothing, so a step away from it counts too: of the controls, or without any of the states.
    steps_off = (x, u), (x if model.controls else x + state, pushed)
    running = [model.running_cost(t, *point, p).abs().nan_to_num(0, 0, 0).mean() * horizon for point in steps_off]
    choice = _choice_sizes(model, guess.members, state, model.choice_sizes)
    cost = torch.maximum(*running) + _terminal_cost_size(
        model, t[:, -1], guess.members, guess.ends(model), state, choice
    )
    return Scales(state, control, _positive(cost), control, choice)


def solved_scales(model: Model, curves: Curves, guessed: Scales) -> Scales:
    nodes = max(3, SCALE_SAMPLES // len(curves.mesh))
    (t, x, u, p, _), lengths = sample(model, curves, nodes)
    x, u = _in_use(model, t, x, u)
    ends = x[:, -1, -1] if model.chain is None else curves.state_at(model.end_fractions).flatten(1)
    state = _with_stretch(model, torch.maximum(_spread(x), LEAST_STATE * guessed.state), x)
    # A control's distance from zero counts in full only up to its guessed size, since its origin may be anywhere.
    control = torch.maximum(_spread(u), u.abs().amax((0, 1, 2)).clamp(LEAST_CONTROL * guessed.control, guessed.control))
    control = torch.maximum(control, LEAST_CONTROL * (u - resting_control(model)).abs().amax((0, 1, 2)))
    for angle, turn in model.angles.items():
        control[angle].clamp_(max=turn / 3)
    running = (model.running_cost(t, x, u, p).abs().nan_to_num(0, 0, 0) * lengths)[..., 1:]
    cost = (running @ radau(nodes, model.device).weights).sum(1).mean()
    choice = _positive(_choice_sizes(model, curves.members, state, LEAST_CONTROL * guessed.choice), guessed.choice)
    cost = cost + _terminal_cost_size(model, curves.horizon, curves.members, ends, state, choice)
    # A guess may have been wild, so the least size also asks what a step off the solution costs.
    pushed = x + state, (u + guessed.control_reach).clamp(model.control_low, model.control_high)
    nearby = (model.running_cost(t, *pushed, p).abs().nan_to_num(0, 0, 0) * lengths).mean(2).sum(1).mean()
    nearby = (
        nearby
        + model.terminal_cost(curves.horizon, ends + state.repeat(model.phases), p[:, -1, -1])
        .abs()
        .nan_to_num(0, 0, 0)
        .mean()
    )
    least = LEAST_COST * torch.minimum(guessed.cost, _positive(nearby, guessed.cost))
    cost = torch.maximum(torch.maximum(cost, least), CANCELLED * curves.cost.abs().mean())
    control, cost = _positive(control, guessed.control), _positive(cost, guessed.cost)
    scales = Scales(
        _positive(state, guessed.state), control, cost, torch.maximum(control, guessed.control_reach), choice
    )
    return (
        _true_to_equalities(model, curves[:: math.ceil(len(curves) / SHARING_MEMBERS)], scales)
        if model.equality_count
        else scales
    )


def _true_to_equalities(model: Model, curves: Curves, scales: Scales) -> Scales:
    """Where all terms of a path equality are tiny, its variables keep no least size, or any value would pass."""
    points, n = sample(model, curves, 3).at_nodes, len(model.states)
    met = onto_equalities(model, scales, points, points.u[None])[0][0]
    variables = torch.cat(_in_use(model, points.t, points.x, met), -1)
    sizes, own = torch.cat([scales.state, scales.control]), variables.abs().amax((0, 1, 2))
    # A state that starts at zero may be meant to stay there, and then has nothing but its rounding.
    own[:n] = torch.where(points.x.abs().amin((0, 1, 2)) > LEAST_STATE * own[:n], own[:n], sizes[:n])
    own = torch.where(own > ZERO * sizes, own.minimum(sizes), sizes)

    def equalities(moved: Tensor) -> Tensor:
        t, p = alike(moved, points.t, points.p)
        return model.path_equalities(t, moved[..., :n], moved[..., n:], p)

    terms = slopes(equalities, variables, own)[1].abs().mean((0, 1, 2))
    loose = terms @ sizes > LOOSE * (terms @ own)
    sizes = torch.where((terms[loose] > 0).any(0), own, sizes)
    return replace(scales, state=sizes[:n], control=sizes[n:])


def typical_cost(costs: Tensor, scales: Scales) -> float:
    costs = costs[costs.isfinite()]
    return float(torch.maximum(costs.abs().mean(), CANCELLED * scales.cost) if len(costs) else scales.cost)
