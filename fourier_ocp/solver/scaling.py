"""Measures a problem's scales on trajectories. Every size is read from the problem, so its units do not matter."""

from dataclasses import replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.problems.model import Model
from fourier_ocp.solver.rollout import Rollout, even_grid

SAMPLES = 25
LINEAR, LEAST_LEVERAGE = 0.02, 1e-6


def _positive(*choices: Tensor) -> Tensor:
    """The first usable choice in each place, or 1."""
    result = torch.ones_like(choices[0])
    for choice in reversed(choices):
        result = torch.where(choice.isfinite() & (choice > 0), choice, result)
    return result


def _centre_and_spread(values: Tensor) -> tuple[Tensor, Tensor]:
    low, high = values.flatten(0, -2).aminmax(dim=0)
    # A spread at the level of rounding is none.
    spread = (high - low) / 2
    return (low + high) / 2, torch.where(spread > 1e-10 * high.abs(), spread, 0)


def guessed_scales(model: Model, guess: Rollout, control_sizes: Tensor, reach: Rollout) -> Scales:
    """From the first guess, and from how far controls of the natural size move the states."""
    costs, sizes = guess.costs(model)
    guess, sizes = guess[costs.isfinite()], sizes[costs.isfinite()]
    offset, spread = _centre_and_spread(guess.x)
    cost = sizes.mean()
    if len(reach):
        reached = _centre_and_spread(reach.x)[1]
        # A probe that is about to blow up says nothing of where the solution lives.
        spread = torch.maximum(
            spread, torch.where(spread > 0, torch.minimum(reached, 1e3 * spread + offset.abs()), reached)
        )
        reach_sizes = reach.costs(model)[1]
        if model.problem.terminal_constraints is not None or not cost > 0:
            cost = torch.maximum(cost, torch.minimum(reach_sizes.max(), 1e4 * _positive(cost, reach_sizes.max())))
    empty = offset.new_zeros(0)
    scales = Scales(
        offset, _positive(spread, offset.abs()), guess.u.mean((0, 1)), control_sizes, torch.zeros_like(control_sizes),
        torch.ones_like(control_sizes), empty, empty, guess.horizon.mean(), _positive(cost),
    )  # fmt: skip
    return _with_slopes(model, scales, guess, torch.zeros_like(guess.x))


def solved_scales(model: Model, curves: Curves, before: Scales) -> Scales:
    """From solved members. What does not vary along them keeps a part of its earlier size."""
    grid = even_grid(model, SAMPLES)
    solved = Rollout(curves.members, curves.state_at(grid), curves.control_at(grid), curves.horizon)
    state_offset, state = _centre_and_spread(solved.x)
    control_offset, control = _centre_and_spread(solved.u)
    control = torch.maximum(control, torch.minimum(control_offset.abs(), before.control) / 3)
    for angle, turn in model.angles.items():
        control[angle].clamp_(max=turn / 3)
    parts = solved.costs(model)[1].nan_to_num(posinf=0.0).mean()
    scales = replace(
        before,
        state_offset=state_offset,
        state=torch.where(state > 1e-5 * before.state, state, before.state),
        control_offset=control_offset,
        control=torch.where(control > 1e-3 * before.control, control, before.control / 30),
        horizon=curves.horizon.mean() if model.free else before.horizon,
        cost=torch.maximum(torch.maximum(curves.cost.abs().mean(), 1e-3 * parts), 1e-6 * before.cost),
    )
    costate = curves.costate_at(grid)
    scales = _with_slopes(model, scales, solved, costate)
    # The curvature that is lent to a linear control holds it back, so how little it moved says nothing of its size.
    half_range = (model.control_high - model.control_low) / 2
    linear = nearly_linear(scales) & (model.control_low.isfinite() | model.control_high.isfinite())
    if not linear.any():
        return scales
    unheld = torch.maximum(scales.control, before.control)
    unheld = torch.where(half_range.isfinite(), torch.minimum(half_range, 10 * unheld), unheld)
    return _with_slopes(model, replace(scales, control=torch.where(linear, unheld, scales.control)), solved, costate)


def nearly_linear(scales: Scales) -> Tensor:
    return scales.curvature < LINEAR * scales.leverage


@torch.enable_grad()
def _with_slopes(model: Model, scales: Scales, rollout: Rollout, costate: Tensor) -> Scales:
    """Size each constraint by how much it changes over the scales, and find the Hamiltonian's curvature."""
    t, x, u, p = rollout.points(model)
    horizon = rollout.horizon[:, None].expand_as(t)
    x, u, stretch = (part.detach().clone().requires_grad_() for part in (x, u, torch.ones_like(t)))
    leaves, sizes = [x, u, stretch], [scales.state, scales.control, model.tensor(model.free)]

    def slopes(total: Tensor, of: list[Tensor], create_graph: bool = False) -> list[Tensor]:
        if not total.requires_grad:
            return [torch.zeros_like(leaf) for leaf in of]
        return list(torch.autograd.grad(total, of, None, True, create_graph, materialize_grads=True))

    def constraint_sizes(values: Tensor) -> Tensor:
        found = x.new_ones(values.shape[-1])
        for index, column in enumerate(values.unbind(-1)):
            squares = (
                (slope * size).nan_to_num(0, 0, 0).square().sum()
                for slope, size in zip(slopes(column.sum(), leaves), sizes, strict=True)
            )
            found[index] = _positive(
                (torch.stack(list(squares)).sum() / column.numel()).sqrt(), column.detach().abs().mean()
            )
        return found

    times = t * stretch if model.free else t
    terminal = constraint_sizes(model.terminal_constraints(times[:, -1], x[:, -1], p[:, -1]))
    inequality = constraint_sizes(model.inequalities(times, x, u, p, horizon * stretch))
    curvature, leverage = torch.zeros_like(scales.control), scales.leverage
    if model.bounded_controls:
        parts = torch.cat([model.running_cost(t, x, u, p)[..., None], costate * model.dynamics(t, x, u, p)], -1)
        terms = torch.stack(
            [slopes(part.sum(), [u], create_graph=True)[0] for part in (parts * horizon[..., None]).unbind(-1)]
        )
        first = terms.sum(0)
        if costate.any():
            typical = terms.detach().nan_to_num(0, 0, 0).abs().sum(0).mean((0, 1))
            leverage = (typical * scales.control / scales.cost).clamp(LEAST_LEVERAGE, 1)
        for index in range(len(curvature)):
            curvature[index] = slopes(first[..., index].sum(), [u])[0][..., index].nan_to_num(0, 0, 0).median()
        curvature = (curvature * scales.control**2 / scales.cost).clamp(min=0)
    return replace(scales, terminal=terminal, inequality=inequality, curvature=curvature, leverage=leverage)
