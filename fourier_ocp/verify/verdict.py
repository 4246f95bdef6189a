"""Turns a check into figures, a status and a message."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.timeline import Timeline
from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.members.breaches import end_names
from fourier_ocp.members.nearness import far_apart
from fourier_ocp.members.tables import extrapolations, reads_tables
from fourier_ocp.problems.chain import OWN_BOUND
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import FAR_READERS, KEPT_MEMBERS, SHRUNK, SUSPECTS
from fourier_ocp.verify.causes import WHERE, Cause, cause_of
from fourier_ocp.verify.described import phase_remarks
from fourier_ocp.verify.evidence import Check
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.status import Status

LISTED = 5
FIGURES = ("gap", "miss", "path_miss", "time_error", "family_error", "cost_error", "state_error", "typical_cost")
SAMPLE = ("members", "gap", "miss")
UNCHECKED = "This answer has not been checked."
UNFINISHED = "The solver had not finished, so nothing vouches for this answer. Let it run for longer."


@dataclass(frozen=True)
class Verdict:
    status: str
    figures: dict[str, Any]  # by their names in the metrics
    error: float  # infinite where the reference means nothing
    cause: Cause
    suspects: Tensor  # the worst members, worst first
    sample: dict[str, list[Any]]  # some `members`, with each one's `gap` and `miss`
    answered_error: float = math.inf  # `error` without the members whose polish has failed

    @classmethod
    def unchecked(cls, model: Model, cause: str, status: Status = Status.NOT_CONVERGED) -> "Verdict":
        figures: dict[str, Any] = {"checked_members": 0, "worst_violations": [], "extrapolations": []}
        nobody, unknown = model.tensor(model.family.centre()[:0]), dict.fromkeys(FIGURES, math.inf)
        return cls(status.value, unknown | figures, math.inf, Cause(cause, True), nobody, {key: [] for key in SAMPLE})

    @classmethod
    def of(
        cls, examiner: Examiner, settings: Settings, check: Check, outcome: Outcome, in_time: float, trained: int = 0
    ) -> "Verdict":
        """`in_time` is the error that is due to the mesh. The last `trained` members of the check were trained on."""
        model, unbounded = examiner.model, examiner.facts.unbounded
        measured = _figures(model, check, max(len(check) - trained, 1), settings.tol) | {"time_error": in_time}
        status, cause, finished = Status.CONVERGED, Cause(""), outcome != Outcome.RUNNING and not unbounded
        if not (finished and check.within(settings.tol).all()):
            cause = cause_of(examiner, settings, outcome, check, measured["family_error"] > 3 * in_time)
            # Where the training has solved all its members, a reference that fails may be at fault itself.
            lost = not check.reference.trusted.all() and (check.conflicts or examiner.law or outcome == Outcome.STUCK)
            status = Status.INACCURATE if finished and not lost else Status.NOT_CONVERGED
        worst = check.error.argsort(descending=True, stable=True)
        kept = torch.cat([worst[:KEPT_MEMBERS], worst[worst < KEPT_MEMBERS]]).unique()
        sample = dict(
            zip(SAMPLE, (part[kept].tolist() for part in (check.members, check.known_gap, check.miss)), strict=True)
        )
        error = math.inf if check.jumps or unbounded else float(check.error.max())
        suspects = model.family.with_guesses(check.members[worst[:SUSPECTS]])
        answered = (
            math.inf if check.jumps or unbounded or check.curves.cost.isinf().all() else check.answered_error.max()
        )
        return cls(status.value, measured, error, cause, suspects, sample, float(answered))

    @property
    def passed(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def merit(self) -> tuple[int, float]:
        """Lower is better."""
        return list(Status).index(Status(self.status)), self.error

    @classmethod
    def together(cls, parts: Sequence["Verdict"]) -> "Verdict":
        """The worst one, with the figures of all."""
        each, worst = [part.figures for part in parts], max(parts, key=lambda part: part.merit)
        measured = worst.figures | {key: max(entry[key] for entry in each) for key in FIGURES}
        measured["checked_members"] = sum(entry["checked_members"] for entry in each)
        measured["worst_violations"] = worst_of_each([one for entry in each for one in entry["worst_violations"]])
        measured["extrapolations"] = max((entry["extrapolations"] for entry in each), key=len)
        if shortest := [name for entry in each for name in entry.get("shortest_phases", ())]:
            measured["shortest_phases"] = list(dict.fromkeys(shortest))
        sample = {key: [value for part in parts for value in part.sample[key]] for key in SAMPLE}
        return replace(worst, figures=measured, sample=sample)

    def record(self) -> dict[str, Any]:
        """For the list of a run's checks."""
        return {"status": self.status} | {
            key: self.figures[key] for key in ("gap", "miss", "time_error", "family_error")
        }

    def summary(self, tol: float) -> str:
        return check_summary(tol, self.figures["gap"], self.figures["miss"]) * math.isfinite(self.error)

    def message(self, family: Family, summary: str, place: str = "", remark: str = "") -> str:
        """`place` says where in the family the cause holds. Without it, the worst member is named."""
        if not place and family.axes and len(self.suspects) and not self.passed and self.cause.local:
            place = f"at {family.describe(self.suspects[0], fixed=False)}"
        sentences = [self.cause.text.replace(WHERE, f" {place}" * bool(place)), summary, remark]
        broken = [one for one in self.figures["worst_violations"] if one["name"] != "dynamics" and not self.passed]
        listed = [f"  {one['name']}: {one['size']:.2g} at t={one['time']:.4g}" for one in broken[:LISTED]]
        lines = [" ".join(filter(None, [*sentences, "The worst violations:" * bool(listed)])), *listed]
        return "\n".join(lines + phase_remarks(family, self.figures) + self.figures["extrapolations"])


def check_summary(tol: float, gap: float, miss: float) -> str:
    return f"The check by simulation found a worst cost gap {gap:.1e} and scaled miss {miss:.1e}, against tol={tol:g}."


def worst_of_each(violations: list[dict[str, Any]]) -> list[dict[str, Any]]:
    by_name = {one["name"]: one for one in sorted(violations, key=lambda one: one["scaled"])}
    return sorted(by_name.values(), key=lambda one: -one["scaled"])


def worst_violations(model: Model, check: Check) -> list[dict[str, Any]]:
    """Each constraint's worst breach along the simulations, the largest scaled one first."""
    simulation = check.simulation
    names = end_names(model) + model.inequality_names()

    def entry(name: str, row: int, *figures: torch.Tensor) -> dict[str, Any]:
        size, scaled = (float(figure[row]) for figure in figures[1:])
        member = model.family.describe(check.curves.members[row])
        fraction = (figures[0][row] / check.curves.horizon[row])[None]
        if model.chain is not None and name != "dynamics" and name not in end_names(model):
            name = f"{name.removesuffix(OWN_BOUND)} in {model.chain.spans[model.phase_at(figures[0][row])].name}"
        time = float(Timeline(model.family, check.curves[row : row + 1]).times(fraction))
        return {"name": name, "time": time, "member": member, "size": size, "scaled": scaled}

    found = []
    for name, *figures in zip(names, simulation.times.T, simulation.breaches.T, simulation.scaled.T, strict=True):
        worst, row = torch.where(simulation.cost.isfinite(), figures[-1], 0).max(0)
        if worst > 0:
            found.append(entry(name, int(row), *figures))
    # How far the simulated state is from the state surface is what is left of the dynamics between the nodes.
    drift = simulation.drift.nan_to_num(nan=math.inf, posinf=math.inf)
    found.append(entry("dynamics", int(drift.argmax()), simulation.drift_time, drift, drift))
    # An equality is there twice, once for each side.
    return worst_of_each(found)


def _figures(model: Model, check: Check, unseen: int, tol: float) -> dict[str, Any]:
    """The first `unseen` members of the check were not trained on."""
    reference, error = check.reference, torch.maximum(check.gap, check.miss)
    path_misses = check.simulation.scaled[:, len(end_names(model)) :]
    # A path that leaves a table's grid most likely starts far out.
    solved = check.curves[reference.trusted] if reference.trusted.any() else check.curves
    readers = solved[far_apart(model.family, solved.members, FAR_READERS)] if reads_tables(model) else None
    return _shortest_phases(model, check) | {
        "extrapolations": [] if readers is None else extrapolations(model, readers, tol),
        "gap": float(check.known_gap.max()),
        "miss": float(check.miss.max()),
        "path_miss": float(path_misses.max()) if path_misses.numel() else 0.0,
        "family_error": float(error[:unseen].max()),
        "cost_error": float((check.curves.cost - reference.cost).abs().max()) / reference.typical_cost,
        "state_error": float(check.simulation.drift.max()),
        "typical_cost": reference.typical_cost,
        "checked_members": unseen,
        "worst_violations": worst_violations(model, check),
    }


def _shortest_phases(model: Model, check: Check) -> dict[str, Any]:
    """Those that have shrunk to their shortest length for some member."""
    if model.chain is None:
        return {}
    least = Timeline(model.family, check.curves).lengths.amin(0).tolist()
    pairs = zip(model.chain.spans, least, strict=True)
    return {
        "shortest_phases": [one.name for one, own in pairs if one.free and own - one.length[1] < SHRUNK * one.length[0]]
    }
