"""Problems from other solvers' collections, in their own units and without a guess. A maximised cost is negated.

`optimum` is the source's, or where that gives too few digits, one found with CasADi and IPOPT.
"""

import math

import torch

from fourier_ocp import Box, Free, Problem

DEGREE = math.pi / 180
COPS, BETTS = "COPS 3.0", "Betts, as in pycollo"


def stack(*columns):
    return torch.stack(torch.broadcast_tensors(*columns), -1)


class Published(Problem):
    source: str
    optimum: float
    target: dict[str, float]

    def terminal_constraints(self, t, x, p):
        return stack(*(x[..., self.states.index(name)] - value for name, value in self.target.items()))


class Fastest(Published):
    def terminal_cost(self, t, x, p):
        return t


class Steering(Fastest):
    source, optimum = COPS, 0.5545709
    states, controls = ("x", "y", "vx", "vy"), ("angle",)
    horizon = Free(1.0, 0.01, 10.0)
    initial = Box(x=0.0, y=0.0, vx=0.0, vy=0.0)
    target = {"y": 5.0, "vx": 45.0, "vy": 0.0}
    bounds = {"angle": (-math.pi / 2, math.pi / 2)}

    def dynamics(self, t, x, u, p):
        return torch.cat([x[..., 2:], 100 * u.cos(), 100 * u.sin()], -1)


class RobotArm(Fastest):
    source, optimum = COPS, 9.1409362
    states = ("reach", "azimuth", "tilt", "reach_rate", "azimuth_rate", "tilt_rate")
    controls = ("push", "turn", "lift")
    horizon = Free(9.0, 0.1, 50.0)
    initial = Box(**dict(zip(states, (4.5, 0.0, math.pi / 4, 0.0, 0.0, 0.0), strict=True)))
    target = dict(zip(states, (4.5, 2 * math.pi / 3, math.pi / 4, 0.0, 0.0, 0.0), strict=True))
    bounds = {"reach": (0, 5), "azimuth": (-math.pi, math.pi), "tilt": (0, math.pi)} | dict.fromkeys(controls, (-1, 1))

    def dynamics(self, t, x, u, p):
        reach, tilt = x[..., 0], x[..., 2]
        inertia = (reach**3 + (5 - reach) ** 3) / 3
        return torch.cat([x[..., 3:], u / stack(torch.full_like(t, 5.0), inertia * tilt.sin() ** 2, inertia)], -1)


class Goddard(Published):
    source, optimum = COPS, -1.01283
    states, controls = ("height", "speed", "mass"), ("thrust",)
    horizon = Free(1.0, 0.01, 5.0)
    initial = Box(height=1.0, speed=0.0, mass=1.0)
    target = {"mass": 0.6}
    bounds = {"height": (1, None), "speed": (0, None), "mass": (0.6, 1), "thrust": (0, 3.5)}

    def dynamics(self, t, x, u, p):
        height, speed, mass = x.unbind(-1)
        drag = 310 * speed**2 * (-500 * (height - 1)).exp()
        return stack(speed, (u[..., 0] - drag) / mass - height**-2, -u[..., 0] / 0.5)

    def terminal_cost(self, t, x, p):
        return -x[..., 0]


class CatalystMixing(Problem):
    source, optimum = COPS, -0.0480556
    states, controls = ("feed", "intermediate"), ("blend",)
    horizon = 1.0
    initial = Box(feed=1.0, intermediate=0.0)
    bounds = {"blend": (0, 1)}

    def dynamics(self, t, x, u, p):
        (feed, intermediate), blend = x.unbind(-1), u[..., 0]
        conversion = blend * (feed - 10 * intermediate)
        return stack(-conversion, conversion - (1 - blend) * intermediate)

    def terminal_cost(self, t, x, p):
        return x.sum(-1) - 1


class HangingChain(Published):
    source, optimum = COPS, 5.068480
    states, controls = ("height", "length"), ("slope",)
    horizon = 1.0
    initial = Box(height=1.0, length=0.0)
    target = {"height": 3.0, "length": 4.0}

    def dynamics(self, t, x, u, p):
        return torch.cat([u, (1 + u**2).sqrt()], -1)

    def running_cost(self, t, x, u, p):
        return x[..., 0] * (1 + u[..., 0] ** 2).sqrt()


class HangGlider(Published):
    source, optimum = COPS, -1248.031
    states, controls = ("range", "altitude", "forward", "upward"), ("lift",)
    horizon = Free(100.0, 0.1, 200.0)
    initial = Box(range=0.0, altitude=1000.0, forward=13.2275675, upward=-1.28750052)
    target = {"altitude": 900.0, "forward": 13.2275675, "upward": -1.28750052}
    bounds = {"range": (0, None), "forward": (0, None), "lift": (0, 1.4)}

    def dynamics(self, t, x, u, p):
        (distance, _, forward, upward), lift = x.unbind(-1), u[..., 0]
        from_core = ((distance - 250) / 100) ** 2
        climb = upward - 2.5 * (1 - from_core) * (-from_core).exp()
        drag, loading = 0.034 + 0.069662 * lift**2, 1.13 * 14 / 200 * torch.hypot(forward, climb)
        return stack(
            forward,
            upward,
            -loading * (drag * forward + lift * climb),
            loading * (lift * forward - drag * climb) - 9.80665,
        )

    def terminal_cost(self, t, x, p):
        return -x[..., 0]


class Hypersensitive(Published):
    source, optimum = BETTS, 3.36206
    states, controls = ("y",), ("u",)
    horizon = 10000.0
    initial = Box(y=1.0)
    target = {"y": 1.5}

    def dynamics(self, t, x, u, p):
        return u - x**3

    def running_cost(self, t, x, u, p):
        return (x[..., 0] ** 2 + u[..., 0] ** 2) / 2


class ShuttleReentry(Published):
    source, optimum = BETTS, -0.5960323
    states, controls = ("altitude", "longitude", "latitude", "speed", "climb", "heading"), ("attack", "bank")
    horizon = Free(1000.0, 100.0, 3000.0)
    initial = Box(altitude=79248.0, longitude=0.0, latitude=0.0, speed=7802.88, climb=-DEGREE, heading=90 * DEGREE)
    target = {"altitude": 24384.0, "speed": 762.0, "climb": -5 * DEGREE}
    bounds = {"altitude": (0, 3e5), "speed": (10, 45000), "bank": (-90 * DEGREE, DEGREE)} | {
        name: (-limit * DEGREE, limit * DEGREE)
        for name, limit in {"longitude": 180, "latitude": 70, "climb": 80, "heading": 180, "attack": 90}.items()
    }

    def dynamics(self, t, x, u, p):
        (altitude, _, latitude, speed, climb, heading), (attack, bank) = x.unbind(-1), u.unbind(-1)
        radius, density = 6371203.92 + altitude, 1.225570827014494 * (-altitude / 7254.24).exp()
        gravity, pressure = 3.986031954093051e14 / radius**2, density * speed**2 / 2 * 249.9091776 / 92079.2525560557
        lift, drag = pressure * (1.6756 * attack - 0.207), pressure * (0.07854 + (2.04 * attack - 0.3529) * attack)
        eastward = speed * climb.cos() * heading.sin() / radius
        return stack(
            speed * climb.sin(),
            eastward / latitude.cos(),
            speed * climb.cos() * heading.cos() / radius,
            -drag - gravity * climb.sin(),
            lift * bank.cos() / speed + (speed / radius - gravity / speed) * climb.cos(),
            lift * bank.sin() / (speed * climb.cos()) + eastward * latitude.tan(),
        )

    def terminal_cost(self, t, x, p):
        return -x[..., 2]


class FreeFlyingRobot(Published):
    source, optimum = BETTS, 7.9101902
    states = ("x", "y", "angle", "vx", "vy", "spin")
    controls = ("left_ahead", "left_back", "right_ahead", "right_back")
    horizon = 12.0
    initial = Box(x=-10.0, y=-10.0, angle=math.pi / 2, vx=0.0, vy=0.0, spin=0.0)
    target = dict.fromkeys(states, 0.0)
    bounds = dict.fromkeys(controls, (0, 1))

    def dynamics(self, t, x, u, p):
        (left, right), angle = (u[..., ::2] - u[..., 1::2]).unbind(-1), x[..., 2]
        pushes = stack((left + right) * angle.cos(), (left + right) * angle.sin(), 0.2 * (left - right))
        return torch.cat([x[..., 3:], pushes], -1)

    def running_cost(self, t, x, u, p):
        return u.sum(-1)


class SpaceStation(Problem):
    """Spin, attitude as Rodrigues parameters, and the gyroscopes' momentum, which must end at rest."""

    source, optimum = BETTS, 3.58675
    states = tuple(f"{name}_{axis}" for name in ("spin", "attitude", "momentum") for axis in "xyz")
    controls = ("torque_x", "torque_y", "torque_z")
    horizon = 1800.0
    initial = Box(
        spin_x=-9.5380685844896e-6, spin_y=-1.1363312657036e-3, spin_z=5.3472801108427e-6,
        attitude_x=2.9963689649816e-3, attitude_y=1.5334477761054e-1, attitude_z=3.8359805613992e-3,
        momentum_x=5000.0, momentum_y=5000.0, momentum_z=5000.0,
    )  # fmt: skip
    bounds = dict.fromkeys(controls, (-150, 150))
    inertia = (
        (2.80701911616e7, 4.822509936e5, -1.71675094448e7),
        (4.822509936e5, 9.5144639344e7, 6.02604448e4),
        (-1.71675094448e7, 6.02604448e4, 7.6594401336e7),
    )

    def dynamics(self, t, x, u, p):
        (spin, attitude, momentum), inertia, cross = x.split(3, -1), x.new_tensor(self.inertia), torch.linalg.cross
        orbit_rate = 0.06511 * DEGREE

        def in_body(*axis):
            axis = x.new_tensor(axis).expand_as(attitude)
            swept = cross(attitude, axis)
            return axis + 2 * (cross(attitude, swept) - swept) / (1 + attitude.square().sum(-1, keepdim=True))

        down, relative = in_body(0, 0, 1), spin + orbit_rate * in_body(0, 1, 0)
        torque = 3 * orbit_rate**2 * cross(down, down @ inertia) - cross(spin, spin @ inertia + momentum) - u
        turning = relative + cross(attitude, relative) + attitude * (attitude * relative).sum(-1, keepdim=True)
        return torch.cat([torque @ inertia.inverse(), turning / 2, u], -1)

    def running_cost(self, t, x, u, p):
        return 1e-6 * u.square().sum(-1)

    def terminal_constraints(self, t, x, p):
        return torch.cat([self.dynamics(t, x, torch.zeros_like(x[..., :3]), p)[..., :6], x[..., 6:]], -1)

    def path_constraints(self, t, x, u, p):
        return x[..., 6:].square().sum(-1, keepdim=True) - 1e4**2


class ContainerCrane(Published):
    source, optimum = "maptor", 0.0375195
    states = ("trolley", "rope", "swing", "trolley_rate", "rope_rate", "swing_rate")
    controls = ("drive", "hoist")
    horizon = 9.0
    initial = Box(trolley=0.0, rope=22.0, swing=0.0, trolley_rate=0.0, rope_rate=-1.0, swing_rate=0.0)
    target = dict(zip(states, (10.0, 14.0, 0.0, 2.5, 0.0, 0.0), strict=True))
    bounds = {
        "trolley_rate": (-2.5, 2.5),
        "rope_rate": (-1, 1),
        "drive": (-2.83374, 2.83374),
        "hoist": (-0.80865, 0.71265),
    }

    def dynamics(self, t, x, u, p):
        (_, rope, swing, _, rope_rate, swing_rate), (drive, hoist) = x.unbind(-1), u.unbind(-1)
        sway = -(drive + 27.0756 * swing + 2 * rope_rate * swing_rate) / rope
        return torch.cat([x[..., 3:], stack(drive + 17.2656 * swing, hoist, sway)], -1)

    def running_cost(self, t, x, u, p):
        return (x[..., 2::3].square().sum(-1) + 0.01 * u.square().sum(-1)) / 2


class PlaneChange(Problem):
    """A dip into the atmosphere that turns the orbit by 18°, under a limit on heating. In feet and slugs."""

    source, optimum = "maptor", -22043.5079
    states, controls = ("latitude", "altitude", "speed", "climb", "heading"), ("lift", "bank")
    horizon = Free(1000.0, 800.0, 2000.0)
    initial = Box(latitude=0.0, altitude=365000.0, speed=25745.704, climb=-0.55 * DEGREE, heading=0.0)
    bounds = {"altitude": (0, 4e5), "speed": (20000, 28000), "lift": (0, 2), "bank": (0, math.pi)} | {
        name: (-limit * DEGREE, limit * DEGREE) for name, limit in {"latitude": 89, "climb": 10, "heading": 89}.items()
    }
    earth, attraction, scale_height = 2.092643e7, 1.40895e16, 2.41388e4

    def dynamics(self, t, x, u, p):
        (latitude, altitude, speed, climb, heading), (lift, bank) = x.unbind(-1), u.unbind(-1)
        radius, density = self.earth + altitude, 3.3195e-5 * ((1e5 - altitude) / self.scale_height).exp()
        gravity, loading = self.attraction / radius**2, density * speed * 125.84 / (2 * 331.5)
        turning, along = loading * math.sqrt(0.032 / 1.4) * lift, speed * climb.cos() / radius
        return stack(
            along * heading.sin(),
            speed * climb.sin(),
            -loading * speed * 0.032 * (1 + lift**2) - gravity * climb.sin(),
            turning * bank.cos() + along - gravity * climb.cos() / speed,
            turning * bank.sin() / climb.cos() - along * heading.cos() * latitude.tan(),
        )

    def terminal_cost(self, t, x, p):
        return -x[..., 2]

    def terminal_constraints(self, t, x, p):
        return stack(x[..., 1] - 365000, x[..., 0].cos() * x[..., 4].cos() - math.cos(18 * DEGREE))

    def path_constraints(self, t, x, u, p):
        relative_speed = x[..., 2:3] / math.sqrt(self.attraction / self.earth)
        return 17600 * (-x[..., 1:2] / self.scale_height / 2).exp() * relative_speed**3.15 - 800


class SingularArc(Problem):
    source, optimum = "PSOPT", 0.119248
    states, controls = ("a", "b", "c"), ("u",)
    horizon = 1.0
    initial = Box(a=0.0, b=-1.0, c=-math.sqrt(5))
    bounds = {"u": (0, 10)}

    def dynamics(self, t, x, u, p):
        return stack(x[..., 1], 16 * (t - 0.5) - x[..., 2] * u[..., 0], u[..., 0])

    def running_cost(self, t, x, u, p):
        a, b, c = x.unbind(-1)
        return a**2 + b**2 + 0.0005 * (b + 16 * (t - 0.5) - 0.1 * c * u[..., 0] ** 2) ** 2


class Robbins(Published):
    source, optimum = "OptimalControlProblems.jl", 19.43156
    states, controls = ("position", "speed", "acceleration"), ("jerk",)
    horizon = 10.0
    initial = Box(position=1.0, speed=-2.0, acceleration=0.0)
    target = dict.fromkeys(states, 0.0)
    bounds = {"position": (0, None)}

    def dynamics(self, t, x, u, p):
        return torch.cat([x[..., 1:], u], -1)

    def running_cost(self, t, x, u, p):
        return 3 * x[..., 0] + 0.5 * u[..., 0] ** 2


class SingleStageToOrbit(Fastest):
    source, optimum = "Dymos", 143.5795
    states, controls = ("range", "altitude", "forward", "upward", "mass"), ("pitch",)
    horizon = Free(150.0, 10.0, 500.0)
    initial = Box(range=0.0, altitude=0.0, forward=0.0, upward=0.0, mass=117000.0)
    target = {"altitude": 185000.0, "forward": 7796.6961, "upward": 0.0}
    bounds = {"pitch": (-1.57, 1.57)}

    def dynamics(self, t, x, u, p):
        velocity, mass, thrust, gravity = x[..., 2:4], x[..., 4:], 2.1e6, 9.80665
        drag = 0.5 * 1.225 * (-x[..., 1:2] / 8440).exp() * 0.5 * 7.069 * velocity**2
        acceleration = (thrust * torch.cat([u.cos(), u.sin()], -1) - drag) / mass - x.new_tensor([0, gravity])
        return torch.cat([velocity, acceleration, torch.full_like(mass, -thrust / (gravity * 265.2))], -1)


PUBLISHED = (
    Steering, RobotArm, Goddard, CatalystMixing, HangingChain, HangGlider, Hypersensitive, ShuttleReentry,
    FreeFlyingRobot, SpaceStation, ContainerCrane, PlaneChange, SingularArc, Robbins, SingleStageToOrbit,
)  # fmt: skip


def the_member(problem):
    """As the judge takes it."""
    return [{"x0": [problem.initial.ranges[name][0] for name in problem.states], "p": [], "cost": problem.optimum}]
