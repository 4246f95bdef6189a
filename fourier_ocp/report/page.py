"""One HTML page that holds all of an evaluation and opens offline."""

import base64
import json
import re
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from fourier_ocp.export.sources import portable_data
from fourier_ocp.modes import own_torch_modes
from fourier_ocp.report import findings
from fourier_ocp.report.canvas import NEAR, Drawing, variables
from fourier_ocp.report.captions import captions
from fourier_ocp.report.card import number_text, ranges, remarks
from fourier_ocp.report.evaluation import Evaluation
from fourier_ocp.report.findings import BAD, CARE, GOOD, Finding
from fourier_ocp.report.subject import Subject
from fourier_ocp.verify.described import is_first_guess, orders_text

ASSETS = Path(__file__).parent
# With more coefficients than this, the explorer's keep only this many digits of each component's largest.
MANY, DIGITS = 300_000, 7
CLASSES = {GOOD: "good", BAD: "bad", CARE: "care"}
FIRST_GUESS = (
    "<p>This shows the open-loop surfaces, which are only a first guess. The status is about the feedback law.</p>"
)
NOT_MEASURED = (
    "The problem's file was not at hand, so nothing was measured anew. These are the figures of the run's own check."
)


def _explorer_data(solution: Subject) -> dict[str, Any]:
    data, branches = portable_data(solution), solution.atlas.branches
    if sum(branch.coefficients["state"].numel() for branch in branches) > MANY:
        for entry, branch, name in (
            (*pair, name) for pair in zip(data["branches"], branches, strict=True) for name in ("state", "drive")
        ):
            if (values := branch.coefficients[name].numpy()).size:
                places = [DIGITS - int(np.log10(np.abs(part).max() or 1)) for part in values.swapaxes(0, 1)]
                entry[name] = np.stack([*map(np.round, values.swapaxes(0, 1), places)], 1).tolist()
    return data | {"bounds": [limits for _, limits in variables(solution)], "near": NEAR}


def _script_data(solution: Subject) -> str:
    """A name must not be able to close the script element."""
    text = json.dumps(_explorer_data(solution), separators=(",", ":"))
    return text.replace("<", "\\u003c").replace(">", "\\u003e").replace("&", "\\u0026")


def _table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    def cell(value: object) -> str:
        return number_text(value) if isinstance(value, float | None) else escape(str(value))

    head = "<tr>" + "".join(f"<th>{escape(name)}</th>" for name in header) + "</tr>" if header else ""
    body = "".join("<tr>" + "".join(f"<td>{cell(value)}</td>" for value in row) + "</tr>" for row in rows)
    return f'<div class="scroll"><table>{head}{body}</table></div>'


def _judged(tone: str, meaning: str) -> str:
    text = re.sub(r"`(refine|simulate|state)`", r"<code>\1</code>", escape(meaning))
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
    return "<p>Each check that the run made. The best was kept.</p>" + _table(rows, [*columns.values()]) if rows else ""


def report_page(evaluation: Evaluation, pictures: dict[str, Drawing]) -> str:
    solution, metrics, measures = evaluation.solution, evaluation.solution.metrics, evaluation.measures
    judged, (headline, sentences) = captions(evaluation), findings.verdict(evaluation)

    def figure(name: str, kind: str) -> str:
        tiles = "".join(
            f'<img alt="{escape(name)}" src="data:image/png;base64,{base64.b64encode(tile).decode()}">'
            for tile in pictures[name].tiles
        )
        shown = f" <i>({escape(pictures[name].title)})</i>" * bool(pictures[name].title)
        caption = f"<figcaption>{_judged(*judged[kind])}{shown}</figcaption>"
        return f'<figure>{caption}<div class="tiles">{tiles}</div></figure>'

    def figures(*kinds: str) -> str:
        return "".join(figure(name, kind) for kind in kinds for name in pictures if name.startswith(kind))

    basis, broken = NOT_MEASURED, findings.breaches(evaluation)
    if measures:
        new = f" and {measures['members']} new starts" * bool(solution.family.axes)
        basis = f"The worst over the run's own check{new}, against {escape(measures['reference'])}."
    evidence = [
        _section("The cost and the constraints", basis, _listed(findings.accuracy(evaluation))),
        _section("The error over the family", "", figures("error_map")),
        _section("In closed loop", "", figures("loop_spread", "loop_paths", "loop_push")),
        _section(
            "Bounds and constraints",
            "Only these were seen to be broken at all." if broken else "None was seen to be broken.",
            _listed(broken) + figures("paths", "constraints"),
        ),
        _section(
            "The error of the controls and states",
            "Near an optimum the cost hardly changes with the control, so a control errs by about the square root of "
            "its gap. Each one's figure is the root mean square over time, in your units, for the worst start.",
            _listed(findings.variable_errors(evaluation) + findings.drift(evaluation))
            + figures("control", "error_surface"),
        ),
        _section("The mesh and the patches", "", figures("mesh", "patches")),
        _section("The course of the run", "", figures("convergence") + _stages(solution)),
    ]
    first_guess = FIRST_GUESS * is_first_guess(solution)
    last = [
        _section(
            "The paper's measures",
            "Means over the starts that were drawn evenly.",
            _listed(findings.paper_measures(evaluation)),
        ),
        _section(
            "Surfaces and paths",
            "",
            (shown := figures("surfaces", "slice", "phase_plane", "simplex")) and first_guess + shown,
        ),
        _section("The coefficients", "", first_guess + figures("decay") + _listed(findings.truncation(evaluation))),
    ]
    return Template((ASSETS / "report.html").read_text(encoding="utf-8")).substitute(
        name=escape(solution.record["name"]),
        status=escape(solution.status),
        tone="good" if solution.status == "converged" and not evaluation.contradiction else "bad",
        headline=escape(headline),
        sentences="".join(f"<p>{escape(sentence)}</p>" for sentence in sentences),
        message="".join(f'<p class="message">{escape(note)}</p>' for note in _notes(evaluation)),
        ranges=_table(ranges(solution.family)),
        summary=escape(
            f"Status {solution.status}. method={metrics['method']}, {orders_text(solution)}, {metrics['members']} "
            f"training members, fitted in {metrics['fit_seconds']:.2f} s."
        ),
        first_guess=first_guess,
        evidence="\n".join(evidence),
        last="\n".join(last),
        data=_script_data(solution),
        script=(ASSETS / "explorer.js").read_text(encoding="utf-8"),
    )


def _notes(evaluation: Evaluation) -> list[str]:
    own = remarks(evaluation.solution)
    return [evaluation.contradiction, *own] if evaluation.contradiction else own


@own_torch_modes()
def solution_report(solution: Subject, members: int) -> str:
    """With the defaults of `evaluate.py`."""
    evaluation = Evaluation.of(solution, members)
    return report_page(evaluation, evaluation.pictures({}, {}))
