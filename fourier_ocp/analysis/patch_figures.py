"""Pictures of a family's patches, of the jumps between its branches, and of its switch times."""

from typing import Any

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from fourier_ocp.analysis.figures import label, panels, polygon
from fourier_ocp.problems.family import Family
from fourier_ocp.solution.solution import Solution, patch_errors

LINE, PLANE, TIMES = 1200, 320, 301
MOST_SWITCHES = 2
EARLY = 0.1
JUMP = "red"
# Light enough at both ends for the borders to show.
ERRORS = LinearSegmentedColormap.from_list("errors", ["#5b9bd0", "white", "#e0574a"])


def patches_figure(solution: Solution, member: Tensor) -> Figure:
    """Over the first one or two axes. Any others are as in `member`."""
    return _along_a_line(solution, member) if len(solution.family.axes) == 1 else _on_a_plane(solution, member)


def _moved(family: Family, member: Tensor, places: list[Tensor]) -> Tensor:
    """`member` with its first axes at `places`, from 0 to 1. The last share of a simplex takes up the difference."""
    members = member.repeat(places[0].numel(), 1)
    for axis, place in zip(family.axes, places, strict=False):
        members[:, axis] = family.low[axis] + (family.high[axis] - family.low[axis]) * place.flatten()
    if family.simplex:
        members[:, len(family.states) - 1] += 1 - members[:, : len(family.states)].sum(1)
    return members


def _errors(solution: Solution, patches: Tensor) -> np.ndarray:
    return np.nan_to_num(np.array(patch_errors(solution), float), nan=np.inf).clip(1e-16, 1e3)[patches]


def _shown(solution: Solution, members: Tensor, fractions: Tensor) -> tuple[str, np.ndarray]:
    """The first control, or without any the first state."""
    pieces = (solution.atlas.curves(piece) for piece in members.split(4096))
    values = torch.cat([(c.control_at if solution.controls else c.state_at)(fractions)[..., 0] for c in pieces])
    return label(
        f"control {solution.controls[0]}" if solution.controls else f"state {solution.states[0]}"
    ), values.numpy()


def _switch_times(solution: Solution, members: Tensor) -> np.ndarray:
    return solution.switch_times(*members.tensor_split([len(solution.states)], 1)).numpy()


def _along_a_line(solution: Solution, member: Tensor) -> Figure:
    family, atlas, column = solution.family, solution.atlas, solution.family.axes[0]
    members = _moved(family, member, [torch.linspace(0, 1, LINE, dtype=torch.float64)])
    along, name = members[:, column].numpy(), label(family.names[column])
    figure, (errors, control) = panels(2, size=(5.6, 4))

    ends = np.array([[region.low[column], region.high[column]] for region in atlas.regions])
    sizes = _errors(solution, torch.arange(len(ends)))
    errors.bar(ends[:, 0], sizes, np.diff(ends)[:, 0], align="edge", log=True, color="#9cc3e6", edgecolor="0.2", lw=0.5)
    errors.axhline(solution.metrics["tol"], color="tab:red", linewidth=1, label="tol")
    errors.set(xlabel=name, ylabel="worst gap or miss", title="the error in each patch", xlim=along[[0, -1]])
    errors.legend()

    fractions = torch.linspace(0, 1, TIMES, dtype=torch.float64)
    title, values = _shown(solution, members, fractions)
    t = family.start_time + (atlas.at(members, "horizon")[:, None] * fractions).numpy()
    figure.colorbar(control.pcolormesh(np.broadcast_to(along[:, None], t.shape), t, values, shading="gouraud"))
    if (times := _switch_times(solution, members)).size:
        control.plot(along.repeat(times.shape[1]), times.ravel(), "w.", markersize=1)
        control.plot([], [], "w", label="switch")
    jumps = (atlas.sheet_of(members).diff() != 0) & (atlas.tree.locate(members).diff() == 0)
    for index, place in enumerate(along[1:][jumps]):
        control.axvline(place, color=JUMP, label=None if index else "jump")
    control.set(xlabel=name, ylabel="t", title=title)
    if times.size or jumps.any():
        control.legend(facecolor="0.75", loc="center right")
    return figure


def _on_a_plane(solution: Solution, member: Tensor) -> Figure:
    family, atlas, n = solution.family, solution.atlas, len(solution.states)
    edges = torch.linspace(0, 1, PLANE + 1, dtype=torch.float64)
    corners, members = (
        _moved(family, member, list(torch.meshgrid(ticks, ticks, indexing="ij")))
        for ticks in (edges, (edges[1:] + edges[:-1]) / 2)
    )
    inside = (members[:, n - 1] >= family.low[n - 1]) | (not family.simplex)
    members, patches = members[inside], atlas.tree.locate(members[inside])

    def spread(values: Any) -> np.ndarray:
        cells = np.full(len(inside), np.nan)
        cells[inside] = values
        return cells.reshape(PLANE, PLANE)

    title, values = _shown(solution, members, members.new_tensor([EARLY]))
    maps = {
        "the error in each patch": _errors(solution, patches),
        f"{title}, {EARLY:.0%} into the horizon": values[:, 0],
    }
    times = _switch_times(solution, members)[:, :MOST_SWITCHES]
    maps |= {f"time of switch {index + 1}": column for index, column in enumerate(times.T)}
    figure, axes = panels(len(maps), size=(5.4, 4.3))
    tol, patch, sheet = solution.metrics["tol"], spread(patches), spread(atlas.sheet_of(members))
    for index, (panel, (title, values)) in enumerate(zip(axes, maps.items(), strict=True)):
        if family.simplex and n == 3:
            points = corners[:, :n].numpy() @ polygon(panel, family.states)
        else:
            points = corners[:, family.axes[:2]].numpy()
            panel.set(xlabel=label(family.axis_names[0]), ylabel=label(family.axis_names[1]))
        points = points.reshape(PLANE + 1, PLANE + 1, 2)
        style = {} if index else {"norm": LogNorm(tol / 100, tol * 100, clip=True), "cmap": ERRORS}
        mesh = panel.pcolormesh(*points.transpose(2, 0, 1), spread(values), **style)
        figure.colorbar(mesh, label="" if index else "worst gap or miss; white is tol")
        if not index:
            panel.add_collection(LineCollection(_borders(points, patch), colors="k", linewidths=0.5))
        elif jumps := _borders(points, sheet, within=patch):
            panel.add_collection(LineCollection(jumps, colors=JUMP, linewidths=1.5))
            panel.legend([Line2D([], [], color=JUMP)], ["jump"], loc="upper right")
        panel.set_title(title)
    return figure


def _borders(points: np.ndarray, labels: np.ndarray, within: np.ndarray | None = None) -> list[np.ndarray]:
    """The edges between cells whose `labels` differ, and whose `within` does not."""
    lines = []
    for axis in (0, 1):
        differ = np.abs(np.diff(labels, axis=axis)) > 0
        rows, columns = np.nonzero(differ if within is None else differ & (np.diff(within, axis=axis) == 0))
        lines += [*np.stack([points[rows + 1 - axis, columns + axis], points[rows + 1, columns + 1]], 1)]
    return lines
