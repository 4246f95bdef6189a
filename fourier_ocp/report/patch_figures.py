"""Pictures of a family's patches, of the jumps between its branches, and of its switch times."""

from typing import Any

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from fourier_ocp.bases.timeline import Timeline
from fourier_ocp.report.canvas import BOUND, label, near_and_far, off_the_plot, panels, variables
from fourier_ocp.report.error_map import in_family, moved, plane, powers, projection, scale
from fourier_ocp.report.subject import Subject
from fourier_ocp.verify.described import patch_errors

LINE, PLANE, TIMES = 1200, 320, 301
MOST_SWITCHES = 2
EARLY = 0.1
JUMP = "red"


def patches_figure(solution: Subject, member: Tensor) -> Figure:
    """Over the first one or two axes. Any others are as in `member`."""
    return _along_a_line(solution, member) if len(solution.family.axes) == 1 else _on_a_plane(solution, member)


def _errors(solution: Subject, patches: Tensor) -> np.ndarray:
    return np.array(patch_errors(solution), float)[patches]


def _shown(solution: Subject, members: Tensor, shares: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The times at `shares` of the horizon; and the first control there, or without any the first state."""
    times, values = [], []
    for piece in members.split(4096):
        timeline = Timeline(solution.family, solution.atlas.curves(piece))
        times.append(solution.start_time + timeline.horizon[:, None] * shares)
        values.append(timeline.read("control" if solution.controls else "state", timeline.fractions(shares))[..., 0])
    return torch.cat(times).numpy(), torch.cat(values).numpy()


def _colour(solution: Subject, panel: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, **style: Any) -> str:
    """Draw `values` of what is `_shown`, with its bounds on the colour bar. Returns its title."""
    (title, limits), known = variables(solution)[0], values[~np.isnan(values)]
    span = [known.min(), known.max()] if known.size else [0, 1]
    near, far = near_and_far(limits, *span)
    mesh = panel.pcolormesh(x, y, values, vmin=min(span + near), vmax=max(span + near), **style)
    bar = panel.figure.colorbar(mesh, ax=panel)
    for bound in near:
        bar.ax.axhline(bound, **BOUND | {"linewidth": 3}, clip_on=False)
    return label(title) + off_the_plot(far)


def _switch_times(solution: Subject, members: Tensor) -> np.ndarray:
    return solution.atlas.switch_times(members).numpy()


def _along_a_line(solution: Subject, member: Tensor) -> Figure:
    family, atlas, column = solution.family, solution.atlas, solution.family.axes[0]
    members = moved(family, member, [torch.linspace(0, 1, LINE, dtype=torch.float64)])
    along, name = members[:, column].numpy(), label(family.names[column])
    figure, (errors, control) = panels(2, size=(5.6, 4))

    ends = np.array([[region.low[column], region.high[column]] for region in atlas.regions])
    sizes = 10 ** powers(_errors(solution, torch.arange(len(ends))))
    errors.bar(ends[:, 0], sizes, np.diff(ends)[:, 0], align="edge", log=True, color="#9cc3e6", edgecolor="0.2", lw=0.5)
    errors.axhline(solution.metrics["tol"], **BOUND, label="tol")
    errors.set(xlabel=name, ylabel="worst gap or miss", title="the error in each patch", xlim=along[[0, -1]])
    errors.legend()

    t, values = _shown(solution, members, torch.linspace(0, 1, TIMES, dtype=torch.float64))
    title = _colour(solution, control, np.broadcast_to(along[:, None], t.shape), t, values, shading="gouraud")
    if (times := _switch_times(solution, members)).size:
        control.plot(along.repeat(times.shape[1]), times.ravel(), "w.", markersize=1)
        control.plot([], [], "w", label="switch")
    jumps = (atlas.branch_of(members).diff() != 0) & (atlas.tree.locate(members).diff() == 0)
    for index, place in enumerate(along[1:][jumps]):
        control.axvline(place, color=JUMP, label=None if index else "jump")
    control.set(xlabel=name, ylabel="t", title=title)
    if times.size or jumps.any():
        control.legend(facecolor="0.75", loc="center right")
    return figure


def _on_a_plane(solution: Subject, member: Tensor) -> Figure:
    family, atlas = solution.family, solution.atlas
    corners, members = plane(family, member, PLANE)
    inside = in_family(family, members)
    members, patches = members[inside], atlas.tree.locate(members[inside])

    def spread(values: Any) -> np.ndarray:
        cells = np.full(len(inside), np.nan)
        cells[inside] = values
        return cells.reshape(PLANE, PLANE)

    times = _switch_times(solution, members)[:, :MOST_SWITCHES]
    figure, (errors, control, *switches) = panels(2 + times.shape[1], size=(5.4, 4.3))
    patch, branch, sizes = spread(patches), spread(atlas.branch_of(members)), _errors(solution, patches)
    matrix, *_ = (projection(panel, family) for panel in (errors, control, *switches))
    x, y = (corners.numpy() @ matrix).T.reshape(2, PLANE + 1, PLANE + 1)
    points = np.stack([x, y], -1)

    errors.pcolormesh(x, y, spread(powers(sizes)), **scale(errors, sizes, solution.metrics["tol"]))
    errors.add_collection(LineCollection(_borders(points, patch), colors="k", linewidths=0.5))
    errors.set_title("the error in each patch")
    title = _colour(solution, control, x, y, spread(_shown(solution, members, members.new_tensor([EARLY]))[1][:, 0]))
    control.set_title(f"{title}, {EARLY:.0%} into the horizon", wrap=True)
    for number, (panel, column) in enumerate(zip(switches, times.T, strict=True), 1):
        panel.figure.colorbar(panel.pcolormesh(x, y, spread(column)), ax=panel)
        panel.set_title(f"time of switch {number}")
    for panel in (control, *switches) if (jumps := _borders(points, branch, within=patch)) else ():
        panel.add_collection(LineCollection(jumps, colors=JUMP, linewidths=1.5))
        panel.legend([Line2D([], [], color=JUMP)], ["jump"], loc="upper right")
    return figure


def _borders(points: np.ndarray, labels: np.ndarray, within: np.ndarray | None = None) -> list[np.ndarray]:
    """The edges between cells whose `labels` differ, and whose `within` does not."""
    lines = []
    for axis in (0, 1):
        differ = np.abs(np.diff(labels, axis=axis)) > 0
        rows, columns = np.nonzero(differ if within is None else differ & (np.diff(within, axis=axis) == 0))
        lines += [*np.stack([points[rows + 1 - axis, columns + axis], points[rows + 1, columns + 1]], 1)]
    return lines
