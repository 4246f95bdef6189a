"""Flies a solution's control through the phases with SciPy, from its public answers alone."""

import json
from typing import NamedTuple

import numpy as np
import torch
from judge import DATA
from scipy.integrate import solve_ivp

from fourier_ocp import Free

TIMES = 4001


class Flight(NamedTuple):
    cost: float
    miss: float  # the worst breach, over the largest magnitude of the phase's states and controls
    ends: list[np.ndarray]


def references(make):
    return json.loads((DATA / "phase_references.json").read_text())[make.__name__]


def _call(method, *arguments):
    value = method(*(torch.as_tensor(np.asarray(part), dtype=torch.float64) for part in arguments))
    return (torch.stack([*value.values()], -1) if isinstance(value, dict) else value).numpy()


def flown(problem, answer, names, x0, p):
    """`answer` is a solution or refined members, and `names` are the solution's states and controls."""
    times, p, cost, misses, ends = answer.phase_times(x0, p), answer.design(x0, p), 0.0, [0.0], []
    first = x = answer.state(times[0], x0, p)[: len(problem.phases[0].states)]
    for index, phase in enumerate(problem.phases):
        t = np.linspace(*times[index : index + 2], TIMES)
        u = answer.control(np.minimum(t, t[-1] - 1e-10 * np.ptp(t)), x0, p)
        u, along = u[:, [names[1].index(name) for name in phase.controls]], np.tile(p, (TIMES, 1))

        def rates(s, y, phase=phase, t=t, u=u):
            point = s, y[:-1], [np.interp(s, t, column) for column in u.T], p
            return np.r_[_call(phase.dynamics, *point), _call(phase.running_cost, *point) if phase.running_cost else 0]

        path = solve_ivp(rates, t[[0, -1]], np.r_[x, 0], t_eval=t, rtol=1e-8, atol=1e-10, max_step=np.ptp(t) / 100).y.T
        x, cost, values = path[-1, :-1], cost + path[-1, -1], np.c_[path[:, :-1], u]
        cost += _call(phase.terminal_cost, t[-1], x, p) if phase.terminal_cost else 0
        own, limits = [], phase.horizon.limits(0.0) if isinstance(phase.horizon, Free) else (phase.horizon,) * 2
        for method, arguments, equality in (
            (phase.terminal_constraints, (t[-1], x, p), True),
            (phase.terminal_inequalities, (t[-1], x, p), False),
            (phase.path_equalities, (t, path[:, :-1], u, along), True),
            (phase.path_constraints, (t, path[:, :-1], u, along), False),
            (index == len(times) - 2 and problem.boundary_constraints, (t[-1], first, x, p), True),
        ):
            own += [np.max((np.abs if equality else np.positive)(_call(method, *arguments)))] if method else []
        for name, column in zip((*phase.states, *phase.controls), values.T, strict=True):
            low, high = (phase.bounds or {}).get(name, (None, None))
            own += ([] if low is None else [low - column.min()]) + ([] if high is None else [column.max() - high])
        misses.append(max(*own, limits[0] - np.ptp(t), np.ptp(t) - limits[1]) / np.abs(values).max())
        ends.append(x)
        for following in problem.phases[index + 1 : index + 2]:
            x = _call(phase.jump, t[-1], x, p) if phase.jump else x[[*map(phase.states.index, following.states)]]
    return Flight(float(cost), max(misses), ends)
