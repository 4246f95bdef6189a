"""Fills the C and NumPy templates with a solution's numbers."""

import json
import math
import re
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from fourier_ocp.errors import InputError
from fourier_ocp.problems.inputs import SLACK, margins
from fourier_ocp.solution.solution import Solution

C_ARRAYS = (
    "low", "high", "margin", "horizon_limits", "control_low", "control_high", "control_width",
    "axis_column", "indices", "cost_indices", "horizon", "cost", "drive", "state", "knot_shares", "knot_offsets",
    "choice_column", "choice", "choice_limits",
)  # fmt: skip


def portable_data(solution: Solution) -> dict[str, Any]:
    """Everything that evaluating the surfaces takes, as plain lists."""
    surfaces, family, metrics = solution.surfaces, solution.family, solution.metrics
    saturation = surfaces.saturation
    return {
        "title": f"{solution.record['name']}, solved by fourier_ocp: {solution.status} at tol={metrics['tol']:g}",
        "states": list(solution.states),
        "controls": list(solution.controls),
        "parameters": list(solution.parameters),
        "low": list(family.low),
        "high": list(family.high),
        "margin": margins(family),
        "slack": SLACK,
        "simplex": family.simplex,
        "axis_column": family.axes,
        "choice_column": family.free_columns,
        "choice_limits": surfaces.choice_limits,
        "start_time": family.start_time,
        "degrees": max(surfaces.basis.degrees + surfaces.cost_basis.degrees, default=0) + 1,
        "period": surfaces.basis.period,
        "time_period": surfaces.mesh.period,
        "knot_shares": list(surfaces.mesh.shares),
        "knot_offsets": list(surfaces.mesh.offsets),
        "simplex_axes": surfaces.basis.simplex_axes,
        "horizon_limits": [surfaces.shortest_horizon, surfaces.horizon_limits[1]],
        "control_low": list(saturation.low),
        "control_high": list(saturation.high),
        "control_width": list(saturation.width),
        "indices": surfaces.basis.indices.tolist(),
        "cost_indices": surfaces.cost_basis.indices.tolist(),
        **{name: surfaces.coefficients[name].tolist() for name in ("drive", "state", "horizon", "choice", "cost")},
    }


def _template(name: str) -> Template:
    return Template((Path(__file__).parent / name).read_text(encoding="utf-8"))


def numpy_source(solution: Solution) -> str:
    return _template("solution.py.txt").substitute(data=repr(json.dumps(portable_data(solution))))


def _c_number(number: float) -> str:
    return repr(number) if math.isfinite(number) else "INFINITY" if number > 0 else "-INFINITY"


def _c_array(name: str, values: Any) -> str:
    whole = name in ("axis_column", "choice_column", "indices", "cost_indices")
    # C has no empty arrays.
    numbers = np.asarray(values, dtype=int if whole else float).ravel().tolist() or [0]
    words = [_c_number(number) for number in numbers]
    step = 24 if whole else 4
    lines = "".join(f"\n    {', '.join(words[start : start + step])}," for start in range(0, len(words), step))
    return f"static const {'int' if whole else 'double'} {name.upper()}[] = {{{lines}\n}};\n"


def _c_comment(text: str) -> str:
    return re.sub(r"[^\w ,.:=+()\[\]-]", "_", text)


def c_source(solution: Solution, name: str) -> str:
    """The functions' names start with `name`, made a C identifier."""
    data, prefix = portable_data(solution), re.sub(r"[^A-Za-z0-9_]", "_", name)
    prefix = prefix if prefix[:1].isalpha() else f"ocp_{prefix}"
    return _template("solution.c.txt").substitute(
        {key: data[key] for key in ("slack", "degrees", "period", "simplex_axes", "start_time")},
        prefix=prefix,
        PREFIX=prefix.upper(),
        title=_c_comment(data["title"]),
        **{key: _c_comment(", ".join(data[key]) or "none") for key in ("states", "controls", "parameters")},
        n=len(solution.states),
        m=len(solution.controls),
        q=len(solution.parameters),
        columns=len(data["low"]),
        terms=solution.surfaces.coefficients["drive"].shape[-1],
        drive_size=max(1, solution.surfaces.coefficients["drive"][0].numel()),
        choices=len(data["choice_column"]),
        chosen=_c_comment(", ".join(solution.family.free_names) or "none"),
        state_terms=len(data["state"][0][0]),
        segments=len(solution.surfaces.mesh),
        time_period=_c_number(data["time_period"]),
        simplex=int(data["simplex"]),
        free=int(solution.surfaces.free),
        axis_count=len(data["axis_column"]),
        functions=len(data["indices"]),
        cost_functions=len(data["cost_indices"]),
        arrays="".join(_c_array(key, data[key]) for key in C_ARRAYS),
    )


def source_for(solution: Solution, path: Path) -> str:
    if path.suffix not in (".c", ".py"):
        raise InputError(f"export must name a file that ends in .c or .py, not {path}.")
    return c_source(solution, path.stem) if path.suffix == ".c" else numpy_source(solution)
