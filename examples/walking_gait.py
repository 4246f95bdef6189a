"""A periodic gait with a free period and a free start: one step of a walker on stiff legs, for any stride.

The body vaults over its leg like an inverted pendulum, helped by the ankle. When the other foot lands, it keeps only
the part of its velocity across that leg, and the next step must begin as this one did.
"""

import torch

from fourier_ocp import Box, Free, Problem, solve


class Gait(Problem):
    states = ("lean", "spin")
    controls = ("ankle",)
    horizon = Free(0.6, 0.1, 3.0)
    initial = Box(lean=(-0.35, -0.2), spin=Free(1.5, low=0))

    def dynamics(self, t, x, u, p):
        return torch.stack([x[..., 1], 9.81 * x[..., 0].sin() + u[..., 0]], -1)

    def running_cost(self, t, x, u, p):
        return 1 + u[..., 0] ** 2  # time and effort

    def boundary_constraints(self, t, x0, x, p):
        return {"stride": x[..., 0] + x0[..., 0], "landing": x[..., 1] * (2 * x[..., 0]).cos() - x0[..., 1]}


if __name__ == "__main__":
    solution = solve(Gait())
    print(solution.status, solution.message)
    start = {"lean": -0.3}
    print(f"a step takes {solution.horizon(start):.3f} s, and begins at {solution.state(0, start)[1]:.3f} rad/s")
