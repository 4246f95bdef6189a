"""The built-in vehicles written again for CasADi, with rotation matrices: their optima, and their linear regulators."""

from collections.abc import Callable

import casadi as ca
import numpy as np
import torch
from scipy.integrate import solve_ivp

from benchmarks.peers.policy import Feedback
from benchmarks.peers.radau import Mesh

MESH = Mesh(24, 6)
# The rates, the running cost and the terminal cost.
Equations = Callable[[ca.SX, ca.SX], tuple[ca.SX, ca.SX, ca.SX]]


def _attitude(angles: ca.SX, spin: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The rotation from the body's axes to space, and the angles' rates."""
    axes = ca.horzsplit(ca.DM.eye(3))
    x, y, z = (
        ca.DM.eye(3) + ca.sin(angle) * ca.skew(axis) + (1 - ca.cos(angle)) * ca.skew(axis) @ ca.skew(axis)
        for angle, axis in zip(ca.vertsplit(angles), axes, strict=True)
    )
    return z @ y @ x, ca.solve(ca.horzcat(axes[0], x.T @ axes[1], x.T @ y.T @ axes[2]), spin)


def quadrotor(x: ca.SX, u: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    (rotation, turning), spin, inertia = _attitude(x[6:9], x[9:]), x[9:], ca.DM([1, 1, 1.8])
    acceleration = rotation[:, 2] * (9.81 + u[0]) - ca.DM([0, 0, 9.81])
    rates = ca.vertcat(x[3:6], acceleration, turning, u[1:] + ca.cross(inertia * spin, spin) / inertia)
    return rates, 2 * ca.sumsqr(x[:3]) + ca.sumsqr(x[3:]) / 2 + ca.sumsqr(u) / 10, 2 * ca.sumsqr(x)


def satellite(x: ca.SX, u: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    rotation, turning = _attitude(x[:3], x[3:])
    wheels = ca.DM([[1, 1 / 20, 1 / 10], [1 / 15, 1, 1 / 10], [1 / 10, 1 / 15, 1]])
    rates = ca.vertcat(turning, (ca.cross(rotation.T @ ca.DM.ones(3), x[3:]) + wheels @ u) / ca.DM([2, 3, 4]))
    return rates, ca.sumsqr(x[:3]) / 2 + 5 * ca.sumsqr(x[3:]) + ca.sumsqr(u) / 4, ca.sumsqr(x) / 2


class Vehicle:
    def __init__(self, equations: Equations, states: int, controls: int, horizon: float) -> None:
        self.x, self.u, self.horizon = ca.SX.sym("x", states), ca.SX.sym("u", controls), horizon
        self.terms = equations(self.x, self.u)

    def optimal_costs(self, starts: np.ndarray) -> np.ndarray:
        """By IPOPT on Radau collocation, from a guess that decays to rest."""
        opti, n, function = ca.Opti(), self.x.numel(), ca.Function("terms", [self.x, self.u], self.terms)
        start, x, u = opti.parameter(n), opti.variable(n, MESH.size), opti.variable(self.u.numel(), MESH.size)
        (rates, running, final), points = function(x, u), ca.horzcat(start, x)
        blocks = (points[:, first : first + MESH.degree + 1] for first in range(0, MESH.size, MESH.degree))
        opti.subject_to(ca.hcat([block @ MESH.differentiation for block in blocks]) / self.horizon == rates)
        cost = self.horizon * running @ np.tile(MESH.weights, MESH.intervals) + final[-1]
        opti.minimize(cost)
        opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
        costs = []
        for x0 in starts:
            opti.set_value(start, x0)
            opti.set_initial(x, np.outer(x0, np.exp(-6 * MESH.nodes)))
            costs.append(opti.solve().value(cost))
        return np.array(costs)

    def regulator(self) -> Feedback:
        """The linear-quadratic regulator around rest, with the gains that suit the finite horizon."""
        x, u, (rates, running, final) = self.x, self.u, self.terms
        curvatures = (ca.hessian(cost, by)[0] for cost, by in ((running, x), (running, u), (final, x)))
        at_rest = ca.Function("at_rest", [x, u], [ca.jacobian(rates, x), ca.jacobian(rates, u), *curvatures])
        A, B, Q, R, last = (np.array(matrix) for matrix in at_rest(0, 0))
        spread = np.linalg.solve(R, B.T)

        def riccati(t: float, flat: np.ndarray) -> np.ndarray:
            S = flat.reshape(A.shape)
            return -(A.T @ S + S @ A - S @ B @ spread @ S + Q).ravel()

        value = solve_ivp(riccati, (self.horizon, 0), last.ravel(), rtol=1e-8, atol=1e-10, dense_output=True).sol
        return lambda t, state: -state @ torch.from_numpy(spread @ value(t).reshape(A.shape)).T
