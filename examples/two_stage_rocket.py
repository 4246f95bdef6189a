"""Several phases: the highest vertical flight of a two-stage rocket, for any payload, in SI units."""

import torch

from fourier_ocp import Box, Free, Phase, Problem, solve


def drag(height, speed, area):
    return 0.6 * torch.exp(-height / 8000) * area * speed**2


class Stage(Phase):
    """It burns until its fuel is gone. `dry` is the mass that is left then, without the payload."""

    states, controls, horizon = ("height", "speed", "fuel"), ("throttle",), Free(30.0, 1.0, 120.0)
    bounds = {"throttle": (0.4, 1.0)}

    def dynamics(self, t, x, u, p):
        (height, speed, fuel), throttle = x.unbind(-1), u[..., 0]
        force = self.thrust * throttle - drag(height, speed, self.area)
        flow = self.thrust / 2200 * throttle * (0.8 + 0.2 * throttle)
        return torch.stack([speed, force / (self.dry + fuel + p[..., 0]) - 9.81, -flow], -1)

    def terminal_constraints(self, t, x, p):
        return {"empty": x[..., 2]}


class Booster(Stage):
    thrust, area, dry = 28e3, 0.3, 400.0

    def jump(self, t, x, p):
        """The upper stage starts with a full tank."""
        return torch.stack([x[..., 0], x[..., 1], torch.full_like(t, 160.0)], -1)


class Upper(Stage):
    thrust, area, dry = 9e3, 0.1, 90.0


class Coast(Phase):
    states, horizon = ("height", "speed"), Free(100.0, 1.0, 400.0)

    def dynamics(self, t, x, u, p):
        height, speed = x.unbind(-1)
        return torch.stack([speed, -drag(height, speed, 0.1) / (Upper.dry + p[..., 0]) - 9.81], -1)

    def terminal_constraints(self, t, x, p):
        return {"top": x[..., 1]}

    def terminal_cost(self, t, x, p):
        return -x[..., 0]


class Rocket(Problem):
    initial, parameters = Box(height=0.0, speed=0.0, fuel=450.0), Box(payload=(50.0, 200.0))
    phases = (Booster(), Upper(), Coast())


if __name__ == "__main__":
    solution = solve(Rocket())
    print(solution.status, solution.message)
    for payload in (50.0, 200.0):
        _, staging, burnout, top = solution.phase_times(p=[payload])
        print(f"{payload:.0f} kg: staging at {staging:.1f} s, {-solution.cost(p=[payload]):.0f} m high at {top:.1f} s")
