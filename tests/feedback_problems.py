"""Plants whose best feedback law is known, and a flight by SciPy to judge a law with."""

from itertools import pairwise

import numpy as np
import torch
from scipy.integrate import solve_ivp

from fourier_ocp import Box, Problem


class Linear(Problem):
    """Unstable, with two coupled controls. From the break on, a wind blows and the controls cost more."""

    states, controls, horizon, breaks = ("a", "b", "c"), ("u", "w"), 2.0, (0.7,)
    initial = Box(a=(-1.0, 1.0), b=(0.0, 2.0), c=0.5)
    A = np.array([[0, 1, 0], [2, 0, 0.5], [0, -1, -1.0]])
    B = np.array([[0, 0], [1, 0.3], [0, 1.0]])
    R = np.array([[1, 0.2], [0.2, 0.5]])
    wind = np.array([0, 0.4, 0])

    def dynamics(self, t, x, u, p):
        A, B, wind = map(x.new_tensor, (self.A, self.B, self.wind))
        return x @ A.T + u @ B.T + (t >= 0.7)[..., None] * wind

    def running_cost(self, t, x, u, p):
        return x.square().sum(-1) + (1 + (t >= 0.7)) * (u @ u.new_tensor(self.R) * u).sum(-1)

    def terminal_cost(self, t, x, p):
        return 3 * x.square().sum(-1)

    def riccati(self, times):
        """[times, controls, states + 1]: the best control as a map of [x, 1]."""
        B, Q, gains = np.vstack([self.B, [0, 0]]), np.diag([1.0, 1, 1, 0]), {}
        S = 3 * Q
        for late, span in ((1, (2, 0.7)), (0, (0.7, 0))):
            A = np.vstack([np.c_[self.A, late * self.wind], np.zeros(4)])
            spread = np.linalg.solve((1 + late) * self.R, B.T)

            def rate(t, flat, A=A, spread=spread):
                S = flat.reshape(4, 4)
                return -(A.T @ S + S @ A - S @ B @ spread @ S + Q).ravel()

            path = solve_ivp(rate, span, S.ravel(), "DOP853", rtol=1e-12, atol=1e-13, dense_output=True)
            gains |= {t: -spread @ path.sol(t).reshape(4, 4) for t in times if (t >= 0.7) == late}
            S = path.y[:, -1].reshape(4, 4)
        return np.stack([gains[t] for t in times])


def closed_loop(problem, solution, x0, p=None):
    """The cost [members] and the final states."""
    start, end = solution.start_time, solution.start_time + problem.horizon
    held = torch.zeros(len(x0), 0) if p is None else torch.tensor(p)

    def rate(t, flat):
        x, times = torch.tensor(flat.reshape(len(x0), -1)[:, :-1]), torch.full((len(x0),), t, dtype=torch.float64)
        point = times, x, torch.tensor(solution.feedback(t, x.numpy(), p)), held
        return torch.column_stack([problem.dynamics(*point), problem.running_cost(*point)]).numpy().ravel()

    y = np.c_[x0, np.zeros(len(x0))].ravel()
    for first, last in pairwise([start, *problem.breaks, end]):
        y = solve_ivp(rate, (first, last - 1e-12), y, rtol=1e-8, atol=1e-10).y[:, -1]
    y = torch.tensor(y.reshape(len(x0), -1))
    final = 0 if problem.terminal_cost is None else problem.terminal_cost(y[:, 0] * 0 + end, y[:, :-1], held)
    return (y[:, -1] + final).numpy(), y[:, :-1].numpy()
