"""Another problem that is solved from a solution's surfaces, and whose weights may change from call to call."""

import pickle
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.segment import Grid
from fourier_ocp.errors import InputError
from fourier_ocp.graph.nodes import Untraceable
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.members.earlier import outline, warm_curves
from fourier_ocp.members.meshing import plain_mesh
from fourier_ocp.members.scan import with_found_breaks
from fourier_ocp.modes import ordinary, own_torch_modes
from fourier_ocp.optim.engine import choose_engine, require_true_trace
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.base import Problem
from fourier_ocp.problems.methods import METHODS
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.preflight import preflight, trial_points
from fourier_ocp.solution.solver import declarations_of, model_on


class OtherProblem:
    @own_torch_modes()
    @ordinary()
    def __init__(self, problem: Problem, atlas: Atlas, record: dict[str, Any], device: torch.device) -> None:
        self.atlas, self.record, model = atlas, record, model_on(problem, device)
        require_same_names(model, atlas, record, "problem")
        preflight(model)
        choose_engine(model, "torch" if record.get("engine") == "torch" else "auto", learns=True)
        scales, central = Scales.from_lists(model, record["scales"]), model.tensor(model.family.centre())
        start = warm_curves(atlas, record, model, central)
        model.breaks = with_found_breaks(model, scales, start)
        grid = Grid(plain_mesh(start), record["metrics"]["M"], record["metrics"]["M_cos"])
        self.solver = MemberSolver(model, grid, scales, UpdateRule.aiming_at(record["aim"]))
        self._point = {letter: part[0, : max(4, model.phases)] for letter, part in trial_points(model).items()}
        self._declared = _declared(problem)

    @own_torch_modes()
    def serves(self, problem: Problem, device: torch.device) -> bool:
        """Whether that is this problem, and its graph with the present weights is still true to it."""
        model = self.solver.model
        if problem is not model.problem or device != model.device or _declared(problem) != self._declared:
            return False
        if model.traced is not None and model.traced.weights:
            model.traced.weights.read()
        try:
            require_true_trace(model, self._point)
        except Untraceable:
            return False
        return True

    @own_torch_modes()
    def leaves(self) -> list[Tensor]:
        """The tensors that the methods' values can be differentiated by."""
        model = self.solver.model
        with torch.enable_grad():
            pending = [model.call(name, self._point).grad_fn for name in model.methods if name in METHODS]
        seen: dict[Any, None] = {}
        while pending:
            if (step := pending.pop()) is not None and step not in seen:
                seen[step] = None
                pending += [earlier for earlier, _ in step.next_functions]
        return [step.variable for step in seen if hasattr(step, "variable")]

    def start(self, members: Tensor) -> Curves:
        """On a plain mesh, since its arcs and its breaks need not be those of the solution."""
        model = self.solver.model
        curves = warm_curves(self.atlas, self.record, model, members)
        return replace(curves, saturation=Saturation.plain(model.control_limits))


def _declared(problem: Problem) -> object:
    try:
        return pickle.dumps(declarations_of(problem))
    except Exception:
        # It equals no other, so a new solver is made, which names any fault.
        return object()


def require_same_names(model: Model, atlas: Atlas, record: dict[str, Any], argument: str) -> None:
    own, solved = model.family, atlas.family
    pairs = {
        "phases": (outline(own), outline(solved)),
        "states": (own.states, solved.states),
        "controls": (model.controls, record["controls"]),
        "parameters": (own.parameters, solved.parameters),
        "Free values": (own.free_names, solved.free_names),
    }
    for kind, (given, wanted) in pairs.items():
        if list(given) != list(wanted):
            raise InputError(
                f"{argument}= must have the names of the {record['name']} that was solved, in their order. "
                f"{model.name} has the {kind} {list(given)}, and not {list(wanted)}."
            )
