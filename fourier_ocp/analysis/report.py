"""One HTML page that holds all of an evaluation and opens offline."""

import base64
import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from fourier_ocp.analysis.evaluation import Evaluation
from fourier_ocp.export.sources import portable_data
from fourier_ocp.solution.solution import Solution, is_first_guess, orders_text

ASSETS = Path(__file__).parent
# With more coefficients than this, the explorer's keep only this many digits of each component's largest.
MANY, DIGITS = 300_000, 7
PATCHES = (
    "<h2>Patches, branches and switches</h2><p>A patch is a part of the family with surfaces of its own. Where the "
    "best control jumps, a patch holds each branch, and the cheapest answers. A switch is a time at which a control "
    "meets or leaves a limit.</p>"
)
CLOSED_LOOP = {
    "loop_spread": "The gap is the cost under the feedback law less the optimal cost, over the mean optimal cost. Each "
    "curve should reach 100% to the left of the red line.",
    "loop_paths": "The law reads the state at every moment. Dotted lines are the controls' bounds.",
    "loop_push": "The state is moved in mid-flight, which the law knows nothing of. The red path should recover.",
}
FIRST_GUESS = (
    "<p>This shows the open-loop surfaces, which are only a first guess. The status is about the feedback law.</p>"
)


def _explorer_data(solution: Solution) -> dict[str, Any]:
    data, sheets = portable_data(solution), solution.atlas.sheets
    if sum(sheet.coefficients["state"].numel() for sheet in sheets) > MANY:
        for entry, sheet, name in (
            (*pair, name) for pair in zip(data["sheets"], sheets, strict=True) for name in ("state", "drive")
        ):
            if (values := sheet.coefficients[name].numpy()).size:
                places = [DIGITS - int(np.log10(np.abs(part).max() or 1)) for part in values.swapaxes(0, 1)]
                entry[name] = np.stack([*map(np.round, values.swapaxes(0, 1), places)], 1).tolist()
    return data


def _table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    def cell(value: object) -> str:
        return "not finite" if value is None else escape(f"{value:.3g}" if isinstance(value, float) else str(value))

    head = "<tr>" + "".join(f"<th>{escape(name)}</th>" for name in header) + "</tr>" if header else ""
    body = "".join("<tr>" + "".join(f"<td>{cell(value)}</td>" for value in row) + "</tr>" for row in rows)
    return f'<div class="scroll"><table>{head}{body}</table></div>'


def report_page(evaluation: Evaluation, pictures: dict[str, bytes]) -> str:
    solution, metrics, measures = evaluation.solution, evaluation.solution.metrics, evaluation.measures

    def images(*prefixes: str) -> str:
        return "".join(
            f'<img alt="{escape(name)}" src="data:image/png;base64,{base64.b64encode(data).decode()}">'
            for prefix in prefixes
            for name, data in pictures.items()
            if name.startswith(prefix)
        )

    if measures:
        accuracy = f"<p>On {measures['members']} unseen members, against {escape(measures['reference'])}.</p>"
        accuracy += _table(evaluation.measure_rows())
    else:
        accuracy = "<p>The problem's file was not at hand, so these are the figures of the run's own check.</p>"
        accuracy += _table([("worst cost gap", metrics["gap"]), ("worst scaled miss", metrics["miss"])])
    violation_keys = ("name", "size", "scaled", "time", "member")
    stage_keys = ["M", "segments", "N", "patches", "members", "gap", "miss", "status"]
    if solution.law is not None:
        stage_keys = ["law_functions", "law_degree", "members", "gap", "median_gap", "status"]
    loop = "".join(f"<p>{text}</p>{images(name)}" for name, text in CLOSED_LOOP.items() if name in pictures)
    # A name must not be able to close the script element.
    data = (
        json.dumps(_explorer_data(solution), separators=(",", ":"))
        .replace("<", "\\u003c")
        .replace(">", "\\u003e")
        .replace("&", "\\u0026")
    )
    return Template((ASSETS / "report.html").read_text(encoding="utf-8")).substitute(
        name=escape(solution.record["name"]),
        status=escape(solution.status),
        tone="good" if solution.status == "converged" and not evaluation.contradiction else "bad",
        message=escape("\n".join(filter(None, (evaluation.contradiction, solution.message)))),
        summary=escape(
            f"method={metrics['method']}, {orders_text(solution)}, {metrics['members']} training members, "
            f"fitted in {metrics['fit_seconds']:.2f} s"
        ),
        closed_loop="<h2>In closed loop</h2>" * bool(loop) + loop,
        first_guess=FIRST_GUESS * is_first_guess(solution),
        accuracy=accuracy + images("control", "error_surface"),
        violations=_table(
            ([entry[key] for key in violation_keys] for entry in metrics["worst_violations"]), violation_keys
        ),
        convergence=images("convergence")
        + _table(([stage.get(key, 1) for key in stage_keys] for stage in solution.record["stages"]), stage_keys),
        decay=images("decay") + _table(evaluation.bound_rows()),
        error_map=images("error_map") or "<p>The family has a single member.</p>",
        patches=PATCHES + images("patches") if "patches" in pictures else "",
        surfaces=images("surfaces", "slice", "phase_plane", "simplex"),
        data=data,
        script=(ASSETS / "explorer.js").read_text(encoding="utf-8"),
    )
