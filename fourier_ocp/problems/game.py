"""The paper's evolutionary game: rock-paper-scissors and its larger odd circulant relatives."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fourier_ocp.problems.base import Problem, Simplex


def payoff_matrices(strategies: int) -> tuple[Tensor, Tensor]:
    """L and M of the payoff L + γM."""
    index = torch.arange(strategies)
    distance = (index[:, None] - index) % strategies
    wins = (distance % 2 == 1).double()
    return wins - wins.T, wins


class CirculantGame(Problem):
    """Steer a population's shares towards the even mix by changing the reward for a win."""

    controls = ("gamma",)
    bounds = {"gamma": (-1.0, None)}

    def __init__(
        self,
        strategies: int = 3,
        T: float = 6.0,
        r: float = 0.2,
        floor: float | None = None,
        start: Sequence[float] | None = None,
    ) -> None:
        self.horizon = self.T = T
        self.r = r
        self.states = tuple(f"u{index + 1}" for index in range(strategies))
        _, self._wins = payoff_matrices(strategies)
        if start is None:
            self.initial = Simplex(min(0.1, 0.72 / strategies) if floor is None else floor)
        else:
            self.initial = Simplex(at=tuple(start))

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        wins = self._wins.to(x.device)
        won, lost = x @ wins.T, x @ wins
        # L is antisymmetric, so only γM adds to the mean payoff.
        return x * (won - lost + u * (won - (x * won).sum(-1, keepdim=True)))

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        return ((x - 1 / len(self.states)).square().sum(-1) + self.r * u[..., 0].square()) / 2
