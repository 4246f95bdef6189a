"""Turns a check into figures, a status, and a message that gives the cause and what to try."""

import math
from typing import Any

import torch

from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.multipliers import Outcome
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.settings import Settings
from fourier_ocp.solution.status import SAFETY, Status
from fourier_ocp.solver.check import Check
from fourier_ocp.solver.members import MemberSolver

LISTED = 5
DIVERGED = {
    "status": Status.DIVERGED.value,
    "message": "The values became infinite or ran away. The cost may have no lower limit, or a method may be undefined "
    "where the solver went. Add bounds or a cost on the control, or give a `guess`.",
    "worst_violations": [],
    **dict.fromkeys(
        ("gap", "miss", "path_miss", "time_error", "family_error", "cost_error", "state_error", "typical_cost"),
        math.inf,
    ),
}


def worst_violations(solver: MemberSolver, curves: Curves, check: Check) -> list[dict[str, Any]]:
    """Each constraint's worst breach along the simulations, the largest scaled one first."""
    model, scales, simulation = solver.model, solver.scales, check.simulation
    names = [f"terminal_{index}" for index in range(len(scales.terminal))] + model.inequality_names(
        len(scales.inequality)
    )
    sizes = torch.cat([scales.terminal, scales.inequality]).tolist()
    finished = simulation.cost.isfinite()

    def entry(name: str, row: int, time: float, size: float, scaled: float) -> dict[str, Any]:
        member = model.family.describe(curves.members[row])
        return {"name": name, "time": time, "member": member, "size": size, "scaled": scaled}

    found = []
    for column, (name, scale) in enumerate(zip(names, sizes, strict=True)):
        size, row = torch.where(finished, simulation.breaches[:, column], 0).max(0)
        if size > 0:
            found.append(entry(name, int(row), float(simulation.times[row, column]), float(size), float(size) / scale))
    # How far the simulated state is from the state surface is what is left of the dynamics between the nodes.
    drift, row = simulation.drift.nan_to_num(nan=math.inf, posinf=math.inf).max(0)
    found.append(entry("dynamics", int(row), float(simulation.drift_time[row]), float(drift), float(drift)))
    return sorted(found, key=lambda violation: -violation["scaled"])


def figures(check: Check, curves: Curves, scales: Scales, trained: int) -> dict[str, Any]:
    """The last `trained` members of the check were trained on, and so show the error that is due to time alone."""
    unseen = max(len(curves) - trained, 1)
    path_misses = check.simulation.breaches[:, len(scales.terminal) :] / scales.inequality
    cost_error = (curves.cost - check.reference.cost).abs() / check.typical_cost
    return {
        "gap": float(check.gap.max()),
        "miss": float(check.miss.max()),
        "path_miss": float(path_misses.max()) if path_misses.numel() else 0.0,
        "time_error": float(check.error[-trained:].max()),
        "family_error": float(check.error[:unseen].max()),
        "cost_error": float(cost_error.max()),
        "state_error": float(check.simulation.drift.max()),
        "typical_cost": check.typical_cost,
        "checked_members": unseen,
    }


def judge(
    solver: MemberSolver,
    settings: Settings,
    outcome: Outcome,
    curves: Curves,
    check: Check,
    measured: dict[str, Any],
    violations: list[dict[str, Any]],
) -> tuple[Status, str]:
    family, tol = solver.model.family, settings.tol
    error, row = max(measured["gap"], measured["miss"]), int(check.error.argmax())
    summary = f"worst cost gap {measured['gap']:.1e} and scaled miss {measured['miss']:.1e}, against tol={tol:g}"
    if outcome == Outcome.CONVERGED and SAFETY * error <= tol and check.trusted.all():
        return Status.CONVERGED, f"The check by simulation found a {summary}."

    listed = "".join(
        f"\n  {v['name']}: {v['size']:.2g} at t={v['time']:.4g}, for {v['member']}" for v in violations[:LISTED]
    )
    where = family.describe(curves.members[row])
    status = Status.INACCURATE if outcome == Outcome.CONVERGED else Status.NOT_CONVERGED
    if outcome == Outcome.RUNNING:
        cause = (
            f"The limit on outer iterations, al.ell={settings.al.ell} or the trainer's, was reached. Raise al.ell or "
            "optimizer.max_iter"
            + (", or use the default method and optimizer." if settings.optimizer.name != "newton" else ".")
        )
    elif outcome == Outcome.STUCK:
        cause = (
            "The solver stopped making progress on some members. The problem may be infeasible or have no minimum "
            "there: check the constraints, bounds and horizon, or give a `guess`, more `starts` or a higher basis.M."
        )
    elif math.isinf(error):
        cause = (
            f"The control cannot be simulated beyond {float(check.simulation.reached[row]):.0%} of the horizon at "
            f"{where}: the state blows up, or is too stiff. Raise basis.M, or shorten the horizon."
        )
    elif SAFETY * error <= tol:
        lost = family.describe(curves.members[~check.trusted][0])
        cause = (
            f"The finer solve that gives the reference failed at {lost}, so the gap there is unknown. Raise basis.M."
        )
    elif error <= tol:
        cause = f"To vouch for other members it must be {SAFETY:g} times below tol. Raise the orders."
    elif check.other_branch.any():
        branch = family.describe(curves.members[torch.where(check.other_branch, check.error, 0).argmax()])
        cause = (
            f"A better optimum lies on another branch at {branch}, so the best control may jump within the family. "
            "Narrow or split the family, or raise `starts`."
        )
    elif family.axes and measured["family_error"] > 3 * measured["time_error"]:
        cause = (
            f"The fit across the family is worst at {where}. Raise basis.N; if that does not help, the best control "
            "has a kink or jumps between branches there: narrow the family, or use `refine`."
        )
    else:
        cause = f"The series in time is too short at {where}. Raise basis.M, or shorten the horizon."
    return status, f"The check by simulation found a {summary}. {cause} The worst violations:{listed}"
