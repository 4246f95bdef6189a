"""Solves three of the examples with CasADi + IPOPT, and prints the figures that their tests compare with.

Run it from the repository's root: python -m benchmarks.example_references
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.peers.radau import Mesh
from examples import quickest_climb as aircraft
from fourier_ocp import Table

MESH = Mesh(60, 4)


def collocate(opti: ca.Opti, start: Any, end: Any, horizon: Any, dynamics: Callable[..., list[Any]]) -> tuple[Any, Any]:
    """The states, from `start` on, and one control. The guess is a straight line to `end`."""
    first = np.array(opti.value(ca.MX(start), opti.initial())).ravel()
    sizes = np.maximum(np.abs(first), np.abs(end)).clip(min=1)
    scaled, u = opti.variable(len(first), MESH.size), opti.variable(1, MESH.size)
    opti.set_initial(scaled, (first[:, None] + np.outer(end - first, MESH.nodes)) / sizes[:, None])
    x = ca.diag(sizes) @ scaled
    points, blocks = ca.horzcat(start, x), range(0, MESH.size, MESH.degree)
    slopes = ca.hcat([points[:, block : block + MESH.degree + 1] @ MESH.differentiation for block in blocks])
    opti.subject_to(
        ca.diag(1 / sizes / MESH.intervals) @ (slopes - horizon * ca.vcat(dynamics(*ca.vertsplit(x), u))) == 0
    )
    return x, u


def variable(opti: ca.Opti, guess: float) -> ca.MX:
    chosen = opti.variable()
    opti.set_initial(chosen, 1)
    opti.subject_to(chosen >= 0)
    return guess * chosen


def solved(opti: ca.Opti, cost: ca.MX, **figures: ca.MX) -> dict[str, float]:
    opti.minimize(cost)
    opti.solver(
        "ipopt",
        {"print_time": False},
        {"print_level": 0, "sb": "yes", "tol": 1e-10, "mu_init": 1e-3, "constr_mult_init_max": 0},
    )
    answer = opti.solve()
    return {name: float(answer.value(value)) for name, value in ({"cost": cost} | figures).items()}


def mean(values: ca.MX) -> ca.MX:
    return values @ np.tile(MESH.weights, MESH.intervals)


def spline(table: Table, *arguments: ca.MX) -> ca.MX:
    """CasADi's own spline through the table's data."""
    function = ca.interpolant("table", "bspline", table._grids, table._values.ravel("F"))
    inside = [ca.fmin(ca.fmax(at, grid[0]), grid[-1]) for at, grid in zip(arguments, table._grids, strict=True)]
    return function(ca.vcat(inside))


def climb() -> dict[str, float]:
    def dynamics(height: ca.MX, speed: ca.MX, slope: ca.MX, mass: ca.MX, attack: ca.MX) -> list[ca.MX]:
        mach = speed / spline(aircraft.SOUND, height)
        force = spline(aircraft.DENSITY, height) * speed**2 / 2 * aircraft.AREA
        thrust, lift = spline(aircraft.THRUST, mach, height), force * spline(aircraft.LIFT_SLOPE, mach) * attack
        drag = force * spline(aircraft.BASE_DRAG, mach) + spline(aircraft.INDUCED_DRAG, mach) * lift * attack
        along = (thrust * ca.cos(attack) - drag) / mass - aircraft.GRAVITY * ca.sin(slope)
        across = (thrust * ca.sin(attack) + lift) / mass - aircraft.GRAVITY * ca.cos(slope)
        return [speed * ca.sin(slope), along, across / speed, -thrust / aircraft.EXHAUST_SPEED]

    opti, end = ca.Opti(), np.array([19994.88, 295, 0, 17000])
    horizon = variable(opti, 300)
    x, u = collocate(opti, ca.DM([0, 129.314, 0, 19050.864]), end, horizon, dynamics)
    opti.subject_to([x[0, -1] / 19994.88 == 1, x[1, -1] / 295.092 == 1, x[2, -1] == 0])
    opti.subject_to([opti.bounded(0, x[0, :] / 21000, 1), x[1, :] / 5 >= 1])
    opti.subject_to([opti.bounded(-0.7, x[2, :], 0.7), opti.bounded(-0.35, u, 0.35)])
    opti.subject_to(opti.bounded(0.5, horizon / 300, 1.5))
    return solved(opti, horizon / 300, horizon=horizon)


def gait(lean: float = -0.3) -> dict[str, float]:
    opti = ca.Opti()
    horizon, spin = variable(opti, 0.6), variable(opti, 1.5)
    start, end = ca.vertcat(lean, spin), np.array([-lean, 1.5])
    x, u = collocate(opti, start, end, horizon, lambda angle, rate, ankle: [rate, 9.81 * ca.sin(angle) + ankle])
    opti.subject_to([x[0, -1] == -lean, x[1, -1] * np.cos(2 * lean) == spin])
    return solved(opti, horizon * mean(1 + u**2), horizon=horizon, spin=spin)


def arm(load: float = 1.5) -> dict[str, float]:
    def dynamics(angle: ca.MX, spin: ca.MX, current: ca.MX) -> list[ca.MX]:
        torque = 0.05 * gear * current + spring * (1 - angle) - 9.81 * 0.4 * load * ca.cos(angle)
        return [spin, torque / (0.16 * load + 1e-4 * gear**2)]

    opti, end = ca.Opti(), np.array([0.5, 0])
    gear, spring = variable(opti, 20), variable(opti, 1)
    x, u = collocate(opti, ca.DM([-1, 0]), end, 0.8, dynamics)
    opti.subject_to(x[:, -1] == end)
    return solved(opti, 0.8 * 1.5 * mean(u**2) + 0.2 * spring**2, gear=gear, spring=spring)


if __name__ == "__main__":
    for example in (gait, arm, climb):
        print(example.__name__, example(), flush=True)
