"""Solve a family with a parameter, query it, and refine one member."""

import numpy as np
import torch

from fourier_ocp import Box, Problem, solve


class VanDerPol(Problem):
    states = ("x", "v")
    controls = ("u",)
    horizon = 5.0
    initial = Box(x=(0.5, 1.5), v=0.0)
    parameters = Box(mu=(0.5, 1.5))

    def dynamics(self, t, x, u, p):
        position, speed = x.unbind(-1)
        return torch.stack([speed, p[..., 0] * (1 - position**2) * speed - position + u[..., 0]], -1)

    def running_cost(self, t, x, u, p):
        return (x.square().sum(-1) + u.square().sum(-1)) / 2


if __name__ == "__main__":
    solution = solve(VanDerPol(), tol=1e-5)
    print(solution.status, solution.message)
    print("control:", solution.control(np.linspace(0, 5, 6), x0=[1.0, 0.0], p=[1.2]).ravel())
    print("cost:", solution.cost([1.0, 0.0], [1.2]), "refined:", solution.refine([1.0, 0.0], [1.2]).cost())
