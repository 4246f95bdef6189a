"""Tables of measured data: a supersonic aircraft's quickest climb to 20 km, in SI units.

The aircraft is that of Bryson, Desai and Hoffman (Journal of Aircraft 6, 1969), with the thrust table as GPOPS-II
completes it. The air is the 1976 standard atmosphere.
"""

import numpy as np
import torch

from fourier_ocp import Box, Free, Problem, Table, solve

MACH = np.linspace(0, 1.8, 10)
THRUST = Table((MACH, 304.8 * np.array([0, 5, 10, 15, 20, 25, 30, 40, 50, 70])), 4448.222 * np.array([
    [24.2, 24.0, 20.3, 17.3, 14.5, 12.2, 10.2, 5.7, 3.4, 0.1],
    [28.0, 24.6, 21.1, 18.1, 15.2, 12.8, 10.7, 6.5, 3.9, 0.2],
    [28.3, 25.2, 21.9, 18.7, 15.9, 13.4, 11.2, 7.3, 4.4, 0.4],
    [30.8, 27.2, 23.8, 20.5, 17.3, 14.7, 12.3, 8.1, 4.9, 0.8],
    [34.5, 30.3, 26.6, 23.2, 19.8, 16.8, 14.1, 9.4, 5.6, 1.1],
    [37.9, 34.3, 30.4, 26.8, 23.3, 19.8, 16.8, 11.2, 6.8, 1.4],
    [36.1, 38.0, 34.9, 31.3, 27.3, 23.6, 20.1, 13.4, 8.3, 1.7],
    [36.1, 36.6, 38.5, 36.1, 31.6, 28.1, 24.2, 16.2, 10.0, 2.2],
    [36.1, 35.2, 42.1, 38.7, 35.7, 32.0, 28.1, 19.3, 11.9, 2.9],
    [36.1, 33.8, 45.7, 41.3, 39.8, 34.6, 31.1, 21.7, 13.3, 3.1],
]))  # fmt: skip
# The flat part has several points, or a spline would swing between them.
AERO_MACH = [0, 0.4, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2, 1.4, 1.6, 1.8]
LIFT_SLOPE = Table(AERO_MACH, [3.44] * 5 + [3.58, 4.44, 3.44, 3.01, 2.86, 2.44])
BASE_DRAG = Table(AERO_MACH, [0.013] * 5 + [0.014, 0.031, 0.041, 0.039, 0.036, 0.035])
INDUCED_DRAG = Table(AERO_MACH, [0.54] * 5 + [0.75, 0.79, 0.78, 0.89, 0.93, 0.93])
HEIGHTS = np.arange(0, 22001, 2000)
DENSITY = Table(HEIGHTS, [1.225, 1.007, 0.8193, 0.6601, 0.5258, 0.4135, 0.3119, 0.2279, 0.1665, 0.1216, 0.0889, 0.0645])
SOUND = Table(HEIGHTS, [340.3, 332.5, 324.6, 316.5, 308.1, 299.5, 295.1, 295.1, 295.1, 295.1, 295.1, 296.4])
AREA, GRAVITY, EXHAUST_SPEED = 49.2386, 9.80665, 1600 * 9.80665


class Climb(Problem):
    states = ("height", "speed", "slope", "mass")
    controls = ("attack",)
    horizon = Free(300.0, 100.0, 800.0)
    initial = Box(height=0.0, speed=129.314, slope=0.0, mass=19050.864)
    bounds = {"height": (0, 21000), "speed": (5, None), "slope": (-0.7, 0.7), "attack": (-0.35, 0.35)}

    def dynamics(self, t, x, u, p):
        (height, speed, slope, mass), attack = x.unbind(-1), u[..., 0]
        mach, pressure = speed / SOUND(height), DENSITY(height) * speed**2 / 2
        thrust, lift = THRUST(mach, height), pressure * AREA * LIFT_SLOPE(mach) * attack
        drag = pressure * AREA * BASE_DRAG(mach) + INDUCED_DRAG(mach) * lift * attack
        along = (thrust * attack.cos() - drag) / mass - GRAVITY * slope.sin()
        across = (thrust * attack.sin() + lift) / mass - GRAVITY * slope.cos()
        return torch.stack([speed * slope.sin(), along, across / speed, -thrust / EXHAUST_SPEED], -1)

    def terminal_cost(self, t, x, p):
        return t

    def terminal_constraints(self, t, x, p):
        return {"at 20 km": x[..., 0] - 19994.88, "at Mach 1": x[..., 1] - 295.092, "level": x[..., 2]}


if __name__ == "__main__":
    solution = solve(Climb())
    print(solution.status, solution.message)
    print(f"the climb takes {solution.horizon():.2f} s")
