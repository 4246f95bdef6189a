"""Pictures of some members over time: their controls and states, their path constraints, and the mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.timeline import Timeline, even_fractions
from fourier_ocp.errors import InputError
from fourier_ocp.loop.flying import Held
from fourier_ocp.problems.chain import OWN_BOUND
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.methods import PATH
from fourier_ocp.report.canvas import BOUND, draw_bounds, label, mark_phases, panels, variables
from fourier_ocp.report.subject import Subject
from fourier_ocp.verify.described import has_controller, is_open_loop, warn_first_guess
from fourier_ocp.verify.flying import fly, fly_at
from fourier_ocp.verify.samples import unseen_members

TIMES, SIZE = 401, (3.8, 2.7)
# How many members `plot` shows unasked, and the most that it names in a legend.
SHOWN, NAMED = 8, 6
MOST_STATES, MOST_CONTROLS = 6, 3


@dataclass
class Paths:
    members: Tensor  # with their chosen values
    t: Tensor  # [members, times]
    control: Tensor  # [members, times, controls]
    state: Tensor
    # With several phases: their times, and the solver's own t, x and u.
    phase_times: Tensor | None = None
    point: tuple[Tensor, Tensor, Tensor] | None = None

    @classmethod
    def planned(cls, solution: Subject, members: Tensor) -> "Paths":
        """As the queries answer."""
        return cls.of(solution.family, solution.answers.curves(members))

    @classmethod
    def of(cls, family: Family, curves: Curves, times: int = TIMES, flown: Tensor | None = None) -> "Paths":
        """With the `flown` states in place of the planned ones."""
        timeline, fractions = Timeline(family, curves), even_fractions(family, times, curves.cost.device)
        x, u = curves.state_at(fractions) if flown is None else flown, curves.control_at(fractions)
        named = timeline.named("control", fractions, u), timeline.named("state", fractions, x)
        own = (timeline.phase_times, (curves.horizon[:, None] * fractions, x, u)) if family.chain else (None, None)
        return cls(curves.members, timeline.times(fractions), *named, *own)

    @classmethod
    def flown(cls, solution: Subject, members: Tensor, start: float = 0.0, times: int = TIMES) -> "Paths":
        """Under the true dynamics. A law may take over at the fraction `start` of the horizon."""
        if has_controller(solution):
            return cls.held(solution, solution.examiner.flown(members), times)
        if solution.law is not None:
            found = fly(solution.known_solver, solution, solution.law, members, times, start)
            return cls(members, found.t.expand(len(members), -1), found.control, found.state)
        plan, fractions = solution.answers.curves(members), even_fractions(solution.family, times, members.device)
        return cls.of(
            solution.family, plan, times, fly_at(solution.known_solver, solution.record, plan, fractions).path
        )

    @classmethod
    def held(cls, solution: Subject, flight: Held, times: int = TIMES) -> "Paths":
        found = solution.examiner.plant.at_even_times(flight, times)
        return cls(flight.members, found.t.expand(len(flight), -1), found.control, found.state)

    @property
    def values(self) -> Tensor:
        """In the order of `variables`."""
        return torch.cat([self.control, self.state], -1)


def _mark_phases(panel: Any, solution: Subject, paths: Paths, values: Tensor, name: str = "") -> None:
    """Those of the first member as bands, and each member's own ends of them as dots."""
    if paths.phase_times is None:
        return
    mark_phases(panel, solution, paths.phase_times[0].cpu().numpy(), name)
    each = paths.t.shape[1] // (paths.phase_times.shape[1] - 1)
    if len(values) > 1:
        panel.plot(*(part[:, each - 1 : -1 : each].flatten().cpu() for part in (paths.t, values)), "k.", markersize=3)


def draw_variables(
    solution: Subject, axes: Sequence[Any], columns: Sequence[int], *groups: tuple[Paths, dict[str, Any]]
) -> None:
    """Those `columns` of `variables`, for each group of paths in its style."""
    described, names = variables(solution), solution.controls + solution.states
    for panel, column in zip(axes, columns, strict=False):
        for paths, style in groups:
            panel.plot(paths.t.T.cpu(), paths.values[..., column].T.cpu(), **style)
        _mark_phases(panel, solution, groups[0][0], groups[0][0].values[..., column], names[column])
        panel.set_xlabel("t")
        panel.set_title(draw_bounds(panel, *described[column]), fontsize="medium", wrap=True)


@torch.no_grad()
def constraint_values(solution: Subject, paths: Paths) -> dict[str, Tensor]:
    """Each path constraint [members, times], by its title."""
    model = solution.known_solver.model
    p = model.parameters_along(paths.members, paths.t.shape[1])
    point = *(paths.point or (paths.t - model.family.start_time, paths.state, paths.control)), p
    found: dict[str, Tensor] = {}
    for equality, method in ((False, model.path_constraints), (True, model.path_equalities)):
        titles = [f"{name} {'=' if equality else '≤'} 0" for name in model.names(PATH, equality)]
        values = method(*point)
        if model.chain is not None:
            # A phase that lacks a constraint gives a constant.
            by_phase = values.unflatten(1, (model.phases, -1))
            values = by_phase.masked_fill((by_phase == equality - 1).all(2, keepdim=True), np.nan).flatten(1, 2)
        # A phase's own bounds are drawn with its states.
        found |= {title: own for title, own in zip(titles, values.unbind(-1), strict=True) if OWN_BOUND not in title}
    return found


def _draw_constraints(solution: Subject, axes: Sequence[Any], paths: Paths, constraints: dict[str, Tensor]) -> None:
    for panel, (title, values) in zip(axes, constraints.items(), strict=True):
        panel.plot(paths.t.T.cpu(), values.T.cpu(), linewidth=1.2)
        panel.axhline(0, **BOUND, zorder=1)
        _mark_phases(panel, solution, paths, values)
        panel.set_xlabel("t")
        panel.set_title(label(f"constraint {title}"), fontsize="medium", wrap=True)


def plot(solution: Subject, members: Tensor | None) -> Figure:
    """`Solution.plot`."""
    members = unseen_members(solution.family, SHOWN, 0) if members is None else members
    if not len(members):
        raise InputError("There are no members to plot.")
    if not is_open_loop(solution) and solution.solver is not None:
        return _plotted(solution, Paths.flown(solution, members), f"{solution.status}, in closed loop")
    warn_first_guess(solution, stacklevel=4, polished=solution.solver is not None)
    failed = int((curves := solution.answers.curves(members)).cost.isinf().sum())
    remark = f", but the polish failed for {failed} of these" * bool(failed)
    return _plotted(solution, Paths.of(solution.family, curves), f"{solution.status}{remark}")


def plot_curves(solution: Subject, curves: Curves, status: str) -> Figure:
    """`Refined.plot`."""
    return _plotted(solution, Paths.of(solution.known_solver.model.family, curves), status)


def _plotted(solution: Subject, paths: Paths, status: str) -> Figure:
    constraints, count = constraint_values(solution, paths) if solution.solver else {}, paths.values.shape[-1]
    figure, axes = panels(count + len(constraints), size=SIZE)
    draw_variables(solution, axes, range(count), (paths, {"linewidth": 1.2}))
    _draw_constraints(solution, axes[count:], paths, constraints)
    names = [label(solution.family.describe(member)) for member in paths.members[: NAMED + 1]]
    title = f"{solution.solver.model.name if solution.solver else solution.record['name']}: {status}"
    figure.suptitle(label(title) + f", for {names[0]}" * (len(names) == 1 and bool(solution.family.axes)), wrap=True)
    if 1 < len(names) <= NAMED:
        columns = max(1, int(figure.get_figwidth() * 11 / (max(map(len, names)) + 8)))
        figure.legend(axes[0].lines[: len(names)], names, loc="outside lower center", ncols=columns, fontsize="small")
    return figure


def shown_columns(solution: Subject) -> list[int]:
    """Of `variables`: all that have bounds, and some others at even steps through the controls and the states."""
    m, n = len(solution.controls), len(solution.states)
    spread = np.r_[np.linspace(0, m - 1, min(m, MOST_CONTROLS)), m + np.linspace(0, n - 1, min(n, MOST_STATES))]
    bounded = [column for column, (_, limits) in enumerate(variables(solution)) if np.isfinite(limits).any()]
    return sorted({*spread.round().astype(int).tolist(), *bounded})


def paths_figure(solution: Subject, paths: Paths) -> Figure:
    figure, axes = panels(len(columns := shown_columns(solution)), size=SIZE)
    draw_variables(solution, axes, columns, (paths, {"linewidth": 1}))
    figure.suptitle(f"simulated from {len(paths.t)} start{'s' * (len(paths.t) > 1)}")
    return figure


def constraints_figure(solution: Subject, paths: Paths, constraints: dict[str, Tensor]) -> Figure:
    figure, axes = panels(len(constraints), size=SIZE)
    _draw_constraints(solution, axes, paths, constraints)
    return figure


def mesh_figure(solution: Subject, member: Tensor) -> Figure:
    """The knots over the member's first control, or else its first state; and the segments' lengths."""
    if solution.law is None:
        curves, paths = next(solution.answers.groups(member))[1], Paths.planned(solution, member)
        knots, junctions = Timeline(solution.family, curves).times(curves.knots)[0], list(curves.mesh.junctions)
    else:
        paths = (Paths.flown if solution.solver else Paths.planned)(solution, member)
        knots, junctions = solution.start_time + solution.law.knots, []
    times = knots.numpy()
    widths, count = np.diff(times), len(times) - 1
    figure, (over, lengths) = panels(2, size=(4.6, 3.0))
    draw_variables(solution, [over], [0], (paths, {}))
    upright = {"ymin": 0, "ymax": 1, "transform": over.get_xaxis_transform()}
    over.vlines(times, **upright, color="0.75", linewidth=0.6, zorder=0, label="knot")
    if junctions:
        over.vlines(times[junctions], **upright, color="tab:green", label="switch")
    over.legend(fontsize="small")
    lengths.bar(times[:-1], widths, widths, align="edge", color="#9cc3e6", edgecolor="0.2", lw=0.5)
    lengths.set(xlabel="t", ylabel="length", yscale="log" if widths.min() < widths.max() / 30 else "linear")
    lengths.set_title(f"{count} segment{'s' * (count > 1)}", fontsize="medium")
    figure.suptitle(label(solution.family.describe(paths.members[0])), fontsize="medium", wrap=True)
    return figure
