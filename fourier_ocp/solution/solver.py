"""The solver behind a solution's `refine` and `simulate`."""

import operator
import pickle
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.segment import Grid
from fourier_ocp.errors import InputError
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.members.scan import with_found_breaks
from fourier_ocp.modes import own_torch_modes
from fourier_ocp.optim.backend import Polisher
from fourier_ocp.optim.engine import choose_engine
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.base import Problem
from fourier_ocp.problems.methods import METHODS, defined
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.phases import model_of
from fourier_ocp.problems.preflight import differences, fingerprint, trial_points
from fourier_ocp.problems.slips import held_elsewhere, parts_of
from fourier_ocp.problems.stored import StoredProblem

DECLARED = "states", "controls", "horizon", "initial", "parameters", "bounds", "start_time", "breaks"


def model_on(problem: Problem, device: torch.device) -> Model:
    """A problem whose tensors tie it to another device, as after a run on a GPU, is still called there."""
    *others, last = None, *held_elsewhere(problem, device).values()
    for home in others:
        with suppress(InputError, TypeError):
            fingerprint(model := model_of(problem, device, home))
            return model
    return model_of(problem, device, last)


def declarations_of(problem: Problem) -> list[object]:
    """What it and its phases declare, and which methods they have."""
    return [([getattr(part, name, None) for name in DECLARED], defined(part)) for part in parts_of(problem)]


@own_torch_modes()
def stored_solver(problem: Problem, atlas: Atlas, record: dict[str, Any], device: torch.device) -> MemberSolver:
    """A solver like the one that made the surfaces."""
    model, metrics = model_on(problem, device), record["metrics"]
    if model.family != atlas.family or list(model.controls) != record["controls"]:
        raise InputError(
            f"{model.name} has other names or ranges, or another start_time, than the {record['name']} that was solved."
        )
    if "fingerprint" in record and (changed := differences(model, record["fingerprint"])):
        raise InputError(
            f"{model.name}'s {' and '.join(changed)} changed since it was solved, or this is another problem. Undo the "
            "change, or solve the new one with warm_start=."
        )
    # A solution that was made with engine=native must still open where there is none.
    choose_engine(model, "torch" if record.get("engine") == "torch" else "auto")
    scales = Scales.from_lists(model, record["scales"])
    if "breaks" in record:
        model.breaks = sorted({*model.breaks, *record["breaks"]})
    else:
        with torch.no_grad():
            model.breaks = with_found_breaks(model, scales, atlas.curves(model.tensor(model.family.centre())))
    grid = Grid(atlas.branches[0].mesh, metrics["M"], metrics["M_cos"])
    return MemberSolver(model, grid, scales, UpdateRule.aiming_at(record["aim"]))


def _attributes(problem: Problem) -> list[object]:
    return [value for part in parts_of(problem) for value in (part, *vars(part).values())]


class KeptSolvers:
    """Tracing a problem takes far longer than refining a member, so it is done once for each device."""

    def __init__(self, problem: Problem, atlas: Atlas, record: dict[str, Any]) -> None:
        self.problem, self.atlas, self.record = problem, atlas, record
        self._attributes: list[object] = []
        self._probed = problem
        self._probes: list[tuple[str, list[Tensor]]] = []
        self._solvers: dict[torch.device, MemberSolver] = {}
        self._signature = object()
        self.last_polisher: tuple[object, Polisher | None] = None, None  # with what it was made for

    def _present_signature(self) -> object:
        """The problem's declarations and some values of its methods, bit for bit."""
        try:
            found = [getattr(self._probed, name)(*arguments) for name, arguments in self._probes]
            parts = [part for value in found for part in (value.values() if isinstance(value, Mapping) else [value])]
            return pickle.dumps([declarations_of(self.problem), [part.tolist() for part in parts]])
        except Exception:
            # It equals no other, so a new solver is made, which names any fault.
            return object()

    def serves(self, problem: Problem) -> bool:
        """Whether that is the same problem, and nothing shows that it has changed."""
        attributes = _attributes(problem)
        same = problem is self.problem and len(attributes) == len(self._attributes)
        same = same and all(map(operator.is_, attributes, self._attributes))
        return same and self._present_signature() == self._signature

    @own_torch_modes()
    def _add(self, device: torch.device) -> None:
        solver = self._solvers[device] = stored_solver(self.problem, self.atlas, self.record, device)
        if not (self._probes or isinstance(self.problem, StoredProblem)):
            model, self._probed = solver.model, solver.model.lowered
            point = {
                letter: part[0, : 2 * model.phases].to(model.home or device, copy=True)
                for letter, part in trial_points(model).items()
            }
            point["t"] += model.family.start_time
            methods = [name for name in model.methods if name in METHODS]
            self._probes = [(name, [point[letter] for letter in METHODS[name].letters]) for name in methods]
        self._attributes, self._signature = _attributes(self.problem), self._present_signature()

    def on(self, device: torch.device) -> MemberSolver:
        if device not in self._solvers:
            self._add(device)
        return self._solvers[device]
