"""Recovers a driver's cost weights from a few of their lane changes."""

import torch

from fourier_ocp import Box, Problem, solve


class LaneChange(Problem):
    states, controls, horizon = ("offset", "drift"), ("steer",), 4.0
    initial = Box(offset=(1.0, 3.5), drift=(-0.5, 0.5))
    bounds = {"steer": (-1.5, 1.5)}

    def __init__(self, weights=(1.0, 1.0)):
        self.log_weights = torch.nn.Parameter(torch.tensor(weights, dtype=torch.float64).log())

    def dynamics(self, t, x, u, p):
        return torch.stack([x[..., 1], u[..., 0]], -1)

    def running_cost(self, t, x, u, p):
        return x.square() @ self.log_weights.exp() + u[..., 0] ** 2


def learnt(solution, starts, t, shown):
    """The problem whose optima from `starts` are nearest to the states that were `shown` at the times `t`."""
    learner = LaneChange()
    optimizer = torch.optim.LBFGS([learner.log_weights], max_iter=15, line_search_fn="strong_wolfe")

    def misfit():
        optimizer.zero_grad()
        loss = (solution.refine(starts, problem=learner, check=False).state(t) - shown).square().sum()
        loss.backward()
        return loss

    optimizer.step(misfit)
    return learner


if __name__ == "__main__":
    solution = solve(LaneChange(), tol=1e-2)
    print(solution.status)
    starts, t = torch.tensor([[1.5, 0.3], [2.5, -0.4], [3.4, 0.1]]), torch.linspace(0, 4, 21)
    shown = solution.refine(starts, problem=LaneChange((3.0, 0.4))).state(t).detach()
    print("the weights are {:.2f} and {:.2f}".format(*learnt(solution, starts, t, shown).log_weights.exp().tolist()))
