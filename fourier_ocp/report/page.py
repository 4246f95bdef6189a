"""One HTML page that holds all of an evaluation and opens offline."""

import base64
import json
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import torch

from fourier_ocp.export.sources import portable_data
from fourier_ocp.modes import own_torch_modes
from fourier_ocp.report import findings, verdict
from fourier_ocp.report.canvas import NEAR, Drawing, named_sizes, variables
from fourier_ocp.report.captions import SHOWN, captions
from fourier_ocp.report.card import number_text, ranges, remarks
from fourier_ocp.report.evaluation import Evaluation
from fourier_ocp.report.findings import BAD, CARE, GOOD, NEUTRAL, Finding, is_reliable
from fourier_ocp.report.subject import Subject
from fourier_ocp.verify.described import closed_loop_name, is_first_guess, is_open_loop, orders_text, patch_errors

ASSETS = Path(__file__).parent
# With more coefficients than this, the explorer's keep only this many digits of each component's largest.
MANY, DIGITS = 300_000, 7
CLASSES = {GOOD: "good", BAD: "bad", CARE: "care"}
FIRST_GUESS = (
    "<p>This shows the open-loop surfaces, which are only a first guess. The status is about the closed loop.</p>"
)
ROUGH = "<p>Where queries are polished, the surfaces shown here are only their first guess.</p>"
NOT_MEASURED = (
    "The problem's file was not at hand, so nothing was measured anew. These are the figures of the run's own check."
)


def _trust(evaluation: Evaluation) -> dict[str, Any]:
    """What the explorer says of a start."""
    solution, tested = evaluation.solution, evaluation.tested
    tol, members = solution.metrics["tol"], torch.from_numpy(tested.members)
    errors = np.array([math.inf if error is None else error for error in patch_errors(solution)])
    np.maximum.at(errors, solution.atlas.tree.locate(members).numpy(), tested.error)
    # In a run that has not passed, a patch counts only if the run has set it apart from those that fail.
    vouched = is_reliable(evaluation) or (solution.status == "inaccurate" and errors.max() > tol)
    return {
        "tol": tol,
        "loop": closed_loop_name(solution),
        "vouched": bool(vouched and not evaluation.contradiction),
        "patch_errors": errors.tolist(),
        "tested": [] if is_reliable(evaluation) else tested.members[:, solution.family.outer_columns].tolist(),
        "faults": [] if is_reliable(evaluation) else verdict.faults(tested, tol).tolist(),
    }


def _explorer_data(evaluation: Evaluation) -> dict[str, Any]:
    solution = evaluation.solution
    data, branches = portable_data(solution), solution.atlas.branches
    if sum(branch.coefficients["state"].numel() for branch in branches) > MANY:
        for entry, branch, name in (
            (*pair, name) for pair in zip(data["branches"], branches, strict=True) for name in ("state", "drive")
        ):
            if (values := branch.coefficients[name].numpy()).size:
                places = [DIGITS - int(np.log10(np.abs(part).max() or 1)) for part in values.swapaxes(0, 1)]
                entry[name] = np.stack([*map(np.round, values.swapaxes(0, 1), places)], 1).tolist()
    sizes = [size for kind in ("control", "state") for size in named_sizes(solution, kind)]
    bounds = [limits for _, limits in variables(solution)]
    return data | {"bounds": bounds, "sizes": sizes, "near": NEAR} | _trust(evaluation)


def _script_data(evaluation: Evaluation) -> str:
    """A name must not be able to close the script element."""
    text = json.dumps(_explorer_data(evaluation), separators=(",", ":"))
    return text.replace("<", "\\u003c").replace(">", "\\u003e").replace("&", "\\u0026")


def _table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    def cell(value: object) -> str:
        return number_text(value) if isinstance(value, float | None) else escape(str(value))

    head = "<tr>" + "".join(f"<th>{escape(name)}</th>" for name in header) + "</tr>" if header else ""
    body = "".join("<tr>" + "".join(f"<td>{cell(value)}</td>" for value in row) + "</tr>" for row in rows)
    return f'<div class="scroll"><table>{head}{body}</table></div>'


def _judged(tone: str, meaning: str) -> str:
    text = re.sub(r"`(refine|simulate|state|max_steps)`", r"<code>\1</code>", escape(meaning))
    return f'<span class="tag {CLASSES.get(tone, "neutral")}">{tone}</span> {text}'


def _listed(found: Sequence[Finding]) -> str:
    items = "".join(
        f"<div><dt>{escape(one.title)} <b>{escape(one.value)}</b></dt><dd>{_judged(one.tone, one.meaning)}</dd></div>"
        for one in found
    )
    return f"<dl>{items}</dl>" if items else ""


def _section(title: str, introduction: str, content: str) -> str:
    return f"<h3>{title}</h3>{f'<p>{introduction}</p>' * bool(introduction)}{content}" if content else ""


def _stages(solution: Subject) -> str:
    columns = {"M": "order in time", "segments": "segments", "N": "orders across the family", "patches": "patches"}
    if solution.law is not None:
        columns = {"law_functions": "the law's functions", "law_degree": "its degree"}
    columns |= {"members": "training members", "gap": "cost gap", "miss": "scaled miss", "status": "status"}
    rows = [[stage.get(key, 1) for key in columns] for stage in solution.record["stages"]]
    subject = " of the controller's first guess" * (closed_loop_name(solution) == "controller")
    return (
        f"<p>Each check{subject} that the run made. The best was kept.</p>" + _table(rows, [*columns.values()])
        if rows
        else ""
    )


def report_page(evaluation: Evaluation, pictures: dict[str, Drawing]) -> str:
    solution, metrics, measures = evaluation.solution, evaluation.solution.metrics, evaluation.measures
    judged = captions(evaluation)

    def fair(tone: str) -> str:
        """No part of an answer that has failed is called good."""
        return NEUTRAL if tone == GOOD and not is_reliable(evaluation) else tone

    def listed(found: Sequence[Finding]) -> str:
        return _listed([replace(one, tone=fair(one.tone)) for one in found])

    def figure(name: str, kind: str) -> str:
        tiles = "".join(
            f'<img alt="{escape(SHOWN[kind] + f": {title}" * bool(title))}." '
            f'src="data:image/png;base64,{base64.b64encode(tile).decode()}">'
            for tile, title in zip(pictures[name].tiles, pictures[name].tile_titles, strict=True)
        )
        shown = f" <i>({escape(pictures[name].title)})</i>" * bool(pictures[name].title)
        caption = f"<figcaption>{_judged(fair(judged[kind][0]), judged[kind][1])}{shown}</figcaption>"
        return f'<figure>{caption}<div class="tiles">{tiles}</div></figure>'

    def figures(*kinds: str) -> str:
        return "".join(figure(name, kind) for kind in kinds for name in pictures if name.startswith(kind))

    first_guess, rough = FIRST_GUESS * is_first_guess(solution), ROUGH * any(solution.atlas.polished)
    basis, broken = NOT_MEASURED, findings.breaches(evaluation)
    if measures:
        new = " and the new starts" * bool(solution.family.axes)
        basis = f"The worst over the run's own check{new}, against {escape(measures['reference'])}."
    evidence = [
        _section("The cost and the constraints", basis, listed(findings.accuracy(evaluation))),
        _section("The error over the family", "", figures("error_map")),
        _section("In closed loop", "", figures("loop_spread", "loop_paths", "loop_push", "loop_times")),
        _section(
            "Bounds and constraints",
            "Only these were seen to be broken at all." if broken else "None was seen to be broken.",
            listed(broken) + figures("paths", "constraints"),
        ),
        _section(
            "The error of the controls and states",
            "Near an optimum the cost hardly changes with the control, so a control errs by about the square root of "
            "its gap. Each one's figure is the root mean square over time, in your units, for the worst start.",
            listed(findings.variable_errors(evaluation) + findings.drift(evaluation))
            + figures("control", "error_surface"),
        ),
        _section(
            "The mesh and the patches", "", figures("mesh") + rough * ("patches" in pictures) + figures("patches")
        ),
        _section("The course of the run", "", figures("convergence") + _stages(solution)),
    ]
    last = [
        _section(
            "The paper's measures",
            "Means over the starts that were drawn evenly.",
            listed(findings.paper_measures(evaluation)),
        ),
        _section(
            "Surfaces and paths",
            "",
            (shown := figures("surfaces", "slice", "phase_plane", "simplex"))
            and first_guess + rough * (not solution.solver) + shown,
        ),
        _section(
            "The coefficients", "", first_guess + rough + figures("decay") + listed(findings.truncation(evaluation))
        ),
    ]
    return Template((ASSETS / "report.html").read_text(encoding="utf-8")).substitute(
        name=escape(solution.record["name"]),
        status=escape(solution.status),
        tone="good" if is_reliable(evaluation) else "bad",
        headline=escape(verdict.headline(evaluation)),
        sentences="".join(f"<p>{escape(sentence)}</p>" for sentence in verdict.sentences(evaluation)),
        message="".join(f'<p class="message">{escape(note)}</p>' for note in _notes(evaluation)),
        ranges=_table(ranges(solution.family)),
        summary=escape(
            f"Status {solution.status}. method={metrics['method']}, {orders_text(solution)}. It was fitted in "
            f"{metrics['fit_seconds']:.2f} s"
            + f", to {metrics['members']:,} training starts, which are not counted above" * bool(solution.family.axes)
            + "."
        ),
        shown=_shown(solution),
        evidence="\n".join(evidence),
        last="\n".join(last),
        data=_script_data(evaluation),
        script="".join(
            (ASSETS / f"{name}.js").read_text(encoding="utf-8") for name in ("surfaces", "charts", "explorer")
        ),
    )


def _shown(solution: Subject) -> str:
    """What the explorer's curves are."""
    if any(solution.atlas.polished) and is_open_loop(solution):
        return (
            "The surfaces over time, for the start that you choose. Where queries are polished, this is only the first "
            "guess: a query solves its start from there by Newton's method, which this page cannot do. The status and "
            "the evidence below are about the polished answers."
        )
    if not (name := closed_loop_name(solution)):
        return "The planned controls and states over time, for the start that you choose."
    return (
        f"An open-loop fit over time, for the start that you choose. It is not what the {name} does"
        f"{', and is only a first guess' * is_first_guess(solution)}. The status is about the {name.split()[-1]}, "
        "whose own paths are under “In closed loop”."
    )


def _notes(evaluation: Evaluation) -> list[str]:
    own = remarks(evaluation.solution)
    return [evaluation.contradiction, *own] if evaluation.contradiction else own


@own_torch_modes()
def solution_report(solution: Subject, members: int) -> str:
    """With the defaults of `evaluate.py`."""
    evaluation = Evaluation.of(solution, members)
    return report_page(evaluation, evaluation.pictures({}, {}))
