"""A neural feedback policy, trained by differentiating through the simulation."""

import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from fourier_ocp import Problem
from fourier_ocp.problems.model import Model

BATCH, WIDTH = 128, 48
# From a time and states [members, states] to controls [members, controls].
Feedback = Callable[[float, Tensor], Tensor]


def policy_costs(problem: Problem, policy: Feedback, x: Tensor, steps: int) -> Tensor:
    """The closed loop's cost from each row of `x`, by classical Runge-Kutta."""
    h, none = problem.horizon / steps, x[:, :0]

    def rate(t: float, y: Tensor) -> Tensor:
        point = y.new_full((len(y),), t), y[:, :-1], policy(t, y[:, :-1]), none
        return torch.cat([problem.dynamics(*point), problem.running_cost(*point)[:, None]], 1)

    y = torch.cat([x, x.new_zeros(len(x), 1)], 1)
    for step in range(steps):
        first = rate(step * h, y)
        second = rate((step + 0.5) * h, y + h / 2 * first)
        third = rate((step + 0.5) * h, y + h / 2 * second)
        y = y + h / 6 * (first + 2 * (second + third) + rate((step + 1) * h, y + h * third))
    if problem.terminal_cost is None:
        return y[:, -1]
    return y[:, -1] + problem.terminal_cost(y.new_full((len(y),), problem.horizon), y[:, :-1], none)


def train_policy(
    problem: Problem, seconds: float, steps: int = 16, base: Feedback | None = None
) -> Iterator[tuple[float, Feedback]]:
    """Yields the training time and the policy after each of a few shares of `seconds`. It may correct a `base`."""
    torch.manual_seed(0)
    family, generator = Model(problem).family, torch.Generator().manual_seed(0)
    first, last = nn.Linear(len(problem.states) + 1, WIDTH), nn.Linear(WIDTH, len(problem.controls))
    network = nn.Sequential(first, nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU(), last).double()
    centre = family.centre()

    if base:
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
    # Each is the best of a few that were tried.
    gain, rate = (4.0, 1e-2) if family.simplex else (1.0, 0.1)

    def policy(t: float, x: Tensor) -> Tensor:
        u = network(torch.cat([x.new_full((len(x), 1), 2 * t / problem.horizon - 1), gain * (x - centre)], 1))
        return u + base(t, x) if base else u

    optimizer, spent = torch.optim.Adam(network.parameters()), 0.0
    for share in (0.03, 0.1, 0.3, 1.0):
        while spent < share * seconds:
            started = time.perf_counter()
            optimizer.param_groups[0]["lr"] = rate * (1 - spent / seconds) ** 2 + 1e-5
            optimizer.zero_grad()
            costs = policy_costs(problem, policy, family.sample(BATCH, generator, near_boundary=True), steps)
            # A flight that runs away must not drown the others.
            costs.clamp(max=20 * float(costs.detach().nanmedian())).mean().backward()
            if nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
                optimizer.step()
            spent += time.perf_counter() - started
        yield spent, policy
