"""What all figures share: their panels, their bounds, and their way into a file or a notebook."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from fourier_ocp.problems.chain import UNBOUNDED, Limits
from fourier_ocp.report.subject import Subject

BOUND = {"color": "#b5391b", "linestyle": "--", "linewidth": 1}
# A bound further from the curves than this many of their spans would flatten them, and is named in place of drawn.
NEAR = 4.0


class Picture(Figure):
    """A notebook shows it, though pyplot does not know of it, and so does not keep it alive."""

    def _repr_png_(self) -> bytes:
        return png(self)


def label(name: str) -> str:
    """Matplotlib would read text between dollar signs as a formula."""
    return name.replace("$", r"\$")


def panels(count: int, solid: bool = False, size: tuple[float, float] = (4.6, 3.6)) -> tuple[Figure, list[Any]]:
    """Each has a part of the figure to itself, so that a narrow page can cut them apart."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = Picture((size[0] * columns, size[1] * rows), dpi=100, layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    parts = [figure.add_subfigure(grid[index]) for index in range(count)]
    return figure, [part.add_subplot(projection="3d" if solid else None) for part in parts]


def pixels(figure: Figure) -> np.ndarray:
    """[height, width, 3]."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def _encoded(image: np.ndarray) -> bytes:
    file = io.BytesIO()
    imsave(file, np.ascontiguousarray(image), format="png")
    return file.getvalue()


def png(figure: Figure) -> bytes:
    return _encoded(pixels(figure))


@dataclass(frozen=True)
class Drawing:
    """A figure as PNG files: whole, and panel by panel without its `title`."""

    whole: bytes
    tiles: list[bytes]
    title: str
    tile_titles: list[str]

    @classmethod
    def of(cls, figure: Figure) -> "Drawing":
        image = pixels(figure)
        boxes = (np.round(part.bbox.extents).astype(int).clip(0) for part in figure.subfigs)
        tiles = [_encoded(image[::-1][bottom:top, left:right][::-1]) for left, bottom, right, top in boxes]
        names = (part.axes[0].get_title() or part.axes[0].get_xlabel() for part in figure.subfigs)
        title, *titles = (text.replace(r"\$", "$") for text in (figure.get_suptitle(), *names))
        return cls(_encoded(image), tiles, title, titles)


def variables(solution: Subject) -> list[tuple[str, Limits]]:
    """The title and the bounds of each control, and then of each state."""
    saturation, n = solution.atlas.saturation, len(solution.states)
    states: Sequence[Limits] = [UNBOUNDED] * n
    controls: Sequence[Limits] = [*zip(saturation.low, saturation.high, strict=True)]
    if (chain := solution.family.chain) is not None:
        controls, states = ([chain.widest(name) for name in names] for names in (chain.controls, chain.states))
    elif solution.solver:
        controls, states = solution.solver.model.control_limits, solution.solver.model.state_limits
    elif (known := solution.record.get("fingerprint")) is not None:
        pairs = np.reshape(np.array(known["values"]["bounds"], float), (-1, 2))[:n]
        states = [(low, high) for low, high in np.where(np.isnan(pairs), states, pairs).tolist()]
    titles = [f"control {name}" for name in solution.controls] + [f"state {name}" for name in solution.states]
    return list(zip(titles, [*controls, *states], strict=True))


def named_sizes(solution: Subject, kind: str) -> list[float]:
    """The solver's size of each "control" or "state"."""
    sizes, chain = [size or 0 for size in solution.record["scales"][kind]], solution.family.chain
    if chain is None or kind == "state":
        return sizes[: len(getattr(solution, f"{kind}s"))]
    return [
        max(own[name].factor * sizes[own[name].column] for own in chain.sources if name in own)
        for name in chain.controls
    ]


def mark_phases(axes: Any, solution: Subject, times: np.ndarray, name: str = "") -> None:
    """Of one member, at its `phase_times`: every second one is shaded, and those with room are named.

    Where a phase has narrower bounds on `name` than others, it gets those too.
    """
    chain = solution.family.chain
    assert chain is not None
    # The names stand below the curves.
    axes.margins(y=0.13)
    low, high = axes.dataLim.intervaly
    for index, (span, start, end) in enumerate(zip(chain.spans, times, times[1:], strict=False)):
        if name in span.limits:
            for bound in {*near_and_far(span.limits[name], low, high)[0]} - {*chain.widest(name)}:
                axes.plot([start, end], [bound] * 2, **BOUND, zorder=1)
        axes.axvspan(start, end, color="#f1ede2" if index % 2 else "white", zorder=-1, linewidth=0)
        if end - start > 0.022 * len(span.name) * np.ptp(times):
            place = {"transform": axes.get_xaxis_transform(), "ha": "center", "color": "0.35", "fontsize": "x-small"}
            axes.text((start + end) / 2, 0.02, label(span.name), **place)


def near_and_far(limits: Limits, low: float, high: float) -> tuple[list[float], list[float]]:
    """The finite bounds, by whether they fit into one picture with values from `low` to `high`."""
    # A curve that is all but constant has a span of mere noise.
    reach = NEAR * max(high - low, abs(high) / 100)
    finite = [bound for bound in limits if math.isfinite(bound)]
    near = [bound for bound in finite if low - reach <= bound <= high + reach or not reach]
    return near, [bound for bound in finite if bound not in near]


def off_the_plot(far: Sequence[float]) -> str:
    return f" (bound{'s' * (len(far) > 1)} off the plot: {', '.join(f'{bound:g}' for bound in far)})" * bool(far)


def draw_bounds(axes: Any, title: str, limits: Limits, upright: bool = False) -> str:
    """As dashed lines, after the curves. Returns the `title`, with any bound that lies off the plot."""
    data, draw = (axes.dataLim.intervalx, axes.axvline) if upright else (axes.dataLim.intervaly, axes.axhline)
    near, far = near_and_far(limits, *data)
    for bound in near:
        draw(bound, **BOUND, zorder=1)
    view = axes.get_xlim() if upright else axes.get_ylim()
    for bound in far:
        draw(bound, **BOUND, zorder=1)
    if far:
        (axes.set_xlim if upright else axes.set_ylim)(view)
    return label(title) + off_the_plot(far)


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
