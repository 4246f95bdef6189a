"""Pictures of a solution's surfaces and paths, of every kind that the paper shows."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch import Tensor

from fourier_ocp.errors import InputError
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.inputs import require_meaningful
from fourier_ocp.solution.queries import warn_outside
from fourier_ocp.solution.solution import Solution

if TYPE_CHECKING:
    from fourier_ocp.analysis.measures import Comparison

LINE_POINTS = 21
MOST_PANELS = 6
TIMES = torch.linspace(0, 1, 101, dtype=torch.float64)


def label(name: str) -> str:
    """Matplotlib would read text between dollar signs as a formula."""
    return name.replace("$", r"\$")


def panels(count: int, solid: bool = False, size: tuple[float, float] = (4.6, 3.6)) -> tuple[Figure, list[Any]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1, projection="3d" if solid else None) for i in range(count)]


def png(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=100)
    return file.getvalue()


def _require_varying(family: Family, names: Sequence[str]) -> None:
    varying = [name for name in family.names if name not in family.fixed]
    if unknown := [name for name in names if name not in varying]:
        raise InputError(f"{unknown[0]} does not vary in this family. The names that do are {varying}.")


def member_at(family: Family, values: Mapping[str, float]) -> Tensor:
    """[1, columns]: a member off the centre and off any grid, with `values` in place. Other shares give way."""
    _require_varying(family, list(values))
    fractions = torch.full((1, len(family.names)), 0.24, dtype=torch.float64)
    n = len(family.states)
    if family.simplex:
        weights = 0.3 ** torch.arange(n, dtype=torch.float64)
        fractions[0, :n] = weights / weights.sum()
    member = family.at(fractions)
    for name, value in values.items():
        member[0, family.names.index(name)] = value
    others = [i for i, name in enumerate(family.states) if name not in values]
    if family.simplex and others:
        excess = member[0, others] - family.low[0]
        member[0, others] += (1 - member[0, :n].sum()) * excess / excess.sum()
    warn_outside(family, member, require_meaningful(family, member))
    return member


def line_through(family: Family, values: Mapping[str, float]) -> tuple[int, Tensor]:
    """Members along the first axis that `values` leaves free, and that axis's column."""
    free = [axis for axis in family.axes if family.names[axis] not in values] or family.axes
    members, column = member_at(family, values).repeat(LINE_POINTS, 1), free[0]
    high, n = family.high[column], len(family.states)
    others = (
        [i for i, name in enumerate(family.states) if name not in values and i != column]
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


def _surface(axes: Any, family: Family, column: int, members: Tensor, horizon: Tensor, values: Any, title: str) -> None:
    t = family.start_time + (horizon[:, None] * TIMES).numpy()
    position = np.broadcast_to(members[:, column, None].numpy(), t.shape)
    axes.plot_surface(t, position, np.asarray(values), cmap="viridis", rcount=LINE_POINTS, ccount=50, linewidth=0)
    start = "initial " if column < len(family.states) else ""
    axes.set(xlabel="t", ylabel=label(start + family.names[column]), title=label(title))
    axes.locator_params(nbins=5)
    axes.set_box_aspect(None, zoom=0.88)


def surfaces_figure(solution: Solution, values: Mapping[str, float]) -> Figure:
    """The controls and the states over time and one axis."""
    family = solution.family
    column, members = line_through(family, values)
    curves = solution.atlas.curves(members)
    titles = [f"control {name}" for name in solution.controls] + [f"state {name}" for name in solution.states]
    heights = torch.cat([curves.control_at(TIMES), curves.state_at(TIMES)], -1).unbind(-1)
    figure, axes = panels(min(len(titles), MOST_PANELS), solid=True)
    for panel, title, height in zip(axes, titles, heights, strict=False):
        _surface(panel, family, column, members, curves.horizon, height, title)
    held = [
        f"{family.names[i]} = {members[0, i]:.4g}"
        for i in family.axes
        if i != column and members[0, i] == members[-1, i]
    ]
    if held:
        figure.suptitle(label("at " + ", ".join(held)))
    return figure


def error_surface_figure(solution: Solution, column: int, line: "Comparison") -> Figure:
    members = torch.from_numpy(line.members)
    horizon, error = solution.atlas.curves(members).horizon, np.abs(line.control - line.exact_control)
    figure, axes = panels(min(len(solution.controls), MOST_PANELS), solid=True, size=(5.6, 4.2))
    for index, (panel, name) in enumerate(zip(axes, solution.controls, strict=False)):
        # An offset label on a 3-D axis lands on top of the title.
        power = math.floor(math.log10(max(error[..., index].max(), 1e-300)))
        title = f"absolute error of {name}, in units of 1e{power}"
        _surface(panel, solution.family, column, members, horizon, error[..., index] / 10.0**power, title)
    return figure


def control_figure(solution: Solution, one: "Comparison") -> Figure:
    """One member's control against the exact one, and the error."""
    member = torch.from_numpy(one.members)
    curves = solution.atlas.curves(member)
    t = solution.start_time + (curves.horizon[0] * TIMES).numpy()
    figure, (both, error) = panels(2)
    source = "from the surface" if solution.law is None else "in closed loop"
    for index, name in enumerate(solution.controls):
        both.plot(t, one.control[0, :, index], color=f"C{index}", label=label(f"{name}, {source}"))
        both.plot(t, one.exact_control[0, :, index], "k--", linewidth=1, label=None if index else "reference")
        error.plot(t, np.abs(one.control - one.exact_control)[0, :, index], color=f"C{index}")
    both.set(xlabel="t", title="control")
    both.legend()
    error.set(xlabel="t", title="absolute error")
    figure.suptitle(label(solution.family.describe(curves.members[0])), fontsize="medium", wrap=True)
    return figure


def _draw_path(axes: Any, path: np.ndarray) -> None:
    axes.plot(*path.T)
    axes.plot(*path[0], "o", color="tab:green", label="start")
    axes.plot(*path[-1], "s", color="tab:red", label="end")
    axes.legend()


def path_figure(solution: Solution, member: Tensor) -> Figure:
    """The path in the plane of the first two states; with one state, that and the control or the time."""
    curves, fine = solution.atlas.curves(member), torch.linspace(0, 1, 801, dtype=torch.float64)
    names, values = [*solution.states, *solution.controls], [curves.state_at(fine), curves.control_at(fine)]
    if len(names) == 1:
        names, values = ["t", *names], [solution.start_time + curves.horizon * fine[None, :, None], *values]
    figure, (axes,) = panels(1, size=(5.2, 4.2))
    _draw_path(axes, torch.cat(values, -1)[0, :, :2].numpy())
    axes.set(xlabel=label(names[0]), ylabel=label(names[1]), title="phase plane")
    return figure


def polygon(axes: Any, names: Sequence[str]) -> np.ndarray:
    """Draw a simplex as a regular polygon, and return its corners."""
    angles = math.pi / 2 + 2 * math.pi * np.arange(len(names)) / len(names)
    corners = np.column_stack([np.cos(angles), np.sin(angles)])
    axes.fill(*corners.T, color="0.94", edgecolor="0.6", zorder=0)
    for name, corner in zip(names, 1.1 * corners, strict=True):
        axes.text(*corner, label(name), ha="center", va="center")
    axes.set(aspect="equal", xlim=(-1.2, 1.2), ylim=(corners[:, 1].min() - 0.2, 1.2))
    axes.set_axis_off()
    return corners


def simplex_figure(solution: Solution, member: Tensor) -> Figure:
    shares = solution.atlas.curves(member).state_at(torch.linspace(0, 1, 801, dtype=torch.float64))[0].numpy()
    figure, (axes,) = panels(1, size=(5.2, 4.2))
    corners = polygon(axes, solution.states)
    axes.plot(0, 0, "k+", label="even mix")
    _draw_path(axes, shares @ corners)
    axes.set_title("path on the simplex")
    return figure


def control_picture(solution: Solution) -> np.ndarray:
    """[height, width, 3]: the first control, or without any the first state, for TensorBoard."""
    family, figure = solution.family, Figure((5.6, 4.2))
    kind, name = ("control", solution.controls[0]) if solution.controls else ("state", solution.states[0])
    column, members = line_through(family, {}) if family.axes else (0, family.centre())
    curves = solution.atlas.curves(members)
    values = curves.control_at(TIMES) if solution.controls else curves.state_at(TIMES)
    if family.axes:
        axes = figure.add_subplot(projection="3d")
        _surface(axes, family, column, members, curves.horizon, values[..., 0], f"{kind} {name}")
    else:
        figure.add_subplot(xlabel="t", title=kind).plot(family.start_time + curves.horizon * TIMES, values[0])
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
