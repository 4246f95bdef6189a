"""Whether each figure of an evaluation is good, in plain words."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fourier_ocp.report.card import UNKNOWN, number_text
from fourier_ocp.report.evaluation import Evaluation
from fourier_ocp.verify.status import Status

GOOD, BAD, CARE, NEUTRAL = "good", "not good", "take care", "for information"
# A control or a state is close when it errs by at most this share of its range.
CLOSE = 0.01


@dataclass(frozen=True)
class Finding:
    title: str
    value: str
    tone: str
    meaning: str


def percent(share: float | None) -> str:
    if share is None or not math.isfinite(share):
        return "an unknown amount"
    if 0 < share < 1e-8:
        return "under 0.000001%"
    return np.format_float_positional(100 * share, 2, fractional=False, trim="-") + "%"


def at_most(share: float | None) -> str:
    """For a sentence that gives an upper limit."""
    return percent(share).removeprefix("under ")


def _size(value: float | None) -> float:
    return math.inf if value is None or math.isnan(value) else value


def within(value: float, limit: float, otherwise: str = BAD) -> str:
    return GOOD if value <= limit else otherwise


def worst_errors(evaluation: Evaluation) -> tuple[float, float]:
    """The gap and the scaled miss, over the run's own check and the new members."""
    metrics, new = evaluation.solution.metrics, evaluation.comparison
    found = [(metrics["gap"], metrics["miss"])] if metrics["checked_members"] or new is None else []
    found += [] if new is None else [(new.gap.max(), new.miss.max())]
    gap, miss = (max(map(_size, column)) for column in zip(*found, strict=True))
    return gap, miss


def is_reliable(evaluation: Evaluation) -> bool:
    return evaluation.solution.status == Status.CONVERGED and not evaluation.contradiction


def left_out(evaluation: Evaluation) -> str:
    """About the new members at which the controls and states have nothing to be compared with."""
    new = evaluation.comparison
    count = 0 if new is None else int(np.isinf(np.nan_to_num(new.gap, nan=np.inf, posinf=np.inf)).sum())
    return f" That leaves out the {count} new start(s) that failed outright, where the error is not known." * (
        count > 0
    )


def accuracy(evaluation: Evaluation) -> list[Finding]:
    (gap, miss), tol, measures = worst_errors(evaluation), evaluation.solution.metrics["tol"], evaluation.measures
    found = [
        Finding(
            "cost gap",
            number_text(gap),
            within(gap, tol),
            f"The simulated cost's distance from the optimum, over the mean optimal cost. It must be below {tol:g}.",
        ),
        Finding(
            "scaled miss",
            number_text(miss),
            within(miss, tol),
            "The worst breach of a constraint or bound, over how much that constraint changes across the ranges of the "
            f"states and controls. It must be below {tol:g}.",
        ),
    ]
    for key, title, meaning in (
        ("failed_simulations", "new starts that blew up", "From these the answer cannot be used."),
        (
            "failed_references",
            "new starts without an optimum",
            "The finer solve failed there, so the gap is not known.",
        ),
    ):
        found += [Finding(title, str(measures[key]), BAD, meaning)] if measures.get(key) else []
    return found


def variable_errors(evaluation: Evaluation) -> list[Finding]:
    found = []
    for error in evaluation.comparison.errors if evaluation.comparison is not None else ():
        tone = BAD if left_out(evaluation) else within(error.rms / error.size, CLOSE, CARE)
        advice = f"Under {CLOSE:.0%} is close." if tone == GOOD else "Use `refine` where you need its values."
        meaning = (
            f"That is {percent(error.rms / error.size)} of its range, {error.size:.3g}. {advice} At the worst moment "
            f"it was off by {number_text(error.worst)}.{left_out(evaluation)}"
        )
        found.append(Finding(error.title, number_text(error.rms), tone, meaning))
    return found


def _worst_violations(evaluation: Evaluation) -> dict[str, dict[str, Any]]:
    """By name, over the run's own check and the new members. The least comes first."""
    new = [] if evaluation.comparison is None else evaluation.comparison.violations
    entries = sorted(evaluation.solution.metrics["worst_violations"] + new, key=lambda entry: _size(entry["scaled"]))
    return {entry["name"]: entry for entry in entries}


def breaches(evaluation: Evaluation) -> list[Finding]:
    """Each constraint that was broken at all."""
    found, tol = [], evaluation.solution.metrics["tol"]
    for name, entry in reversed(_worst_violations(evaluation).items()):
        size, scaled = _size(entry["size"]), _size(entry["scaled"])
        meaning = (
            f"Its worst breach, in its own units, at t = {entry['time']:.4g} for {entry['member']}. Scaled, that is "
            f"{number_text(scaled)}."
        )
        found += [Finding(name, number_text(size), within(scaled, tol), meaning)] * (name != "dynamics")
    return found


def drift(evaluation: Evaluation) -> list[Finding]:
    """How far a simulation strays from the state surface. A feedback law follows no surface."""
    if (entry := _worst_violations(evaluation).get("dynamics")) is None or evaluation.solution.law is not None:
        return []
    tone = within(size := _size(entry["scaled"]), CLOSE, CARE)
    advice = f"Under {CLOSE:g} is close." if tone == GOOD else "Use `simulate` where you need the exact path."
    meaning = (
        "The largest distance between a simulated state and what `state` answers, over that state's size. It is not "
        f"covered by tol. It came at t = {entry['time']:.4g} for {entry['member']}. {advice}"
    )
    return [Finding("drift (“dynamics” in the metrics)", number_text(size), tone, meaning)]


def paper_measures(evaluation: Evaluation) -> list[Finding]:
    measures, comparison = evaluation.measures, evaluation.comparison
    if comparison is None:
        return []
    found = []
    if "control_rms_error" in measures and "mse" in measures:
        size = max(error.size for error in comparison.errors[: len(evaluation.solution.controls)])
        for key, title, error, meaning in (
            ("mse", "MSE", math.sqrt(measures["mse"]), "The control's mean squared error. Its root is"),
            ("mae", "MAE", measures["mae"], "The control's mean absolute error, which is"),
        ):
            meaning = f"{meaning} {percent(error / size)} of the widest control's range."
            found.append(Finding(title, number_text(measures[key]), within(error / size, CLOSE, CARE), meaning))
        exact, mape = np.abs(comparison.exact_control), measures["mape_percent"] / 100
        if (np.nanmin(exact, (0, 1)) > CLOSE * np.nanmax(exact, (0, 1))).all():
            meaning = "The control's mean error, as a share of its value at each time."
            found.append(Finding("MAPE", percent(mape), within(mape, CLOSE, CARE), meaning))
        else:
            meaning = "It divides the error by the control, which comes near zero here. So it would mean nothing."
            found.append(Finding("MAPE", "left out", NEUTRAL, meaning))
    error = _size(measures["j_error_percent"]) / 100
    meaning = "The error of the simulated cost, on average over the starts. It should be below tol."
    tone = within(error, evaluation.solution.metrics["tol"])
    return [*found, Finding("J% error", percent(error) if math.isfinite(error) else UNKNOWN, tone, meaning)]


def truncation(evaluation: Evaluation) -> list[Finding]:
    bounds = evaluation.bounds
    return [
        Finding(
            "MSE bound from the total variation",
            number_text(bounds["bound"]),
            NEUTRAL,
            "What cutting a plain cosine series off at these orders could cost at worst. It says nothing about the "
            "solver's error, and is usually far above it.",
        )
    ]
