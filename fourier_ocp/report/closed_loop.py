"""Pictures of a law or a controller in flight: the spread of its gap and its steps' times, and its answer to a push."""

import numpy as np
import torch
from matplotlib import ticker
from matplotlib.figure import Figure
from torch import Tensor

from fourier_ocp.loop.flying import World
from fourier_ocp.report.canvas import BOUND, panels
from fourier_ocp.report.paths import SIZE, Paths, draw_variables, shown_columns
from fourier_ocp.report.subject import Subject

# The push comes at this share of the horizon, and moves each state by this share of its largest swing.
PUSH_TIME, PUSH, GENTLE_PUSH, TIMES = 0.4, 0.25, 0.05, 201


def push_figure(solution: Subject, member: Tensor) -> Figure:
    calm, n, moment = Paths.flown(solution, member, times=TIMES), len(solution.states), round(PUSH_TIME * (TIMES - 1))
    # A controller has limits to keep, which most large pushes would put out of its reach.
    share, sizes = (
        (PUSH, solution.law.extent[:n]) if solution.law else (GENTLE_PUSH, solution.known_solver.scales.state)
    )
    # Away from where the path ends, so that there is something to recover from.
    push, when = (share * sizes).copysign(calm.state[0, moment] - calm.state[0, -1]), float(calm.t[0, moment])
    if solution.family.simplex:
        push = push - push.mean()
    flights = [(calm, {"color": "0.6", "label": "left alone"})]
    if calm.state[:, moment].isfinite().all():
        if solution.law is None:
            period = round((when - solution.start_time) / solution.examiner.design.period)
            pushed = Paths.held(solution, solution.examiner.flown(member, world=World(pushes=((period, push),))))
        else:
            pushed = Paths.flown(
                solution, torch.cat([calm.state[:, moment] + push, member[:, n:]], 1), PUSH_TIME, TIMES
            )
        flights.append((pushed, {"color": "tab:red", "label": "pushed"}))
    figure, axes = panels(len(columns := shown_columns(solution)), size=SIZE)
    draw_variables(solution, axes, columns, *flights)
    axes[0].legend()
    figure.suptitle(f"a push at t = {when:.4g}, by {share:.0%} of each state's largest swing")
    return figure


def step_times_figure(solution: Subject, members: Tensor) -> Figure:
    """Of each member's flight on its own."""
    flights = [solution.examiner.flown(member) for member in members.split(1)]
    figure, (spread, counts) = panels(2, size=(4.6, 3.2))
    milliseconds = 1e3 * np.sort(np.concatenate([flight.seconds[0].numpy() for flight in flights]))
    spread.plot(milliseconds, 100 * np.arange(1, len(milliseconds) + 1) / len(milliseconds), drawstyle="steps-post")
    spread.set(xscale="log", ylim=(0, 103), xlabel="a step's time, ms", ylabel="steps within it, %")
    spread.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    spread.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    spread.xaxis.set_minor_formatter(ticker.NullFormatter())
    counts.bar(*np.unique(np.concatenate([flight.steps[0].numpy() for flight in flights]), return_counts=True))
    counts.set(yscale="log", xlabel="Newton steps in a step", ylabel="steps")
    counts.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    figure.suptitle(f"median {np.median(milliseconds):.2g} ms, worst {milliseconds[-1]:.2g} ms")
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
    axes.set_xlim(left=min(axes.get_xlim()[0], solution.metrics["tol"] / 100))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    axes.legend()
    return figure
