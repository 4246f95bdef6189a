"""Two families that no single surface fits: one whose switches come and go, and one whose best control jumps."""

import torch

from fourier_ocp import Box, Problem, solve


class Fishery(Problem):
    """Fish at full effort, not at all, or just so as to hold the stock at its best level: a singular arc."""

    states, controls, horizon = ("stock",), ("effort",), 8.0
    initial = Box(stock=(0.2, 1.0))
    bounds = {"effort": (0.0, 1.0)}

    def dynamics(self, t, x, u, p):
        return x * (1 - x) - u * x

    def running_cost(self, t, x, u, p):
        return ((0.1 - x) * u)[..., 0]


class TwoBerths(Problem):
    """End near −1 or near 1, whichever is cheaper. The one at −1 is a little better."""

    states, controls, horizon = ("x",), ("speed",), 2.0
    initial = Box(x=(-1.0, 1.5))

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 / 2

    def terminal_cost(self, t, x, p):
        return ((x**2 - 1) ** 2 + 0.1 * x + 1)[..., 0]


if __name__ == "__main__":
    fishery = solve(Fishery())
    print(fishery.status, "switches at", fishery.switch_times([0.3]), "error", fishery.error([0.3]))
    berths = solve(TwoBerths())
    print(berths.status, "ends at", berths.state(2.0, torch.tensor([[0.19], [0.21]])).flatten().tolist())
