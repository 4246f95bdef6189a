"""A free final time, a bounded control and a terminal constraint, in SI units."""

import torch

from fourier_ocp import Box, Free, Problem, solve


class Lander(Problem):
    states = ("altitude", "velocity")
    controls = ("thrust",)
    horizon = Free(guess=60.0, low=10.0, high=300.0)
    initial = Box(altitude=(1800.0, 2400.0), velocity=-40.0)
    bounds = {"thrust": (0.0, 24000.0)}

    def dynamics(self, t, x, u, p):
        return torch.stack([x[..., 1], u[..., 0] / 8000 - 1.62], -1)

    def running_cost(self, t, x, u, p):
        return 0.1 + (u[..., 0] / 24000) ** 2

    def terminal_constraints(self, t, x, p):
        return x


if __name__ == "__main__":
    solution = solve(Lander())
    print(solution.status, solution.message)
    for altitude in (1800.0, 2400.0):
        print(f"from {altitude:.0f} m it lands after {solution.horizon([altitude, -40.0]):.1f} s")
