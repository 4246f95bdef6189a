"""What an evaluation means, in plain words: the verdict, and whether each figure is good."""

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
HEADLINES = {
    Status.CONVERGED: "You can rely on this answer, within the ranges below.",
    Status.INACCURATE: "This answer is not shown to be as accurate as was asked.",
    Status.NOT_CONVERGED: "Do not rely on this answer: the solver did not finish.",
    Status.DIVERGED: "Do not use this answer: the solver's values ran away.",
}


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


def _size(value: float | None) -> float:
    return math.inf if value is None or math.isnan(value) else value


def within(value: float, limit: float, otherwise: str = BAD) -> str:
    return GOOD if value <= limit else otherwise


def worst_errors(evaluation: Evaluation) -> tuple[float, float, int]:
    """The gap and the scaled miss, over the run's own check and the new members; and how many members that is."""
    metrics, measures = evaluation.solution.metrics, evaluation.measures
    found = [(metrics["gap"], metrics["miss"])] if metrics["checked_members"] or not measures else []
    if measures:
        found.append(
            (math.inf, math.inf) if measures["failed_simulations"] else (measures["gap"], measures["scaled_miss"])
        )
    gap, miss = (max(map(_size, column)) for column in zip(*found, strict=True))
    return gap, miss, metrics["checked_members"] + measures.get("members", 0) if evaluation.solution.family.axes else 1


def verdict(evaluation: Evaluation) -> tuple[str, list[str]]:
    """A headline, and the sentences under it."""
    solution, measures = evaluation.solution, evaluation.measures
    (gap, miss, count), tol = worst_errors(evaluation), solution.metrics["tol"]
    what = "feedback law" if solution.law is not None else "control" if solution.controls else "design"
    if math.isfinite(gap):
        # A law's check also repeats its worst training starts.
        unseen = " that it was not trained on" * (solution.law is None)
        where = f"from {count} starts{unseen}" if count > 1 else "from its one start"
        kept = (
            f"No constraint was broken by more than {percent(miss)} of its scale."
            if miss
            else "It broke no constraint."
        )
        sentences = [
            f"The {what} was simulated {where}. Its cost was within {percent(gap)} of the best known. "
            f"{kept} You asked for {percent(tol)} (tol = {tol:g})."
        ]
    else:
        sentences = [f"The {what}'s error is not known: it was not tested, or some of its simulations blew up."]
    if proof := solution.record.get("check", {}).get("proof"):
        sentences.append(f"The run's own check: {proof[0].lower()}{proof[1:]}")
    sentences.append("That tolerance is about the cost and the constraints. The controls and states are less exact.")
    for kind in (kind for kind in ("control", "state") if f"{kind}_rms_error" in measures):
        usual, worst = (percent(measures[f"{kind}_{key}_error"]) for key in ("rms", "worst"))
        sentences[-1] += f" A {kind} was off by up to {usual} of its range on average over time, and {worst} at worst."
    sentences.append("The test takes your model as true, and cannot rule out a better optimum of quite another shape.")
    if evaluation.contradiction:
        return "Do not rely on this answer: a new test disagrees with the run's own.", sentences
    return HEADLINES[solution.status], sentences


def accuracy(evaluation: Evaluation) -> list[Finding]:
    (gap, miss, _), tol, measures = worst_errors(evaluation), evaluation.solution.metrics["tol"], evaluation.measures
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
        ("failed_simulations", "simulations that blew up", "From these starts the answer cannot be used."),
        ("failed_references", "starts without an optimum", "The finer solve failed there, so the gap is in doubt."),
    ):
        found += [Finding(title, str(measures[key]), BAD, meaning)] if measures.get(key) else []
    return found


def variable_errors(evaluation: Evaluation) -> list[Finding]:
    found = []
    for error in evaluation.comparison.errors if evaluation.comparison is not None else ():
        tone = within(error.rms / error.size, CLOSE, CARE)
        advice = f"Under {CLOSE:.0%} is close." if tone == GOOD else "Use `refine` where you need its values."
        meaning = (
            f"That is {percent(error.rms / error.size)} of its range, {error.size:.3g}. {advice} At the worst moment "
            f"it was off by {number_text(error.worst)}."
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
    if "control_rms_error" in measures:
        size = max(error.size for error in comparison.errors[: len(evaluation.solution.controls)])
        for key, title, error, meaning in (
            ("mse", "MSE", math.sqrt(measures["mse"]), "The control's mean squared error. Its root is"),
            ("mae", "MAE", measures["mae"], "The control's mean absolute error, which is"),
        ):
            meaning = f"{meaning} {percent(error / size)} of the widest control's range."
            found.append(Finding(title, number_text(measures[key]), within(error / size, CLOSE, CARE), meaning))
        exact, mape = np.abs(comparison.exact_control), measures["mape_percent"] / 100
        if (exact.min((0, 1)) > CLOSE * exact.max((0, 1))).all():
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
