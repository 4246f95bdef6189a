"""Problems from other fields as a user would write them: in physical units, with no scales and no guess."""

import math

import torch

from fourier_ocp import Box, Free, Problem


class StirredReactor(Problem):
    """Hold an exothermic tank at its unstable steady state; it turns stiff if it ignites. Seconds, mol/m³, kelvin."""

    states = ("concentration", "temperature")
    controls = ("coolant",)
    horizon = 90.0
    initial = Box(concentration=(450.0, 550.0), temperature=(346.0, 354.0))
    bounds = {"coolant": (250.0, 350.0)}

    def dynamics(self, t, x, u, p):
        concentration, temperature = x.unbind(-1)
        reaction = 1.2e9 * torch.exp(-8750 / temperature) * concentration
        heating = (350 - temperature) / 60 + 0.209 * reaction + 0.0349 * (u[..., 0] - temperature)
        return torch.stack([(1000 - concentration) / 60 - reaction, heating], -1)

    def running_cost(self, t, x, u, p):
        return ((x[..., 0] - 500) / 50) ** 2 + ((x[..., 1] - 350) / 5) ** 2 + ((u[..., 0] - 300) / 10) ** 2


class Epidemic(Problem):
    """Vaccinate five million people, at first as fast as the clinics can. Days, people, dollars."""

    states = ("susceptible", "infected")
    controls = ("vaccination",)
    horizon = 120.0
    initial = Box(susceptible=5e6, infected=(2e3, 1e4))
    parameters = Box(transmission=(0.22, 0.3))
    bounds = {"vaccination": (0.0, 0.03)}

    def dynamics(self, t, x, u, p):
        susceptible, infected = x.unbind(-1)
        infections = p[..., 0] * susceptible * infected / 5e6
        return torch.stack([-infections - u[..., 0] * susceptible, infections - 0.1 * infected], -1)

    def running_cost(self, t, x, u, p):
        return 200 * x[..., 1] + 2e10 * u[..., 0] ** 2


class OptimalGrowth(Problem):
    """Ramsey's economy: maximise discounted log utility and a bequest. Years, dollars a head."""

    states = ("capital",)
    controls = ("consumption",)
    horizon = 30.0
    initial = Box(capital=(8e4, 2e5))
    parameters = Box(discount=(0.02, 0.05))
    bounds = {"consumption": (5e3, 2e5), "capital": (1e3, None)}

    def dynamics(self, t, x, u, p):
        return 1000 * x**0.33 - 0.06 * x - u

    def running_cost(self, t, x, u, p):
        return -torch.exp(-p[..., 0] * t) * torch.log(u[..., 0] / 1e4)

    def terminal_cost(self, t, x, p):
        return -4 * torch.exp(-p[..., 0] * t) * torch.log(x[..., 0] / 1e5)


class DrugDosing(Problem):
    """Bring a drug with saturable clearance to its target in the tissue. Hours, mol/L, mol/h; costs near 1e-11."""

    states = ("plasma", "tissue")
    controls = ("infusion",)
    horizon = 12.0
    initial = Box(plasma=(0.0, 1e-6), tissue=0.0)
    parameters = Box(clearance=(4e-7, 8e-7), target=(1.5e-6, 2.5e-6))
    bounds = {"infusion": (0.0, None)}

    def dynamics(self, t, x, u, p):
        plasma, tissue = x.unbind(-1)
        cleared = p[..., 0] * plasma / (2e-6 + plasma)
        return torch.stack([u[..., 0] / 15 - cleared - 0.3 * (plasma - tissue), 0.4 * (plasma - tissue)], -1)

    def running_cost(self, t, x, u, p):
        return (x[..., 1] - p[..., 1]) ** 2 + 0.01 * u[..., 0] ** 2

    def terminal_cost(self, t, x, p):
        return 5 * (x[..., 0] - p[..., 1]) ** 2


class LunarLander(Problem):
    """Land at rest, trading time against engine load; the throttle ends at its limit. SI units."""

    states = ("altitude", "velocity", "mass")
    controls = ("thrust",)
    horizon = Free(guess=60.0, low=10.0, high=300.0)
    initial = Box(altitude=(1800.0, 2400.0), velocity=(-50.0, -35.0), mass=8000.0)
    bounds = {"thrust": (4500.0, 26000.0)}

    def dynamics(self, t, x, u, p):
        _, velocity, mass = x.unbind(-1)
        thrust = u[..., 0]
        return torch.stack([velocity, thrust / mass - 1.62, -thrust / 3050], -1)

    def running_cost(self, t, x, u, p):
        return 0.1 + (u[..., 0] / 26000) ** 2

    def terminal_constraints(self, t, x, p):
        return x[..., :2]


class ServoMotor(Problem):
    """Turn a DC motor three radians in 50 ms on a 13 W supply, a limit on control and state together. SI units."""

    states = ("angle", "speed", "current")
    controls = ("voltage",)
    horizon = 0.05
    initial = Box(angle=0.0, speed=0.0, current=0.0)

    def dynamics(self, t, x, u, p):
        _, speed, current = x.unbind(-1)
        acceleration = (0.05 * current - 1e-5 * speed) / 2e-5
        return torch.stack([speed, acceleration, (u[..., 0] - 1.2 * current - 0.05 * speed) / 2.5e-3], -1)

    def running_cost(self, t, x, u, p):
        return 1.2 * x[..., 2] ** 2 + 0.2 * u[..., 0] ** 2

    def terminal_constraints(self, t, x, p):
        return torch.stack([x[..., 0] - 3, x[..., 1]], -1)

    def path_constraints(self, t, x, u, p):
        return u * x[..., 2:] - 13


class Advertising(Problem):
    """Maximise a year's seasonal profit: linear in the spend, whose effect is vertical at zero. Weeks, dollars."""

    states = ("customers",)
    controls = ("spend",)
    horizon = 52.0
    initial = Box(customers=(1e5, 4e5))
    parameters = Box(churn=(0.03, 0.06))
    bounds = {"spend": (0.0, None)}

    def dynamics(self, t, x, u, p):
        return 1e-4 * u.sqrt() * (1e6 - x) - p * x

    def running_cost(self, t, x, u, p):
        margin = 1 + 0.5 * torch.sin(2 * math.pi * t / 52)
        return u[..., 0] - margin * x[..., 0]

    def terminal_cost(self, t, x, p):
        return -8 * x[..., 0]


class ThermalRunaway(Problem):
    """Cool a battery under a pulsing load; left alone, its temperature is infinite within 1,000 s. SI units."""

    states = ("temperature",)
    controls = ("cooling",)
    horizon = 1800.0
    initial = Box(temperature=(350.0, 360.0))
    parameters = Box(load=(2.0, 8.0))

    def dynamics(self, t, x, u, p):
        load = p * (1 + torch.sin(2 * math.pi * t / 1200))[..., None]
        return (10 * torch.exp((x - 350) / 12) + load - u) / 900

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 + 0.5 * (x[..., 0] - 320) ** 2


class CubicDrive(Problem):
    """Reach a set speed against drag with v' = u³: at u = 0 nothing has a slope or a curvature. SI units."""

    states = ("speed",)
    controls = ("drive",)
    horizon = 10.0
    initial = Box(speed=(0.0, 2.0))
    parameters = Box(target=(6.0, 10.0))

    def dynamics(self, t, x, u, p):
        return u**3 - 0.01 * x**2

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 4

    def terminal_constraints(self, t, x, p):
        return x - p


class Unicycle(Problem):
    """Dock a wheeled robot; at rest its linearisation cannot move sideways. SI units."""

    states = ("east", "north", "heading")
    controls = ("speed", "turn_rate")
    horizon = 10.0
    initial = Box(east=(-6.0, -4.0), north=(1.0, 2.0), heading=(-0.4, 0.4))

    def dynamics(self, t, x, u, p):
        speed, turn_rate = u.unbind(-1)
        return torch.stack([speed * x[..., 2].cos(), speed * x[..., 2].sin(), turn_rate], -1)

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2 + 2 * u[..., 1] ** 2

    def terminal_constraints(self, t, x, p):
        return x


FIELD_PROBLEMS = {
    "stirred_reactor": StirredReactor,
    "epidemic": Epidemic,
    "optimal_growth": OptimalGrowth,
    "drug_dosing": DrugDosing,
    "lunar_lander": LunarLander,
    "servo_motor": ServoMotor,
    "advertising": Advertising,
    "thermal_runaway": ThermalRunaway,
    "cubic_drive": CubicDrive,
    "unicycle": Unicycle,
}
