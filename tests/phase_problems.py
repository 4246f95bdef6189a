"""Problems of several phases. `benchmarks.phase_references` solves them with CasADi."""

import math

import torch

from fourier_ocp import Box, Free, Phase, Problem, Simplex


def stack(*columns):
    return torch.stack(columns, -1)


class Interval(Phase):
    """A drug in the blood and in the tissue. The next dose follows it, if there is one."""

    states, horizon, bounds = ("blood", "tissue"), 8.0, {"blood": (None, 2.2)}

    def __init__(self, dose=None):
        self.jump = None if dose is None else lambda t, x, p: stack(x[..., 0] + p[..., 1 + dose], x[..., 1])

    def dynamics(self, t, x, u, p):
        flow = 0.4 * (x[..., 0] - x[..., 1])
        return stack(-p[..., 0] * x[..., 0] - flow, flow)

    def running_cost(self, t, x, u, p):
        return (x[..., 1] - 1) ** 2


class Doses(Problem):
    """No control, fixed lengths, and a bound that is reached only just after a jump."""

    initial = Box(blood=Free(1.0, 0.0), tissue=0.0)
    parameters = Box(clearance=(0.25, 0.35), second=Free(1.0, 0.0), third=Free(1.0, 0.0))
    phases = (Interval(0), Interval(1), Interval())


class Sailing(Phase):
    states, controls = ("way", "speed"), ("thrust",)

    def dynamics(self, t, x, u, p):
        return stack(x[..., 1], u[..., 0] - 0.1 * x[..., 1] ** 2)

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 + 0.2


class Harbour(Sailing):
    horizon, breaks, bounds = 2.0, (7.0,), {"thrust": (0.0, 0.6), "speed": (None, 0.7)}

    def running_cost(self, t, x, u, p):
        return torch.where(t > 7.0, 3.0, 1.0) * u[..., 0] ** 2


class OpenSea(Sailing):
    horizon, bounds = Free(5.0, 1.0, 20.0), {"thrust": (-1.0, 2.0)}

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 + 0.05 * t

    def terminal_constraints(self, t, x, p):
        return {"buoy": x[..., 0] - 8}


class Berthing(Sailing):
    horizon, bounds = Free(2.0, 0.5), {"thrust": (None, 0.3), "speed": (None, 1.2)}

    def terminal_constraints(self, t, x, p):
        return stack(x[..., 0] - 9, x[..., 1])

    def terminal_inequalities(self, t, x, p):
        return {"timetable": t - 14.5}


class Crossing(Problem):
    """A late start, a break, costs that read the time, and other bounds in each phase."""

    initial, start_time = Box(way=(0.0, 0.5), speed=0.0), 6.0
    phases = (Harbour(), OpenSea(), Berthing())


class Fetch(Phase):
    states, controls, horizon = ("x", "z", "vx", "vz"), ("fx", "fz"), Free(2.0, 0.2, 6.0)

    def dynamics(self, t, x, u, p):
        return stack(x[..., 2], x[..., 3], u[..., 0], u[..., 1] - 9.81)

    def running_cost(self, t, x, u, p):
        return 1 + 0.01 * (u[..., 0] ** 2 + u[..., 1] ** 2)

    def path_constraints(self, t, x, u, p):
        return {"thrust": u[..., 0] ** 2 + u[..., 1] ** 2 - 15.0**2}

    def terminal_constraints(self, t, x, p):
        return x[..., :2]

    def jump(self, t, x, p):
        """It snatches the parcel, which was at rest, and starts to count the energy."""
        share = 1 / (1 + p[..., 0])
        return stack(x[..., 0], x[..., 1], share * x[..., 2], share * x[..., 3], 0 * t)


class Carry(Fetch):
    states, jump = (*Fetch.states, "energy"), None

    def dynamics(self, t, x, u, p):
        mass = 1 + p[..., 0]
        return stack(x[..., 2], x[..., 3], u[..., 0] / mass, u[..., 1] / mass - 9.81, u[..., 0] ** 2 + u[..., 1] ** 2)

    def terminal_constraints(self, t, x, p):
        return stack(x[..., 0] - p[..., 1], x[..., 1] - 2, x[..., 2], x[..., 3])

    def terminal_cost(self, t, x, p):
        return 0.002 * x[..., 4]


class Courier(Problem):
    """Four axes, a limit that is reached in a part of them, and a state that only the later phase has."""

    initial, parameters = Box(x=(-4.0, -2.0), z=(1.0, 2.0), vx=0.0, vz=0.0), Box(parcel=(0.1, 0.3), goal=(3.0, 5.0))
    phases = (Fetch(), Carry())


class Swing(Phase):
    states, controls, horizon = ("lean", "rate"), ("torque",), Free(0.4, 0.1, 2.0)

    def dynamics(self, t, x, u, p):
        return stack(x[..., 1], 9.81 * x[..., 0].sin() + u[..., 0])

    def running_cost(self, t, x, u, p):
        return 4 + self.price * u[..., 0] ** 2

    def terminal_constraints(self, t, x, p):
        return x[..., :1] - self.stride


class Sound(Swing):
    price, stride = 1.0, 0.3

    def jump(self, t, x, p):
        return stack(-0.2 + 0 * t, math.cos(0.5) * x[..., 1])


class Sore(Swing):
    price, stride = 4.0, 0.2


class Limp(Problem):
    """A periodic gait of two unequal steps, with a heel strike after each."""

    initial, phases = Box(lean=-0.3, rate=Free(1.5, 0.2, 5.0)), (Sound(), Sore())

    def boundary_constraints(self, t, x0, x, p):
        return {"periodic": x0[..., 1] - math.cos(0.5) * x[..., 1]}


class Spreading(Phase):
    states = ("well", "ill", "immune")

    def dynamics(self, t, x, u, p):
        caught = 0.5 * (1 - u.sum(-1)) * x[..., 0] * x[..., 1]
        return stack(-caught, caught - 0.2 * x[..., 1], 0.2 * x[..., 1])

    def running_cost(self, t, x, u, p):
        return 10 * x[..., 1] ** 2 + (0.02 + u**2).sum(-1)


class Measures(Spreading):
    controls, horizon, bounds = ("distancing",), Free(3.0, 0.5, 14.0), {"distancing": (0.0, 0.9)}


class Afterwards(Spreading):
    horizon = Free(12.0, 0.5, 20.0)

    def terminal_constraints(self, t, x, p):
        return t[..., None] - 15


class Epidemic(Problem):
    """Shares, and a last phase without a control that ends on a date."""

    initial, phases = Simplex(floor=0.25), (Measures(), Afterwards())


class Leg(Phase):
    """Its control is a direction, by a path equality."""

    states, controls, horizon = ("x", "y"), ("east", "north"), Free(1.0, 0.05, 10.0)

    def __init__(self, *buoy):
        self.buoy = buoy

    def dynamics(self, t, x, u, p):
        return stack(u[..., 0] + p[..., 0] * x[..., 1], u[..., 1])

    def running_cost(self, t, x, u, p):
        return 1 + 0 * t

    def path_equalities(self, t, x, u, p):
        return {"unit": u[..., 0] ** 2 + u[..., 1] ** 2 - 1}

    def terminal_constraints(self, t, x, p):
        return x - x.new_tensor(self.buoy)


class Drift(Phase):
    states, horizon, dynamics = ("x", "y"), 0.5, lambda self, t, x, u, p: stack(p[..., 0] * x[..., 1], 0 * t)


class Regatta(Problem):
    initial, parameters = Box(x=0.0, y=0.0), Box(shear=(0.1, 0.4))
    phases = (Leg(1.0, 1.0), Drift(), Leg(0.0, 1.5), Leg(-1.0, 0.0))


PHASED = Doses, Crossing, Courier, Limp, Epidemic, Regatta
