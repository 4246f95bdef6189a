"""Pictures of a feedback law in flight: its paths, the spread of its gap, and its answer to a push."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from fourier_ocp.analysis.figures import label, panels
from fourier_ocp.check.evidence import unseen_members
from fourier_ocp.solution.flying import Simulated, fly
from fourier_ocp.solution.solution import Solution

PATHS, MOST_STATES, MOST_CONTROLS = 12, 6, 3
# The push comes at this share of the horizon, and moves each state by this share of its largest swing.
PUSH_TIME, PUSH = 0.4, 0.25


def _flown(solution: Solution, members: Tensor, start: float = 0.0) -> Simulated:
    return fly(solution.known_problem(), solution.atlas, solution.record, solution.law, members, start=start)


def _path_panels(solution: Solution, flights: Sequence[tuple[Simulated, dict[str, Any]]]) -> tuple[Figure, list[Any]]:
    """Of many states, some at even steps through the list."""
    n, saturation = len(solution.states), solution.atlas.saturation
    states = np.unique(np.linspace(0, n - 1, min(n, MOST_STATES)).round().astype(int)).tolist()
    controls = range(min(len(solution.controls), MOST_CONTROLS))
    figure, axes = panels(len(states) + len(controls), size=(3.6, 2.4))
    for panel, column in zip(axes, [*states, *(n + control for control in controls)], strict=True):
        for flight, style in flights:
            panel.plot(flight.t, torch.cat([flight.state, flight.control], -1)[..., column].T, **style)
        for bound in (saturation.low[column - n], saturation.high[column - n]) if column >= n else ():
            if np.isfinite(bound):
                panel.axhline(bound, color="0.4", linestyle=":", linewidth=1)
        name = f"control {solution.controls[column - n]}" if column >= n else f"state {solution.states[column]}"
        panel.set(xlabel="t", title=label(name))
    return figure, axes


def paths_figure(solution: Solution) -> Figure:
    flight = _flown(solution, unseen_members(solution.family, PATHS, 7919))
    figure, _ = _path_panels(solution, [(flight, {"linewidth": 1})])
    figure.suptitle(f"in closed loop, from {len(flight.cost)} start{'s' * (len(flight.cost) > 1)}")
    return figure


def push_figure(solution: Solution, member: Tensor) -> Figure:
    assert solution.law is not None
    calm, n = _flown(solution, member), len(solution.states)
    moment = round(PUSH_TIME * (len(calm.t) - 1))
    # Away from where the path ends, so that there is something to recover from.
    push = (PUSH * solution.law.extent[:n]).copysign(calm.state[0, moment] - calm.state[0, -1])
    if solution.family.simplex:
        push = push - push.mean()
    flights = [(calm, {"color": "0.6", "label": "left alone"})]
    if calm.state[:, moment].isfinite().all():
        pushed = _flown(solution, torch.cat([calm.state[:, moment] + push, member[:, n:]], 1), PUSH_TIME)
        flights.append((pushed, {"color": "tab:red", "label": "pushed"}))
    figure, axes = _path_panels(solution, flights)
    axes[0].legend()
    figure.suptitle(f"a push at t = {float(calm.t[moment]):.4g}, by {PUSH:.0%} of each state's largest swing")
    return figure


def spread_figure(solution: Solution, samples: dict[str, np.ndarray]) -> Figure:
    """The share of each sample of starts that is within a gap. A flight that failed never is."""
    figure, (axes,) = panels(1, size=(6.0, 3.6))
    for name, gaps in samples.items():
        if len(finite := np.sort(gaps[np.isfinite(gaps)]).clip(1e-16)):
            shares = 100 * np.arange(1, len(finite) + 1) / len(gaps)
            axes.plot(finite, shares, ".-", drawstyle="steps-post", label=f"{len(gaps)} {name}")
    axes.axvline(solution.metrics["tol"], color="tab:red", linewidth=1, label="tol")
    axes.set(xscale="log", ylim=(0, 103), xlabel="cost gap in closed loop", ylabel="starts within it, %")
    axes.legend()
    return figure
