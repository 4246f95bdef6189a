"""Fills the C and NumPy templates with a solution's numbers."""

import json
import math
import re
import textwrap
from pathlib import Path
from string import Template
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.law import TERMS, Law
from fourier_ocp.bases.surfaces import QUANTITIES, Surfaces
from fourier_ocp.bases.timeline import INSIDE
from fourier_ocp.errors import InputError
from fourier_ocp.export import c_text, controller
from fourier_ocp.loop.planner import Fleet
from fourier_ocp.members.answers import polishing_solver
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.optim.native import library
from fourier_ocp.optim.native.records import Record
from fourier_ocp.optim.native.tables import atlas_record, law_record
from fourier_ocp.problems.chain import Chain
from fourier_ocp.problems.inputs import SLACK, margins
from fourier_ocp.verify.described import Described, is_first_guess

EXPORTED = "drive", "state", "horizon", "choice", "shifts", "cost"
# At one lane, c/atlas.h reads and writes this many numbers past the last.
SPARE = 4
# The most that is not in arrays: of the constants, and of the stack without optimisation.
OTHER_BYTES, SOLVER_BYTES = 1500, 12_000
# A polish takes its memory from the stack up to this many bytes, which a program's main thread usually has.
MOST_ON_STACK = 4_000_000
NO_POLISH = """
static int polish_member(Room *room, ${prefix}_member *member, Rest *rest) {
    return (void)room, (void)member, (void)rest, 0;
}
"""


def _branch_data(branch: Surfaces) -> dict[str, Any]:
    region = branch.basis.family
    return {
        "axis_column": [*map(region.outer_columns.index, region.axes)],
        "axis_low": [region.low[axis] for axis in region.axes],
        "axis_high": [region.high[axis] for axis in region.axes],
        "knot_shares": list(branch.mesh.shares),
        "knot_offsets": list(branch.mesh.offsets),
        "junctions": list(branch.mesh.junctions),
        "stretches": branch.stretches.tolist(),
        **{name: branch.coefficients[name].tolist() for name in EXPORTED},
    }


def _phase_data(chain: Chain | None) -> list[dict[str, Any]]:
    if chain is None:
        return []
    rows = zip(chain.spans, chain.in_use, chain.control_table, strict=True)
    return [
        {"name": span.name, "length": span.length, "states": used[: len(chain.states)], "controls": controls}
        for span, used, controls in rows
    ]


def _title(solution: Described) -> str:
    return f"{solution.record['name']}, solved by fourier_ocp: {solution.status} at tol={solution.metrics['tol']:g}"


def portable_data(solution: Described) -> dict[str, Any]:
    """Everything that evaluating the surfaces takes, as plain lists."""
    atlas, family, columns = solution.atlas, solution.atlas.family.outer, solution.atlas.family.outer_columns
    first, saturation, tree = atlas.branches[0], atlas.saturation, atlas.tree
    return {
        "title": _title(solution),
        "states": list(solution.states),
        "given": len(family.states),
        "phases": _phase_data(atlas.family.chain),
        "inside": INSIDE,
        "controls": list(solution.controls),
        "parameters": list(solution.parameters),
        "low": list(family.low),
        "high": list(family.high),
        "margin": margins(family),
        "slack": SLACK,
        "simplex": family.simplex,
        "first_guess": is_first_guess(solution),
        "polished": atlas.polished,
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
        "cut_column": [columns.index(column) for column in tree.columns.tolist()],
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


def _polish_jobs(solution: Described, solver: MemberSolver | None, table: Record) -> dict[int, Record]:
    """For one member, by branch."""
    jobs, atlas = {}, solution.atlas
    for index, branch in enumerate(atlas.branches):
        if solver is not None and branch.polish:
            own, engine = polishing_solver(solver, atlas, index), solver.model.engine
            parts = engine.polish_parts(own.barrier, own.polish(), atlas, index)
            curves = engine.layout(own.barrier).empty_curves(1)
            jobs[index] = Record("PolishJob", **parts, atlas=table, count=1, curves=curves)
    return jobs


def _terms(solution: Described, jobs: dict[int, Record], name: str) -> Tensor:
    """[branches]: on each segment of an answer."""
    return torch.tensor(
        [
            jobs[index]["curves"][f"{name}_terms"]
            if index in jobs
            else one.coefficients[name].shape[-1] // len(one.mesh)
            for index, one in enumerate(solution.atlas.branches)
        ],
        dtype=torch.int32,
    )


def _c_phases(chain: Chain | None, constants: c_text.Constants) -> str:
    """The functions that carry times and values between the user's phases and the solver's clock."""
    if chain is None:
        return _template("one_phase.c.txt").template
    tables = (
        [span.length for span in chain.spans],
        [used[: len(chain.states)] for used in chain.in_use],
        chain.control_table,
    )
    for name, values in zip(("LENGTHS", "HELD", "SOURCES"), tables, strict=True):
        constants.add_array(name, "double", torch.tensor(values, dtype=torch.float64))
    own = {"start": repr(chain.start_time), "inside": repr(INSIDE), "free": int(chain.free)}
    return _template("phases.c.txt").safe_substitute(own)


def _c_code(solution: Described, prefix: str, solver: MemberSolver | None, fleet: Fleet | None) -> dict[str, Any]:
    """The queries, on the same C that answers them in Python, and what they need."""
    law, branches, constants = solution.law, solution.atlas.branches, c_text.Constants()
    atlas = atlas_record(solution.atlas, EXPORTED if solver is None else QUANTITIES, SPARE)
    jobs, limits = _polish_jobs(solution, solver, atlas), torch.tensor(branches[0].choice_limits, dtype=torch.float64)
    drive, state = (_terms(solution, jobs, name) for name in ("drive", "state"))
    rough = [is_first_guess(solution) or (one.polish > 0 and not jobs) for one in branches]
    constants.add("ATLAS", atlas)
    constants.add_array("CHOICE_LIMITS", "double", limits)
    for name, values in (("DRIVE_TERMS", drive), ("STATE_TERMS", state), ("FIRST_GUESS", torch.tensor(rough).int())):
        constants.add_array(name, "int", values)
    segments = torch.tensor([len(branch.mesh) for branch in branches])
    member = {"terms": int((drive * segments).max()), "knots": solution.atlas.most_segments + 1 + SPARE}
    family, controls = solution.atlas.family, len(solution.atlas.saturation.low)
    member["drive_size"] = member["terms"] * controls + SPARE
    member["phases"], phases = family.phases, _c_phases(family.chain, constants)
    sizes = {
        "columns": atlas["columns"],
        "choices": len(limits),
        "entries": max(atlas[key]["functions"] + atlas[key]["degrees"] for key in ("basis", "cost_basis")),
        "most_terms": int(drive.maximum(state).max()),
        "state_width": int((state * segments).max()) * len(family.states),
    }
    # No call has more on its stack than one of each array, and a polish than four.
    stack = 8 * (sum(member.values()) + sum(sizes.values()) + atlas["columns"]) * (4 if jobs else 1)
    polish, notes, headers = NO_POLISH, "", ["polish.h" if jobs else "atlas.h"]
    if jobs:
        memory = max(library.prepared("polish", 1, job.address)[1] for job in jobs.values())
        named = (f"&{constants.add(f'JOB_{k}', jobs[k])}" if k in jobs else "NULL" for k in range(len(branches)))
        own = {"memory": math.ceil(memory / 8), "ends": branches[0].coefficients["terminal_multipliers"].shape[1]}
        on_stack, macro = memory <= MOST_ON_STACK, f"{prefix.upper()}_STORAGE"
        polish = _template("polish.c.txt").safe_substitute(own, jobs=", ".join(named))
        polish = (
            f"\n#ifndef ${{PREFIX}}_STORAGE\n#define ${{PREFIX}}_STORAGE{' static' * (not on_stack)}\n#endif\n{polish}"
        )
        stack, notes = stack + SOLVER_BYTES + memory * on_stack, _polish_notes(_size_text(memory), macro, on_stack)
    if law is not None:
        constants.add("LAW", law_record(law))
        own = {"inputs": len(law.extent), "functions": len(law.monomials)}
        stack, headers = max(stack, 8 * (atlas["columns"] + sum(own.values()))), [*headers, "law.h"]
    public, controller_type = {"prefix": prefix, "PREFIX": prefix.upper()}, ""
    if fleet is not None:
        constants.add("STEP", job := controller.step_job(fleet, atlas))
        room = controller.memory(fleet, job)
        controller_type = _template("controller.h.txt").substitute(room | public, period=repr(fleet.loop.period))
        notes += _paragraph(controller.notes(fleet, _size_text(8 * sum(room.values()) + controller.HEAD_BYTES)))
        stack, headers = max(stack, SOLVER_BYTES + 8 * atlas["columns"]), [*headers, "step.h"]
    counts = {"n": len(solution.states), "m": len(solution.controls), "given": family.given}
    parts = {"tables": constants.text, "polish": polish, "phases": phases}
    code = _template("queries.c.txt").safe_substitute(sizes | parts, states=len(family.states), controls=controls)
    code += "" if law is None else _template("feedback.c.txt").safe_substitute(own)
    code += "" if fleet is None else _template("controller.c.txt").template
    code = c_text.prefixed(c_text.library(headers, code) + code, prefix)
    return (
        member
        | counts
        | {
            # The public names come last, as one of them may be spelt like a name of the library.
            "code": Template(code).substitute(public),
            "controller_type": controller_type,
            "notes": notes,
            "constant_size": _size_text(constants.bytes + OTHER_BYTES),
            "stack_size": _size_text(stack + OTHER_BYTES),
            "largest_int": max(*member.values(), *sizes.values(), constants.largest_int, 2**16 * bool(jobs)) + SPARE,
        }
    )


def _paragraph(text: str) -> str:
    """Of the file's first comment."""
    return "\n *\n" + textwrap.fill(text, 120, initial_indent=" * ", subsequent_indent=" * ")


def _polish_notes(size: str, macro: str, on_stack: bool) -> str:
    where = (
        f"a part of the stack above. Define {macro} as `static` to keep it off the stack; then only one call may run "
        "at a time"
        if on_stack
        else f"static, so only one call may run at a time. Define {macro} as nothing to take it from the stack"
    )
    return _paragraph(
        "Members are polished: each call but `control_at` solves its member by Newton's method. So call `prepare` "
        "once, and then `control_at`. Where the solve fails, they return 2, and give only a first guess and an "
        f"infinite cost. A solve needs {size} to work in. That is {where}."
    )


def c_source(solution: Described, name: str, solver: MemberSolver | None = None, fleet: Fleet | None = None) -> str:
    """The functions' names start with `name`, made a C identifier. A native `solver` polishes where that is needed.

    `fleet` is one plant under the run's controller, on the native engine.
    """
    prefix, declaration = re.sub(r"[^A-Za-z0-9_]", "_", name), ""
    prefix = prefix if prefix[:1].isalpha() else f"ocp_{prefix}"
    parts = _c_code(solution, prefix, solver, fleet)
    if fleet is not None:
        declaration = Template(controller.DECLARATIONS).substitute(prefix=prefix)
    if solution.law is not None:
        parts["notes"] += _paragraph(
            "`feedback` gives the control for the current state x. It returns 1 for a state far from those that it "
            "was fitted on."
        )
        declaration = f"\nint {prefix}_feedback(double t, const double *x, const double *p, double *u);"
    if is_first_guess(solution) or (any(solution.atlas.polished) and solver is None):
        where = "here" if is_first_guess(solution) or all(solution.atlas.polished) else "in some patches"
        parts["notes"] += _paragraph(
            f"The functions of x0 are only a first guess {where}, and not within tol. There they never return 0."
        )
    listed = {key: getattr(solution, key) for key in ("states", "controls", "parameters")}
    family = solution.atlas.family
    listed |= {"states": family.outer.states, "chosen": family.free_names}
    if family.chain is not None:
        names, states = (
            _c_comment(", ".join(own)) for own in ([one.name for one in family.chain.spans], solution.states)
        )
        parts["notes"] += _paragraph(
            f"The phases are {names}. `phase_times` gives each one's start, and then the end. A state x holds "
            f"{states}. What the phase at t lacks is NaN in x and u, which is no fault."
        )
    return _template("solution.c.txt").substitute(
        parts,
        **{key: _c_comment(", ".join(entries) or "none") for key, entries in listed.items()},
        prefix=prefix,
        PREFIX=prefix.upper(),
        title=_c_comment(_title(solution)),
        declarations=declaration,
        q=len(solution.parameters),
    )


def source_for(solution: Described, path: Path, solver: MemberSolver | None, fleet: Fleet | None) -> str:
    if path.suffix not in (".c", ".py"):
        raise InputError(f"export must name a file that ends in .c or .py, not {path}.")
    return c_source(solution, path.stem, solver, fleet) if path.suffix == ".c" else numpy_source(solution)
