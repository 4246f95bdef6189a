"""A solution in a few lines of HTML, for a notebook. It needs no plotting library, and measures nothing."""

import math
from html import escape

from fourier_ocp.problems.family import Family
from fourier_ocp.report.subject import Subject
from fourier_ocp.verify.described import orders_text, phase_remarks

UNKNOWN = "not known"


def number_text(value: float | None, form: str = ".2g") -> str:
    return format(value, form) if value is not None and math.isfinite(value) else UNKNOWN


def ranges(family: Family) -> list[tuple[str, str]]:
    """What each initial state, parameter and phase may be."""
    rows, spans, family = [], family.chain.spans if family.chain else (), family.outer
    for column, (name, low, high) in enumerate(zip(family.names, family.low, family.high, strict=True)):
        values = f"{low:g} to {high:g}" if low < high else f"{low:g}, fixed"
        title = f"{name} at the start" if column < len(family.states) else name
        rows.append((title, "chosen by the solver" if name in family.free_names else values))
    rows += [("the shares", "add up to 1")] * family.simplex
    lengths = (
        f"{span.length[1]:g} to {span.length[2]:g}, chosen by the solver" if span.free else f"{span.length[0]:g}, fixed"
        for span in spans
    )
    return rows + [(f"the length of {span.name}", text) for span, text in zip(spans, lengths, strict=True)]


def remarks(solution: Subject) -> list[str]:
    """What the run itself had to say, beyond its figures."""
    if solution.status != "converged":
        return [solution.message]
    return phase_remarks(solution.family, solution.metrics) + solution.metrics.get("extrapolations", [])


def card(solution: Subject) -> str:
    metrics, good = solution.metrics, solution.status == "converged"
    gap, miss = (number_text(metrics[key], ".1e") for key in ("gap", "miss"))
    rows = [
        ("cost gap", f"{gap} (tol = {metrics['tol']:g})"),
        ("scaled miss", miss),
        *ranges(solution.family),
        ("controls", ", ".join(solution.controls) or "none"),
        ("size", orders_text(solution)),
    ]
    cell = 'style="text-align: left; padding: 0.1em 1em 0.1em 0"'
    table = "".join(f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>" for name, value in rows)
    notes = remarks(solution)
    # The classes keep a notebook from reading a name with dollar signs as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore" style="border-left: 5px solid {"#2a7d3f" if good else "#b5391b"}; '
        f'padding-left: 0.8em"><b>{escape(solution.record["name"])}: {solution.status}</b><table>{table}</table>'
        + "".join(f'<p style="white-space: pre-wrap">{escape(note)}</p>' for note in notes)
        + "</div>"
    )
