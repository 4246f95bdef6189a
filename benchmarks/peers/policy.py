"""A neural feedback policy, trained by differentiating through the simulation."""

import time
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.model import Model

STEPS, BATCH, WIDTH = 16, 128, 48


def policy_costs(game: CirculantGame, policy: nn.Module, x: Tensor, steps: int) -> Tensor:
    """The closed loop's cost from each row of `x`, by classical Runge-Kutta."""
    n, h = len(game.states), game.T / steps

    def rate(t: float, y: Tensor) -> Tensor:
        shares, times = y[:, :n], y.new_full((len(y), 1), t)
        u = policy(torch.cat([2 * times / game.T - 1, 4 * (shares - 1 / n)], 1))
        point = times[:, 0], shares, u, shares[:, :0]
        return torch.cat([game.dynamics(*point), game.running_cost(*point)[:, None]], 1)

    y = torch.cat([x, x.new_zeros(len(x), 1)], 1)
    for step in range(steps):
        first = rate(step * h, y)
        second = rate((step + 0.5) * h, y + h / 2 * first)
        third = rate((step + 0.5) * h, y + h / 2 * second)
        y = y + h / 6 * (first + 2 * (second + third) + rate((step + 1) * h, y + h * third))
    return y[:, n]


def train_policy(game: CirculantGame, seconds: float) -> Iterator[tuple[float, nn.Module]]:
    """Yields the training time and the policy after each of a few shares of `seconds`."""
    torch.manual_seed(0)
    layers = nn.Linear(len(game.states) + 1, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU(), nn.Linear(WIDTH, 1)
    policy, family, generator = nn.Sequential(*layers).double(), Model(game).family, torch.Generator().manual_seed(0)
    optimizer, spent = torch.optim.Adam(policy.parameters()), 0.0
    for share in (0.03, 0.1, 0.3, 1.0):
        while spent < share * seconds:
            started = time.perf_counter()
            optimizer.param_groups[0]["lr"] = 1e-2 * (1 - spent / seconds) ** 2 + 1e-5
            optimizer.zero_grad()
            policy_costs(game, policy, family.sample(BATCH, generator, near_boundary=True), STEPS).mean().backward()
            optimizer.step()
            spent += time.perf_counter() - started
        yield spent, policy
