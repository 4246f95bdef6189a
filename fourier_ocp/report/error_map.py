"""The error of the tested members, as a filled map of the family."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree
from torch import Tensor

from fourier_ocp.problems.family import Family
from fourier_ocp.report.canvas import BOUND, label, panels, polygon
from fourier_ocp.report.subject import Subject

CELLS, MOST_AXES = 160, 3
# The smallest error that is told from zero, and how many powers of ten the colours cover below and above tol.
FLOOR, BELOW, ABOVE = 1e-16, 6, 2
# Light enough at both ends for lines and dots to show. It changes sharply at tol, in the middle.
COLOURS = LinearSegmentedColormap.from_list(
    "errors", [(0, "#2f74b5"), (0.499, "#eef4fa"), (0.501, "#fbd9a8"), (1, "#d43d2a")]
)


def powers(errors: np.ndarray) -> np.ndarray:
    """Of ten. An error that is not known counts as huge."""
    return np.log10(np.nan_to_num(errors, nan=np.inf).clip(FLOOR, 1e3))


def scale(panel: Any, errors: np.ndarray, tol: float) -> dict[str, Any]:
    """Add a colour bar for `errors`, and return the style that their `powers` are drawn in."""
    middle = math.log10(tol)
    lowest = float(np.clip(np.floor(np.quantile(powers(errors), 0.05)), middle - BELOW, middle - 1))
    style: dict[str, Any] = {"norm": TwoSlopeNorm(middle, lowest, middle + ABOVE), "cmap": COLOURS}
    bar = panel.figure.colorbar(ScalarMappable(**style), ax=panel, label="gap or scaled miss", extend="both")
    bar.ax.set_yscale("linear")
    ticks = [
        tick for tick in MaxNLocator(8, integer=True).tick_values(lowest, middle + ABOVE) if abs(tick - middle) > 0.5
    ]
    ticks = [tick for tick in ticks if lowest <= tick <= middle + ABOVE]
    bar.set_ticks([*ticks, middle], labels=[*(f"1e{tick:.0f}" for tick in ticks), f"tol {tol:g}"])
    return style


def moved(family: Family, member: Tensor, places: list[Tensor]) -> Tensor:
    """`member` with its first axes at `places`, from 0 to 1. The last share of a simplex takes up the difference."""
    members = member.repeat(places[0].numel(), 1)
    for axis, place in zip(family.axes, places, strict=False):
        members[:, axis] = family.low[axis] + (family.high[axis] - family.low[axis]) * place.flatten()
    if family.simplex:
        members[:, family.given - 1] += 1 - members[:, : family.given].sum(1)
    return members


def in_family(family: Family, members: Tensor) -> Tensor:
    """Of members that were `moved`, which may leave a simplex."""
    last = family.given - 1
    return (members[:, last] >= family.low[last] - 1e-12) | (not family.simplex)


def plane(family: Family, member: Tensor, cells: int) -> tuple[Tensor, Tensor]:
    """The members at the corners, and at the centres, of a grid over the first two axes."""
    edges = torch.linspace(0, 1, cells + 1, dtype=torch.float64)
    corners, centres = (
        moved(family, member, list(torch.meshgrid(ticks, ticks, indexing="ij")))
        for ticks in (edges, (edges[1:] + edges[:-1]) / 2)
    )
    return corners, centres


def projection(panel: Any, family: Family) -> np.ndarray:
    """Label a map of the first two axes, and return the matrix from members to its points: [columns, 2]."""
    if family.simplex and family.given == 3:
        return np.pad(polygon(panel, family.outer.states), ((0, len(family.names) - 3), (0, 0)))
    panel.set(xlabel=label(family.axis_names[0]), ylabel=label(family.axis_names[1]))
    return np.eye(len(family.names))[:, family.axes[:2]]


def _on_a_plane(panel: Any, family: Family, members: np.ndarray, errors: np.ndarray, tol: float) -> None:
    corners, centres = plane(family, family.centre(), CELLS)
    matrix, first = projection(panel, family), family.coordinates(centres)[:, :2].numpy()
    places = family.coordinates(torch.from_numpy(members))[:, :2].numpy()
    if family.simplex and family.given == 3:
        tree, cells = KDTree(members @ matrix), centres.numpy() @ matrix
    else:
        tree, cells = KDTree(places), first
    # Members that differ only along further axes lie side by side here, and the worst of them counts.
    nearest = tree.query(cells, [*range(1, min(len(members), 1 if len(family.axes) == 2 else 3) + 1)])[1]
    inside = in_family(family, centres).numpy() | (family.given > 3)
    values = np.where(inside, powers(errors)[nearest].max(1), np.nan).reshape(CELLS, CELLS)
    points = (corners.numpy() @ matrix).T.reshape(2, CELLS + 1, CELLS + 1)
    panel.pcolormesh(*points, values, **scale(panel, errors, tol))
    panel.plot(*(members @ matrix).T, "k.", markersize=1.5, alpha=0.6, scalex=False, scaley=False)


def _along_a_line(panel: Any, family: Family, members: np.ndarray, errors: np.ndarray, tol: float) -> None:
    (column,), order = family.axes, members[:, family.axes[0]].argsort()
    along = members[order, column]
    edges = np.r_[family.low[column], (along[1:] + along[:-1]) / 2, family.high[column]]
    panel.pcolormesh(edges, [0, 1], powers(errors)[None, order], **scale(panel, errors, tol))
    panel.plot(along, np.full(len(along), 0.5), "k.", markersize=2, alpha=0.6)
    panel.set(xlabel=label(family.names[column]), yticks=[])


def error_map_figure(solution: Subject, members: np.ndarray, errors: np.ndarray) -> Figure:
    """Each place has the colour of the nearest tested member. Beside the map, the errors against the first axes."""
    family, tol = solution.family, solution.metrics["tol"]
    shown = family.axes[: 1 if len(family.axes) == 1 else MOST_AXES * (len(family.axes) > 2)]
    figure, (whole, *others) = panels(1 + len(shown), size=(5.4, 4.0))
    (_along_a_line if len(family.axes) == 1 else _on_a_plane)(whole, family, members, errors, tol)
    whole.set_title("the error at the tested starts", fontsize="medium")
    for panel, column in zip(others, shown, strict=True):
        panel.semilogy(members[:, column], 10 ** powers(errors), ".")
        panel.axhline(tol, **BOUND, label="tol")
        panel.set(xlabel=label(family.names[column]), ylabel="gap or scaled miss")
        panel.legend()
    return figure
