"""A battery that is planned for any day's 24 prices, from any charge."""

import numpy as np

from fourier_ocp import Box, Problem, Table, solve

# In cents for a kWh, hour by hour.
USUAL = 26 + 9 * np.sin(np.pi * (np.arange(24) - 4) / 6) + 5 * np.sin(np.pi * (np.arange(24) - 12) / 12)


class Battery(Problem):
    states, controls, horizon = ("charge",), ("buy", "sell"), 24.0
    initial = Box(charge=(2.0, 8.0))
    parameters = Box(price=(USUAL - 10, USUAL + 10))
    bounds = {"buy": (0.0, 3.0), "sell": (0.0, 3.0), "charge": (1.0, 10.0)}
    price = Table(range(24), kind="step")

    def dynamics(self, t, x, u, p):
        return 0.93 * u[..., :1] - u[..., 1:] / 0.93

    def running_cost(self, t, x, u, p):
        return self.price(t, values=p) * (u[..., 0] - u[..., 1]) + 0.8 * u.square().sum(-1)

    def terminal_inequalities(self, t, x, p):
        return {"ready for tomorrow": 5 - x[..., 0]}


if __name__ == "__main__":
    solution = solve(Battery(), tol=1e-3)
    print(solution.status, solution.message)
    today = {"charge": 4.0, "price": USUAL + np.random.default_rng(0).uniform(-10, 10, 24)}
    print(f"today it earns {-solution.cost(today):.0f} cents")
    print(solution.control(np.arange(24) + 0.5, today).round(1).T)
