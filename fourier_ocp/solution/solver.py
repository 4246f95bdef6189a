"""The solver behind a solution's `refine` and `simulate`."""

import math
import operator
from typing import Any

import torch

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.segment import Grid
from fourier_ocp.check.scan import with_found_breaks
from fourier_ocp.errors import InputError
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.modes import own_torch_modes
from fourier_ocp.optim.engine import choose_engine
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.base import Problem
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.preflight import differences


def require_unchanged(model: Model, record: dict[str, Any]) -> None:
    if "fingerprint" in record and (changed := differences(model, record["fingerprint"])):
        raise InputError(
            f"{model.name}'s {' and '.join(changed)} changed since it was solved, or this is another problem. Undo the "
            "change, or solve the new one with warm_start=."
        )


@own_torch_modes()
def stored_solver(problem: Problem, atlas: Atlas, record: dict[str, Any], device: torch.device) -> MemberSolver:
    """A solver like the one that made the surfaces."""
    model, metrics = Model(problem, device), record["metrics"]
    if model.family != atlas.family or list(model.controls) != record["controls"]:
        raise InputError(
            f"{model.name} has other names or ranges, or another start_time, than the {record['name']} that was solved."
        )
    require_unchanged(model, record)
    # A solution that was made with engine=native must still open where there is none.
    choose_engine(model, "torch" if record.get("engine") == "torch" else "auto")
    scales = Scales.from_lists(model, record["scales"])
    if "breaks" in record:
        model.breaks = sorted({*model.breaks, *record["breaks"]})
    else:
        with torch.no_grad():
            model.breaks = with_found_breaks(model, scales, atlas.curves(model.tensor(model.family.centre())))
    grid = Grid(atlas.sheets[0].mesh, metrics["M"], metrics["M_cos"])
    return MemberSolver(model, grid, scales, UpdateRule.aiming_at(record["aim"]))


def stored_typical_cost(record: dict[str, Any]) -> float:
    """A solution that was never checked has none, and its cost's size stands in."""
    typical = record["metrics"]["typical_cost"]
    return typical if typical is not None and math.isfinite(typical) else record["scales"]["cost"]


class KeptSolvers:
    """Tracing a problem takes far longer than refining a member, so it is done once for each device."""

    def __init__(self, problem: Problem, atlas: Atlas, record: dict[str, Any]) -> None:
        self.problem, self.atlas, self.record = problem, atlas, record
        self._attributes = [*vars(problem).values()]
        self._solvers: dict[torch.device, MemberSolver] = {}
        self.for_tolerances: dict[object, MemberSolver | None] = {}

    def serves(self, problem: Problem) -> bool:
        """Whether that is the same problem, with none of its attributes set anew."""
        attributes = vars(problem).values()
        same = problem is self.problem and len(attributes) == len(self._attributes)
        return same and all(map(operator.is_, attributes, self._attributes))

    def on(self, device: torch.device, verified: bool = True) -> MemberSolver:
        """If `verified`, the problem's methods are tried again, which shows changes of any other kind."""
        if device not in self._solvers:
            self._solvers[device] = stored_solver(self.problem, self.atlas, self.record, device)
        elif verified:
            with own_torch_modes():
                require_unchanged(self._solvers[device].model, self.record)
        return self._solvers[device]
