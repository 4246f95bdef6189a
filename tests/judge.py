"""Judges a solution by simulating its control with SciPy, so that no error of the package can hide itself."""

import json
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

DATA = Path(__file__).parent / "data"
TOLERANCE = 1e-11
DENSE_GRID = np.linspace(0, 1, 2001)
# The worst cost gap and miss that each problem's default config may have.
BARS = {
    "lq": (1e-6, 1e-5),
    "lq2d": (1e-6, 1e-5),
    "rps_fixed": (1e-8, 0),
    "rps": (1e-6, 0),
    "rps5": (1e-5, 0),
    "rps7": (1e-4, 0),
    "rps_long": (1e-3, 0),
    "van_der_pol": (1e-6, 0),
    "van_der_pol_bounded": (1e-4, 0),
    "bryson_denham": (1e-4, 1e-4),
    "brachistochrone": (1e-6, 1e-5),
    "orbit_raising": (1e-4, 1e-4),
    "minimum_time": (1e-6, 1e-4),
}


class Verdict(NamedTuple):
    """Both are infinite where the control cannot be simulated to the end."""

    gap: float  # worst |cost − optimal cost| / mean |optimal cost|
    miss: float  # worst breach of a terminal constraint, path constraint or bound


def references(name):
    """A problem's members as CasADi + IPOPT solved them: x0, p, cost, horizon, and control at 11 even times."""
    for file in ("references.json", "field_references.json"):
        problems = json.loads((DATA / file).read_text())
        if name in problems:
            return problems[name]
    raise KeyError(f"No references for {name!r} in {DATA}")


def judge(problem, solution, members):
    """The miss is in the problem's own units, or relative to the members' typical `sizes` where they list them."""
    x0, p, optimal = (np.array([member[key] for member in members], dtype=float) for key in ("x0", "p", "cost"))
    given_p = p if p.size else None
    horizon = np.array(solution.horizon(x0, given_p), dtype=float)

    def control(t):
        return solution.control(t, x0, given_p)

    if len(members) > 1 and hasattr(solution, "atlas") and any(s.mesh.junctions for s in solution.atlas.branches):
        # Each member switches at times of its own.
        alone = [judge(problem, solution, [member]) for member in members]
        gaps = np.array([gap for gap, _ in alone]) * np.abs(optimal) / np.abs(optimal).mean()
        return Verdict(float(gaps.max()), max(miss for _, miss in alone))
    simulated = _simulate(problem, control, x0, p, horizon, _knots(solution, np.c_[x0, p]))
    if simulated is None:
        return Verdict(np.inf, np.inf)
    x, cost = simulated
    t = horizon[:, None] * DENSE_GRID
    if problem.terminal_cost is not None:
        cost = cost + _call(problem.terminal_cost, horizon, x[:, -1], p)
    gap = np.abs(cost - optimal).max() / np.abs(optimal).mean()
    miss = _worst_breach(problem, t, x, control(t), p, members[0].get("sizes", {}))
    return Verdict(*(float(figure) if np.isfinite(figure) else np.inf for figure in (gap, miss)))


class Flown(NamedTuple):
    t: np.ndarray
    x: np.ndarray  # [times, states]
    u: np.ndarray
    p: np.ndarray
    cost: float


def flown(problem, solution, x0=None, p=None):
    """One member's simulation, from the start and with the design that the solution chose."""
    start, horizon = solution.start_time, np.atleast_1d(solution.horizon(x0, p))
    given = np.array(solution.family.low[: len(solution.states)] if x0 is None else x0, dtype=float)
    chosen = [name in solution.family.free_names for name in solution.states]
    p = solution.design(x0, p)[None]
    members = np.where(chosen, solution.state(start, x0, p[0]), given)[None], p
    x, cost = _simulate(
        problem, lambda t: solution.control(t, *members), *members, horizon, _knots(solution, np.hstack(members)), start
    )
    t = start + horizon * DENSE_GRID
    if problem.terminal_cost is not None:
        cost = cost + _call(problem.terminal_cost, t[-1:], x[:, -1], p)
    return Flown(t, x[0], solution.control(t, *members)[0], p[0], float(cost[0]))


def _call(method, *arrays):
    with torch.no_grad():
        return method(*(torch.from_numpy(np.array(array, dtype=float)) for array in arrays)).numpy()


def _knots(solution, members):
    """Where the control may jump. Restarting there only saves the integrator the time to find them."""
    curves = (
        solution.atlas.curves(torch.tensor(members))
        if hasattr(solution, "atlas")
        else getattr(solution, "_curves", None)
    )
    if curves is None or (curves.knots.dim() > 1 and len(curves) > 1):
        return (0, 1)
    return tuple(curves.knots.unique().tolist())


def _simulate(problem, control, x0, p, horizon, knots, start_time=0.0):
    """States [members, times, states] on the dense grid and the running cost's integral [members], or None."""
    start = np.column_stack([x0, np.zeros(len(x0))])

    def asked(fractions, first, last):
        return control(start_time + np.clip(fractions, first + 1e-14, last - 1e-14) * horizon[:, None])

    @cache
    def control_within(first, last):
        """One large query is much quicker than many small ones. A spline stands in only where it proves to be exact."""
        fractions = np.linspace(first, last, 2 * max(100, int(2000 * (last - first))) + 1)
        values = asked(fractions, first, last)
        spline = CubicSpline(fractions[::2], values[:, ::2], 1)
        inexact = (np.abs(spline(fractions) - values) > 1e-11 * np.abs(values).max((0, 1))).any((0, 2))

        def at(fraction):
            place = np.searchsorted(fractions, fraction)
            near = inexact[max(place - 2, 0) : place + 2].any()
            return asked(np.array([fraction]), first, last)[:, 0] if near else spline(fraction)

        return at

    def rate(fraction, flat, first, last):
        t = start_time + np.clip(fraction, first + 1e-14, last - 1e-14) * horizon
        x = flat.reshape(start.shape)[:, :-1]
        u = control_within(first, last)(fraction)
        running = np.zeros(len(x)) if problem.running_cost is None else _call(problem.running_cost, t, x, u, p)
        return (horizon[:, None] * np.column_stack([_call(problem.dynamics, t, x, u, p), running])).ravel()

    def integrate(rtol, atol, grid):
        parts = [start.reshape(-1, 1)]
        here = parts[0][:, 0]
        for span in pairwise(knots):
            times = np.r_[grid[(grid > span[0]) & (grid < span[1])], span[1]]
            result = solve_ivp(rate, span, here, "DOP853", t_eval=times, rtol=rtol, atol=atol, args=span)
            if not result.success:
                return None
            here = result.y[:, -1]
            parts.append(result.y[:, np.isin(times, grid)])
        return np.hstack(parts).reshape(*start.shape, -1).swapaxes(1, 2)

    with np.errstate(all="ignore"):
        # SciPy never returns from a first step that is not finite.
        if not np.isfinite(rate(0.0, start.ravel(), *knots[:2])).all():
            return None
        # Units span many decades, so a rough pass finds the size that each absolute tolerance must follow.
        rough = integrate(1e-3, 1e-9, DENSE_GRID[::100])
        if rough is None:
            return None
        size = np.abs(rough).max(axis=(0, 1))
        path = integrate(TOLERANCE, np.tile(TOLERANCE * np.where(size > 0, size, 1), len(x0)), DENSE_GRID)
    return None if path is None else (path[..., :-1], path[:, -1, -1])


def _worst_breach(problem, t, x, u, p, sizes):
    breaches = [0.0]
    if problem.terminal_constraints is not None:
        residual = _call(problem.terminal_constraints, t[:, -1], x[:, -1], p)
        breaches.append(np.max(np.abs(residual) / sizes.get("terminal_constraints", 1)))
    if problem.path_constraints is not None:
        excess = _call(problem.path_constraints, t, x, u, np.repeat(p[:, None], t.shape[1], axis=1))
        breaches.append(np.max(excess / sizes.get("path_constraints", 1)))
    curves = dict(zip((*problem.states, *problem.controls), np.concatenate([x, u], -1).transpose(2, 0, 1), strict=True))
    for name, (low, high) in (problem.bounds or {}).items():
        if low is not None:
            breaches.append((low - curves[name].min()) / sizes.get(name, 1))
        if high is not None:
            breaches.append((curves[name].max() - high) / sizes.get(name, 1))
    return np.max(breaches)
