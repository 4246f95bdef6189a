"""Fills the C and NumPy templates with a solution's numbers."""

import json
import math
import re
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from fourier_ocp.bases.law import TERMS, Law
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.errors import InputError
from fourier_ocp.problems.inputs import SLACK, margins
from fourier_ocp.solution.solution import Solution, is_first_guess

C_ARRAYS = (
    "low", "high", "margin", "horizon_limits", "control_low", "control_high", "control_width", "indices",
    "cost_indices", "choice_column", "choice_limits", "cut_column", "cuts", "children", "first_sheets",
)  # fmt: skip
# The C has each of these as one array, sheet after sheet.
SHEET_ARRAYS = (
    "axis_column", "axis_low", "axis_high", "knot_shares", "knot_offsets", "shifts", "drive", "state", "horizon",
    "choice", "cost",
)  # fmt: skip


def _sheet_data(sheet: Surfaces) -> dict[str, Any]:
    region = sheet.basis.family
    return {
        "axis_column": region.axes,
        "axis_low": [region.low[axis] for axis in region.axes],
        "axis_high": [region.high[axis] for axis in region.axes],
        "knot_shares": list(sheet.mesh.shares),
        "knot_offsets": list(sheet.mesh.offsets),
        "junctions": list(sheet.mesh.junctions),
        **{name: sheet.coefficients[name].tolist() for name in SHEET_ARRAYS if name in sheet.coefficients},
    }


def portable_data(solution: Solution) -> dict[str, Any]:
    """Everything that evaluating the surfaces takes, as plain lists."""
    atlas, family, metrics = solution.atlas, solution.family, solution.metrics
    first, saturation, tree = atlas.sheets[0], atlas.saturation, atlas.tree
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
        "first_guess": is_first_guess(solution),
        "choice_column": family.free_columns,
        "choice_limits": first.choice_limits,
        "start_time": family.start_time,
        "degrees": max(first.basis.degrees + first.cost_basis.degrees, default=0) + 1,
        "period": first.basis.period,
        "time_period": first.mesh.period,
        "simplex_axes": first.basis.simplex_axes,
        "horizon_limits": [min(sheet.shortest_horizon for sheet in atlas.sheets), first.horizon_limits[1]],
        "control_low": list(saturation.low),
        "control_high": list(saturation.high),
        "control_width": list(saturation.width),
        "indices": first.basis.indices.tolist(),
        "cost_indices": first.cost_basis.indices.tolist(),
        "cut_column": tree.columns.tolist(),
        "cuts": tree.cuts.tolist(),
        "children": tree.children.tolist(),
        "first_sheets": atlas.first_sheets.tolist(),
        "sheets": [_sheet_data(sheet) for sheet in atlas.sheets],
    }


def _law_data(law: Law) -> dict[str, Any]:
    earlier, factors = law.monomials.recipes.tolist()
    return {
        "column": law.family.inputs,
        "earlier_indices": earlier,
        "factor_indices": factors,
        "centre": law.centre.unflatten(1, (-1, TERMS)).tolist(),
        "coefficients": law.surface.coefficients.unflatten(2, (-1, TERMS)).movedim(2, 0).tolist(),
        **{name: getattr(law, name).tolist() for name in ("knots", "extent", "reach")},
    }


def _template(name: str) -> Template:
    return Template((Path(__file__).parent / name).read_text(encoding="utf-8"))


def numpy_source(solution: Solution) -> str:
    source, law = _template("solution.py.txt").substitute(data=repr(json.dumps(portable_data(solution)))), solution.law
    if law is None:
        return source
    data = json.dumps(_law_data(law) | {"ends": law.monomials.ends})
    return source + _template("feedback.py.txt").substitute(data=repr(data))


def _c_number(number: float) -> str:
    return repr(number) if math.isfinite(number) else "INFINITY" if number > 0 else "-INFINITY"


def _c_array(name: str, values: Any) -> str:
    whole = name.endswith(("column", "indices", "children", "sheets", "_at"))
    # C has no empty arrays.
    numbers = np.asarray(values, dtype=int if whole else float).ravel().tolist() or [0]
    words = [_c_number(number) for number in numbers]
    step = 24 if whole else 4
    lines = "".join(f"\n    {', '.join(words[start : start + step])}," for start in range(0, len(words), step))
    return f"static const {'int' if whole else 'double'} {name.upper()}[] = {{{lines}\n}};\n"


def _c_comment(text: str) -> str:
    return re.sub(r"[^\w ,.:=+()\[\]-]", "_", text)


def _c_feedback(solution: Solution, prefix: str) -> dict[str, str]:
    notes, declaration, code, law = "", "", "", solution.law
    if law is not None:
        notes = (
            "\n *\n * `feedback` gives the control for the current state x. It returns 1 for a state far from those"
            "\n * that it was fitted on."
        )
        declaration = f"\nint {prefix}_feedback(double t, const double *x, const double *p, double *u);"
        code = _template("feedback.c.txt").substitute(
            prefix=prefix,
            inputs=len(law.extent),
            functions=len(law.monomials),
            segments=law.segments,
            terms=TERMS,
            arrays="".join(_c_array(f"law_{name}", values) for name, values in _law_data(law).items()),
        )
    if is_first_guess(solution):
        notes += "\n *\n * The functions of x0 are only a first guess here, and not within tol, so they never return 0."
    return {"feedback_notes": notes, "feedback_declaration": declaration, "feedback": code}


def c_source(solution: Solution, name: str) -> str:
    """The functions' names start with `name`, made a C identifier."""
    data, prefix = portable_data(solution), re.sub(r"[^A-Za-z0-9_]", "_", name)
    prefix = prefix if prefix[:1].isalpha() else f"ocp_{prefix}"
    sheets, arrays = solution.atlas.sheets, {key: data[key] for key in C_ARRAYS}
    for key in SHEET_ARRAYS:
        parts = [np.ravel(sheet[key]) for sheet in data["sheets"]]
        arrays[key] = np.concatenate(parts)
        if key in ("knot_shares", "shifts", "drive", "state"):
            arrays[f"{key}_at"] = np.cumsum([0, *map(len, parts)])
    terms, state_terms = (max(sheet.coefficients[key].shape[-1] for sheet in sheets) for key in ("drive", "state"))
    return _template("solution.c.txt").substitute(
        {key: data[key] for key in ("slack", "degrees", "period", "simplex_axes", "start_time")},
        **_c_feedback(solution, prefix),
        first_guess=int(data["first_guess"]),
        prefix=prefix,
        PREFIX=prefix.upper(),
        title=_c_comment(data["title"]),
        **{key: _c_comment(", ".join(data[key]) or "none") for key in ("states", "controls", "parameters")},
        n=len(solution.states),
        m=len(solution.controls),
        q=len(solution.parameters),
        columns=len(data["low"]),
        terms=terms,
        drive_size=max(1, terms * len(solution.controls)),
        choices=len(data["choice_column"]),
        chosen=_c_comment(", ".join(solution.family.free_names) or "none"),
        state_terms=state_terms,
        knots=solution.atlas.most_segments + 1,
        patches=len(solution.atlas.patches),
        time_period=_c_number(data["time_period"]),
        simplex=int(data["simplex"]),
        free=int(solution.atlas.free),
        axis_count=len(solution.family.axes),
        functions=len(data["indices"]),
        cost_functions=len(data["cost_indices"]),
        arrays="".join(_c_array(*pair) for pair in arrays.items()),
    )


def source_for(solution: Solution, path: Path) -> str:
    if path.suffix not in (".c", ".py"):
        raise InputError(f"export must name a file that ends in .c or .py, not {path}.")
    return c_source(solution, path.stem) if path.suffix == ".c" else numpy_source(solution)
