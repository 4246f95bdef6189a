"""Independent answers for the paper's two problems. They serve for scoring only: the solver never imports them."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_bvp, solve_ivp

from fourier_ocp.problems.game import CirculantGame, payoff_matrices
from fourier_ocp.problems.particle import Particle


class Exact(NamedTuple):
    control: np.ndarray  # [times, controls]
    costate: np.ndarray  # [times, states]
    cost: float


def particle_optimum(problem: Particle, x0: np.ndarray, t: np.ndarray) -> Exact:
    """The closed form: the acceleration is linear in time."""
    T, r = problem.T, problem.r
    distance, speed = problem.target[0] - x0[0] - T * x0[1], problem.target[1] - x0[1]
    first, slope = 6 * distance / T**2 - 2 * speed / T, 6 * speed / T**2 - 12 * distance / T**3
    control = first + slope * t
    cost = r * (first**2 * T + first * slope * T**2 + slope**2 * T**3 / 3)
    return Exact(control[:, None], np.column_stack([np.full_like(t, 2 * r * slope), -2 * r * control]), cost)


def game_optimum(
    problem: CirculantGame, x0: np.ndarray, t: np.ndarray, start: np.ndarray | None = None
) -> Exact | None:
    """The Euler-Lagrange boundary value problem, or None if SciPy cannot solve it.

    `start` [times, 2·states] holds states and costates at `t` from which to iterate. On long horizons the equations
    have several solutions, and it picks one.
    """
    n, r = len(x0), problem.r
    L, M = (matrix.numpy() for matrix in payoff_matrices(n))

    def control(y: np.ndarray) -> np.ndarray:
        u, won = y[:n], M @ y[:n]
        return np.maximum(-(y[n:] * u * (won - (u * won).sum(0))).sum(0) / r, -1.0)

    def rates(_: np.ndarray, y: np.ndarray) -> np.ndarray:
        u, costate, gamma = y[:n], y[n:], control(y)
        payoff, weighted = L @ u + gamma * (M @ u), costate * u
        excess = payoff - (u * payoff).sum(0)
        through_payoff = L.T @ weighted + gamma * (M.T @ weighted) - weighted.sum(0) * gamma * ((M + M.T) @ u)
        return np.vstack([u * excess, -(u - 1 / n + costate * excess + through_payoff)])

    mesh, first = t, start
    if first is None:
        mesh = np.linspace(0, problem.T, 61)
        uncontrolled = solve_ivp(lambda _, u: u * (L @ u), (0, problem.T), x0, t_eval=mesh, rtol=1e-6).y.T
        first = np.hstack([uncontrolled, np.zeros_like(uncontrolled)])
    with np.errstate(all="ignore"):
        result = solve_bvp(rates, lambda a, b: np.r_[a[:n] - x0, b[n:]], mesh, first.T, tol=1e-8, max_nodes=20000)
    if not result.success:
        return None
    nodes, weights = np.polynomial.legendre.leggauss(4)
    widths = np.diff(result.x)[:, None] / 2
    y = result.sol((result.x[:-1, None] + widths * (nodes + 1)).ravel())
    cost = (((y[:n] - 1 / n) ** 2).sum(0) + r * control(y) ** 2) @ (widths * weights).ravel() / 2
    return Exact(control(result.sol(t))[:, None], result.sol(t)[n:].T, float(cost))
