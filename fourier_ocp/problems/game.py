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
        self._matrices = payoff_matrices(strategies)
        if start is None:
            self.initial = Simplex(min(0.1, 0.72 / strategies) if floor is None else floor)
        else:
            self.initial = Simplex(at=tuple(start))

    def dynamics(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        # With the strategies along the first axis, every operation runs over long rows.
        shares = x.movedim(-1, 0).reshape(len(self.states), -1)
        plain, won = (matrix.to(x.device) @ shares for matrix in self._matrices)
        # L is antisymmetric, so only γM adds to the mean payoff.
        rates = shares * torch.addcmul(plain, u.reshape(-1), won - (shares * won).sum(0))
        return rates.view(len(self.states), *t.shape).movedim(0, -1)

    def running_cost(self, t: Tensor, x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        offsets, gamma = x.movedim(-1, 0) - 1 / len(self.states), u.squeeze(-1)
        return torch.addcmul((offsets * offsets).sum(0), gamma, gamma, value=self.r) / 2
