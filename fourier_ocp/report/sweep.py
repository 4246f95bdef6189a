"""Sums a multirun up: one row for each job, whether it finished or not."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fourier_ocp.errors import InputError
from fourier_ocp.files.text import read_text
from fourier_ocp.report.canvas import panels

COLUMNS = ("job", "status", "M", "N", "ell", "gap", "miss", "outer_iterations", "fit_seconds", "overrides", "message")
SWEPT = {"M": "M", "N": "N", "ell": "ℓ"}


def job_folders(sweep: Path) -> list[Path]:
    marks = ("metrics.json", "config.yaml", "train.log")
    jobs = [
        f for f in sweep.iterdir() if f.is_dir() and (f.name.isdigit() or any((f / mark).exists() for mark in marks))
    ]
    return sorted(jobs, key=lambda folder: (len(folder.name), folder.name))


def job_row(folder: Path) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(COLUMNS) | {"job": folder.name, "status": "failed"}
    if not (folder / "metrics.json").exists():
        return row | {"message": "The job left no metrics: it is still running, or was stopped."}
    try:
        metrics = json.loads(read_text(folder / "metrics.json"))
        row |= {key: metrics[key] for key in COLUMNS if key in metrics}
        row["overrides"] = " ".join(row["overrides"] or [])
        row["N"] = max(row["N"]) if row["N"] else None
        row["message"] = "" if row["status"] == "converged" else row["message"].splitlines()[0]
    except (InputError, ValueError, TypeError, AttributeError, IndexError) as error:
        return dict.fromkeys(COLUMNS) | {
            "job": folder.name,
            "status": "failed",
            "message": f"Damaged metrics.json: {error}",
        }
    return row


def sweep_table(rows: list[dict[str, Any]]) -> str:
    def text(value: Any) -> str:
        return "-" if value is None else f"{value:.2g}" if isinstance(value, float) else str(value)

    cells = [list(COLUMNS[:-1]), *([text(row[key]) for key in COLUMNS[:-1]] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in cells]
    return "\n".join(lines + [f"job {row['job']}: {row['message']}" for row in rows if row["status"] == "failed"])


def sweep_figure(rows: list[dict[str, Any]]) -> Figure:
    """The cost gap against each of M, N and ℓ, with one line for each setting of the other two."""
    figure, axes = panels(len(SWEPT))
    for panel, (key, title) in zip(axes, SWEPT.items(), strict=True):
        lines: dict[str, list[tuple[float, float]]] = {}
        for row in rows:
            if row[key] is not None and row["gap"] is not None:
                others = ", ".join(
                    f"{name}={row[other]}" for other, name in SWEPT.items() if other != key and row[other]
                )
                lines.setdefault(others, []).append((row[key], max(row["gap"], 1e-16)))
        for index, (others, points) in enumerate(lines.items()):
            # Lines often coincide, so each has a marker of its own.
            panel.semilogy(*np.array(sorted(points)).T, marker="ox+s^v"[index % 6], fillstyle="none", label=others)
        panel.set(xlabel=title, ylabel="worst cost gap")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if 0 < len(lines) <= 12:
            panel.legend(fontsize="small")
    return figure
