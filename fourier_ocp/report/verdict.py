"""The top of the report: whether the answer can be relied on, on what that rests, and which starts fail."""

import math

import numpy as np
import torch

from fourier_ocp.report.evaluation import Evaluation, Tested
from fourier_ocp.report.findings import at_most, left_out, percent, worst_errors
from fourier_ocp.verify.causes import INFEASIBLE, UNBOUNDED
from fourier_ocp.verify.described import closed_loop_name
from fourier_ocp.verify.parts import ranges_text
from fourier_ocp.verify.status import Status

HEADLINES = {
    Status.CONVERGED: "You can rely on this answer, within the ranges below.",
    Status.INACCURATE: "This answer is not shown to be as accurate as was asked.",
    Status.NOT_CONVERGED: "Do not rely on this answer: the solver did not finish.",
    Status.DIVERGED: "Do not use this answer: the solver's values ran away.",
}
BLEW_UP, UNSOLVED, ABOVE = "the simulation blew up", "no optimum was found", "the error is above tol"


def headline(evaluation: Evaluation) -> str:
    solution, tested = evaluation.solution, evaluation.tested
    everywhere = not solution.family.axes or np.isinf(tested.gap).all()
    where, opening = "" if everywhere else " from some starts", "Do not rely on this answer"
    if evaluation.contradiction:
        return f"{opening}: a new test disagrees with the run's own."
    if solution.status in (Status.INACCURATE, Status.NOT_CONVERGED):
        if INFEASIBLE in solution.message:
            return f"{opening}: the problem seems infeasible{where}."
        if UNBOUNDED in solution.message:
            return f"{opening}: the cost seems to have no minimum."
        if solution.metrics["checked_members"] and UNSOLVED in faults(tested, solution.metrics["tol"]):
            return f"{opening}: {UNSOLVED}{where}."
    return HEADLINES[solution.status]


def faults(tested: Tested, tol: float) -> np.ndarray:
    """What is wrong at each member, or an empty text."""
    kinds = {BLEW_UP: np.isinf(tested.miss), UNSOLVED: np.isinf(tested.gap), ABOVE: tested.error > tol}
    return np.select([*kinds.values()], [*kinds], "")


def _starts(evaluation: Evaluation) -> str:
    own, new = evaluation.solution.metrics["checked_members"], evaluation.measures.get("members", 0)
    if not evaluation.solution.family.axes:
        return "from its one start"
    if own and new:
        return f"from {own + new:,} starts: {own:,} in the run's own check, and {new:,} new ones for this page"
    return f"from {own:,} starts in the run's own check" if own else f"from {new:,} new starts for this page"


def _failures(evaluation: Evaluation) -> list[str]:
    tested, family = evaluation.tested, evaluation.solution.family
    found, sentences = faults(tested, evaluation.solution.metrics["tol"]), []
    for fault in (fault for fault in (UNSOLVED, BLEW_UP, ABOVE) if family.axes and fault in found):
        members = tested.members[found == fault]
        worst = family.describe(torch.from_numpy(members[tested.error[found == fault].argmax()]), fixed=False)
        span = ranges_text(family, members.min(0).tolist(), members.max(0).tolist()) if len(members) > 1 else ""
        sentences.append(f"At {len(members):,} {fault}, such as {worst}{f'; all have {span}' * bool(span)}.")
    kept = (
        f"This page keeps the results of {len(found):,} starts: the worst of those, some others and some training ones."
    )
    return [" ".join([kept, *sentences])] if sentences else []


def _figures(evaluation: Evaluation) -> str:
    (gap, miss), tested, tol = worst_errors(evaluation), evaluation.tested, evaluation.solution.metrics["tol"]
    if math.isfinite(gap):
        cost = f"Its cost was above or below the best known by at most {at_most(gap)} of the mean optimal cost."
    else:
        cost = "Its worst cost gap is not known, since it has no optimum or no finite cost at some of them."
        if (known := np.isfinite(tested.gap)).any():
            cost += f" At the others it was at most {at_most(tested.gap[known].max())} of the mean optimal cost."
    kept = (
        f" No constraint was broken by more than {at_most(miss)} of its scale." if miss else " It broke no constraint."
    )
    return f"{cost}{kept * math.isfinite(miss)} You asked for {percent(tol)} (tol = {tol:g})."


def sentences(evaluation: Evaluation) -> list[str]:
    solution, measures = evaluation.solution, evaluation.measures
    what = closed_loop_name(solution) or ("control" if solution.controls else "design")
    if measures or solution.metrics["checked_members"]:
        found = [f"The {what} was simulated {_starts(evaluation)}. {_figures(evaluation)}", *_failures(evaluation)]
    else:
        found = [f"The {what}'s error is not known: it was not tested."]
    if proof := solution.record["check"].get("proof"):
        found.append(f"Within the run's own check: {proof[0].lower()}{proof[1:]}")
    found.append("That tolerance is about the cost and the constraints. The controls and states are less exact.")
    for kind in (kind for kind in ("control", "state") if f"{kind}_rms_error" in measures):
        usual, worst = (at_most(measures[f"{kind}_{key}_error"]) for key in ("rms", "worst"))
        found[-1] += f" A {kind} was off by up to {usual} of its range on average over time, and {worst} at worst."
    found[-1] += left_out(evaluation) * ("state_rms_error" in measures)
    return [*found, "The test takes your model as true, and cannot rule out a better optimum of quite another shape."]
