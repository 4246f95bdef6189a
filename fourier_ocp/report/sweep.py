"""Sums a multirun up: one row for each job, whether it finished or not, and a figure for print."""

import io
import json
import math
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fourier_ocp.errors import InputError
from fourier_ocp.files.names import CONFIG, LOG, METRICS
from fourier_ocp.files.text import read_text
from fourier_ocp.report.canvas import label

OWN = ("job", "status", "M", "N", "ell", "gap", "miss", "outer_iterations", "fit_seconds", "overrides", "message")
MEASURES = ("mse", "mae", "mape_percent", "j_error_percent")
COLUMNS = OWN + MEASURES
TITLES = {"basis.M": "M", "basis.N": "N", "al.ell": "ℓ"}
PLOTTED = {"gap": "worst cost gap", "mse": "control MSE"}
MOST_PANELS, FLOOR = 4, 1e-18
# Two columns of a journal wide, with fonts that publishers accept.
WIDTH, STYLE = 7.0, {"font.size": 8, "pdf.fonttype": 42, "axes.spines.top": False, "axes.spines.right": False}
COLOURS, MARKERS = colormaps["tab10"], "os^Dv<>"

Row = dict[str, Any]


def job_folders(sweep: Path) -> list[Path]:
    marks = (METRICS, CONFIG, LOG)
    jobs = [
        f for f in sweep.iterdir() if f.is_dir() and (f.name.isdigit() or any((f / mark).exists() for mark in marks))
    ]
    return sorted(jobs, key=lambda folder: (len(folder.name), folder.name))


def job_row(folder: Path) -> Row:
    """Besides the columns it has the job's `settings`, by key."""
    failed: Row = dict.fromkeys(COLUMNS) | {"job": folder.name, "status": "failed", "settings": {}}
    if not (folder / METRICS).exists():
        return failed | {"message": "The job left no metrics: it is still running, or was stopped."}
    try:
        metrics = json.loads(read_text(folder / METRICS))
        row = failed | {key: metrics[key] for key in OWN if key in metrics}
        row["settings"] = dict(override.lstrip("+~").partition("=")[::2] for override in row["overrides"] or [])
        row["overrides"] = " ".join(row["overrides"] or [])
        row["N"] = max(row["N"]) if row["N"] else None
        row["message"] = "" if row["status"] == "converged" else row["message"].splitlines()[0]
    except (InputError, ValueError, TypeError, AttributeError, IndexError) as error:
        return failed | {"message": f"Damaged metrics.json: {error}"}
    return row


def sweep_table(rows: list[Row]) -> str:
    def text(value: Any) -> str:
        return "-" if value is None else f"{value:.2g}" if isinstance(value, float) else str(value)

    shown = [*OWN[:-2], *MEASURES, "overrides"]
    cells = [shown, *([text(row[key]) for key in shown] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in cells]
    return "\n".join(lines + [f"job {row['job']}: {row['message']}" for row in rows if row["status"] == "failed"])


def _swept(rows: list[Row]) -> dict[str, list[str]]:
    """Each job's value of the settings that differ between jobs; or if none does, its name."""

    def value(row: Row, key: str) -> str:
        # A job that was resumed has only that command's overrides.
        return row["settings"].get(key, str(row.get(key.rpartition(".")[2]) or "default"))

    keys = dict.fromkeys(key for row in rows for key in row["settings"] if key != "resume")
    differing = (key for key in keys if len({row["settings"].get(key) for row in rows} - {None}) > 1)
    found = {TITLES.get(key, key): [value(row, key) for row in rows] for key in differing}
    return found or {"job": [row["job"] for row in rows]}


def _draw_ticks(panel: Any, values: list[str]) -> dict[str, float]:
    """Only at the values that were tried. Returns their places."""
    try:
        places = dict(sorted(((value, float(value)) for value in values), key=lambda pair: pair[1]))
    except ValueError:
        places = {value: float(place) for place, value in enumerate(dict.fromkeys(values))}
        panel.tick_params("x", labelrotation=30 * (sum(map(len, places)) > 24))
    numbers = [*places.values()]
    gaps = [after - before for before, after in pairwise(numbers)] or [1]
    if numbers and numbers[0] > 0 and max(gaps) > 4 * min(gaps) and numbers[-1] >= 10 * numbers[0]:
        panel.set_xscale("log")
    step = math.ceil(len(numbers) / 12) or 1
    panel.set_xticks(numbers[::step], [label(value[:20]) for value in places][::step])
    panel.set_xticks([], minor=True)
    return places


def _draw_column(panels: dict[str, Any], rows: list[Row], swept: dict[str, list[str]], title: str) -> list[Line2D]:
    """Against the setting `title`, with a line for each choice of the others. Returns those lines."""
    names = [", ".join(f"{key} = {each[i]}" for key, each in swept.items() if key != title) for i in range(len(rows))]
    lines: list[Line2D] = []
    for key, panel in panels.items():
        places, lines = _draw_ticks(panel, swept[title]), []
        for index, name in enumerate(dict.fromkeys(names)):
            own = (i for i, other in enumerate(names) if other == name)
            points = np.array(sorted((places[swept[title][i]], _size(rows[i][key])) for i in own))
            # Lines often coincide, and print may be grey, so each has a marker of its own.
            style = {"color": COLOURS(index % 10), "marker": MARKERS[index % len(MARKERS)], "markersize": 4}
            lines += panel.plot(*points.T, **style, fillstyle="none", linewidth=1, label=label(name))
        panel.set(yscale="log" if any(_size(row[key]) > 0 for row in rows) else "linear")
        panel.grid(axis="y", color="0.9", linewidth=0.6)
    return [line for line, name in zip(lines, dict.fromkeys(names), strict=True) if name]


def _size(value: Any) -> float:
    return max(value, FLOOR) if isinstance(value, int | float) and math.isfinite(value) else math.nan


def sweep_figure(rows: list[Row]) -> Figure:
    """The errors against each setting that was swept. The legends stand below the panels."""
    rows = [row for row in rows if row["status"] != "failed"]
    swept, plotted = _swept(rows), [key for key in PLOTTED if key == "gap" or any(_size(r[key]) > 0 for r in rows)]
    titles = [*swept][:MOST_PANELS]
    figure = Figure(dpi=200, layout="constrained")
    grid = figure.subplots(len(plotted) + 1, len(titles), squeeze=False, sharey="row")
    most = 0
    for title, (*panels, below) in zip(titles, grid.T, strict=True):
        lines = _draw_column(dict(zip(plotted, panels, strict=True)), rows, swept, title)
        panels[-1].set_xlabel(label(title))
        below.set_axis_off()
        if lines:
            below.legend(handles=lines, loc="upper center", frameon=False, borderaxespad=0, borderpad=0).set_in_layout(
                False
            )
        most = max(most, len(lines))
    for key, panel in zip(plotted, grid[:, 0], strict=False):
        panel.set_ylabel(PLOTTED[key])
    heights = [1.8] * len(plotted) + [0.17 * most + 0.01]
    grid[0, 0].get_gridspec().set_height_ratios(heights)
    figure.set_size_inches(WIDTH / (1 + (len(titles) == 1)), sum(heights) + 0.7)
    return figure


def sweep_picture(rows: list[Row], form: str) -> bytes:
    """As "png" or "pdf"."""
    with rc_context(STYLE):  # type: ignore[arg-type]
        sweep_figure(rows).savefig(file := io.BytesIO(), format=form)
    return file.getvalue()
