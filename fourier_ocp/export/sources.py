"""Fills the C and NumPy templates with a solution's numbers."""

import json
import math
import re
from pathlib import Path
from string import Template
from typing import Any

import torch

from fourier_ocp.bases.law import TERMS, Law
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.errors import InputError
from fourier_ocp.export import c_text
from fourier_ocp.optim.native.tables import atlas_record, law_record
from fourier_ocp.problems.inputs import SLACK, margins
from fourier_ocp.verify.described import Described, is_first_guess

EXPORTED = "drive", "state", "horizon", "choice", "shifts", "cost"
HEADERS = "answers.h", "lanes.h", "series.h", "atlas.h"
# At one lane, c/atlas.h reads and writes this many numbers past the last.
SPARE = 4
# The most that is not in arrays: of the constants, and of the stack without optimisation.
OTHER_BYTES = 1500


def _branch_data(branch: Surfaces) -> dict[str, Any]:
    region = branch.basis.family
    return {
        "axis_column": region.axes,
        "axis_low": [region.low[axis] for axis in region.axes],
        "axis_high": [region.high[axis] for axis in region.axes],
        "knot_shares": list(branch.mesh.shares),
        "knot_offsets": list(branch.mesh.offsets),
        "junctions": list(branch.mesh.junctions),
        **{name: branch.coefficients[name].tolist() for name in EXPORTED},
    }


def _title(solution: Described) -> str:
    return f"{solution.record['name']}, solved by fourier_ocp: {solution.status} at tol={solution.metrics['tol']:g}"


def portable_data(solution: Described) -> dict[str, Any]:
    """Everything that evaluating the surfaces takes, as plain lists."""
    atlas, family = solution.atlas, solution.family
    first, saturation, tree = atlas.branches[0], atlas.saturation, atlas.tree
    return {
        "title": _title(solution),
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
        "horizon_limits": [min(branch.shortest_horizon for branch in atlas.branches), first.horizon_limits[1]],
        "control_low": list(saturation.low),
        "control_high": list(saturation.high),
        "control_width": list(saturation.width),
        "indices": first.basis.indices.tolist(),
        "cost_indices": first.cost_basis.indices.tolist(),
        "cut_column": tree.columns.tolist(),
        "cuts": tree.cuts.tolist(),
        "children": tree.children.tolist(),
        "first_branches": atlas.first_branches.tolist(),
        "branches": [_branch_data(branch) for branch in atlas.branches],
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


def numpy_source(solution: Described) -> str:
    source, law = _template("solution.py.txt").substitute(data=repr(json.dumps(portable_data(solution)))), solution.law
    if law is None:
        return source
    data = json.dumps(_law_data(law) | {"ends": law.monomials.ends})
    return source + _template("feedback.py.txt").substitute(data=repr(data))


def _c_comment(text: str) -> str:
    return re.sub(r"[^\w ,.:=+()\[\]-]", "_", text)


def _size_text(count: int) -> str:
    """Of bytes, rounded up."""
    return f"{math.ceil(count / 1e4) / 100:g} MB" if count >= 1e6 else f"{math.ceil(count / 100) / 10:g} kB"


def _c_code(solution: Described, prefix: str, member: int) -> dict[str, Any]:
    """The queries, on the same C that answers them in Python, and what they need. A `member` has that many numbers."""
    atlas, law, branches = atlas_record(solution.atlas, EXPORTED, SPARE), solution.law, solution.atlas.branches
    limits, records = torch.tensor(branches[0].choice_limits, dtype=torch.float64), [atlas]
    sizes = {
        "columns": atlas["columns"],
        "choices": len(limits),
        "entries": max(atlas[key]["functions"] + atlas[key]["degrees"] for key in ("basis", "cost_basis")),
        "most_terms": max(
            branch.coefficients[key].shape[-1] // len(branch.mesh) for branch in branches for key in ("drive", "state")
        ),
        "state_width": int(atlas["state"]["width"].max()),
    }
    code = _template("queries.c.txt").safe_substitute(
        sizes,
        n=len(solution.states),
        m=len(solution.controls),
        first_guess=int(is_first_guess(solution)),
        tables=c_text.constant("ATLAS", atlas) + c_text.array("CHOICE_LIMITS", "double", limits),
    )
    # No call has more on its stack than one of each array.
    numbers = member + sum(sizes.values())
    if law is not None:
        records.append(law_record(law))
        own = {"inputs": len(law.extent), "functions": len(law.monomials)}
        code += _template("feedback.c.txt").safe_substitute(own, table=c_text.constant("LAW", records[-1]))
        numbers = max(numbers, atlas["columns"] + sum(own.values()))
    code = c_text.prefixed(c_text.library(HEADERS + ("law.h",) * (law is not None), code) + code, prefix)
    return {
        # The public names come last, as one of them may be spelt like a name of the library.
        "code": Template(code).substitute(prefix=prefix, PREFIX=prefix.upper()),
        "constant_size": _size_text(sum(map(c_text.constant_bytes, records)) + limits.nbytes + OTHER_BYTES),
        "stack_size": _size_text(8 * numbers + OTHER_BYTES),
        "largest_int": max(member, *sizes.values(), *map(c_text.largest_int, records)) + SPARE,
    }


def c_source(solution: Described, name: str) -> str:
    """The functions' names start with `name`, made a C identifier."""
    prefix, notes, declaration = re.sub(r"[^A-Za-z0-9_]", "_", name), "", ""
    prefix = prefix if prefix[:1].isalpha() else f"ocp_{prefix}"
    if solution.law is not None:
        notes = (
            "\n *\n * `feedback` gives the control for the current state x. It returns 1 for a state far from those"
            "\n * that it was fitted on."
        )
        declaration = f"\nint {prefix}_feedback(double t, const double *x, const double *p, double *u);"
    if is_first_guess(solution):
        notes += "\n *\n * The functions of x0 are only a first guess here, and not within tol, so they never return 0."
    names = {"prefix": prefix, "PREFIX": prefix.upper(), "n": len(solution.states), "m": len(solution.controls)}
    terms = max(branch.coefficients["drive"].shape[-1] for branch in solution.atlas.branches)
    listed = {key: getattr(solution, key) for key in ("states", "controls", "parameters")}
    listed["chosen"] = solution.family.free_names
    member = {"drive_size": terms * len(solution.controls) + SPARE, "knots": solution.atlas.most_segments + 1 + SPARE}
    return _template("solution.c.txt").substitute(
        names | member | _c_code(solution, prefix, sum(member.values())),
        **{key: _c_comment(", ".join(entries) or "none") for key, entries in listed.items()},
        title=_c_comment(_title(solution)),
        feedback_notes=notes,
        feedback_declaration=declaration,
        q=len(solution.parameters),
        terms=terms,
    )


def source_for(solution: Described, path: Path) -> str:
    if path.suffix not in (".c", ".py"):
        raise InputError(f"export must name a file that ends in .c or .py, not {path}.")
    return c_source(solution, path.stem) if path.suffix == ".c" else numpy_source(solution)
