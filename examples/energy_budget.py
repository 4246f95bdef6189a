"""Maximising, with an integral constraint: go as far as possible on a given energy."""

import torch

from fourier_ocp import Box, Problem, solve


class EnergyBudget(Problem):
    # The integral ∫u² dt becomes one more state, which starts at zero.
    states = ("distance", "speed", "spent")
    controls = ("push",)
    horizon = 3.0
    initial = Box(distance=0.0, speed=(0.0, 1.0), spent=0.0)
    parameters = Box(budget=(1.0, 2.0))

    def dynamics(self, t, x, u, p):
        return torch.stack([x[..., 1], u[..., 0], u[..., 0] ** 2], -1)

    def terminal_cost(self, t, x, p):
        return -x[..., 0]  # to maximise, minimise the negative

    def terminal_constraints(self, t, x, p):
        return x[..., 2:] - p


if __name__ == "__main__":
    solution = solve(EnergyBudget())
    print(solution.status, solution.message)
    print(f"from rest, a budget of 1 covers {-solution.cost([0.0, 0.0, 0.0], [1.0]):.4f}")
