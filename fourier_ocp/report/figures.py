"""Pictures of a solution's surfaces and paths, of every kind that the paper shows."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from fourier_ocp.errors import InputError
from fourier_ocp.problems.chain import UNBOUNDED, Limits
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.inputs import require_meaningful, warn_outside
from fourier_ocp.report.canvas import (
    BOUND,
    draw_bounds,
    label,
    mark_phases,
    near_and_far,
    off_the_plot,
    panels,
    pixels,
    polygon,
    variables,
)
from fourier_ocp.report.paths import Paths, draw_variables
from fourier_ocp.report.subject import Subject
from fourier_ocp.verify.described import is_open_loop

if TYPE_CHECKING:
    from fourier_ocp.report.measures import Comparison

LINE_POINTS = 21
MOST_PANELS = 6
TIMES = 101


def _require_varying(family: Family, names: Sequence[str]) -> None:
    varying = [name for name in family.outer.names if name not in family.fixed]
    if unknown := [name for name in names if name not in varying]:
        raise InputError(f"{unknown[0]} does not vary in this family. The names that do are {varying}.")


def member_at(family: Family, values: Mapping[str, float]) -> Tensor:
    """[1, columns]: a member off the centre and off any grid, with `values` in place. Other shares give way."""
    _require_varying(family, list(values))
    fractions = torch.full((1, len(family.names)), 0.24, dtype=torch.float64)
    n = family.given
    if family.simplex:
        weights = 0.3 ** torch.arange(n, dtype=torch.float64)
        fractions[0, :n] = weights / weights.sum()
    member = family.at(fractions)
    for name, value in values.items():
        member[0, family.names.index(name)] = value
    others = [i for i, name in enumerate(family.outer.states) if name not in values]
    if family.simplex and others:
        excess = member[0, others] - family.low[0]
        member[0, others] += (1 - member[0, :n].sum()) * excess / excess.sum()
    warn_outside(family, member, require_meaningful(family, member))
    return member


def line_through(family: Family, values: Mapping[str, float]) -> tuple[int, Tensor]:
    """Members along the first axis that `values` leaves free, and that axis's column."""
    free = [axis for axis in family.axes if family.names[axis] not in values] or family.axes
    members, column = member_at(family, values).repeat(LINE_POINTS, 1), free[0]
    high, n = family.high[column], family.given
    others = (
        [i for i, name in enumerate(family.outer.states) if name not in values and i != column]
        if family.simplex and column < n
        else []
    )
    if others:
        room = (members[0, others] - family.low[0]).sum()
        high = float(members[0, column] + room)
    ticks = torch.linspace(family.low[column], high, LINE_POINTS, dtype=torch.float64)
    if others:
        members[:, others] = family.low[0] + (members[:, others] - family.low[0]) * ((high - ticks) / room)[:, None]
    members[:, column] = ticks
    return column, members


def _surface(
    axes: Any, family: Family, column: int, paths: Paths, values: np.ndarray, title: str, limits: Limits = UNBOUNDED
) -> None:
    members, t = paths.members, paths.t.numpy()
    position = np.broadcast_to(members[:, column, None].numpy(), t.shape)
    # The strides must divide the grid. Else Matplotlib pads the faces with stray memory, which may overflow.
    span, phases = {"vmin": np.nanmin(values), "vmax": np.nanmax(values)}, family.phases
    for piece in zip(*(np.split(part, phases, 1) for part in (t, position, values)), strict=True):
        if not np.isnan(piece[2]).all():
            axes.plot_surface(*piece, cmap="viridis", rstride=1, cstride=1 + (phases == 1), linewidth=0, **span)
    near, far = near_and_far(limits, *span.values())
    frame = np.array([t.min(), t.max()])[[0, 1, 1, 0, 0]], position[[0, 0, -1, -1, 0], 0]
    for bound in near:
        axes.plot(*frame, bound, **BOUND)
    start = "initial " if column < len(family.states) else ""
    axes.set(
        xlabel="t",
        ylabel=label(start + family.names[column]),
        title=label(title) + off_the_plot(far).replace(" ", "\n", 1),
    )
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize="small", pad=1)
    axes.set_box_aspect(None, zoom=0.88)


def surfaces_figure(solution: Subject, values: Mapping[str, float]) -> Figure:
    """The controls and the states over time and one axis."""
    family = solution.family
    column, members = line_through(family, values)
    paths = Paths.of(family, solution.answers.curves(members), TIMES)
    heights = paths.values.unbind(-1)
    figure, axes = panels(min(len(heights), MOST_PANELS), solid=True, size=(3.8, 3.3))
    for panel, described, height in zip(axes, variables(solution), heights, strict=False):
        _surface(panel, family, column, paths, height.numpy(), *described)
    held = [
        f"{family.names[i]} = {members[0, i]:.4g}"
        for i in family.axes
        if i != column and members[0, i] == members[-1, i]
    ]
    if held:
        figure.suptitle(label("at " + ", ".join(held)))
    return figure


def error_surface_figure(solution: Subject, column: int, line: "Comparison") -> Figure:
    curves = solution.answers.curves(torch.from_numpy(line.members))
    paths, error = Paths.of(solution.family, curves, TIMES), np.abs(line.control - line.exact_control)
    figure, axes = panels(min(len(solution.controls), MOST_PANELS), solid=True, size=(5.6, 4.2))
    for index, (panel, name) in enumerate(zip(axes, solution.controls, strict=False)):
        # An offset label on a 3-D axis lands on top of the title.
        power = math.floor(math.log10(max(np.nanmax(error[..., index]), 1e-300)))
        title = f"absolute error of {name}, in units of 1e{power}"
        _surface(panel, solution.family, column, paths, error[..., index] / 10.0**power, title)
    return figure


def control_figure(solution: Subject, one: "Comparison") -> Figure:
    """One member's control against the exact one, and the error."""
    planned = Paths.planned(solution, torch.from_numpy(one.members))
    t, member = one.t[0], planned.members[0]
    figure, (*axes, error) = panels(min(len(solution.controls), MOST_PANELS - 1) + 1, size=(3.8, 2.9))
    source = "the answer" if is_open_loop(solution) else "in closed loop"
    for index, (panel, described) in enumerate(zip(axes, variables(solution), strict=False)):
        panel.plot(t, one.control[0, :, index], color=f"C{index}", label=source)
        panel.plot(t, one.exact_control[0, :, index], "k:", linewidth=1.5, label="best known")
        panel.set_title(draw_bounds(panel, *described), fontsize="medium", wrap=True)
        panel.set_xlabel("t")
        error.plot(t, np.abs(one.control - one.exact_control)[0, :, index], color=f"C{index}")
    for panel in (*axes, error) if planned.phase_times is not None else ():
        mark_phases(panel, solution, np.asarray(planned.phase_times)[0])
    axes[0].legend(fontsize="small")
    error.set_xlabel("t")
    error.set_title("absolute error", fontsize="medium")
    error.ticklabel_format(axis="y", scilimits=(-2, 3))
    figure.suptitle(label(solution.family.describe(member)), fontsize="medium", wrap=True)
    return figure


def _draw_path(axes: Any, path: np.ndarray) -> None:
    axes.plot(*path.T)
    path = path[~np.isnan(path).any(1)] if not np.isnan(path).any(1).all() else path
    axes.plot(*path[0], "o", color="tab:green", label="start")
    axes.plot(*path[-1], "s", color="tab:red", label="end")
    axes.legend()


def path_figure(solution: Subject, member: Tensor) -> Figure:
    """The path in the plane of the first two states; with one state, that and the control or the time."""
    paths = Paths.of(solution.family, solution.answers.curves(member), 801)
    described, m = variables(solution), len(solution.controls)
    described, values = described[m:] + described[:m], [paths.state, paths.control]
    if len(described) == 1:
        described.insert(0, ("t", UNBOUNDED))
        values.insert(0, paths.t[..., None])
    figure, (axes,) = panels(1, size=(5.2, 4.2))
    _draw_path(axes, torch.cat(values, -1)[0, :, :2].numpy())
    across, up = draw_bounds(axes, *described[0], upright=True), draw_bounds(axes, *described[1])
    axes.set(xlabel=across, ylabel=up, title="phase plane")
    axes.locator_params(nbins=6)
    return figure


def simplex_figure(solution: Subject, member: Tensor) -> Figure:
    shares = (
        Paths.of(solution.family, solution.answers.curves(member), 801).state[0, :, : solution.family.given].numpy()
    )
    figure, (axes,) = panels(1, size=(5.2, 4.2))
    corners = polygon(axes, solution.family.outer.states)
    axes.plot(0, 0, "k+", label="even mix")
    _draw_path(axes, shares @ corners)
    axes.set_title("path on the simplex")
    return figure


def control_picture(solution: Subject) -> np.ndarray:
    """[height, width, 3]: the first control, or without any the first state, for TensorBoard."""
    family, figure, described = solution.family, Figure((5.6, 4.2)), variables(solution)[0]
    column, members = line_through(family, {}) if family.axes else (0, family.centre())
    paths = Paths.of(family, solution.answers.curves(members), TIMES)
    if family.axes:
        _surface(figure.add_subplot(projection="3d"), family, column, paths, paths.values[..., 0].numpy(), *described)
    else:
        draw_variables(solution, [figure.add_subplot()], [0], (paths, {}))
    return pixels(figure)
