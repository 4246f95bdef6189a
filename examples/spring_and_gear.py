"""A plant designed together with its control: the gear and the spring that let a motor lift an arm with least heat."""

import torch

from fourier_ocp import Box, Free, Problem, solve


class Arm(Problem):
    states = ("angle", "spin")
    controls = ("current",)
    horizon = 0.8
    initial = Box(angle=-1.0, spin=0.0)
    parameters = Box(load=(1.0, 2.0), gear=Free(20, 1, 200), spring=Free(1, low=0))

    def dynamics(self, t, x, u, p):
        (angle, spin), (load, gear, spring) = x.unbind(-1), p.unbind(-1)
        torque = 0.05 * gear * u[..., 0] + spring * (1 - angle) - 9.81 * 0.4 * load * angle.cos()
        return torch.stack([spin, torque / (0.16 * load + 1e-4 * gear**2)], -1)

    def running_cost(self, t, x, u, p):
        return 1.5 * u[..., 0] ** 2

    def terminal_cost(self, t, x, p):
        return 0.2 * p[..., 2] ** 2  # the price of the spring

    def terminal_constraints(self, t, x, p):
        return {"lifted": x[..., 0] - 0.5, "at rest": x[..., 1]}


if __name__ == "__main__":
    solution = solve(Arm())
    print(solution.status, solution.message)
    load, gear, spring = solution.design(p={"load": 1.5})
    print(f"for {load} kg, a gear of {gear:.1f} and a spring of {spring:.2f} N m/rad")
