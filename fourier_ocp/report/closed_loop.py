"""Pictures of a feedback law in flight: the spread of its gap, and its answer to a push."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from fourier_ocp.report.canvas import BOUND, panels
from fourier_ocp.report.paths import SIZE, Paths, draw_variables, shown_columns
from fourier_ocp.report.subject import Subject

# The push comes at this share of the horizon, and moves each state by this share of its largest swing.
PUSH_TIME, PUSH, TIMES = 0.4, 0.25, 201


def push_figure(solution: Subject, member: Tensor) -> Figure:
    assert solution.law is not None
    calm, n, moment = Paths.flown(solution, member, times=TIMES), len(solution.states), round(PUSH_TIME * (TIMES - 1))
    # Away from where the path ends, so that there is something to recover from.
    push = (PUSH * solution.law.extent[:n]).copysign(calm.state[0, moment] - calm.state[0, -1])
    if solution.family.simplex:
        push = push - push.mean()
    flights = [(calm, {"color": "0.6", "label": "left alone"})]
    if calm.state[:, moment].isfinite().all():
        start = torch.cat([calm.state[:, moment] + push, member[:, n:]], 1)
        flights.append((Paths.flown(solution, start, PUSH_TIME, TIMES), {"color": "tab:red", "label": "pushed"}))
    figure, axes = panels(len(columns := shown_columns(solution)), size=SIZE)
    draw_variables(solution, axes, columns, *flights)
    axes[0].legend()
    figure.suptitle(f"a push at t = {float(calm.t[0, moment]):.4g}, by {PUSH:.0%} of each state's largest swing")
    return figure


def spread_figure(solution: Subject, samples: dict[str, np.ndarray]) -> Figure:
    """The share of each sample of starts that is within a gap. A flight that failed never is."""
    figure, (axes,) = panels(1, size=(6.0, 3.6))
    for name, gaps in samples.items():
        if len(finite := np.sort(gaps[np.isfinite(gaps)]).clip(1e-16)):
            shares = 100 * np.arange(1, len(finite) + 1) / len(gaps)
            axes.plot(finite, shares, ".-", drawstyle="steps-post", label=f"{len(gaps)} {name}")
    axes.axvline(solution.metrics["tol"], **BOUND, label="tol")
    axes.set(xscale="log", ylim=(0, 103), xlabel="cost gap in closed loop", ylabel="starts within it, %")
    axes.legend()
    return figure
