"""The problems behind the stored samples in data/, which must therefore never change."""

import torch

from fourier_ocp import Box, Free, Problem, Table


class Descent(Problem):
    """A box with a parameter, bounds that are reached, and a free horizon."""

    states = ("altitude", "velocity")
    controls = ("thrust",)
    horizon = Free(guess=60.0, low=10.0, high=300.0)
    initial = Box(altitude=(1800.0, 2400.0), velocity=-40.0)
    parameters = Box(gravity=(1.5, 1.7))
    bounds = {"thrust": (0.0, 24000.0), "altitude": (None, 3000.0)}

    def dynamics(self, t, x, u, p):
        return torch.stack([x[..., 1], u[..., 0] / 8000 - p[..., 0]], -1)

    def running_cost(self, t, x, u, p):
        return 0.1 + (u[..., 0] / 24000) ** 2

    def terminal_constraints(self, t, x, p):
        return x


class Toll(Problem):
    """A price that jumps at a fixed time, under a free horizon, and a bound that is reached."""

    states = ("x",)
    controls = ("u",)
    horizon = Free(guess=3.0, low=0.5, high=20.0)
    initial = Box(x=(1.0, 2.0))
    bounds = {"u": (-0.4, None)}
    breaks = (1.25,)

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return 0.05 + torch.where(t < 1.25, 1.0, 4.0) * u[..., 0] ** 2

    def terminal_constraints(self, t, x, p):
        return x


class Launch(Problem):
    """A late start, a free speed and a free trim, and every kind of constraint."""

    states, controls = ("x", "v"), ("a", "b")
    horizon, start_time = 1.0, 3.0
    initial = Box(x=(1.0, 2.0), v=Free(0))
    parameters = Box(trim=Free(0, high=5))

    def dynamics(self, t, x, u, p):
        return torch.stack([x[..., 1], u.sum(-1) + p[..., 0]], -1)

    def running_cost(self, t, x, u, p):
        return 2 * u.square().sum(-1) + 3 * p[..., 0] ** 2

    def terminal_constraints(self, t, x, p):
        return {"<at rest>": x[..., 1]}

    def boundary_constraints(self, t, x0, x, p):
        return {"arrived": x[..., 0] - (t - 4) * x0[..., 0]}

    def terminal_inequalities(self, t, x, p):
        return {"slow": x[..., 1] - 9}

    def path_equalities(self, t, x, u, p):
        return {"in step": u[..., 0] - u[..., 1]}

    @staticmethod
    def optimum(x):
        """The cost, the speed and the trim, for the force a + b = 12/5·x·(t − 3)."""
        return 2.4 * x**2, -1.6 * x, 0.4 * x


class Tuning(Problem):
    """No controls: a rate is fitted to the data of a true one."""

    states, controls, horizon = ("y",), (), 2.0
    initial, parameters = Box(y=1.0), Box(rate=Free(1, 0, 9), true=(0.5, 3.0))

    def dynamics(self, t, x, u, p):
        return -p[..., :1] * x

    def running_cost(self, t, x, u, p):
        return (x[..., 0] - (-p[..., 1] * t).exp()) ** 2


class Shuttle(Problem):
    """Stop at the nearer of −1 and 1 in the least time: two branches, each with a switch that moves."""

    states, controls, horizon = ("x", "v"), ("u",), Free(2.0, 0.1, 10.0)
    initial, bounds = Box(x=(-0.4, 0.7), v=0.0), {"u": (-1.0, 1.0)}

    def dynamics(self, t, x, u, p):
        return torch.cat([x[..., 1:], u], -1)

    def terminal_cost(self, t, x, p):
        return t

    def terminal_constraints(self, t, x, p):
        return torch.stack([x[..., 0] ** 2 - 1, x[..., 1]], -1)


class Steered(Problem):
    """An unstable plant with a late start. Its running cost is made so that `value` solves Bellman's equation."""

    states, controls, horizon, start_time = ("x", "v"), ("u",), 2.0, 1.0
    initial, parameters = Box(x=(-1.0, 1.0), v=(-0.5, 0.5)), Box(pull=(1.0, 2.0), mass=1.0)
    limit = 1.2
    bounds = {"u": (-limit, limit)}

    def dynamics(self, t, x, u, p):
        return torch.stack([x[..., 1], (p[..., 0] * x[..., 0].sin() / 2 + u[..., 0]) / p[..., 1]], -1)

    def running_cost(self, t, x, u, p):
        best, pushed = self.law(x, p), 2 * self.slide(x, p)
        by_position = 2 * x[..., 0] + pushed * p[..., 0] * x[..., 0].cos()
        rates = self.dynamics(t, x, best, p)
        return (u - best)[..., 0] * (u + best)[..., 0] / 2 - by_position * rates[..., 0] - pushed * rates[..., 1]

    def terminal_cost(self, t, x, p):
        return self.value(x, p)

    @staticmethod
    def slide(x, p):
        return x[..., 1] + p[..., 0] * x[..., 0].sin()

    def value(self, x, p):
        return x[..., 0] ** 2 + self.slide(x, p) ** 2

    def law(self, x, p):
        return (-2 * self.slide(x, p)).clamp(-self.limit, self.limit)[..., None]


class Ramp(Problem):
    """Follows a forecast of three values as far as its limits allow. No start has a solution that must end above 2."""

    states, controls, horizon = ("x",), ("u",), 3.0
    initial, parameters = Box(x=(0.0, 1.0)), Box(wish=([-1.0] * 3, [3.0] * 3), least=(0.0, 1.0))
    bounds = {"u": (-1.0, 1.0), "x": (None, 2.0)}
    wish = Table([0, 1, 2], kind="step")

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return (x[..., 0] - self.wish(t, values=p[..., :3])) ** 2 + 0.3 * u[..., 0] ** 2

    def terminal_inequalities(self, t, x, p):
        return p[..., 3:] - x
